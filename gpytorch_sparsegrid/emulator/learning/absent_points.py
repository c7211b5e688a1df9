"""Sums over the combinations of a design's nodes that are not among its points."""

import math

import numpy as np

from ...designs.index_set import IndexSet
from .surpluses import totals

_SECANT_STEPS = 8
_LARGEST_SHIFT = 45.0


def absent_share(index_set: IndexSet, logs: np.ndarray) -> np.ndarray:
    """``outputs``: the sum of ``Π_i exp(logs[i, k_i])`` over the absent ``k``. ``logs[..., 0]`` is zero."""
    # Each such k is a point, then one more index that leaves the set, then any indices in later dimensions.
    # Summing those cases avoids a difference of nearly equal numbers.
    parents, axes, nodes = index_set.cached(_exits)
    from_node = np.pad(np.cumsum(np.exp(logs)[..., ::-1], -1)[..., ::-1], ((0, 0), (0, 0), (0, 1)))
    later = np.exp(np.cumsum(np.log(from_node[:, ::-1, 0]), 1)[:, ::-1].clip(max=300)) / from_node[..., 0]
    exits = from_node * later[..., None]
    from_axis = np.pad(np.cumsum(exits[:, ::-1, 1], 1)[:, ::-1], ((0, 0), (0, 1)))
    weights = np.exp(totals(index_set, logs))
    childless = np.bincount(parents, minlength=len(index_set)) == 0
    total = (weights * childless * from_axis[:, _first_free_axes(index_set)]).sum(1)
    return total + (weights[:, parents] * exits[:, axes, nodes]).sum(1)


def _first_free_axes(index_set: IndexSet) -> np.ndarray:
    return index_set.axis + (index_set.code > 0)


def _exits(index_set: IndexSet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point with children and each later dimension: the point, the dimension, and the first absent node."""
    parents, row = np.unique(index_set.parent[1:], return_inverse=True)
    counts = np.bincount(row * index_set.dim + index_set.axis[1:], minlength=len(parents) * index_set.dim)
    row, axis = np.nonzero(np.arange(index_set.dim) >= _first_free_axes(index_set)[parents, None])
    return parents[row], axis, 1 + counts[row * index_set.dim + axis]


def with_absent_share(index_set: IndexSet, logs: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """``logs`` with one amount added at all nodes but the first, so that the absent share comes near ``goal``."""
    if len(index_set) == math.prod(index_set.node_counts.tolist()):
        return logs
    later = np.arange(index_set.width) > 0
    log_goal = np.log(goal + 1e-200)
    shift = np.zeros(len(logs))
    slope = np.full(len(logs), 1.0 + index_set.max_depth)
    last = None
    for _ in range(_SECANT_STEPS):
        excess = np.log(absent_share(index_set, logs + shift[:, None, None] * later) + 1e-200) - log_goal
        if (np.abs(excess) < 0.1).all():
            break
        if last is not None:  # every absent term has from 2 to d non-zero indices
            slope = ((excess - last[1]) / np.where(shift == last[0], 1, shift - last[0])).clip(2, index_set.dim)
        step = np.where(np.abs(excess) < 0.1, 0, excess / slope)  # no output's result depends on the others
        last = (shift, excess)
        shift = (shift - step).clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)
    return logs + shift[:, None, None] * later
