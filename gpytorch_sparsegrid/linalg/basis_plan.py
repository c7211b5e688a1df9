"""Tables for basis sums.

A basis function is its parent's times one factor. With the coefficients laid out as parents by last factors,
summing the basis is a matrix product, and only the few parents are multiplied out.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import from_host
from ..designs.index_set import NODE_BITS, NODE_MASK, IndexSet
from ..designs.level_sets import find_levels
from .workspace import Workspace

_BLOCK_PARENTS = 2048
_ONE_BLOCK_ENTRIES = 2**15


class Block(NamedTuple):
    """Parents with about the same children. Factors are rows of the flattened ``d x width`` table."""

    grandparents: Tensor  # positions in BasisPlan.grandparent_paths
    parent_factors: Tensor
    child_factors: Tensor


class BasisPlan(NamedTuple):
    grandparent_paths: Tensor
    blocks: list[Block]
    points: Tensor  # each block's child_factors x parents matrix of point numbers, N where there is none
    sizes: list[int]
    workspace: Workspace


def _factors(index_set: IndexSet, code: np.ndarray) -> np.ndarray:
    return (code >> NODE_BITS) * index_set.width + (code & NODE_MASK)


def factor_paths(index_set: IndexSet, device: torch.device) -> Tensor:
    """``depth x N``: the factors of every point, padded with factor 0."""
    return from_host(_factors(index_set, index_set.paths()).T, device)


def node_indices(index_set: IndexSet, points: Tensor) -> Tensor:
    """``... x d``: the index vectors of the points with these numbers."""
    paths = index_set.cached(factor_paths, points.device)[:, points].movedim(0, -1).long()
    indices = paths.new_zeros(*points.shape, index_set.dim)
    return indices.scatter_add_(-1, paths // index_set.width, paths % index_set.width)


def basis_plan(index_set: IndexSet, device: torch.device) -> BasisPlan:
    # The centre is its own parent with factor 0, so it needs no case of its own.
    parents, rank, children = np.unique(index_set.parent, return_inverse=True, return_counts=True)
    factor = _factors(index_set, index_set.code)
    top_node = np.maximum.reduceat(index_set.node, np.cumsum(children) - children)
    kind = np.ceil(2 * np.log2(children)) * 32 + np.ceil(np.log2(np.maximum(top_node, 1)))
    if len(parents) * index_set.node_counts.sum() <= _ONE_BLOCK_ENTRIES:
        kind[:] = 0
    grandparents, grandparent = np.unique(index_set.parent[parents], return_inverse=True)

    by_kind = np.argsort(kind, kind="stable")
    points_by_kind = np.argsort(kind.astype(np.int16)[rank], kind="stable")
    blocks = []
    matrices = []
    start = 0
    for same_kind in np.split(by_kind, np.flatnonzero(np.diff(kind[by_kind])) + 1):
        for members in np.array_split(same_kind, -(-len(same_kind) // _BLOCK_PARENTS)):
            points = points_by_kind[start : start + children[members].sum()]
            start += len(points)
            present = np.bincount(factor[points]) > 0
            matrix = np.full((np.count_nonzero(present), len(members)), len(index_set), dtype=np.int32)
            matrix[(np.cumsum(present) - 1)[factor[points]], np.repeat(np.arange(len(members)), children[members])] = (
                points
            )
            matrices.append(matrix.ravel())
            columns = (grandparent[members], factor[parents[members]], np.flatnonzero(present))
            blocks.append(Block(*(from_host(column, device) for column in columns)))
    paths = _factors(index_set, index_set.paths()[grandparents, : max(0, index_set.max_depth - 2)])
    numbers = from_host(np.concatenate(matrices), device)
    return BasisPlan(from_host(paths.T, device), blocks, numbers, [len(matrix) for matrix in matrices], Workspace())


def level_table(index_set: IndexSet, device: torch.device) -> Tensor | None:
    """``d x levels x width``, one where a node has a level; ``None`` unless summing by level is the cheaper."""
    found = find_levels(index_set)
    if found is None:
        return None
    levels, budget = found
    if 10 * index_set.dim * (index_set.width + (budget + 1) ** 2) > len(index_set):
        return None
    return from_host((levels[:, None] == np.arange(budget + 1)[:, None]).astype(np.float64), device)
