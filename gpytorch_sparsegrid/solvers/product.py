"""The covariance of the user's rows: their order, repeats, scale and noise, on top of a solver."""

import math

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .. import settings
from ..designs.rows import Rows
from ..linalg.basis_sums import basis_spread
from ..linalg.batching import add_rows, broadcast, take_rows
from ..linalg.caching import cached_part
from ..linalg.checks import when
from ..linalg.vectors import reordered
from .backends.base import Backend, BackendSolution
from .backends.choice import choose_backend
from .backends.costs import LIKELIHOOD, Workload
from .backends.kernel_matrix import KernelMatrix, ProductTerm
from .backends.residual_covariance import ResidualCovariance
from .backends.variance_forms import variance_forms
from .diagnostics import check_rounding, checked_size, refuse_conflict


class Covariance:
    """``Σ = variance R[slot, slot] + diag(noise)``. Vectors are ``... x rows x columns``, float64.

    Repeats are merged exactly into their precision-weighted mean. Without noise they must agree, and the
    results are those of the distinct rows.

    Args:
        rows: Where the rows lie.
        term: The kernel.
        jitter: Relative, on the diagonal of each one-dimensional matrix.
        noise: ``... x rows``, ``... x 1`` or ``None``.
        precision: The dtype that the values come from.
        present: ``... x rows``, false where a batch has no value. Solves and determinants leave those out.
        has_draws: Whether some values may be posterior draws. At an observed point those carry the jitter.
    """

    def __init__(
        self,
        rows: Rows,
        term: ProductTerm,
        jitter: float,
        noise: Tensor | None,
        precision: torch.dtype,
        present: Tensor | None = None,
        has_draws: bool = False,
    ) -> None:
        self.kernel = kernel = KernelMatrix(rows, term, jitter)
        self.rows, self._tables, self.differentiable = rows, kernel.tables, kernel.differentiable
        self._scale, self._precision, self._has_draws = term.scale, precision, has_draws
        self.variance = (term.scale * kernel.log_unit.exp())[..., None, None]
        self._given_noise = None if noise is None else noise[..., None]
        self.noise = None if noise is None else noise.expand(*noise.shape[:-1], len(rows))[..., None]
        self._present = None if present is None else present[..., None]
        self._observed = self._tables.observed if present is None else self.sum_into_slots(present[..., None].int()) > 0
        others = (part.shape[:-2] for part in (self.variance, self.noise, self._present) if part is not None)
        self.batch_shape = broadcast(kernel.batch_shape, *others)
        self._solvers: dict[Workload, Backend] = {}

    @property
    def solver(self) -> Backend:
        """For a few vectors, to full accuracy."""
        return self._solver_for(Workload(1, settings.cg_tolerance.value()))

    @property
    def likelihood_solver(self) -> Backend:
        return self._solver_for(LIKELIHOOD)

    def variance_solver(self, count: int) -> Backend:
        """For this many test points. Counts are rounded, so that a few solvers serve all."""
        return self._solver_for(Workload(8 ** round(math.log(max(count, 1), 8)), settings.cg_tolerance.value() ** 0.5))

    def _solver_for(self, workload: Workload) -> Backend:
        def refuse() -> None:
            raise NotPSDError("The output scale must be positive and finite for a solve or a determinant.")

        # An exact solver is as good for one task as for another.
        exact = next((solver for solver in list(self._solvers.values()) if not solver.is_estimated), None)
        if exact is not None and workload not in self._solvers:
            return exact
        if workload not in self._solvers:
            when(~(self._scale > 0), refuse)
            with torch.inference_mode(False), torch.set_grad_enabled(self.differentiable):
                noise = None if self.noise is None else self._slot_noise / self.variance
                self._solvers[workload] = choose_backend(self.kernel, self._observed, noise, workload)
        return self._solvers[workload]

    @property
    def _num_observed(self) -> Tensor | int:
        return self.rows.num_distinct if self._present is None else self._observed.double().sum((-2, -1))

    @property
    def rank(self) -> Tensor | int:
        """The number of independent values. Without noise, a repeat adds none."""
        if self.noise is None:
            return self._num_observed
        return len(self.rows) if self._present is None else self._present.double().sum((-2, -1))

    def _masked(self, values: Tensor) -> Tensor:
        return values if self._present is None else torch.where(self._present, values, 0)

    @cached_part
    def _row_precision(self) -> Tensor:
        return self._masked(self.variance.new_ones(len(self.rows), 1) if self.noise is None else 1 / self.noise)

    @cached_part
    def _slot_noise(self) -> Tensor:
        """The variance of each slot's merged value (without noise, in units of a single row's), or one for all."""
        if self._given_noise is not None and self._given_noise.shape[-2] == 1 and not self.rows.has_repeats:
            return self._given_noise
        if self.noise is not None and not self.rows.has_repeats:
            return take_rows(self.noise, self._tables.row)
        return 1 / (self.sum_into_slots(self._row_precision) + ~self._observed)

    def sum_into_slots(self, vectors: Tensor) -> Tensor:
        if self.rows.is_whole:
            return reordered(self.rows, vectors, to_slots=True)
        return add_rows(vectors, self._tables.slot, self.rows.num_slots)

    def to_rows(self, vectors: Tensor) -> Tensor:
        return (
            reordered(self.rows, vectors, to_slots=False)
            if self.rows.is_whole
            else take_rows(vectors, self._tables.slot)
        )

    def _merge(self, vectors: Tensor) -> Tensor:
        """One value for each slot."""
        if not self.rows.has_repeats:
            return self.sum_into_slots(vectors)
        merged = self.sum_into_slots(vectors * self._row_precision) * self._slot_noise
        if self.noise is None:
            allowed = 1e-10 * vectors.abs().amax(-2, keepdim=True)
            if self._has_draws:
                allowed = allowed + 10 * (self.variance * self.kernel.factors.jitter * self.rows.index_set.dim).sqrt()
            conflict = self._masked(vectors - self.to_rows(merged)).abs() > allowed
            when(conflict, lambda: refuse_conflict(self._tables.slot, conflict))
        return merged

    def _scatter(self, vectors: Tensor, merged: Tensor) -> Tensor | None:
        """The deviations of noisy repeats from their mean, which are independent of everything else."""
        return vectors - self.to_rows(merged) if self.rows.has_repeats and self.noise is not None else None

    def matmul(self, vectors: Tensor) -> Tensor:
        product = self.variance * self.to_rows(self.kernel.matmul(self.sum_into_slots(vectors)))
        return product if self.noise is None else product + self.noise * vectors

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> BackendSolution:
        """Warns if rounding shapes the result, unless the vectors are no data but, say, a regression's basis."""
        vectors = self._masked(vectors)
        size = checked_size(vectors)
        merged = self._merge(vectors)
        solver = self.likelihood_solver if for_likelihood else self.solver
        solution = solver.solve(merged, for_likelihood)
        if are_data:
            check_rounding(solver, solution, size, self._precision)
        return _RowSolution(self, solution, self._scatter(vectors, merged))

    def logdet(self) -> Tensor:
        logdet = self.likelihood_solver.logdet() + self._num_observed * (self._scale.log() + self.kernel.log_unit)
        if self.rows.has_repeats and self.noise is not None:
            logdet = logdet + self._masked(self.noise.log()).sum((-2, -1)) - self._slot_noise.log().sum((-2, -1))
        return logdet

    def coefficient_moments(self, solution: BackendSolution) -> tuple[Tensor, Tensor] | None:
        """``... x N x columns``: what the data says of the coefficients ``z``, each standard normal beforehand.

        Their means and, roughly, their variances. ``None`` if rows without noise lie mostly off the design.
        """
        if self.noise is None:
            whitened = solution.design_whitened()
            return None if whitened is None else (whitened / self.variance.sqrt(), whitened.new_zeros(()))
        kernel, (mean, extra) = self.kernel, solution.coefficients()
        if self.rows.num_extra:
            mean = mean + basis_spread(kernel.index_set, extra, kernel.extra_psi)
        prominence = ResidualCovariance(kernel, self._observed, self._slot_noise / self.variance).prominence
        return mean / self.variance.sqrt(), 1 / (1 + prominence)

    def variance_forms(self) -> tuple[Tensor, Tensor]:
        return variance_forms(
            self.kernel, self._observed, None if self.noise is None else self._slot_noise / self.variance
        )

    def leave_one_out(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The error and the variance of predicting each row from all the others. NaN where there is no value."""
        weights = self.solve(vectors, are_data=False).weights()
        precision = self.to_rows(self.solver.precision_diagonal()) / self.variance
        share = (
            self.to_rows(self._slot_noise.expand(*self._slot_noise.shape[:-2], self.rows.num_slots, 1))
            * self._row_precision
        )  # of each row in its slot's merged value
        if self.noise is None:  # the repeats of a row are left out with it
            weights = weights / share
        else:
            precision = (1 - share) / self.noise + share.square() * precision
        precision = torch.where(share > 0, precision, torch.nan)
        return weights / precision, 1 / precision

    def diagonal(self) -> Tensor:
        diagonal = self.variance * self.to_rows(self.kernel.diagonal())
        return (diagonal if self.noise is None else diagonal + self.noise)[..., 0]

    def entries(self, first: Tensor, second: Tensor) -> Tensor:
        """``Σ[..., first, second]`` for row numbers that broadcast to one or two dimensions."""
        entries = self.kernel.entries(self._tables.slot[first].long(), self._tables.slot[second].long())
        entries = entries * (self.variance if max(first.dim(), second.dim()) == 2 else self.variance[..., 0])
        return entries if self.noise is None else entries + self.noise[..., first, 0] * (first == second)

    def sample(self, batch_shape: torch.Size, count: int) -> Tensor:
        def normals(size: int) -> Tensor:
            shape = (*broadcast(batch_shape, self.variance.shape[:-2]), size, count)
            return torch.randn(shape, dtype=self.variance.dtype, device=self.variance.device)

        samples = self.variance.sqrt() * self.to_rows(self.kernel.cholesky_product(normals(self.rows.num_slots)))
        return samples if self.noise is None else samples + self.noise.sqrt() * normals(len(self.rows))


class _RowSolution(BackendSolution):
    """A solver's solution for the slots, restated for the rows and in the units of the values."""

    def __init__(self, covariance: Covariance, slots: BackendSolution, scatter: Tensor | None) -> None:
        self._covariance, self._slots, self._scatter = covariance, slots, scatter

    def weights(self) -> Tensor:
        covariance, weights = self._covariance, self._slots.weights()
        if not covariance.rows.has_repeats:
            return covariance.to_rows(weights) / covariance.variance
        shared = covariance.to_rows(weights * covariance._slot_noise) / covariance.variance
        return covariance._row_precision * (shared if self._scatter is None else shared + self._scatter)

    def quadratic(self) -> Tensor:
        total = self._slots.quadratic() / self._covariance.variance[..., 0]
        if self._scatter is None:
            return total
        return total + (self._scatter.square() * self._covariance._row_precision).sum(-2)

    def gram(self) -> Tensor:
        total = self._slots.gram() / self._covariance.variance
        if self._scatter is None:
            return total
        return total + self._scatter.mT @ (self._scatter * self._covariance._row_precision)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        return self._slots.coefficients()

    def design_whitened(self) -> Tensor | None:
        return self._slots.design_whitened()
