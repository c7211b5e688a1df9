"""Points that are run whatever the model says, because it cannot know what it has never seen."""

import math

import numpy as np

from ...designs.design import Design
from ...designs.index_set import NODE_MASK

# A function can vanish by chance on an input's first three nodes, or look linear on them by symmetry.
_SCREENING_NODES = 4


def fineness(paths: np.ndarray) -> np.ndarray:
    """The sum of each point's indices, except that screening nodes on the axes come before the first pairs."""
    total = (paths & NODE_MASK).sum(1)
    screening = (np.count_nonzero(paths, axis=1) == 1) & (total < _SCREENING_NODES)
    return np.where(screening, total / _SCREENING_NODES, total)


def unscreened(design: Design, add_nodes: bool = True) -> int:
    """How many points are needed until each input has had four values and each pair has moved together."""
    counts = np.minimum(design.most_nodes if add_nodes else design.index_set.node_counts, _SCREENING_NODES)
    needed = 1 + (counts - 1).sum() + math.comb(np.count_nonzero(counts > 1), 2)
    return int(needed - np.count_nonzero(fineness(design.paths()) <= 2))
