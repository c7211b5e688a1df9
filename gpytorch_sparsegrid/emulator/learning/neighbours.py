"""Which points of a design lie next to each other."""

import numpy as np

from ..._arrays import ranges
from ...designs.index_set import IndexSet
from ...linalg.native_tables import fibre_table


def steps(index_set: IndexSet) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of points of which the second has one index higher by one."""
    groups, positions, _ = index_set.cached(fibre_table)
    is_later = ranges(np.repeat(groups[:, 1], groups[:, 2]))[1:] > 0
    return positions[:-1][is_later], positions[1:][is_later]


def successor_counts(index_set: IndexSet) -> np.ndarray:
    """How many points lie just above each. A point with none is a *leaf*."""
    return np.bincount(index_set.cached(steps)[0], minlength=len(index_set))


def longest_fibres(index_set: IndexSet, count: int) -> np.ndarray:
    """``d x fibres x width``: the points of each dimension's longest fibres, the axis first, padded with -1."""
    groups, positions, _ = index_set.cached(fibre_table)
    fibres = np.full((index_set.dim, count, index_set.width), -1)
    fibres[:, 0, 0] = 0
    filled = np.zeros(index_set.dim, dtype=np.int64)
    for axis, length, size, start in groups[::-1]:
        if taken := min(size, count - filled[axis]):
            members = positions[start : start + size * length].reshape(size, length)
            fibres[axis, filled[axis] : filled[axis] + taken, :length] = members[members[:, 0].argsort()[:taken]]
            filled[axis] += taken
    return fibres[:, : max(1, filled.max())]
