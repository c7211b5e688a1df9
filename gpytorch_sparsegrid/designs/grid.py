"""The public design class."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._archive import FilePath, read_archive, write_archive
from .._arrays import device_of, from_host, to_numpy
from .._limits import check_design_size, check_node_count
from .._types import Bounds, Numbers
from .._warnings import warn
from .bounds import warn_if_pairs
from .design import Design, check_distinct, closed_set
from .index_set import IndexSet, encode, expand_indices, paths_from_entries
from .inputs import Inputs, has_columns, inputs_of
from .nodes import Growth, NodeRule, node_rules, place_nodes
from .recipes import Recipe, checked_count, checked_dim, lattice_set

_FORMAT_VERSION = 2


class SparseGrid:
    """An immutable design: nested nodes in each dimension and a downward-closed set of their combinations.

    Make one with :meth:`regular`, :meth:`with_size`, :meth:`lattice`, :meth:`from_indices`,
    :meth:`from_points` or :meth:`load`. Its tensors are on the device of the ``bounds`` or points it was
    made from, and otherwise on the CPU.

    Example:
        >>> SparseGrid.regular(2, 1, bounds=[[0, 10], [8, 18]]).points.tolist()
        [[4.0, 14.0], [1.0, 14.0], [7.0, 14.0], [4.0, 11.0], [4.0, 17.0]]
    """

    def __init__(
        self,
        nodes: Sequence[np.ndarray],
        bounds: np.ndarray,
        index_set: IndexSet,
        order: np.ndarray,
        device: torch.device,
    ) -> None:
        self._design = Design(nodes, bounds, index_set, order, device)

    @classmethod
    def regular(
        cls,
        dim: int | Mapping[str, Any],
        level: int,
        *,
        bounds: Bounds | None = None,
        weights: Numbers | None = None,
        nodes: Any = "plumlee",
        growth: str | Growth | None = None,
    ) -> "SparseGrid":
        """Return the design of the points whose one-dimensional levels sum to at most ``level``, coarse points first.

        Args:
            dim: The number of inputs, or the :doc:`named inputs <problems>` themselves.
            level: 0 is the centre alone. It is η − d in Plumlee (2014).
            bounds: ``2 x dim``, lower and upper, or named inputs. Default: the unit cube, or the range of
                listed nodes.
            weights: The cost of a level in each dimension, relative to the cheapest. A dimension of
                twice the weight reaches half the level.
            nodes: ``"plumlee"``, ``"boundary-first"``, ``"hyperbolic-cross"``, ``"clenshaw-curtis"`` or
                ``"leja"``. Or one entry per dimension: such a name, a list of nodes (coarse first, in
                the user's units), or a list of nested levels.
            growth: The number of nodes up to each level: ``"single"`` (1, 2, 3), ``"pairs"`` (1, 3, 5),
                ``"doubling"`` (1, 3, 7), ``"closed-doubling"`` (1, 3, 5, 9) or a function of the level.
                Default: the family's own, and ``"pairs"`` for lists.

        Raises:
            ValueError: If an argument is invalid, or the design is past ``settings.max_design_entries``.
        """
        rules, bounds = _rules_and_bounds(dim, bounds, nodes, growth)
        recipe = Recipe(rules, weights)
        return cls._placed(rules, bounds, *recipe.up_to_level(level))

    @staticmethod
    def regular_size(
        dim: int | Mapping[str, Any],
        level: int,
        *,
        weights: Numbers | None = None,
        nodes: Any = "plumlee",
        growth: str | Growth | None = None,
    ) -> int:
        """Return the number of points of :meth:`regular` with the same arguments, without building the design."""
        return int(Recipe(_rules_and_bounds(dim, None, nodes, growth)[0], weights).counts(level).sum())

    @classmethod
    def with_size(
        cls,
        dim: int | Mapping[str, Any],
        size: int,
        *,
        bounds: Bounds | None = None,
        weights: Numbers | None = None,
        nodes: Any = "plumlee",
        growth: str | Growth | None = None,
    ) -> "SparseGrid":
        """Return a design of exactly ``size`` points, the first of a :meth:`regular` one. Arguments are as there."""
        rules, bounds = _rules_and_bounds(dim, bounds, nodes, growth)
        recipe = Recipe(rules, weights)
        return cls._placed(rules, bounds, *recipe.with_size(checked_count(size, "size", 1)))

    @classmethod
    def lattice(cls, sizes: Sequence[int], *, bounds: Bounds | None = None, nodes: Any = "plumlee") -> "SparseGrid":
        """Return the full grid: every combination of the first ``sizes[i]`` nodes of each dimension ``i``."""
        counts = [checked_count(size, "each size", 1) for size in sizes]
        return cls._placed(*_rules_and_bounds(len(counts), bounds, nodes, None), *lattice_set(counts))

    @classmethod
    def from_indices(cls, indices: Numbers, *, bounds: Bounds | None = None, nodes: Any = "plumlee") -> "SparseGrid":
        """Return the design with these ``N x d`` node indices, in the given row order.

        Raises:
            ValueError: If rows repeat, or an index vector below a listed one is missing.
        """
        array = to_numpy(indices, "indices")
        if array.ndim != 2 or not array.size or not (np.isfinite(array) & (array == np.abs(array.round()))).all():
            raise ValueError("indices must be an N x d array of whole numbers from 0 up.")
        dim = checked_dim(array.shape[1])
        check_design_size(len(array), dim)
        check_node_count(int(array.max()) + 1, dim)
        row, axis = np.nonzero(array)
        paths = paths_from_entries(len(array), row, encode(axis, array[row, axis].astype(np.int64)))
        return cls._placed(*_rules_and_bounds(dim, bounds, nodes, None), *closed_set(dim, paths))

    @classmethod
    def from_points(cls, x: Numbers, *, bounds: Bounds | None = None) -> "SparseGrid":
        """Recognise a design from its ``N x d`` points, in any row order and units.

        :attr:`points` keeps the order of ``x``. If a few rows are missing or lie off the design, a warning
        says so: the missing points then come last, and the others are left out. ``bounds`` defaults to the
        range of the points, so a column that never varies has none.

        Raises:
            ValueError: If the points are no sparse grid, or repeat.
        """
        design, point = Design.recognised(x, Inputs.of_table(x) if bounds is None and has_columns(x) else bounds)
        warn_if_pairs(bounds)
        check_distinct(point, "points")
        extra = np.count_nonzero(point < 0)
        if extra or len(point) < len(design):
            warn(
                f"The rows are not a whole design: {len(design) - len(point) + extra:,} missing points were "
                f"added at the end and {extra:,} rows off the design were left out.",
            )
        return cls._wrapping(design)

    @classmethod
    def _placed(cls, rules: list, bounds: Any, index_set: IndexSet, order: np.ndarray) -> "SparseGrid":
        inputs = inputs_of(bounds)
        nodes, box = place_nodes(rules, index_set.node_counts.tolist(), bounds if inputs is None else inputs.bounds)
        warn_if_pairs(bounds)
        return cls._wrapping(Design(nodes, box, index_set, order, device_of(bounds), inputs))

    @classmethod
    def _wrapping(cls, design: Design) -> "SparseGrid":
        grid = cls.__new__(cls)
        grid._design = design
        return grid

    def __len__(self) -> int:
        return len(self._design)

    def __repr__(self) -> str:
        return f"SparseGrid(dim={self.dim}, size={len(self)})"

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return self._design.dim

    @property
    def bounds(self) -> Tensor:
        """The design's box, as a row of lower and a row of upper bounds. They coincide for an input with no range."""
        return from_host(self._design.bounds.copy(), self._design.device)

    @property
    def nodes(self) -> list[Tensor]:
        """The nodes in use in each dimension, coarse first."""
        return [from_host(column.copy(), self._design.device) for column in self._design.nodes]

    @property
    def indices(self) -> Tensor:
        """The ``N x d`` node indices, so that ``points[r, i]`` is ``nodes[i][indices[r, i]]``."""
        return from_host(expand_indices(self._design.paths(), self.dim), self._design.device)

    @property
    def points(self) -> Tensor:
        """The ``N x d`` points in float64, with labels by their numbers. Each access scans them, so loops keep them."""
        return self._design.points()

    @property
    def named_points(self) -> dict[str, np.ndarray]:
        """The points as an array for each input's name, with labels as themselves. ``pandas.DataFrame`` takes it."""
        if self._design.inputs is not None:
            return self._design.inputs.terms(self.points)
        return dict(zip(self._design.names, to_numpy(self.points, "points").T.copy(), strict=True))

    def __getstate__(self) -> dict[str, Any]:
        # The device travels as a tensor, so that torch.load's map_location moves it.
        place = torch.empty(0, device=self._design.device)
        return {"version": _FORMAT_VERSION, "place": place, **self._design.to_arrays()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        device = state["place"].device if "place" in state else state["device"]
        missing = device.type == "cuda" and not torch.cuda.is_available()  # version 1 ignores map_location
        self._design = Design.from_arrays(state, torch.device("cpu") if missing else device)

    def __deepcopy__(self, memo: dict) -> "SparseGrid":
        return self

    def save(self, path: FilePath) -> None:
        """Write the design, atomically, to a versioned file that :meth:`load` reads without unpickling."""
        write_archive(path, "design", _FORMAT_VERSION, self._design.to_arrays())

    @classmethod
    def load(cls, path: FilePath) -> "SparseGrid":
        """Return the design that :meth:`save` wrote, on the CPU.

        Raises:
            ValueError: If the file is damaged, holds something else or has a newer version.
        """
        with read_archive(path, "design", _FORMAT_VERSION) as (_, arrays):
            return cls._wrapping(Design.from_arrays(arrays, torch.device("cpu")))


def _rules_and_bounds(dim: Any, bounds: Any, nodes: Any, growth: str | Growth | None) -> tuple[list[NodeRule], Any]:
    if isinstance(dim, Mapping):
        if bounds is not None:
            raise TypeError("Named inputs have their own bounds. Leave out bounds=.")
        bounds = dim
        dim = len(bounds)
    inputs = inputs_of(bounds)
    rules = node_rules(checked_dim(dim), nodes, growth)
    return (rules, bounds) if inputs is None else (inputs.rules(rules), inputs)


def design_of(grid: SparseGrid) -> Design:
    return grid._design


def grid_of(design: Design) -> SparseGrid:
    return SparseGrid._wrapping(design)
