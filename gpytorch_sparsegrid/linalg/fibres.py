"""Gather tables for sweeps.

A fibre is the points that differ only in one index; its *head* has that index zero and the rest is its *tail*.
A sweep visits a point once for each of its non-zero indices, in order of dimension. Stage ``s`` does the
``s``-th visit of all points at once, whichever dimension that is for each. The points of a tail share their
first ``s - 1`` non-zero indices with its head, so all are ready after stage ``s - 1``. A sweep therefore has as
many stages as a point has non-zero indices: 3 for a design of level 3, in any number of dimensions.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import from_host, ranges
from ..designs.index_set import IndexSet
from .workspace import Workspace

_SHARED_FROM = 2**18
# What starting one more matrix product costs, in entries of the vectors.
_PRODUCT_COST_ON_CPU = 2**12
_PRODUCT_COST_ON_GPU = 2**16
_WIDEST_BLOCK = 256  # wider ones multiply no faster, and spread their reads over more memory


class Group(NamedTuple):
    """Fibres padded to one length, in ``blocks`` of ``columns`` fibres that lie in one dimension."""

    blocks: int
    tail: int
    columns: int
    entry: int  # where its matrices start among the plan's entries
    read: int  # where its fibres start in the stage's input
    write: int  # where their new tails start in the stage's output


class Stage(NamedTuple):
    """Its tables hold positions in the previous stage's output."""

    layer: slice  # the points that the previous stage finished
    finished: Tensor  # their positions
    source: Tensor  # the position of each entry of the input
    groups: list[Group]
    output_size: int
    # For the transpose: where each position, and then each head, is found in (0, finished points, input).
    returned: Tensor
    heads: Tensor  # the position of each head


class SweepPlan(NamedTuple):
    stages: list[Stage]  # the last has no groups and only collects finished points
    entries: Tensor  # each block's matrix, as positions in the flattened d x width x width factors
    workspace: Workspace


def _padded_tails(tail: np.ndarray, device: torch.device) -> np.ndarray:
    """Merge rare lengths into the next longer one while that wastes less than another product would cost."""
    counts = np.bincount(tail)
    padded = np.arange(len(counts))
    longest = len(counts) - 1
    waste = 0
    for length in np.flatnonzero(counts)[::-1]:
        waste += counts[length] * (longest - length)
        if waste > (_PRODUCT_COST_ON_CPU if device.type == "cpu" else _PRODUCT_COST_ON_GPU):
            longest = length
            waste = 0
        padded[length] = longest
    return padded[tail]


