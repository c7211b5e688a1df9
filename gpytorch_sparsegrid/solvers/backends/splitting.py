"""``L Lᵀ + D = M (I + U Uᵀ) Mᵀ``, with ``M`` triangular. It is exact, and ``U`` vanishes in both limits of the noise.

Let column ``k`` of ``L`` have the pivot ``p`` on the diagonal and ``s`` below it, and let point ``k`` have the noise
``σ²``. Rotate that column and the noise's own column ``σ e_k``, so that only one of them has an entry at ``k``:

    m = β e_k + α s,    n = γ s,    where β² = p² + σ², α = p / β, γ = σ / β.

Then ``L Lᵀ + D = M Mᵀ + N Nᵀ``, and ``U = M⁻¹ N``. A missing point has ``α = 0`` and ``γ = 1``. Extra points are
further rows of ``s``, and border ``M`` with the Cholesky factor of their block of ``D``.
"""

import torch
from torch import Tensor

from ...linalg.basis_sums import basis_spread, basis_sum, basis_values
from ...linalg.batching import stack_rows
from ...linalg.dense import lower_logdet, solve_lower
from ...linalg.substitution import Substitution
from ..root_cg import Root
from .residual_covariance import ResidualCovariance


class Splitting:
    """Make and use it under ``torch.no_grad()``. Results are zero in the slots that are not observed.

    Attributes:
        logdet: ``log det M Mᵀ``.
    """

    def __init__(self, noise: ResidualCovariance) -> None:
        self._kernel = kernel = noise.kernel
        self._noise = noise
        lower = kernel.factors.lower.expand(*noise.batch_shape, -1, -1, -1)
        observed = kernel.split(noise.observed)[0]
        pivots = basis_values(kernel.index_set, lower.diagonal(dim1=-2, dim2=-1)[..., None])
        deviations = kernel.split(noise.variances)[0].clamp_min(1e-20).sqrt()
        diagonal = torch.hypot(pivots, deviations)
        self._inverse = observed / diagonal  # 1 / β
        self._alpha = pivots * self._inverse
        self._gamma = torch.where(observed, deviations / diagonal, 1)
        self._feedback = -self._alpha * self._inverse
        self._substitution = Substitution(kernel.index_set, lower, self._feedback)
        self.logdet = 2 * (diagonal.log() * observed).sum((-2, -1))
        if kernel.rows.num_extra:
            self.logdet = self.logdet + lower_logdet(noise.extra_root)

    def root(self) -> Root:
        """``U``."""
        return Root(len(self._kernel.index_set), self._product, self._transposed)

    def _at_extra(self, coefficients: Tensor) -> Tensor:
        return basis_sum(self._kernel.index_set, coefficients, self._kernel.extra_psi)

    def _from_extra(self, extra: Tensor) -> tuple[Tensor, Tensor]:
        """The weights of the extra points, and what they add to each coefficient."""
        weights = solve_lower(self._noise.extra_root, extra, transposed=True)
        weights = weights * self._kernel.split(self._noise.observed)[1]
        return weights, basis_spread(self._kernel.index_set, weights, self._kernel.extra_psi)

    def whiten(self, vectors: Tensor) -> Tensor:
        """``M⁻¹ vectors``."""
        design, extra = self._kernel.split(vectors)
        solution = self._substitution(design, self._feedback, self._inverse).addcmul_(design, self._inverse)
        if not self._kernel.rows.num_extra:
            return solution
        return stack_rows(solution, self._noise.whiten_extra(extra - self._at_extra(self._alpha * solution)))

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        """``M⁻ᵀ vectors``."""
        design, extra = self._kernel.split(vectors)
        if self._kernel.rows.num_extra:
            extra, pushed = self._from_extra(extra)
            design = design - self._alpha * pushed
        solution = self._substitution(design, self._inverse, self._feedback, transposed=True)
        solution.addcmul_(design, self._inverse)
        return stack_rows(solution, extra) if self._kernel.rows.num_extra else solution

    def _product(self, coefficients: Tensor) -> Tensor:
        design = self._substitution(coefficients, self._gamma, self._inverse)
        if not self._kernel.rows.num_extra:
            return design
        extra = self._at_extra(self._gamma * coefficients - self._alpha * design)
        return stack_rows(design, self._noise.whiten_extra(extra))

    def _transposed(self, vectors: Tensor) -> Tensor:
        design, extra = self._kernel.split(vectors)
        if not self._kernel.rows.num_extra:
            return self._substitution(design, self._inverse, self._gamma, transposed=True)
        pushed = self._from_extra(extra)[1]
        coefficients = self._substitution(design - self._alpha * pushed, self._inverse, self._gamma, transposed=True)
        return coefficients.addcmul_(self._gamma, pushed)
