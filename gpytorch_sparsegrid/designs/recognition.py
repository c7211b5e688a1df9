"""Recovering the nodes and the index set of a design from its points alone."""

from typing import NamedTuple

import numpy as np

from .. import settings
from .._limits import check_node_count
from .index_set import NODE_BITS, NODE_MASK, IndexSet
from .snapping import ROUNDING, SPACING_FRACTION, NodeFinder, stack_paths


class NoSparseGrid(ValueError):
    """The points are well formed, but no design holds most of them."""


class Recognised(NamedTuple):
    nodes: list[np.ndarray]
    index_set: IndexSet
    point: np.ndarray  # of each row, or -1 for a row off the design


def _distinct_values(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted values and their counts, with spellings of one node (6e-17 and 0) merged into the commonest."""
    values, counts = np.unique(column, return_counts=True)
    gaps = np.diff(values.astype(np.float64))
    sizes = np.sort(gaps)
    # Spellings show as gaps that rounding explains and that are far smaller than all the others.
    breaks = (sizes[:-1] <= ROUNDING * np.abs(values).max()) & (sizes[:-1] <= SPACING_FRACTION * sizes[1:])
    cluster = np.cumsum(np.append(False, gaps > sizes[:-1][breaks].max(initial=0.0)))
    commonest = np.lexsort((-counts, cluster))[np.flatnonzero(np.diff(cluster, prepend=-1))]
    return values[commonest].astype(np.float64), np.bincount(cluster, counts).astype(np.int64)


def _nested_order(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """By falling count, as a coarser node occurs at least as often as a finer one.

    Any order of ties is valid. Taking the farthest node first keeps the triangular factors well conditioned.
    """
    distance = np.full(len(values), np.inf)
    chosen: list[int] = []
    for count in np.unique(counts)[::-1]:
        tied = np.flatnonzero(counts == count)
        for _ in tied:
            merit = distance[tied] if chosen else -np.abs(values[tied] - (values[0] + values[-1]) / 2)
            # Mirror images tie, and rounding must not decide between them, or the order would depend on the units.
            chosen.append(int(tied[np.argmax(merit >= merit.max() - 1e-9 * np.ptp(values))]))
            distance = np.minimum(distance, np.abs(values - values[chosen[-1]]))
    return np.array(chosen)


def _no_sparse_grid(reason: str) -> ValueError:
    return NoSparseGrid(
        f"The points are not a sparse grid: {reason}. A design with a point must also hold every point got by "
        "moving one coordinate to a coarser node. Make one with SparseGrid.regular or with_size; for a known "
        "design with many rows left out or added, pass it as grid=."
    )


def _read(x: np.ndarray, allowed: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The nodes, each row's path, and whether the row can belong to a downward-closed set of these rows."""
    columns = [_distinct_values(x[:, axis]) for axis in range(x.shape[1])]
    # Each dimension's nodes beyond the first need a row on its axis, or else a row off the design.
    if sum(max(0, len(values) - 1 - allowed) for values, _ in columns) >= len(x):
        raise _no_sparse_grid("the columns hold too many distinct values")
    check_node_count(max(1, max(len(values) for values, _ in columns) - allowed), x.shape[1])
    orders = [_nested_order(*column) for column in columns]
    nodes = [values[order] for (values, _), order in zip(columns, orders, strict=True)]
    pieces, on_nodes = zip(*NodeFinder(nodes).chunks(x), strict=True)
    paths = stack_paths(pieces)

    # All points below a member are members. So each of its nodes occurs once for every point below it in
    # the other dimensions, and a row far short of that is off the design.
    counts = np.concatenate([count[order] for (_, count), order in zip(columns, orders, strict=True)])
    offsets = np.cumsum([0, *map(len, nodes)])
    box = np.ones(len(x))
    room = np.full(len(x), np.inf)
    for code in paths.T:
        node = code & NODE_MASK
        box *= node + 1
        room = np.minimum(room, np.where(node, counts[offsets[code >> NODE_BITS] + node] * (node + 1), np.inf))
    return nodes, paths, np.concatenate(on_nodes) & (box <= 2 * room)


def recognise(x: np.ndarray) -> Recognised:
    """The smallest design that holds the rows of ``x``, but for a few that lie off it."""
    allowed = min(settings.max_irregular_rows.value(), len(x) // 4)
    kept = np.arange(len(x))
    while True:
        nodes, paths, plausible = _read(x if len(kept) == len(x) else x[kept], allowed)
        if plausible.all():
            break
        kept = kept[plausible]
        if len(x) - len(kept) > allowed:
            raise _no_sparse_grid(f"{len(x) - len(kept):,} of the {len(x):,} rows fit no such design")

    index_set, point = IndexSet.from_paths(x.shape[1], paths)
    most_points = np.count_nonzero(np.bincount(point)) + allowed - (len(x) - len(kept))
    while len(index_set) <= most_points and len(holes := index_set.holes()):
        paths = np.concatenate([paths, np.unique(holes, axis=0)])
        index_set, point = IndexSet.from_paths(x.shape[1], paths)
    if len(index_set) > most_points:
        raise _no_sparse_grid(f"more than {allowed:,} rows would have to be added or dropped")
    check_node_count(index_set.width, x.shape[1])
    row_point = np.full(len(x), -1)
    row_point[kept] = point[: len(kept)]
    return Recognised(nodes, index_set, row_point)
