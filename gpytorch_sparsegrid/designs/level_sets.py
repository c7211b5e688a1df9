"""Index sets bounded by a sum of levels: counting them, building them and spotting them."""

from collections.abc import Sequence

import numpy as np

from .._arrays import ranges
from .._chunks import per_chunk
from .index_set import IndexSet, encode


def count_by_cost(level_sizes: Sequence[Sequence[int]], weights: Sequence[int], budget: int) -> np.ndarray:
    """The number of points of each cost up to ``budget``, exactly.

    Level ``j`` of dimension ``i`` adds ``level_sizes[i][j]`` nodes at the cost ``j * weights[i]``, so the
    counts are the coefficients of a product of polynomials.
    """

    def multiply_out(dtype: type) -> np.ndarray:
        counts: np.ndarray = np.zeros(budget + 1, dtype=dtype)
        counts[0] = 1
        for sizes, weight in zip(level_sizes, weights, strict=True):
            previous = counts
            counts = np.zeros_like(counts)
            for cost, size in zip(range(0, budget + 1, weight), sizes, strict=False):
                counts[cost:] += size * previous[: budget + 1 - cost]
        return counts

    if max(max(sizes) for sizes in level_sizes) < 2**53:
        with np.errstate(over="ignore", invalid="ignore"):
            counts = multiply_out(float)
        if counts.sum() < 2**53:
            return counts.astype(np.int64)
    return multiply_out(object)


def bounded_set(costs: Sequence[np.ndarray], budget: int, quota: int) -> tuple[IndexSet, np.ndarray]:
    """The points that cost less than ``budget`` and the first ``quota`` that cost just that, with their costs.

    ``costs[i][n]`` is the cost of node ``n`` in dimension ``i``: zero for the first node, and never falling.
    """
    dim = len(costs)
    flat_costs = np.concatenate(costs)
    offsets = np.cumsum([0, *map(len, costs)])[:-1]
    # One search serves all dimensions once their costs are shifted apart.
    shifted = flat_costs + np.repeat(np.arange(dim) * (budget + 1), [len(cost) for cost in costs])
    first_cost = np.array([cost[1] if len(cost) > 1 else budget + 1 for cost in costs])
    cheapest_from = np.append(np.minimum.accumulate(first_cost[::-1])[::-1], budget + 1)

    parents = []
    codes = []
    spent = [np.zeros(1, dtype=np.int64)]
    last_axis = np.array([-1])
    start = 0
    step = per_chunk(dim)
    while len(fertile := np.flatnonzero(spent[-1] + cheapest_from[last_axis + 1] <= budget)):
        pieces = []
        for begin in range(0, len(fertile), step):
            chunk = fertile[begin : begin + step]
            allowed = budget if quota else budget - 1
            left = allowed - spent[-1][chunk]
            row, axis = np.nonzero((first_cost <= left[:, None]) & (np.arange(dim) > last_axis[chunk, None]))
            tail = np.searchsorted(shifted, axis * (budget + 1) + left[row], "right") - offsets[axis] - 1
            parent = np.repeat(chunk[row], tail)
            axis = np.repeat(axis, tail)
            node = ranges(tail) + 1
            cost = spent[-1][parent] + flat_costs[offsets[axis] + node]
            taken = np.cumsum(cost == budget)
            keep = (cost < budget) | (taken <= quota)
            quota = max(0, quota - int(taken.max(initial=0)))
            pieces.append((parent[keep], axis[keep], node[keep], cost[keep]))
        parent, last_axis, node, cost = map(np.concatenate, zip(*pieces, strict=True))
        parents.append(start + parent)
        codes.append(encode(last_axis, node))
        start += len(spent[-1])
        spent.append(cost)
    return IndexSet(dim, parents, codes), np.concatenate(spent)


def find_levels(index_set: IndexSet) -> tuple[np.ndarray, int] | None:
    """The ``dim x width`` node levels and the budget if the set is all points within a level sum."""
    counts = index_set.occurrences
    # In such a set the nodes of one level occur equally often, and more often than those of the next.
    levels = np.cumsum(np.diff(counts, axis=1, prepend=counts[:, :1]) < 0, axis=1)
    budget = int(index_set.total(levels).max())
    sizes = [np.bincount(row[:used]).tolist() for row, used in zip(levels, index_set.node_counts, strict=True)]
    complete = count_by_cost(sizes, [1] * index_set.dim, budget).sum() == len(index_set)
    return (np.where(counts > 0, levels, budget + 1), budget) if complete else None
