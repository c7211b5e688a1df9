"""Keeping away from where runs fail."""

import numpy as np

from ...designs.design import Design
from ...designs.index_set import NODE_BITS, NODE_MASK
from ..learning.neighbours import steps
from ..tuning import tuning


def _rate(failures: np.ndarray | int, trials: np.ndarray | int) -> np.ndarray:
    """The first failure is forgiven. It may be an accident, and the points above it are needed to make up for it."""
    return np.maximum(failures - 1, 0) / np.maximum(trials, 1)


class Failures:
    """What the failed points of a design say of further ones. ``failed`` is in the order of the index set.

    Attributes:
        reach: ``2 x d``: the bounds, drawn in on each side where an input's outermost nodes always fail.
    """

    def __init__(self, design: Design, failed: np.ndarray) -> None:
        index_set = design.index_set
        self.failed = failed
        self.reach = design.bounds.copy()
        if not failed.any():
            return
        codes = index_set.paths()[failed].ravel()
        counts = np.zeros_like(index_set.occurrences)
        np.add.at(counts, (codes >> NODE_BITS, codes & NODE_MASK), codes > 0)
        self._node_rates = _rate(counts, index_set.occurrences)
        below, above = index_set.cached(steps)
        exposed = np.unique(above[failed[below]])
        self._inherited_rate = _rate(int(failed[exposed].sum()), len(exposed))
        for axis, nodes in enumerate(design.nodes):
            always = (counts == index_set.occurrences)[axis, : len(nodes)]
            for side, order in enumerate((np.argsort(nodes), np.argsort(-nodes))):
                working = always[order].argmin()
                if counts[axis, order[:working]].sum() > 1:
                    self.reach[side, axis] = nodes[order[working - 1 : working + 1]].mean()

    def log_chances(self, paths: np.ndarray, failed_below: np.ndarray) -> np.ndarray:
        """The penalty of each point, from its nodes' record and from whether a point just below it has failed."""
        if not self.failed.any():
            return np.zeros(len(paths))
        rates = np.pad(self._node_rates, ((0, 0), (0, 1)))  # new nodes have no record
        by_node = rates[paths >> NODE_BITS, (paths & NODE_MASK).clip(max=rates.shape[1] - 1)].max(1, initial=0)
        # A point on an axis brings a new node, which the reach has already placed well.
        on_axis = np.count_nonzero(paths, axis=1) == 1
        return tuning.failure_aversion * np.log1p(
            -np.maximum(by_node, self._inherited_rate * (failed_below > 0)) * ~on_axis
        )
