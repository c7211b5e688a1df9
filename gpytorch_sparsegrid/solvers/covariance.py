"""The covariance of the user's rows: their order, repeats, scale and noise, on top of a solver."""

import warnings

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .. import settings
from ..linalg.batching import add_rows, broadcast, take_rows
from ..linalg.caching import cached_part
from .base import Solver
from .correlation import Correlation
from .dense import DenseSolver
from .exact import ExactSolver
from .iterative import IterativeSolver

# The share of the data's size by which an interpolant may miss it before a warning says so.
MISFIT_TOLERANCE = 1e-4


class Covariance:
    """``Σ = variance R[slot, slot] + diag(noise)``. Vectors are ``... x rows x columns``, float64.

    Repeats are merged exactly into their precision-weighted mean. Without noise they must agree, and the
    results are those of the distinct rows.

    Args:
        correlation: ``R``.
        scale: ``...``, the factor on the product kernel.
        noise: ``... x rows``, ``... x 1`` or ``None``.
        precision: The dtype that the values come from.
    """

    def __init__(self, correlation: Correlation, scale: Tensor, noise: Tensor | None, precision: torch.dtype) -> None:
        self.correlation = correlation
        self.rows, self._tables = correlation.rows, correlation.tables
        self.differentiable = correlation.differentiable
        self._scale = scale
        self._precision = precision
        self.variance = (scale * correlation.log_unit.exp())[..., None, None]
        self.noise = None if noise is None else noise.expand(*noise.shape[:-1], len(self.rows))[..., None]

    @cached_part
    def solver(self) -> Solver:
        if not (self._scale > 0).all():
            raise NotPSDError("The output scale must be positive and finite for a solve or a determinant.")
        noise = None if self.noise is None else self._slot_noise / self.variance
        distinct = self.rows.num_distinct
        if distinct == self.rows.num_extra or (noise is not None and distinct <= settings.max_dense_noisy_size.value()):
            return DenseSolver(self.correlation, noise)
        return ExactSolver(self.correlation) if noise is None else IterativeSolver(self.correlation, noise)

    @cached_part
    def _row_precision(self) -> Tensor:
        return (
            torch.ones_like(self._tables.slot[:, None], dtype=torch.float64) if self.noise is None else 1 / self.noise
        )

    @cached_part
    def _slot_noise(self) -> Tensor:
        """The variance of each slot's merged value (without noise, in units of a single row's)."""
        if self.noise is not None and not self.rows.has_repeats:
            return take_rows(self.noise, self._tables.row)
        return 1 / (self.sum_into_slots(self._row_precision) + (self._tables.multiplicity == 0))

    def sum_into_slots(self, vectors: Tensor) -> Tensor:
        if self.rows.is_whole:
            return take_rows(vectors, self._tables.row)
        return add_rows(vectors, self._tables.slot, self.rows.num_slots)

    def to_rows(self, vectors: Tensor) -> Tensor:
        return take_rows(vectors, self._tables.slot)

    def merge(self, vectors: Tensor) -> Tensor:
        """One value for each slot."""
        if not vectors.detach().sum().isfinite():
            bad = (~vectors.isfinite()).nonzero()[:, -2].unique()
            raise NanError(
                f"The targets (or the mean) are NaN or infinite in {len(bad):,} rows, such as {bad[:3].tolist()}. "
                "Drop the rows of failed runs from both inputs and targets, or use SparseGridGP, which does so."
            )
        if not self.rows.has_repeats:
            return self.sum_into_slots(vectors)
        merged = self.sum_into_slots(vectors * self._row_precision) * self._slot_noise
        if self.noise is None:
            conflict = (vectors - self.to_rows(merged)).abs() > 1e-10 * vectors.abs().amax(-2, keepdim=True)
            if conflict.any():
                rows = (self._tables.slot == self._tables.slot[conflict.nonzero()[0, -2]]).nonzero()[:, 0]
                raise ValueError(
                    f"Rows {rows.tolist()} are the same point with conflicting values, which a model without "
                    "noise cannot interpolate. Keep one of them, or use a likelihood with noise."
                )
        return merged

    def _scatter(self, vectors: Tensor, merged: Tensor) -> Tensor | None:
        """The deviations of noisy repeats from their mean, which are independent of everything else."""
        return vectors - self.to_rows(merged) if self.rows.has_repeats and self.noise is not None else None

    def matmul(self, vectors: Tensor) -> Tensor:
        product = self.variance * self.to_rows(self.correlation.matmul(self.sum_into_slots(vectors)))
        return product if self.noise is None else product + self.noise * vectors

    def solve(self, vectors: Tensor) -> Tensor:
        merged, solver = self.merge(vectors), self.solver
        if isinstance(solver, ExactSolver):
            solution = solver.whiten_transposed(self._whiten(solver, merged))
        else:
            solution = solver.solve(merged)
        if not self.rows.has_repeats:
            return self.to_rows(solution) / self.variance
        shared = self.to_rows(solution * self._slot_noise) / self.variance
        scatter = self._scatter(vectors, merged)
        return self._row_precision * (shared if scatter is None else shared + scatter)

    def inv_quad(self, vectors: Tensor) -> Tensor:
        merged, solver = self.merge(vectors), self.solver
        if isinstance(solver, ExactSolver):
            total = self._whiten(solver, merged).square().sum(-2) / self.variance[..., 0]
        else:
            total = solver.inv_quad(merged) / self.variance[..., 0]
        scatter = self._scatter(vectors, merged)
        return total if scatter is None else total + (scatter.square() * self._row_precision).sum(-2)

    def gram(self, vectors: Tensor) -> Tensor:
        """``Vᵀ Σ⁻¹ V``."""
        merged = self.merge(vectors)
        gram, scatter = self.solver.gram(merged) / self.variance, self._scatter(vectors, merged)
        return gram if scatter is None else gram + scatter.mT @ (scatter * self._row_precision)

    def logdet(self) -> Tensor:
        distinct = self.rows.num_distinct
        logdet = self.solver.logdet() + distinct * (self._scale.log() + self.correlation.log_unit)
        if self.rows.has_repeats and self.noise is not None:
            logdet = logdet + self.noise.log().sum((-2, -1)) - self._slot_noise.log().sum((-2, -1))
        return logdet

    def coefficients(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """See :meth:`Solver.coefficients`."""
        merged, solver = self.merge(vectors), self.solver
        if isinstance(solver, ExactSolver):
            return solver.unwhiten_coefficients(self._whiten(solver, merged))
        return solver.coefficients(merged)

    def leave_one_out(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The error and the variance of predicting each row from all the others."""
        merged = self.merge(vectors)
        precision = self.to_rows(self.solver.precision_diagonal()) / self.variance
        if self.noise is None:  # the repeats of a row are left out with it
            return self.to_rows(self.solver.solve(merged)) / self.variance / precision, 1 / precision
        share = self.to_rows(self._slot_noise) / self.noise
        precision = (1 - share) / self.noise + share.square() * precision
        return self.solve(vectors) / precision, 1 / precision

    def diagonal(self) -> Tensor:
        diagonal = self.variance * self.to_rows(self.correlation.diagonal())
        return (diagonal if self.noise is None else diagonal + self.noise)[..., 0]

    def entries(self, first: Tensor, second: Tensor) -> Tensor:
        """``Σ[..., first, second]`` for row numbers that broadcast to one or two dimensions."""
        entries = self.correlation.entries(self._tables.slot[first].long(), self._tables.slot[second].long())
        entries = entries * (self.variance if max(first.dim(), second.dim()) == 2 else self.variance[..., 0])
        return entries if self.noise is None else entries + self.noise[..., first, 0] * (first == second)

    def sample(self, batch_shape: torch.Size, count: int) -> Tensor:
        def normals(size: int) -> Tensor:
            shape = (*broadcast(batch_shape, self.variance.shape[:-2]), size, count)
            return torch.randn(shape, dtype=self.variance.dtype, device=self.variance.device)

        samples = self.variance.sqrt() * self.to_rows(self.correlation.sample(normals(self.rows.num_slots)))
        return samples if self.noise is None else samples + self.noise.sqrt() * normals(len(self.rows))

    def _whiten(self, solver: ExactSolver, merged: Tensor) -> Tensor:
        """Whiten, and say so if the jitter or the values' own rounding shapes the result."""
        whitened = solver.whiten(merged)
        with torch.no_grad():
            lowest, highest = merged.aminmax()
            size = torch.maximum(-lowest, highest)
            spoilt = self.correlation.factors.jitter_misfit(whitened) > MISFIT_TOLERANCE * size
            if spoilt.any():
                warn_rounding(int(spoilt.nonzero()[0, -1]))
            if self._precision != torch.float64 and not self.rows.precision_reported:
                rounding = (torch.finfo(self._precision).eps * size).square() / 12 * solver.design_precision_trace()
                # That is for independent errors. Equal values round alike, which can do 100 times the harm.
                if (rounding[..., None] > 1e-3 * whitened.square().sum(-2)).any():
                    self.rows.precision_reported = True
                    warn_precision(self._precision)
        return whitened


def warn_rounding(axis: int) -> None:
    warnings.warn(
        f"Rounding has taken over in dimension {axis}: its kernel matrix is numerically singular, so the model "
        "smooths the data in place of interpolating it. Shorten that lengthscale, use a rougher base kernel, "
        "or model noise if the data has any.",
        NumericalWarning,
        stacklevel=3,
    )


def warn_precision(dtype: torch.dtype) -> None:
    warnings.warn(
        f"The precision of the {dtype} targets limits the result: at these lengthscales their rounding errors "
        "are fitted as signal. Compute and pass the targets in float64.",
        NumericalWarning,
        stacklevel=3,
    )