def _block_columns(per_axis: np.ndarray, tail: int) -> int:
    """Trade padding against the number of blocks."""
    largest = int(per_axis.max())
    options = np.unique(-(-largest // np.array([1, 2, 3, 4, 6, 8, 16, 32]))).clip(max=_WIDEST_BLOCK)
    blocks = (-(-per_axis[:, None] // options)).sum(0)
    return int(options[np.argmin(blocks * (options + tail + 32))])


def stage_fibres(index_set: IndexSet, stage: int) -> tuple[np.ndarray, ...]:
    """For each point from depth ``stage`` on, its fibre and its node in it; for each fibre, its head and axis."""
    start = index_set.starts[stage]
    size = len(index_set)
    first = np.zeros(size, dtype=np.int64)
    head = np.zeros(size, dtype=np.int64)
    node = index_set.node
    axis = index_set.axis
    layer = index_set.layer(stage)
    first[layer] = np.arange(layer.start, layer.stop) - node[layer] + 1
    head[layer] = index_set.parent[layer]
    for depth in range(stage + 1, index_set.max_depth + 1):
        layer = index_set.layer(depth)
        parent = index_set.parent[layer]
        code = index_set.code[layer]
        node[layer] = node[parent]
        axis[layer] = axis[parent]
        opens = node[layer] == 1
        # A fibre's first point is its own `first`, and only it needs the head.
        found = index_set.child(np.where(opens, head[parent], first[parent]), code)
        first[layer] = np.where(opens, np.arange(layer.start, layer.stop), found)
        head[layer] = found
    opens = node[start:] == 1
    fibre = (np.cumsum(opens) - 1)[first[start:] - start]
    return fibre, node[start:], head[start:][opens], axis[start:][opens]


def _layout(
    tails: np.ndarray, head: np.ndarray, axis: np.ndarray, width: int, entries: list[np.ndarray]
) -> tuple[list[Group], np.ndarray]:
    """Group the fibres, adding to ``entries``. Also gives each one's start in the input and output, and its step."""
    places = np.zeros((3, len(tails)), dtype=np.int32)
    groups = []
    read = 0
    write = 0
    for tail in np.flatnonzero(np.bincount(tails)).tolist():
        members = np.flatnonzero(tails == tail)
        members = members[np.argsort(axis[members].astype(np.int16), kind="stable")]
        per_axis = np.bincount(axis[members])
        columns = _block_columns(per_axis, tail)
        blocks = -(-per_axis // columns)
        block, column = np.divmod(ranges(per_axis), columns)
        block += np.repeat(np.cumsum(blocks) - blocks, per_axis)
        # Blocks with nearby heads read nearby memory, whatever their dimensions, so they go side by side.
        order = np.argsort(head[members[column == 0]], kind="stable")
        block = np.argsort(order)[block]
        places[0, members] = read + block * (tail + 1) * columns + column
        places[1, members] = write + block * tail * columns + column
        places[2, members] = columns
        groups.append(Group(int(blocks.sum()), tail, columns, sum(map(len, entries)), read, write))
        read += groups[-1].blocks * (tail + 1) * columns
        write += groups[-1].blocks * tail * columns
        rows = np.repeat(np.arange(len(blocks)), blocks)[order, None] * width + np.arange(1, tail + 1)
        entries.append((rows[..., None] * width + np.arange(tail + 1)).ravel())
    return groups, places


def _gather_table(positions: np.ndarray, device: torch.device) -> Tensor:
    """32 bits, unless it is worth sharing among CPU threads, which takes 64."""
    shared = device.type == "cpu" and len(positions) >= _SHARED_FROM
    return from_host(positions.astype(np.int64) if shared else positions, device)


def sweep_plan(index_set: IndexSet, device: torch.device) -> SweepPlan:
    position = np.arange(len(index_set), dtype=np.int32)
    previous_size = len(index_set)
    stages = []
    entries = [np.zeros(0, dtype=np.int64)]
    for depth in range(index_set.max_depth + 1):
        layer = index_set.layer(depth)
        if depth < index_set.max_depth:
            fibre, node, head, axis = stage_fibres(index_set, depth + 1)
            groups, (read, write, step) = _layout(
                _padded_tails(np.bincount(fibre), device), head, axis, index_set.width, entries
            )
        else:
            groups = []
            (fibre, node, head, read, write, step) = np.zeros((6, 0), dtype=np.int32)
        output_size = sum(group.blocks * group.tail * group.columns for group in groups)
        finished = position[layer].copy()
        heads = position[head]
        offset = node * step[fibre]
        # Padding reads any entry: the factors are triangular, so it reaches only outputs that nothing reads.
        source = np.zeros(output_size + sum(group.blocks * group.columns for group in groups), dtype=np.int32)
        source[read] = heads
        source[read[fibre] + offset] = position[layer.stop :]
        returned = np.zeros(previous_size + len(heads), dtype=np.int32)
        returned[finished] = 1 + np.arange(len(finished))
        returned[position[layer.stop :]] = 1 + len(finished) + read[fibre] + offset
        returned[previous_size:] = 1 + len(finished) + read
        stages.append(
            Stage(
                layer=layer,
                finished=_gather_table(finished, device),
                source=_gather_table(source, device),
                groups=groups,
                output_size=output_size,
                returned=_gather_table(returned, device),
                heads=from_host(heads.astype(np.int64), device),
            )
        )
        position[layer.stop :] = (write - step)[fibre] + offset
        previous_size = output_size
    return SweepPlan(stages, from_host(np.concatenate(entries), device), Workspace())
