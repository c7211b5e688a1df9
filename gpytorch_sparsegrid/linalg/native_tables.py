"""Index tables for the compiled back end. Each is checked once, when it is built, and is read-only after."""

from typing import NamedTuple

import numpy as np

from .._arrays import ranges
from ..designs.index_set import IndexSet
from .fibres import stage_fibres

PATH_END = 2**31 - 1  # closes a path, and sorts after every code
_PLACES = 32


def checked_table(values: np.ndarray, end: int, dtype: type = np.int32) -> np.ndarray:
    if values.size and not (values.min() >= 0 and values.max() < end):
        raise ValueError("An index table points outside its array: the design is not downward closed.")
    table: np.ndarray = np.ascontiguousarray(values, dtype=dtype)
    table.flags.writeable = False
    return table


class FibreTable(NamedTuple):
    groups: np.ndarray  # the `Group` structs of sweep.h, by rising dimension
    positions: np.ndarray
    typical_length: float  # of the fibre that an entry of the table lies in


def fibre_table(index_set: IndexSet) -> FibreTable:
    stages = [stage_fibres(index_set, stage) for stage in range(1, index_set.max_depth + 1)]
    if not stages:
        return FibreTable(np.zeros((0, 4), dtype=np.int64), np.zeros(0, dtype=np.int32), 0)
    lengths = np.concatenate([np.bincount(fibre) + 1 for fibre, *_ in stages])
    axes = np.concatenate([axis for *_, axis in stages])
    kinds = axes.astype(np.int64) * (index_set.width + 1) + lengths
    # Threads split each group in order. Sorting by how far through its layer a fibre lies gives a thread much the
    # same points in every dimension, so that they stay in its cache.
    starts = np.array(index_set.starts)
    place = (ranges(np.diff(starts)) * _PLACES // np.repeat(np.diff(starts), np.diff(starts))).astype(np.uint8)
    places = np.concatenate([place[starts[stage] :][node == 1] for stage, (_, node, *_) in enumerate(stages, 1)])
    keys = kinds * _PLACES + places
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
    starts = np.empty_like(lengths)
    starts[order] = np.cumsum(lengths[order]) - lengths[order]

    positions = np.full(lengths.sum(), -1, dtype=np.int32)
    first = 0
    for stage, (fibre, node, head, _) in enumerate(stages, 1):
        own = starts[first : first + len(head)]
        first = first + len(head)
        positions[own] = head
        positions[own[fibre] + node] = np.arange(index_set.starts[stage], len(index_set))
    edges = np.flatnonzero(np.diff(kinds[order], prepend=-1))
    leaders = order[edges]
    checked_table(axes[leaders], index_set.dim), checked_table(lengths[leaders], index_set.width + 1)
    groups = np.stack([axes[leaders], lengths[leaders], np.diff(edges, append=len(order)), starts[leaders]], 1)
    return FibreTable(
        checked_table(groups, len(positions) + index_set.dim + 1, np.int64),
        checked_table(positions, len(index_set)),
        float(lengths @ lengths / len(positions)),
    )


class StageTable(NamedTuple):
    """The fields of substitution.h."""

    starts: np.ndarray
    stages: np.ndarray
    members: np.ndarray
    finals: np.ndarray
    num_states: int


def stage_table(index_set: IndexSet) -> StageTable:
    starts = np.array(index_set.starts)
    depth = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    first_stage = np.cumsum(depth) - depth
    first_state = first_stage + np.arange(len(index_set))  # each point has one more state than it has stages
    stages = np.zeros((depth.sum(), 4), dtype=np.int32)
    is_read = np.zeros(depth.sum() + len(index_set), dtype=bool)
    members = [np.zeros(0, dtype=np.int64)]
    for stage in range(index_set.max_depth):
        fibre, node, head, axis = stage_fibres(index_set, stage + 1)
        points = slice(starts[stage + 1], None)
        lengths = np.bincount(fibre)  # without the last point, which no other reads
        fibre_start = np.cumsum(lengths) - lengths
        own_state = first_state[points] + stage
        is_inner = node < lengths[fibre]
        states = np.empty(lengths.sum(), dtype=np.int64)
        states[fibre_start] = first_state[checked_table(head, len(index_set))] + stage
        states[(fibre_start[fibre] + node)[is_inner]] = own_state[is_inner]
        is_read[states] = True
        row = axis[fibre] * index_set.width + node
        start = sum(map(len, members)) + fibre_start[fibre]
        stages[first_stage[points] + stage] = np.stack([row, node, start, own_state], 1)
        members.append(states)
    # Only the states that are read get memory. The others all go to state 0.
    number = np.cumsum(is_read) * is_read
    num_states = int(is_read.sum()) + 1
    stages[:, 3] = number[stages[:, 3]]
    checked_table(stages[:, 0], index_set.dim * index_set.width)
    return StageTable(
        checked_table(starts, len(index_set) + 1, np.int64),
        checked_table(stages, 2**31),
        checked_table(number[np.concatenate(members)], num_states),
        checked_table(number[first_state + depth], num_states),
        num_states,
    )


class SparseTable(NamedTuple):
    """The pattern of a sparse matrix by compressed rows, as in columns.h."""

    starts: np.ndarray
    sources: np.ndarray
    width: int
    order: np.ndarray  # for each entry, its place among those that were given


def sparse_table(rows: np.ndarray, columns: np.ndarray, size: int, width: int) -> SparseTable:
    """For a ``size x width`` matrix with entries in the given rows and columns."""
    order = np.argsort(checked_table(rows, size), kind="stable")
    starts = np.append(0, np.bincount(rows, minlength=size).cumsum())
    return SparseTable(checked_table(starts, 2**31), checked_table(columns[order], width), width, order)


class TreeTable(NamedTuple):
    """The fields of basis.h."""

    first_child: np.ndarray
    factor: np.ndarray


def tree_table(index_set: IndexSet) -> TreeTable:
    size = len(index_set)
    first_child = 1 + np.append(0, np.cumsum(np.bincount(index_set.parent[1:], minlength=size)))
    factor = index_set.axis * index_set.width + index_set.node
    return TreeTable(checked_table(first_child, size + 1), checked_table(factor, index_set.dim * index_set.width))


class ChildTable(NamedTuple):
    """The fields of gram.h. A point's children in dimension ``i`` are its nodes from 1 up, in a row."""

    parent_row: np.ndarray  # 0 for a point without children
    children: np.ndarray


def child_table(index_set: IndexSet) -> ChildTable:
    size = len(index_set)
    first_child = index_set.cached(tree_table).first_child
    is_parent = np.diff(first_child) > 0
    parent_row = np.cumsum(is_parent) * is_parent
    columns = index_set.dim + 1
    places = parent_row[index_set.parent[1:]] * columns + index_set.axis[1:] + 1
    counts = np.bincount(places, minlength=(1 + is_parent.sum()) * columns).reshape(-1, columns)
    checked_table(counts, index_set.width)
    children = counts.cumsum(1) + np.append(0, first_child[:-1][is_parent])[:, None]
    return ChildTable(checked_table(parent_row, len(children)), checked_table(children, size + 1))
