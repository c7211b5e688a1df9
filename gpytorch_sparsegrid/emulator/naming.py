"""The names of a model's inputs and outputs, and the design that goes with them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from .. import settings
from .._arrays import to_numpy
from .._types import Table
from .._warnings import warn
from ..designs.design import Design
from ..designs.grid import SparseGrid, design_of, grid_of
from ..designs.inputs import Inputs, column_names, has_columns, named_columns
from ..designs.recognition import NoSparseGrid


def _has_names(table: Any) -> bool:
    names = list(map(str, column_names(table))) if has_columns(table) else [""]
    return len(set(names)) == len(names) and all(map(str.strip, names))


def named_inputs(train_x: Table, inputs: Any, grid: SparseGrid | None) -> Inputs | None:
    own = design_of(grid).inputs if isinstance(grid, SparseGrid) else None
    if inputs is None:
        return own or (Inputs.of_table(train_x) if _has_names(train_x) else None)
    if not isinstance(inputs, Mapping):
        raise TypeError(f"inputs must map names to ranges, distributions or labels, not {inputs!r}.")
    named = Inputs(inputs)
    if own is not None and own.names != named.names:
        raise ValueError(f"The inputs are {named.names}, but those of the design are {own.names}. Leave out inputs=.")
    return named


def _design_of_rows(x: Tensor, named: Inputs | None) -> Design:
    try:
        return Design.recognised(x, named)[0]
    except NoSparseGrid as error:
        if len(x) > (limit := settings.max_irregular_rows.value()):
            raise ValueError(
                f"Runs that are no sparse grid may number {limit:,}, and these are {len(x):,}. Use fewer, or raise "
                f"gpytorch_sparsegrid.settings.max_irregular_rows. {error}"
            ) from None
    warn(
        f"These {len(x):,} runs are no sparse grid, so they get a dense Gaussian process. On a sparse grid a model "
        "takes millions of runs, and is often far more accurate if the simulator is smooth and precise. If the runs "
        "were meant to be one, check their digits or pass grid=."
    )
    return Design.around(x, named)


def kernel_grid(x: Tensor, grid: SparseGrid | None, named: Inputs | None, is_given: bool) -> SparseGrid:
    """The design of the rows, in coordinates. ``is_given`` says that ``named`` does not merely describe a table."""
    if named is not None and len(named) == x.shape[-1]:
        named.check(x)
    if grid is None:
        return grid_of(_design_of_rows(x, named).in_coordinates())
    if not isinstance(grid, SparseGrid) or grid.dim != x.shape[-1]:
        raise ValueError(f"grid must be a SparseGrid of the {x.shape[-1]} dimensions of train_x, not {grid!r}.")
    design = design_of(grid)
    if named is not None and named is not design.inputs and named.is_label.any() and not is_given:
        raise ValueError("train_x has labels, which the design does not know. Pass inputs=, or leave out grid=.")
    design = (design.with_inputs(named) if named is not None and is_given else design).in_coordinates()
    return grid if design is design_of(grid) else grid_of(design)


def output_columns(
    y: Any, names: list[str] | None = None, *, or_by_position: bool = False
) -> tuple[Any, list[str] | None]:
    """The values, in the order of ``names`` if they have names too, and those names."""
    if not _has_names(y):
        return y, [y.name] if hasattr(y, "isna") and isinstance(getattr(y, "name", None), str) and y.ndim == 1 else None
    found = list(map(str, column_names(y)))
    if names in (None, found) and not isinstance(y, Mapping):
        return y, found
    if or_by_position and names and len(names) == len(found) and not {*names} & {*found} and not isinstance(y, Mapping):
        warn(f"The outputs are {names[:20]}, so the columns {found[:20]} are taken in order.")
        return y, names
    names = names or found
    return np.stack([to_numpy(column, "An output") for column in named_columns(y, names, "output")], -1), names
