"""Saying what is wrong with the values given to a backend."""

import torch
from linear_operator.utils.errors import NanError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._warnings import warn
from ..linalg.checks import when
from .backends.base import Backend, BackendSolution
from .backends.kernel_matrix import KernelMatrix

# The share of the data's size by which an interpolant may miss it before a warning says so.
MISFIT_TOLERANCE = 1e-4


def checked_size(vectors: Tensor) -> Tensor:
    """The largest absolute value in each column, which must be finite."""
    size = torch.maximum(-vectors.detach().amin(-2), vectors.detach().amax(-2))
    when(~size.isfinite(), lambda: _refuse_non_finite(vectors))
    return size


def _refuse_non_finite(vectors: Tensor) -> None:
    bad = (~vectors.isfinite()).nonzero()[:, -2].unique()
    raise NanError(
        f"The targets (or the mean) are NaN or infinite in {len(bad):,} rows, such as {bad[:3].tolist()}. "
        "Drop the rows of failed runs from both inputs and targets, or use SparseGridGP, which does so."
    )


def refuse_conflict(slot: Tensor, conflict: Tensor) -> None:
    rows = (slot == slot[conflict.nonzero()[0, -2]]).nonzero()[:, 0]
    raise ValueError(
        f"Rows {rows.tolist()} are the same point with conflicting values, which a model without "
        "noise cannot interpolate. Keep one of them, or use a likelihood with noise."
    )


def check_misfit(misfit: Tensor, size: Tensor) -> None:
    """Warn if the jitter moves an interpolant, by ``... x d x columns``, too far for values of this size."""
    spoilt = misfit > MISFIT_TOLERANCE * size.unsqueeze(-2)
    when(spoilt, lambda: warn_rounding(int(spoilt.nonzero()[0, -2])))


@torch.no_grad()
def check_rounding(backend: Backend, solution: BackendSolution, size: Tensor, precision: torch.dtype) -> None:
    """Warn if the jitter or the values' own rounding shapes an interpolant. ``size`` is each column's."""
    if (misfit := backend.misfit(solution)) is None:
        return
    check_misfit(misfit, size)
    rows = backend.kernel.rows
    if precision == torch.float64 or rows.precision_reported:
        return

    def warn_precision() -> None:
        rows.precision_reported = True
        warn(
            f"The precision of the {precision} targets limits the result: at these lengthscales their rounding "
            "errors are fitted as signal. Compute and pass the targets in float64.",
            NumericalWarning,
        )

    rounding = (torch.finfo(precision).eps * size).square() / 12 * backend.rounding_gain()[..., None]
    # That is for independent errors. Equal values round alike, which can do 100 times the harm.
    when(rounding > 1e-3 * solution.quadratic(), warn_precision)


@torch.no_grad()
def check_extra_rows(kernel: KernelMatrix, weights: Tensor, values: Tensor) -> None:
    """Warn if the nugget on the rows off the design takes up what the kernel should."""
    misses = kernel.nugget * kernel.corner.diagonal(dim1=-2, dim2=-1)[..., None] * weights.abs()
    size = values.amax(-2, keepdim=True) - values.amin(-2, keepdim=True) + 1e-8 * values.abs().amax(-2, keepdim=True)

    def report() -> None:
        warn(
            f"The model misses a run off the design by {misses.max():.2g}, since under its kernel that value is "
            "all but impossible given the other runs. Fit the model again, or model noise if the data has any.",
            NumericalWarning,
        )

    when(misses > MISFIT_TOLERANCE * size, report)


def warn_rounding(axis: int) -> None:
    warn(
        f"Rounding has taken over in dimension {axis}: its kernel matrix is numerically singular, so the model "
        "smooths the data in place of interpolating it. Shorten that lengthscale, use a rougher base kernel, "
        "or model noise if the data has any.",
        NumericalWarning,
    )
