"""Choosing the backend of a product solver: by the rows without noise, and by predicted cost with it."""

from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ... import settings
from ..._limits import check_fallback
from ..._warnings import warn
from .base import Backend
from .block import ProminentBlock
from .costs import Costs, Workload
from .dense import DenseBackend
from .exact import DesignBackend, WholeDesign
from .irregular import ExtraRows, MissingRows
from .kernel_matrix import KernelMatrix
from .partly_exact import PartlyExactBackend, exact_and_noisy
from .residual_covariance import ResidualCovariance
from .subspace import SubspaceBackend
from .triangular import TriangularBackend

_LONG = 10.0  # predicted seconds. Shorter jobs still show their progress


def choose_backend(kernel: KernelMatrix, observed: Tensor, noise: Tensor | None, workload: Workload) -> Backend:
    """``observed`` and ``noise`` are ``... x slots x 1``."""
    rows = kernel.rows
    if parts := exact_and_noisy(kernel, observed, noise):
        backends = [choose_backend(part.kernel, part.observed, part.noise, workload) for part in parts]
        return PartlyExactBackend(kernel, observed, parts, backends)
    off_the_design = rows.num_distinct == rows.num_extra or (len(rows.index_set) == 1 and noise is not None)
    if off_the_design or (noise is not None and rows.num_distinct <= settings.max_dense_noisy_size.value()):
        return DenseBackend(kernel, observed, noise)
    if noise is not None and (noise < 0).any():  # the iterative backends take its root
        check_fallback(rows.num_distinct, "the added diagonal has a negative entry", "Add only entries of 0 or more.")
        return DenseBackend(kernel, observed, noise)
    if noise is not None:
        return _cheapest(ResidualCovariance(kernel, observed, noise), workload)
    backend: DesignBackend = WholeDesign(kernel, observed)
    if (missing := _missing_points(kernel, observed)).shape[-1]:
        backend = MissingRows(backend, missing)
    return ExtraRows(backend) if rows.num_extra else backend


def _cheapest(noise: ResidualCovariance, workload: Workload) -> Backend:
    costs = Costs(noise, workload)
    dense = costs.dense()
    triangular = costs.triangular()
    for by_moments in (True, False):  # moments are far cheaper, but whether they keep their digits must be tried
        plan = costs.subspace(by_moments)
        if plan.cost > min(dense, triangular):
            break
        block = ProminentBlock(noise, plan.columns, plan.by_moments)
        if block.is_accurate():
            _announce(costs.seconds(plan.cost), noise, workload)
            return SubspaceBackend(block, plan.probes)
    _announce(costs.seconds(min(dense, triangular)), noise, workload)
    return (
        DenseBackend(noise.kernel, noise.observed, noise.variances) if dense < triangular else TriangularBackend(noise)
    )


def _announce(seconds: float, noise: ResidualCovariance, workload: Workload) -> None:
    if workload.columns > 1 and seconds > _LONG:
        warn(
            f"With noise each exact variance takes a CG solve over all {noise.kernel.rows.num_distinct:,} rows, so "
            "this many will take long. Use gpytorch.settings.fast_pred_var(), or ask for fewer; means are cheap.",
            PerformanceWarning,
        )


def _missing_points(kernel: KernelMatrix, observed: Tensor) -> Tensor:
    """``... x M``: each batch's missing design points, padded with observed ones."""
    if observed is kernel.tables.observed:
        return kernel.tables.missing
    missing = ~kernel.split(observed)[0][..., 0]
    count = int(missing.sum(-1).max())
    limit = settings.max_irregular_rows.value()
    if count + kernel.rows.num_extra > limit:
        raise ValueError(
            f"One output lacks {count:,} of the design's points, and missing and extra rows together may number "
            f"{limit:,}. Give it a model and a design of its own, or raise "
            "gpytorch_sparsegrid.settings.max_irregular_rows."
        )
    return missing.byte().topk(count).indices
