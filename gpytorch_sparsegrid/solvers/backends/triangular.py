"""The backend for noise so small that most columns of ``L`` stand out against it: CG on the values."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from ... import settings
from ..._chunks import per_chunk
from ...linalg.basis_sums import basis_sum
from ...linalg.batching import fold_batch
from ...linalg.implicit import Implicit, first_order
from ...linalg.krylov import Iteration
from ...linalg.vectors import column_dots
from ..iteration import Probes, check_residual, design_signs, estimate_logdet, iterate, random_signs
from .base import BackendSolution
from .iterative import IterativeBackend
from .kernel_matrix import Features, map_features
from .preconditioner import Preconditioner

# The estimate's own scatter is far larger than the error that this leaves.
_LIKELIHOOD_TOLERANCE = 1e-3


def num_probes(rows: int) -> int:
    """The error per row falls with rows times probes. With the targets they fill whole vector registers."""
    return min(256, 4 * math.ceil((2**19 // rows + 2) / 4)) - 1


class TriangularBackend(IterativeBackend):
    _probes: Probes | None = None

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self.noise)

    def _matmul(self, vectors: Tensor) -> Tensor:
        return self.noise.masked(torch.addcmul(self.kernel.matmul(vectors), self.noise.variances, vectors))

    def _iterate(self, whitened: Tensor, tolerance: float) -> Iteration:
        preconditioner = self._preconditioner
        start = column_dots(whitened, whitened)

        def multiply(vectors: Tensor) -> Tensor:
            return preconditioner.whiten(self._matmul(preconditioner.whiten_transposed(vectors)))

        # The recurrence drifts from the true residual, so it aims below the tolerance.
        goal = (tolerance / 2) ** 2 * start
        residual = whitened.clone(memory_format=torch.contiguous_format)
        iteration = iterate(multiply, residual, goal)
        residual = whitened - multiply(iteration.solution)
        check_residual(column_dots(residual, residual), start, tolerance, len(iteration.steps))
        return iteration

    @torch.no_grad()
    def weights(self, vectors: Tensor, tolerance: float) -> Tensor:
        def for_columns(columns: Tensor) -> Tensor:
            iteration = self._iterate(self._preconditioner.whiten(columns), tolerance)
            return self._preconditioner.whiten_transposed(iteration.solution)

        return fold_batch(for_columns, self.noise.batch_shape, vectors)

    def _signs(self) -> Tensor:
        rows = self.kernel.rows
        variances = self.noise.variances
        signs = design_signs(rows.index_set, num_probes(rows.num_distinct), variances.device)
        if rows.num_extra:  # their number varies, so no table is kept for them
            signs = torch.cat([signs, random_signs((rows.num_extra, signs.shape[1]), signs, seed=0)])
        return (signs.to(variances) * self.observed).expand(*self.noise.batch_shape, -1, -1)

    @torch.no_grad()
    def _weights_and_probes(self, columns: Tensor) -> Tensor:
        """The weights to the accuracy of the likelihood, in one run of CG with the determinant's probes."""
        if self._probes is not None:
            return self.weights(columns, _LIKELIHOOD_TOLERANCE)
        preconditioner = self._preconditioner
        signs = self._signs()
        count = columns.shape[-1]
        iteration = self._iterate(torch.cat([preconditioner.whiten(columns), signs], -1), _LIKELIHOOD_TOLERANCE)
        squared_lengths = self.observed.sum(-2, keepdim=True)  # of a column of signs
        logdet = preconditioner.logdet + estimate_logdet(iteration, squared_lengths, count)
        solution = preconditioner.whiten_transposed(iteration.solution)
        self._probes = Probes(logdet, solution[..., count:], preconditioner.whiten_transposed(signs))
        return solution[..., :count]

    def solve(self, vectors: Tensor, for_likelihood: bool = False) -> BackendSolution:
        if for_likelihood:
            return _Weights(self, vectors, fold_batch(self._weights_and_probes, self.noise.batch_shape, vectors))
        return _Weights(self, vectors, self.weights(vectors, settings.cg_tolerance.value()))

    def logdet(self) -> Tensor:
        if self._probes is None:
            self._weights_and_probes(torch.zeros_like(self.noise.variances))
        assert self._probes is not None
        value, left, right = self._probes
        # d log det A = trace(A⁻¹ dA)
        return first_order((left * self._matmul(right)).sum(-2).mean(-1), value)

    def _solved(self, features: Features) -> BackendSolution:
        return self.solve(self.kernel.columns(features) * self.observed)

    def explained(self, left: Features, right: Features) -> Tensor:
        def for_part(part: Features) -> Tensor:
            design, extra = self._solved(part).coefficients()
            return basis_sum(self.kernel.index_set, design, left.psi) + left.extra.mT @ extra

        return map_features(for_part, right, per_chunk(self.noise.variances.numel()))

    def explained_diagonal(self, features: Features) -> Tensor:
        return map_features(
            lambda part: self._solved(part).quadratic(), features, per_chunk(self.noise.variances.numel())
        )


class _Weights(BackendSolution):
    def __init__(self, backend: TriangularBackend, vectors: Tensor, weights: Tensor) -> None:
        self._backend = backend
        self._vectors = vectors
        self._weights = weights

    def weights(self) -> Tensor:
        # dx = A⁻¹ (db - dA x)
        residual = self._vectors - self._backend._matmul(self._weights)
        return Implicit.apply(
            residual, self._weights, partial(self._backend.weights, tolerance=settings.cg_tolerance.value())
        )

    def _doubled(self) -> Tensor:
        """``xᵀ(2b - A x)`` is stationary at the solution: its error is quadratic, and ``x`` may be held constant."""
        return 2 * self._vectors - self._backend._matmul(self._weights)

    def quadratic(self) -> Tensor:
        return first_order((self._weights * self._doubled()).sum(-2))

    def gram(self) -> Tensor:
        half = self._weights.mT @ self._doubled() / 2
        return first_order(half + half.mT)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        return self._backend.kernel.coefficients(self.weights())
