"""Forecasting the error of a design from its own coefficients, where no run has been held out."""

import numpy as np

from ...designs.index_set import NODE_BITS, NODE_MASK
from .absent_points import absent_share
from .decay import Decay
from .growth import GrowingSet
from .mixing import Mixed, mixed
from .surpluses import Surpluses

_SEARCHED = 2**17  # points times dimensions. The frontier of a larger design is sampled.
_MOST_GROWTH = 3.0  # of a point's energy over the mean of its predecessors'
_MOST_BEYOND = 4.0  # all the absent energy, over that of the admissible points


def absent_energy(surpluses: Surpluses, expansion: Mixed, logs: np.ndarray, known: np.ndarray) -> np.ndarray:
    """``outputs``: of the combinations of the nodes that are not run. ``logs`` is the shape of the expansion."""
    index_set = surpluses.index_set
    energy = _extrapolated(surpluses, expansion, logs, known)
    if not expansion.mixing.any():
        return energy
    # Mixed energies fall erratically, and too fast where the mixing was fitted to them. So also take the plain
    # forecast, and credit the mixing only with what it saves on the deepest interactions.
    plain = mixed(surpluses, 0)
    deep = slice(index_set.starts[min(3, index_set.max_depth)], None)
    saving = expansion.energies[:, deep].sum(1) / (plain.energies[:, deep].sum(1) + surpluses.rounding)
    other = saving * _extrapolated(surpluses, plain, Decay(surpluses, plain, known).shape(), known)
    return np.where(expansion.mixing.any((1, 2, 3)), np.maximum(energy, other), energy)


def _extrapolated(surpluses: Surpluses, expansion: Mixed, logs: np.ndarray, known: np.ndarray) -> np.ndarray:
    """What the joint regression expects of the admissible points, and the product's shape of those above them."""
    index_set = surpluses.index_set
    share = absent_share(index_set, logs)
    if not known[:, index_set.interactions].any():
        return share * expansion.energies[:, 1:].sum(1)  # unseen interactions may be as large as the effects
    decay = Decay(surpluses, expansion, known, joint=True)
    size = len(index_set)
    count = _SEARCHED // index_set.dim
    seeds = None if size <= count else np.random.default_rng(0).choice(size, max(1, count // 4), replace=False)
    importance = np.vstack([decay.residuals(), expansion.energies]).T
    paths, inherited = GrowingSet(index_set, index_set.node_counts, importance, seeds).frontier
    if not len(paths):
        return 0 * share
    (means, errors) = decay.predict(paths)
    (residuals, below) = np.split(inherited.T, 2)
    expected = np.minimum(np.exp(means + residuals + errors), _MOST_GROWTH * below).sum(1)
    own = np.exp(logs[:, paths >> NODE_BITS, paths & NODE_MASK].sum(-1)).sum(1)
    return expected * (share / (own + 1e-200)).clip(1, _MOST_BEYOND * (1 if seeds is None else size / len(seeds)))
