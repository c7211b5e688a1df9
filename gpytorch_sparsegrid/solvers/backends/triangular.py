"""The backend for noise so small that most columns of ``L`` stand out against it: CG on the values, split in two."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from ... import settings
from ..._chunks import per_chunk
from ...linalg.basis_sums import basis_sum
from ...linalg.batching import fold_batch
from ...linalg.implicit import Implicit, first_order
from ..iteration import Probes
from ..root_cg import RootCG
from .base import BackendSolution
from .iterative import IterativeBackend
from .kernel_matrix import Features, map_features
from .splitting import Splitting


def num_probes(rows: int) -> int:
    """The error per row falls with rows times probes. With the targets they fill whole vector registers."""
    return min(256, 4 * math.ceil((2**19 // rows + 2) / 4)) - 1


class TriangularBackend(IterativeBackend):
    """Solves by ``A = M (I + U Uᵀ) Mᵀ``. Derivatives come from ``A`` itself, so that ``M`` and ``U`` need none."""

    _probes: Probes | None = None

    @cached_property
    def _splitting(self) -> Splitting:
        return Splitting(self.noise)

    @cached_property
    def _cg(self) -> RootCG:
        rows = self.kernel.rows
        like = self.noise.variances[..., 0, 0]
        return RootCG([self._splitting.root()], rows.num_slots, like, num_probes(rows.num_distinct), math.inf)

    def _matmul(self, vectors: Tensor) -> Tensor:
        return self.noise.masked(torch.addcmul(self.kernel.matmul(vectors), self.noise.variances, vectors))

    @torch.no_grad()
    def weights(self, vectors: Tensor, tolerance: float) -> Tensor:
        def for_columns(columns: Tensor) -> Tensor:
            return self._splitting.whiten_transposed(self._cg.solve(self._splitting.whiten(columns), tolerance))

        return fold_batch(for_columns, self.noise.batch_shape, vectors)

    @torch.no_grad()
    def _weights_and_probes(self, columns: Tensor) -> Tensor:
        """The weights to the accuracy of the likelihood. The first call also solves for the determinant's probes."""
        splitting = self._splitting
        solution, probes = self._cg.solve_for_likelihood(splitting.whiten(columns), with_probes=self._probes is None)
        if probes is not None:
            left, right = (splitting.whiten_transposed(part) for part in (probes.left, probes.right))
            self._probes = Probes(splitting.logdet + probes.logdet, left, right)
        return splitting.whiten_transposed(solution)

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

        return self._in_blocks(for_part, right)

    def explained_diagonal(self, features: Features) -> Tensor:
        return self._in_blocks(lambda part: self._solved(part).quadratic(), features)

    def _in_blocks(self, function: Callable[[Features], Tensor], features: Features) -> Tensor:
        with torch.no_grad():  # one preconditioner, sized for all blocks
            self._cg.preconditioner(self._cg.plan(features.psi.shape[-1], settings.cg_tolerance.value()))
        return map_features(function, features, 8 * per_chunk(8 * self.noise.variances.numel()))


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
