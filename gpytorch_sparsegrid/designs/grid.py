"""The public design class."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._archive import FilePath, read_archive, write_archive
from .._arrays import check_finite, device_of, table, to_numpy
from .._limits import check_design_size, check_node_count
from .index_set import NODE_BITS, IndexSet, encode, expand_indices, expand_paths, paths_from_entries
from .nodes import Growth, enclosing_bounds, node_rules, place_nodes
from .recipes import Recipe, checked_count, checked_dim, lattice_set
from .recognition import recognise
from .snapping import NodeFinder

_FORMAT_VERSION = 1


class SparseGrid:
    """An immutable design: nested nodes in each dimension and a downward-closed set of their combinations.

    Make one with :meth:`regular`, :meth:`with_size`, :meth:`lattice`, :meth:`from_indices`,
    :meth:`from_points` or :meth:`load`. Its tensors are on the device of the ``bounds`` or points it was
    made from, and otherwise on the CPU.
    """

    def __init__(
        self,
        nodes: Sequence[np.ndarray],
        bounds: np.ndarray,
        index_set: IndexSet,
        order: np.ndarray,
        device: torch.device,
    ) -> None:
        self._nodes = [column[:count] for column, count in zip(nodes, index_set.node_counts, strict=True)]
        self._bounds = bounds
        self._index_set = index_set
        self._order = order  # the number in the index set of each row of `points`
        self._device = device
        self._points: Tensor | None = None
        self._tensors: dict[torch.device, tuple[Tensor, Tensor]] = {}

    @classmethod
    def regular(
        cls,
        dim: int,
        level: int,
        *,
        bounds: Any = None,
        weights: Any = None,
        nodes: Any = "plumlee",
        growth: str | Growth | None = None,
    ) -> "SparseGrid":
        """The points whose one-dimensional levels sum to at most ``level``, coarse points first.

        Args:
            dim: The number of inputs.
            level: 0 is the centre alone. It is η − d in Plumlee (2014).
            bounds: ``2 x dim``, lower and upper. Default: the unit cube, or the range of listed nodes.
            weights: The cost of a level in each dimension, relative to the cheapest. A dimension of
                twice the weight reaches half the level.
            nodes: ``"plumlee"``, ``"boundary-first"``, ``"hyperbolic-cross"``, ``"clenshaw-curtis"`` or
                ``"leja"``. Or one entry per dimension: such a name, a list of nodes (coarse first, in
                the user's units), or a list of nested levels.
            growth: The number of nodes up to each level: ``"single"`` (1, 2, 3), ``"pairs"`` (1, 3, 5),
                ``"doubling"`` (1, 3, 7), ``"closed-doubling"`` (1, 3, 5, 9) or a function of the level.
                Default: the family's own, and ``"pairs"`` for lists.
        """
        recipe = Recipe(node_rules(checked_dim(dim), nodes, growth), weights)
        return cls._placed(recipe.rules, bounds, *recipe.up_to_level(level))

    @staticmethod
    def regular_size(
        dim: int, level: int, *, weights: Any = None, nodes: Any = "plumlee", growth: str | Growth | None = None
    ) -> int:
        """The size of :meth:`regular` with the same arguments, without building it."""
        return int(Recipe(node_rules(checked_dim(dim), nodes, growth), weights).counts(level).sum())

    @classmethod
    def with_size(
        cls,
        dim: int,
        size: int,
        *,
        bounds: Any = None,
        weights: Any = None,
        nodes: Any = "plumlee",
        growth: str | Growth | None = None,
    ) -> "SparseGrid":
        """The first ``size`` points of a large enough :meth:`regular` design, which explains the arguments."""
        recipe = Recipe(node_rules(checked_dim(dim), nodes, growth), weights)
        return cls._placed(recipe.rules, bounds, *recipe.with_size(checked_count(size, "size", 1)))

    @classmethod
    def lattice(cls, sizes: Sequence[int], *, bounds: Any = None, nodes: Any = "plumlee") -> "SparseGrid":
        """Every combination of the first ``sizes[i]`` nodes of each dimension ``i``."""
        counts = [checked_count(size, "each size", 1) for size in sizes]
        return cls._placed(node_rules(checked_dim(len(counts)), nodes, None), bounds, *lattice_set(counts))

    @classmethod
    def from_indices(cls, indices: Any, *, bounds: Any = None, nodes: Any = "plumlee") -> "SparseGrid":
        """The design of any downward-closed ``N x d`` set of node indices, in the given row order."""
        array = to_numpy(indices, "indices")
        if array.ndim != 2 or not array.size or not (np.isfinite(array) & (array == np.abs(array.round()))).all():
            raise ValueError("indices must be an N x d array of whole numbers from 0 up.")
        dim = checked_dim(array.shape[1])
        check_design_size(len(array), dim)
        check_node_count(int(array.max()) + 1, dim)
        row, axis = np.nonzero(array)
        paths = paths_from_entries(len(array), row, encode(axis, array[row, axis].astype(np.int64)))
        return cls._placed(node_rules(dim, nodes, None), bounds, *_closed_set(dim, paths))

    @classmethod
    def from_points(cls, x: Any, *, bounds: Any = None) -> "SparseGrid":
        """Recognise a design from its ``N x d`` points, in any row order and units.

        :attr:`points` keeps the order of ``x``. If a few rows are missing or lie off the design, a warning
        says so: the missing points then come last, and the others are left out. ``bounds`` defaults to the
        range of the points.
        """
        grid, point = cls._recognised(x, bounds)
        _check_distinct(point, "points")
        extra = np.count_nonzero(point < 0)
        if extra or len(point) < len(grid):
            warnings.warn(
                f"The rows are not a whole design: {len(grid) - len(point) + extra:,} missing points were "
                f"added at the end and {extra:,} rows off the design were left out.",
                stacklevel=2,
            )
        return grid

    @classmethod
    def _recognised(cls, x: Any, bounds: Any) -> tuple["SparseGrid", np.ndarray]:
        """The design of rows that may repeat, and each row's number in its index set (-1 off the design)."""
        array = to_numpy(x, "The points")
        array = array[:, None] if array.ndim == 1 else array
        if array.ndim != 2 or not array.size:
            raise ValueError(f"The points must be an N x d array, but their shape is {array.shape}.")
        check_design_size(len(array), checked_dim(array.shape[1]))
        check_finite(array, "The points")
        nodes, index_set, point = recognise(array)
        first_row = np.full(len(index_set) + 1, len(point))
        first_row[point[::-1]] = np.arange(len(point))[::-1]
        order = np.argsort(first_row[:-1], kind="stable")
        return cls(nodes, enclosing_bounds(nodes, bounds), index_set, order, device_of(x)), point

    @classmethod
    def _placed(cls, rules: list, bounds: Any, index_set: IndexSet, order: np.ndarray) -> "SparseGrid":
        nodes, box = place_nodes(rules, index_set.node_counts.tolist(), bounds)
        return cls(nodes, box, index_set, order, device_of(bounds))

    def __len__(self) -> int:
        return len(self._order)

    def __repr__(self) -> str:
        return f"SparseGrid(dim={self.dim}, size={len(self)})"

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return self._index_set.dim

    @property
    def bounds(self) -> Tensor:
        """``2 x d``: the box that the design explores."""
        return table(self._bounds.copy(), self._device)

    @property
    def nodes(self) -> list[Tensor]:
        """The nodes in use in each dimension, coarse first."""
        return [table(column.copy(), self._device) for column in self._nodes]

    @property
    def indices(self) -> Tensor:
        """``N x d``: ``points[r, i]`` is ``nodes[i][indices[r, i]]``."""
        return table(expand_indices(self._paths(), self.dim), self._device)

    @property
    def points(self) -> Tensor:
        """``N x d``, float64. Built on first use and then shared."""
        if self._points is None or self._points._version or self._points.requires_grad:
            self._points = table(expand_paths(self._paths(), self._node_table), self._device)
        return self._points

    def _paths(self) -> np.ndarray:
        return self._index_set.paths()[self._order]

    @cached_property
    def _node_table(self) -> np.ndarray:
        """``d x width``: the nodes, padded with the first."""
        width = self._index_set.width
        return np.stack([np.append(column, np.full(width - len(column), column[0])) for column in self._nodes])

    def _on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The node table and the bounds, moved to each device once."""
        if device not in self._tensors:
            self._tensors[device] = table(self._node_table, device), table(self._bounds, device)
        return self._tensors[device]

    @cached_property
    def _finder(self) -> NodeFinder:
        return NodeFinder(self._nodes)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _FORMAT_VERSION, "device": self._device, **self._to_arrays()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(self._from_arrays(state, state["device"]).__dict__)

    def __deepcopy__(self, memo: dict) -> "SparseGrid":
        return self

    def save(self, path: FilePath) -> None:
        """Write the design, atomically, to a versioned file that :meth:`load` reads without unpickling."""
        write_archive(path, "design", _FORMAT_VERSION, self._to_arrays())

    @classmethod
    def load(cls, path: FilePath) -> "SparseGrid":
        """Read a design written by :meth:`save`, onto the CPU."""
        with read_archive(path, "design", _FORMAT_VERSION) as (_, arrays):
            return cls._from_arrays(arrays, torch.device("cpu"))

    def _to_arrays(self) -> dict[str, np.ndarray]:
        return {"nodes": self._node_table, "bounds": self._bounds, "paths": self._paths()}

    @classmethod
    def _from_arrays(cls, arrays: dict[str, Any], device: torch.device) -> "SparseGrid":
        nodes, paths = arrays["nodes"], arrays["paths"]
        check_finite(nodes, "The stored nodes")
        index_set, order = _closed_set(len(nodes), paths)
        if index_set.width > nodes.shape[1] or (paths >> NODE_BITS).max(initial=0) >= len(nodes):
            raise IndexError("a stored point refers to a node that is not stored")
        return cls(list(nodes), enclosing_bounds(list(nodes), arrays["bounds"]), index_set, order, device)


def _check_distinct(point: np.ndarray, name: str) -> None:
    repeated = np.flatnonzero(np.bincount(point[point >= 0]) > 1)
    if len(repeated):
        first, second = np.flatnonzero(point == repeated[0])[:2]
        raise ValueError(f"Rows {first} and {second} are duplicate {name}. A design lists each point once.")


def _closed_set(dim: int, paths: np.ndarray) -> tuple[IndexSet, np.ndarray]:
    index_set, order = IndexSet.from_paths(dim, paths)
    _check_distinct(order, "indices")
    unlisted = index_set.paths()[np.bincount(order, minlength=len(index_set)) == 0]
    if len(holes := unlisted if len(unlisted) else index_set.holes()):
        raise ValueError(
            f"The indices are not downward closed: {expand_indices(holes[:1], dim)[0].tolist()} is missing. "
            "Add every index vector that lies below a listed one."
        )
    return index_set, order
