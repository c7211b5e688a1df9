"""The solver for noise at size: preconditioned CG on the exact product, and an estimated determinant."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning
from torch import Tensor

from .. import settings
from .._limits import check_dense
from ..linalg.basis import basis_sum
from ..linalg.batching import broadcast, fold_batch
from ..linalg.krylov import Iteration, conjugate_gradients, log_quadrature
from .base import Solution, Solver
from .dense import DenseSolver
from .kernel_matrix import Features, KernelMatrix, map_features
from .preconditioner import Preconditioner

# The estimate's own scatter is far larger than the error that this leaves.
_PROBE_TOLERANCE = 1e-3


class _Implicit(torch.autograd.Function):
    """Has the value ``value``, and passes ``pull_back(gradient)`` to ``carrier``. Right to first order only."""

    @staticmethod
    def forward(ctx: Any, carrier: Tensor, value: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.pull_back = pull_back
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "Second derivatives are not available where noise is solved by CG. Use NoiselessLikelihood, "
                "or raise gpytorch_sparsegrid.settings.max_dense_noisy_size above the number of rows."
            )
        return ctx.pull_back(gradient), None, None


class IterativeSolver(Solver):
    """``noise`` is ``... x slots x 1``."""

    is_estimated = True

    def __init__(self, kernel: KernelMatrix, observed: Tensor, noise: Tensor) -> None:
        super().__init__(kernel, observed)
        self._batch_shape = broadcast(kernel.batch_shape, noise.shape[:-2], observed.shape[:-2])
        self._noise = noise.expand(*self._batch_shape, -1, -1)
        self._size = kernel.rows.num_distinct
        self._dense: DenseSolver | None = None

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self.kernel, self.observed, self._noise)

    def _matmul(self, vectors: Tensor) -> Tensor:
        return (self.kernel.matmul(vectors) + self._noise * vectors) * self.observed

    def _iterate(self, whitened: Tensor, tolerance: float) -> Iteration:
        preconditioner = self._preconditioner
        iteration = conjugate_gradients(
            lambda vectors: preconditioner.whiten(self._matmul(preconditioner.whiten_transposed(vectors))),
            whitened,
            tolerance,
            settings.max_cg_iterations.value(),
        )
        if not math.isfinite(iteration.residual):
            raise NotPSDError("CG broke down: the covariance is not positive definite. Check the noise.")
        if iteration.residual > tolerance:
            warnings.warn(
                f"CG stopped after {len(iteration.steps)} iterations at a relative residual of "
                f"{iteration.residual:.1e}, short of {tolerance:.0e}. Raise "
                "gpytorch_sparsegrid.settings.max_cg_iterations, or use NoiselessLikelihood if the noise is "
                "negligible.",
                NumericalWarning,
                stacklevel=2,
            )
        return iteration

    @torch.no_grad()
    def _solve(self, vectors: Tensor) -> Tensor:
        def for_columns(columns: Tensor) -> Tensor:
            iteration = self._iterate(self._preconditioner.whiten(columns), settings.cg_tolerance.value())
            return self._preconditioner.whiten_transposed(iteration.solution)

        return fold_batch(for_columns, self._batch_shape, vectors)

    def solve(self, vectors: Tensor) -> Solution:
        return _Iterated(self, vectors, self._solve(vectors))

    def logdet(self) -> Tensor:
        with torch.no_grad():
            # The error per row falls with rows times probes. Iterations without substitution are cheap and few.
            entries = 2**18 if self._preconditioner.is_triangular else 2**20
            shape = (self.kernel.rows.num_slots, min(256, max(4, entries // self._size)))
            signs = torch.randint(2, shape, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
            probes = ((2 * signs - 1).to(self._noise) * self.observed).expand(*self._batch_shape, -1, -1)
            iteration = self._iterate(probes.contiguous(), _PROBE_TOLERANCE)
            value = self._preconditioner.logdet + self.observed.sum((-2, -1)) * log_quadrature(iteration).mean(-1)
            left, right = map(self._preconditioner.whiten_transposed, (iteration.solution, probes))
        # d log det A = trace(A⁻¹ dA)
        return _Implicit.apply((left * self._matmul(right)).sum(-2).mean(-1), value, torch.clone)

    def _dense_for(self, features: Features) -> DenseSolver | None:
        """The dense solver, if it fits and one factorisation is faster than a solve for each feature."""
        batch = math.prod(self._batch_shape)
        solves = math.prod(broadcast(self._batch_shape, features.psi.shape[:-3])) * features.psi.shape[-1]
        fits = batch * self._size**2 <= settings.max_dense_entries.value()
        # Break-even, measured on a CPU: about 15 solves at 2,000 rows and 150 at 8,000.
        if self._dense is None and fits and solves > batch * (self._size / 200 + (self._size / 750) ** 2):
            self._dense = DenseSolver(self.kernel, self.observed, self._noise)
        if self._dense is None and solves * self._size > 5e7:
            warnings.warn(
                f"With noise each variance takes a CG solve over all {self._size:,} rows, so {solves:,} of them "
                "will take long. Ask for fewer variances; means are cheap.",
                PerformanceWarning,
                stacklevel=2,
            )
        return self._dense

    def _columns(self, features: Features) -> Tensor:
        return self.kernel.columns(features) * self.observed

    def explained(self, left: Features, right: Features) -> Tensor:
        if dense := self._dense_for(right):
            return dense.explained(left, right)

        def for_part(part: Features) -> Tensor:
            design, extra = self.solve(self._columns(part)).coefficients()
            return basis_sum(self.kernel.index_set, design, left.psi) + left.extra.mT @ extra

        return map_features(for_part, right, 8 * self._size)

    def explained_diagonal(self, features: Features) -> Tensor:
        if dense := self._dense_for(features):
            return dense.explained_diagonal(features)
        return map_features(lambda part: self.solve(self._columns(part)).quadratic(), features, 8 * self._size)

    def precision_diagonal(self) -> Tensor:
        remedy = "With noise, leave-one-out has no closed form but the dense one. Validate on held-out points."
        check_dense((*self._batch_shape, self._size, self._size), remedy)
        return (self._dense or DenseSolver(self.kernel, self.observed, self._noise)).precision_diagonal()


class _Iterated(Solution):
    def __init__(self, solver: IterativeSolver, vectors: Tensor, solution: Tensor) -> None:
        self._solver, self._vectors, self._solution = solver, vectors, solution

    def weights(self) -> Tensor:
        # dx = A⁻¹ (db - dA x)
        residual = self._vectors - self._solver._matmul(self._solution)
        return _Implicit.apply(residual, self._solution, self._solver._solve)

    def quadratic(self) -> Tensor:
        # This form is stationary at the solution: its error is quadratic and x may be held constant.
        value = (self._solution * (2 * self._vectors - self._solver._matmul(self._solution))).sum(-2)
        return _Implicit.apply(value, value.detach(), torch.clone)

    def gram(self) -> Tensor:
        return self._vectors.mT @ self.weights()

    def coefficients(self) -> tuple[Tensor, Tensor]:
        return self._solver.kernel.coefficients(self.weights())
