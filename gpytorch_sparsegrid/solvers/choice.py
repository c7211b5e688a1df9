"""The one place where a solver is chosen."""

from torch import Tensor

from .. import settings
from .base import Solver
from .dense import DenseSolver
from .exact import DesignSolver, WholeDesign
from .irregular import ExtraRows, MissingRows
from .iterative import IterativeSolver
from .kernel_matrix import KernelMatrix


def choose_solver(kernel: KernelMatrix, observed: Tensor, noise: Tensor | None) -> Solver:
    """``observed`` and ``noise`` are ``... x slots x 1``."""
    rows = kernel.rows
    off_the_design = rows.num_distinct == rows.num_extra
    if off_the_design or (noise is not None and rows.num_distinct <= settings.max_dense_noisy_size.value()):
        return DenseSolver(kernel, observed, noise)
    if noise is not None:
        return IterativeSolver(kernel, observed, noise)
    solver: DesignSolver = WholeDesign(kernel, observed)
    if (missing := _missing_points(kernel, observed)).shape[-1]:
        solver = MissingRows(solver, missing)
    return ExtraRows(solver) if rows.num_extra else solver


def _missing_points(kernel: KernelMatrix, observed: Tensor) -> Tensor:
    """``... x M``: each batch's missing design points, padded with observed ones."""
    if observed is kernel.tables.observed:
        return kernel.tables.missing
    missing = ~kernel.split(observed)[0][..., 0]
    count, limit = int(missing.sum(-1).max()), settings.max_irregular_rows.value()
    if count + kernel.rows.num_extra > limit:
        raise ValueError(
            f"One output lacks {count:,} of the design's points, and missing and extra rows together may number "
            f"{limit:,}. Give it a model and a design of its own, or raise "
            "gpytorch_sparsegrid.settings.max_irregular_rows."
        )
    return missing.byte().topk(count).indices
