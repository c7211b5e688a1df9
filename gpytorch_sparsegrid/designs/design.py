"""The design as the rest of the package sees it. ``SparseGrid`` is its public face."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import check_finite, device_of, from_host, to_numpy
from .._chunks import per_chunk
from .._compat import change_count
from .._limits import check_design_size
from .._types import Bounds, Numbers
from .._views import distinct_batches
from .axes import Integers
from .bounds import enclosing_bounds
from .index_set import NODE_BITS, IndexSet, expand_indices, expand_paths
from .inputs import Inputs, inputs_of
from .recipes import checked_dim
from .recognition import recognise
from .snapping import NodeFinder


class DesignTables(NamedTuple):
    nodes: Tensor  # d x width, padded with the first
    frame: Tensor  # 2 x d, see Design.frame
    weights: Tensor  # d, of the fingerprints


class Design:
    """Nodes, bounds and an index set, with the order in which the user sees the points.

    Args:
        nodes: Of each dimension, coarse first. Those that no point uses are dropped.
        bounds: ``2 x d``. They coincide for an input that has no range.
        index_set: The points.
        order: The number in the index set of each of the user's rows.
        device: Where the tensors that the user gets are.
        inputs: Their names and kinds, if the user gave any.
    """

    original: "Design | None" = None  # the one in the user's values, if this one is in coordinates

    def __init__(
        self,
        nodes: Sequence[np.ndarray],
        bounds: np.ndarray,
        index_set: IndexSet,
        order: np.ndarray,
        device: torch.device,
        inputs: Inputs | None = None,
    ) -> None:
        self.nodes = [column[:count] for column, count in zip(nodes, index_set.node_counts, strict=True)]
        self.bounds = bounds
        self.index_set = index_set
        self.order = order
        self.device = device
        self.dim = index_set.dim
        self.inputs = inputs
        self._points: Tensor | None = None
        self._tables: dict[torch.device, DesignTables] = {}

    @classmethod
    def recognised(cls, x: Numbers, bounds: Bounds | None) -> tuple["Design", np.ndarray]:
        """The design of rows that may repeat, and each row's number in its index set (-1 off the design).

        ``bounds`` may be named inputs.
        """
        inputs = inputs_of(bounds)
        array = to_numpy(x if inputs is None else inputs.to_values(x), "The points")
        array = array[:, None] if array.ndim == 1 else array
        if array.ndim != 2 or not array.size:
            raise ValueError(f"The points must be an N x d array, but their shape is {array.shape}.")
        check_design_size(len(array), checked_dim(array.shape[1]))
        check_finite(array, "The points")
        if inputs is not None and len(inputs) != array.shape[1]:
            raise ValueError(f"The points have {array.shape[1]} columns, but the inputs are {inputs.names}.")
        # Rounding is judged in coordinates, since values that span decades differ by less than it in their largest.
        nodes, index_set, point = recognise(array if inputs is None else inputs.coordinates(array))
        if inputs is not None:
            nodes = [axis.from_coordinates(column) for axis, column in zip(inputs.axes, nodes, strict=True)]
            bounds = inputs.bounds_around(nodes)
        first_row = np.full(len(index_set) + 1, len(point))
        first_row[point[::-1]] = np.arange(len(point))[::-1]
        order = np.argsort(first_row[:-1], kind="stable")
        return cls(nodes, enclosing_bounds(nodes, bounds), index_set, order, device_of(x), inputs), point

    @classmethod
    def around(cls, x: Numbers, inputs: Inputs | None) -> "Design":
        """A design of one point, which only gives the bounds of the scattered ``N x d`` values ``x``."""
        array = to_numpy(x, "The points").astype(np.float64)
        ends = list(np.stack([array.min(0), array.max(0)], 1))
        bounds = enclosing_bounds(ends, None) if inputs is None else inputs.bounds_around(ends)
        nodes = list(array[0, :, None])
        index_set, order = IndexSet.from_paths(len(nodes), np.zeros((1, 0), dtype=np.int32))
        return cls(nodes, bounds, index_set, order, device_of(x), inputs)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], device: torch.device) -> "Design":
        nodes = arrays["nodes"]
        paths = arrays["paths"]
        check_finite(nodes, "The stored nodes")
        index_set, order = closed_set(len(nodes), paths)
        if index_set.width > nodes.shape[1] or (paths >> NODE_BITS).max(initial=0) >= len(nodes):
            raise IndexError("a stored point refers to a node that is not stored")
        inputs = Inputs.from_json(str(arrays["inputs"])) if "inputs" in arrays else None
        design = cls(list(nodes), enclosing_bounds(list(nodes), arrays["bounds"]), index_set, order, device, inputs)
        return design.in_coordinates() if "in_coordinates" in arrays else design

    def to_arrays(self) -> dict[str, np.ndarray]:
        if self.original is not None:
            return {**self.original.to_arrays(), "in_coordinates": np.array(True)}
        named = {} if self.inputs is None else {"inputs": np.array(self.inputs.to_json())}
        return {"nodes": self.node_table, "bounds": self.bounds, "paths": self.paths(), **named}

    def with_inputs(self, inputs: Inputs) -> "Design":
        return Design(self.nodes, inputs.bounds_around(self.nodes), self.index_set, self.order, self.device, inputs)

    def in_coordinates(self) -> "Design":
        """As the emulator's kernel sees it."""
        if self.inputs is None or not self.inputs.is_mapped or self.original is not None:
            return self
        nodes = self.inputs.coordinates(self.node_table.T).T
        bounds = self.inputs.coordinates(self.bounds)
        design = Design(list(nodes), bounds, self.index_set, self.order, self.device, self.inputs)
        design.original = self
        return design

    def coordinates(self, x: Tensor) -> Tensor:
        """From the user's values to those of this design."""
        if self.original is None or self.inputs is None:
            return x
        return self.inputs.mapped(distinct_batches(x)).to(x.dtype).expand(x.shape)

    def values(self, x: Tensor) -> Tensor:
        """From this design's coordinates to the user's values, with first derivatives."""
        if self.original is None or self.inputs is None:
            return x
        values = self.inputs.from_coordinates(to_numpy(x.double(), "The points"))
        result = from_host(values, x.device)
        if x.requires_grad:
            slopes = from_host(self.inputs._each("slopes", values), x.device)
            result = result + (x - x.detach()) / slopes
        return result.to(x.dtype)

    def extended(self, nodes: Sequence[np.ndarray], index_set: IndexSet, order: np.ndarray) -> "Design":
        """A larger design in the user's values, from nodes that begin with this one's."""
        old = self.original or self
        if self.original is not None and self.inputs is not None:
            parts = zip(old.nodes, nodes, self.inputs.axes, old.bounds.T, strict=True)
            nodes = [
                np.append(kept, axis.from_coordinates(new[len(kept) :]).clip(*box)) for kept, new, axis, box in parts
            ]
        return Design(nodes, old.bounds, index_set, order, self.device, self.inputs)

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """The user's values for points of the unit cube, spread as the design is."""
        lower, upper = self.bounds
        return lower + (upper - lower) * fractions if self.inputs is None else self.inputs.at(fractions)

    def across(self, count: int) -> np.ndarray:
        """``d x count`` of the user's values from bound to bound, evenly in coordinates where any value is allowed."""
        fractions = np.linspace(0, 1, count)
        lower, upper = (self.original or self).bounds[..., None]
        values = lower + (upper - lower) * fractions
        for number, axis in enumerate(self.inputs.axes if self.inputs else ()):
            if isinstance(axis, Integers):
                values[number] = replace(axis, distribution=None).at(fractions)
            elif axis.is_mapped:
                values[number] = axis.at(fractions)
        return values

    @property
    def names(self) -> list[str]:
        return [f"x{axis}" for axis in range(self.dim)] if self.inputs is None else list(self.inputs.names)

    def mention(self, axis: int) -> str:
        """An input as a message refers to it."""
        return str(axis) if self.inputs is None else repr(self.inputs.names[axis])

    @property
    def most_nodes(self) -> np.ndarray:
        """That each input can have."""
        counts = np.inf if self.inputs is None else self.inputs.counts
        return np.where(self.bounds[0] < self.bounds[1], counts, self.index_set.node_counts)

    @property
    def is_label(self) -> np.ndarray:
        return np.zeros(self.dim, dtype=bool) if self.inputs is None else self.inputs.is_label

    def with_added_nodes(self, axis: int, wanted: np.ndarray) -> np.ndarray:
        """An input's nodes and then the wanted ones, which move to unused values if it is discrete."""
        kind = None if self.inputs is None else self.inputs.axes[axis]
        return np.append(
            self.nodes[axis], kind.unused_near(wanted, self.nodes[axis]) if isinstance(kind, Integers) else wanted
        )

    def __len__(self) -> int:
        return len(self.order)

    def paths(self) -> np.ndarray:
        return self.index_set.paths()[self.order]

    @cached_property
    def node_table(self) -> np.ndarray:
        """``d x width``: the nodes, padded with the first."""
        width = self.index_set.width
        return np.stack([np.append(column, np.full(width - len(column), column[0])) for column in self.nodes])

    @cached_property
    def frame(self) -> np.ndarray:
        """The box that ``normalize=True`` maps to the unit cube: the bounds, widened where they coincide."""
        lower, upper = self.bounds
        return self.bounds + np.where(lower == upper, np.maximum(np.abs(lower), 0.5), 0) * [[-1], [1]]

    @cached_property
    def finder(self) -> NodeFinder:
        return NodeFinder(self.nodes)

    def tables(self, device: torch.device) -> DesignTables:
        if device not in self._tables:
            arrays = (self.node_table, self.frame, self._weights)
            self._tables[device] = DesignTables(*(from_host(array.copy(), device) for array in arrays))
        return self._tables[device]

    def points(self) -> Tensor:
        """``N x d``. They can take gigabytes, so the last tensor is handed out again unless it was edited."""
        points = self._points
        if points is None or change_count(points) or points.requires_grad or not self.is_points(points):
            points = self._points = from_host(expand_paths(self.paths(), self.node_table), self.device)
        return points

    def is_points(self, x: Tensor) -> bool:
        """Whether ``x`` is the design's points in their order, to rounding."""
        if x.shape != (len(self), self.dim):
            return False
        return self.same_fingerprints(self.fingerprints(x), from_host(self._own_fingerprints, x.device))

    def contains(self, x: Tensor) -> Tensor:
        """Whether each of the ``n x d`` points is one of the design's."""
        found = [np.zeros(0, dtype=bool)]
        for paths, on_nodes in self.finder.chunks(to_numpy(x, "The points")):
            found.append(on_nodes & (self.index_set.find(paths) >= 0))
        return from_host(np.concatenate(found), x.device)

    def fingerprints(self, x: Tensor) -> Tensor:
        """A weighted sum of each row of ``x``. It reveals edits at the cost of one read, with no copy to keep."""
        weights = self.tables(x.device).weights
        if x.dtype == torch.float64:
            return x.detach() @ weights
        return torch.cat([part.double() @ weights for part in x.detach().split(per_chunk(self.dim), -2)], -1)

    def same_fingerprints(self, first: Tensor, second: Tensor) -> bool:
        tolerance = 4 * (self.dim + 4) * np.finfo(np.float64).eps  # the order of a sum may differ between calls
        return first.shape == second.shape and bool(((first - second).abs_() <= tolerance).all())

    @cached_property
    def _weights(self) -> np.ndarray:
        # Irregular, so that no swap of coordinates cancels, and scaled so that every input counts alike.
        return np.random.default_rng(0).uniform(1, 2, self.dim) / (self.dim * np.abs(self.frame).max(0))

    @cached_property
    def _own_fingerprints(self) -> np.ndarray:
        terms = self.node_table * self._weights[:, None]
        return self.index_set.total(terms - terms[:, :1])[self.order] + terms[:, 0].sum()


def check_distinct(point: np.ndarray, name: str) -> None:
    repeated = np.flatnonzero(np.bincount(point[point >= 0]) > 1)
    if len(repeated):
        first, second = np.flatnonzero(point == repeated[0])[:2]
        raise ValueError(f"Rows {first} and {second} are duplicate {name}. A design lists each point once.")


def closed_set(dim: int, paths: np.ndarray) -> tuple[IndexSet, np.ndarray]:
    index_set, order = IndexSet.from_paths(dim, paths)
    check_distinct(order, "indices")
    unlisted = index_set.paths()[np.bincount(order, minlength=len(index_set)) == 0]
    if len(holes := unlisted if len(unlisted) else index_set.holes()):
        raise ValueError(
            f"The indices are not downward closed: {expand_indices(holes[:1], dim)[0].tolist()} is missing. "
            "Add every index vector that lies below a listed one."
        )
    return index_set, order
