"""Points that are run whatever the model says, because it cannot know what it has never seen."""

import numpy as np

from ...designs.design import Design
from ...designs.index_set import NODE_BITS, NODE_MASK

# A function can vanish by chance on an input's first three nodes, or look linear on them by symmetry.
_SCREENING_NODES = 4


def fineness(paths: np.ndarray, is_label: np.ndarray) -> np.ndarray:
    """The sum of each point's indices, with 1 for any later label. Screening nodes on the axes come before pairs."""
    nodes = paths & NODE_MASK
    total = np.where(is_label[paths >> NODE_BITS], nodes.clip(max=1), nodes).sum(1)
    screening = (np.count_nonzero(paths, axis=1) == 1) & (total < _SCREENING_NODES)
    return np.where(screening, total / _SCREENING_NODES, total)


def unscreened(design: Design, add_nodes: bool = True) -> int:
    """How many points are needed until each input has had four values and each pair has moved together."""
    most = design.most_nodes if add_nodes else design.index_set.node_counts
    counts = np.where(design.is_label, most, np.minimum(most, _SCREENING_NODES))
    firsts = np.where(design.is_label, counts - 1, counts > 1)  # the nodes of each input that enter pairs
    needed = 1 + (counts - 1).sum() + (firsts.sum() ** 2 - np.square(firsts).sum()) / 2
    return int(needed - np.count_nonzero(fineness(design.paths(), design.is_label) <= 2))
