"""The points of a campaign in the order of its rows: those of a design, with some off it in between."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..._arrays import from_host
from ...designs.design import Design
from ...designs.grid import SparseGrid, design_of, grid_of
from ...designs.index_set import encode


@dataclass(frozen=True)
class Plan:
    """``extra_points`` is ``extras x d``, and ``extra_rows`` says in rising order which rows they are."""

    grid: SparseGrid
    extra_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    extra_points: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.grid) + len(self.extra_rows)

    def points(self) -> Tensor:
        points = self.grid.points
        if not len(self.extra_rows):
            return points
        is_extra = np.isin(np.arange(len(self)), self.extra_rows)
        order = np.argsort(np.argsort(is_extra, kind="stable"))
        return torch.cat([points, from_host(self.extra_points, points.device)])[from_host(order, points.device)]

    def extended(self, grid: SparseGrid, extra: np.ndarray) -> Self:
        """With the further points of ``grid``, and then the ``extra`` ones."""
        rows = len(grid) + len(self.extra_rows) + np.arange(len(extra))
        points = np.concatenate([self.extra_points.reshape(-1, grid.dim), extra])
        return type(self)(grid, np.append(self.extra_rows, rows), points)

    def grid_before(self, row: int) -> SparseGrid:
        """The design of the rows before that one."""
        return first_rows(self.grid, row - int(np.count_nonzero(self.extra_rows < row)))

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {**design_of(self.grid).to_arrays(), "extra_rows": self.extra_rows, "extra_points": self.extra_points}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], device: torch.device) -> Self:
        plan = cls(grid_of(Design.from_arrays(arrays, device)))
        if "extra_rows" not in arrays:  # version 1
            return plan
        plan = cls(plan.grid, rows := arrays["extra_rows"], arrays["extra_points"])
        in_order = np.array_equal(rows, np.intersect1d(rows, np.arange(len(plan))))
        if not in_order or plan.extra_points.size != len(rows) * plan.grid.dim:
            raise IndexError("the points off the design do not match their rows")
        return plan


def first_rows(grid: SparseGrid, size: int) -> SparseGrid:
    if size == len(grid):
        return grid
    arrays = design_of(grid).to_arrays()
    return grid_of(Design.from_arrays({**arrays, "paths": arrays["paths"][:size]}, grid.bounds.device))


def rounded(grid: SparseGrid, old: Design | None, rounding: Callable[[int, np.ndarray], np.ndarray]) -> SparseGrid:
    """With its nodes beyond the ``old`` ones rounded. It ends before the first row at which two nodes would merge."""
    design = design_of(grid)
    paths = design.paths()
    nodes = []
    size = len(grid)
    for axis, column in enumerate(design.nodes):
        kept = 0 if old is None else len(old.nodes[axis])
        nodes.append(np.append(column[:kept], rounding(axis, column[kept:])))
        merged = np.setdiff1d(np.arange(len(column)), np.unique(nodes[-1], return_index=True)[1])
        if len(merged):
            size = min(size, int((paths == encode(np.array(axis), merged[0])).any(1).argmax()))
    # A rounded node may pass a bound, which the stored bounds must hold.
    hull = np.array([[column.min(), column.max()] for column in nodes]).T
    bounds = np.stack([np.minimum(design.bounds[0], hull[0]), np.maximum(design.bounds[1], hull[1])])
    return first_rows(
        grid_of(Design(nodes, bounds, design.index_set, design.order, design.device, design.inputs)), size
    )
