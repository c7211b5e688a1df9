"""Telling when nothing in the runs supports the intervals."""

import math

import numpy as np

from ...designs.index_set import NODE_MASK
from .training_table import FEWEST_HELD_OUT, TrainingTable

_FEW_FAILURES = 4
_FAILED_SHARE = 0.02
_PROPOSE = ", as propose(model, n) does"
_FEWEST_NODES = 4  # three surpluses, the least from which a decay can be told from an accident of symmetry


def interval_warning(runs: TrainingTable) -> str:
    """Why the intervals are a guess and which runs would help, or nothing if they are not."""
    index_set = runs.design.index_set
    varies = runs.design.bounds[0] < runs.design.bounds[1]
    coarse = np.flatnonzero(varies & (index_set.node_counts < np.minimum(_FEWEST_NODES, runs.design.most_nodes)))
    pairs = index_set.paths()[index_set.layer(2)] if index_set.max_depth > 1 else np.zeros((0, 2), dtype=int)
    if unseen := math.comb(np.count_nonzero(varies), 2) - np.count_nonzero((pairs[:, :2] & NODE_MASK).sum(1) == 2):
        cause = f"some pairs of inputs have never been varied together ({unseen:,} to go)"
        remedy = f"runs that do so{_PROPOSE}"
    elif len(coarse):
        cause = f"the inputs {', '.join(map(runs.design.mention, coarse[:10]))} have under {_FEWEST_NODES} values each"
        remedy = f"runs at more values of those{_PROPOSE}"
    elif index_set.max_depth < 3 <= np.count_nonzero(varies):
        cause = "no run varies three inputs at once, which would show how fast interactions fade"
        remedy = f"such runs{_PROPOSE}"
    elif (failed := (~runs.known).sum(1).max()) > max(_FEW_FAILURES, _FAILED_SHARE * len(index_set)):
        cause = f"the values of {failed:,} failed runs had to be guessed"
        remedy = "the failed runs"
    else:
        return ""
    return (
        f"The intervals may be far too narrow or too wide, since {cause}. Add {remedy}, or "
        f"about {2 * FEWEST_HELD_OUT} runs at random points, and fit again."
    )
