"""Sets of node-index vectors, stored as a tree whose size does not depend on the dimension."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# A code packs one non-zero index as (axis, node). A path lists a point's codes by rising axis;
# zeros, which may stand anywhere in a path, are padding.
NODE_BITS = 16
NODE_MASK = 2**NODE_BITS - 1
_CODE_BITS = 32


def encode(axis: np.ndarray, node: np.ndarray) -> np.ndarray:
    return (axis.astype(np.int64) << NODE_BITS) | node


def paths_from_entries(size: int, row: np.ndarray, code: np.ndarray) -> np.ndarray:
    """``size`` paths from their codes, which are sorted by row and then by axis."""
    depth = np.bincount(row, minlength=size)
    paths = np.zeros((size, depth.max(initial=0)), dtype=np.int32)
    paths[row, np.arange(len(row)) - (np.cumsum(depth) - depth)[row]] = code
    return paths


def lowered(code: np.ndarray) -> np.ndarray:
    """The codes with their node one lower, which is padding for node 1."""
    return np.where((code & NODE_MASK) > 1, code - 1, 0)


def compacted(paths: np.ndarray) -> np.ndarray:
    """The same paths with sorted codes and the padding last."""
    return np.sort(paths.astype(np.uint32) - np.uint32(1), axis=1).astype(np.int32) + 1


class KeepsTables:
    """An immutable object that keeps what other code derives from it."""

    def __init__(self) -> None:
        self._tables: dict[Hashable, Any] = {}

    def cached(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """``build(self, *arguments)``, computed once."""
        key = (build, *arguments)
        if key not in self._tables:  # of two threads that build it at once, both use the first one's
            self._tables.setdefault(key, build(self, *arguments))
        return self._tables[key]


class IndexSet(KeepsTables):
    """A set of index vectors that holds each member's *parent*: itself with the last non-zero index zeroed.

    Points are numbered by depth (the count of non-zero indices), then parent, then code. Point 0 is the
    centre. This order makes ``(parent, code)`` a sorted key, so a look-up is a binary search per depth.
    """

    def __init__(self, dim: int, parents: list[np.ndarray], codes: list[np.ndarray]) -> None:
        """``parents`` and ``codes`` hold one array for each depth from 1 up."""
        super().__init__()
        self.dim = dim
        self.parent = np.concatenate([[0], *parents]).astype(np.int64)
        self.code = np.concatenate([[0], *codes]).astype(np.int32)
        self.starts = np.cumsum([0, 1, *(len(code) for code in codes if len(code))]).tolist()

    @classmethod
    def from_paths(cls, dim: int, paths: np.ndarray) -> tuple["IndexSet", np.ndarray]:
        """The set of the given paths (padding last) with their ancestors, and each path's number in it."""
        point = np.zeros(len(paths), dtype=np.int64)
        parents = []
        codes = []
        size = 1
        for column in paths.T:
            deeper = np.flatnonzero(column)
            keys, inverse = np.unique((point[deeper] << _CODE_BITS) | column[deeper], return_inverse=True)
            point[deeper] = size + inverse
            parents.append(keys >> _CODE_BITS)
            codes.append(keys & (2**_CODE_BITS - 1))
            size += len(keys)
        return cls(dim, parents, codes), point

    def __len__(self) -> int:
        return len(self.parent)

    def __getstate__(self) -> dict[str, Any]:
        return {"dim": self.dim, "parent": self.parent, "code": self.code, "starts": self.starts, "_tables": {}}

    def __deepcopy__(self, memo: dict) -> "IndexSet":
        return self

    @property
    def max_depth(self) -> int:
        return len(self.starts) - 2

    def layer(self, depth: int) -> slice:
        """The points with ``depth`` non-zero indices."""
        return slice(self.starts[depth], self.starts[depth + 1])

    @property
    def interactions(self) -> slice:
        """The points with two or more non-zero indices."""
        return slice(self.starts[min(2, self.max_depth + 1)], len(self))

    @property
    def axis(self) -> np.ndarray:
        return self.code >> NODE_BITS

    @property
    def node(self) -> np.ndarray:
        return self.code & NODE_MASK

    @cached_property
    def node_counts(self) -> np.ndarray:
        """The number of nodes in use in each dimension."""
        counts = np.ones(self.dim, dtype=np.int64)
        np.maximum.at(counts, self.axis, self.node.astype(np.int64) + 1)
        return counts

    @cached_property
    def width(self) -> int:
        """The most nodes in any dimension, to which per-dimension tables are padded."""
        return int(self.node_counts.max())

    @cached_property
    def occurrences(self) -> np.ndarray:
        """``dim x width``: how many points have each node."""
        subtree = np.ones(len(self))
        for depth in range(self.max_depth, 1, -1):
            layer = self.layer(depth)
            subtree[: layer.start] += np.bincount(self.parent[layer], subtree[layer], layer.start)
        flat = self.axis[1:] * self.width + self.node[1:]
        counts = np.bincount(flat, subtree[1:], self.dim * self.width).reshape(self.dim, self.width)
        counts[:, 0] = len(self) - counts.sum(1)
        return counts.astype(np.int64)

    @cached_property
    def _keys(self) -> np.ndarray:
        return (self.parent << _CODE_BITS) | self.code

    def child(self, point: np.ndarray, code: np.ndarray) -> np.ndarray:
        """The number of each ``point`` extended by ``code``; -1 if absent or if ``point`` is -1."""
        keys = (point << _CODE_BITS) | code
        found = np.minimum(np.searchsorted(self._keys, keys), len(self) - 1)
        return np.where(self._keys[found] == keys, found, -1)

    def find(self, paths: np.ndarray) -> np.ndarray:
        """The number of each path, or -1."""
        point = np.zeros(len(paths), dtype=np.int64)
        for column in paths.T:
            deeper = np.flatnonzero(column)
            point[deeper] = self.child(point[deeper], column[deeper])
        return point

    def paths(self) -> np.ndarray:
        paths = np.zeros((len(self), self.max_depth), dtype=np.int32)
        for depth in range(1, self.max_depth + 1):
            layer = self.layer(depth)
            paths[layer] = paths[self.parent[layer]]
            paths[layer, depth - 1] = self.code[layer]
        return paths

    def total(self, values: np.ndarray) -> np.ndarray:
        """For each point, the sum of ``values[axis, node, ...]`` over its non-zero indices."""
        totals = values[self.axis, self.node]
        totals[0] = 0
        for depth in range(2, self.max_depth + 1):
            layer = self.layer(depth)
            totals[layer] += totals[self.parent[layer]]
        return totals

    def holes(self) -> np.ndarray:
        """The absent paths just below a member. The set is downward closed if there are none."""
        paths = self.paths()
        holes = [paths[:0]]
        for position in range(self.max_depth):
            below = paths[self.starts[position + 1] :].copy()
            below[:, position] = lowered(below[:, position])
            holes.append(below[self.find(below) < 0])
        return compacted(np.concatenate(holes))


def expand_paths(paths: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``len(paths) x dim``: ``values[i, k_i]`` for each point ``k`` and dimension ``i``."""
    dense = np.empty((len(paths), len(values)), dtype=values.dtype)
    dense[:] = values[:, 0]
    for column in paths.T:
        rows = np.flatnonzero(column)
        axis = column[rows] >> NODE_BITS
        dense[rows, axis] = values[axis, column[rows] & NODE_MASK]
    return dense


def expand_indices(paths: np.ndarray, dim: int) -> np.ndarray:
    """``len(paths) x dim``: the index vectors themselves."""
    width = int((paths & NODE_MASK).max(initial=0)) + 1
    return expand_paths(paths, np.broadcast_to(np.arange(width), (dim, width)))
