"""A covariance plus one of low rank, such as a linear kernel's.

With features ``U``, Woodbury's identity gives ``(Σ + U Uᵀ)⁻¹ = Σ⁻¹ - Σ⁻¹ U C⁻¹ Uᵀ Σ⁻¹`` for ``C = I + Uᵀ Σ⁻¹ U``. The
posterior covariance is that of ``Σ`` plus ``e(x)ᵀ C⁻¹ e(x')``, where ``e`` is the error with which ``Σ`` interpolates
the features: equation 2.41 of Rasmussen and Williams (2006).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..covariances.terms import Term
from ..linalg.batching import broadcast, side_by_side
from ..linalg.caching import cached_part
from ..linalg.dense import cholesky, lower_logdet, solve_lower
from .base import Solution, Solver
from .diagnostics import check_rounding, checked_size
from .product import ProductSolver


class LowRankSolver(Solver["LowRankSolution"]):
    """Adds the ``low_rank`` terms to what ``inner`` solves on the rows ``x``."""

    def __init__(self, inner: Solver, low_rank: Sequence[Term], x: Tensor) -> None:
        self.inner = inner
        self.terms = [*inner.terms, *low_rank]
        self.differentiable = torch.is_grad_enabled()
        self._low_rank = low_rank
        self._root = self._features(x)
        self.batch_shape = broadcast(inner.batch_shape, self._root.shape[:-2])
        self._last: LowRankSolution | None = None

    def _features(self, x: Tensor) -> Tensor:
        return side_by_side(*(term.weights(x) * term.scale.sqrt()[..., None, None] for term in self._low_rank))

    @property
    def rank(self) -> Tensor | int:
        return self.inner.rank

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> "LowRankSolution":
        inner = self.inner
        joint = inner.solve(side_by_side(self._root, vectors), are_data=False, for_likelihood=for_likelihood)
        solution = LowRankSolution(joint, self._root.shape[-1])
        self._last = solution
        if are_data and vectors.shape[-1] and isinstance(inner, ProductSolver) and inner.noise is None:
            with torch.no_grad():  # rounding is judged on what the features leave to be interpolated
                left = inner.solve(vectors - self._root @ solution.coefficients(), are_data=False)
                check_rounding(inner.backend, left, checked_size(vectors), torch.float64)
        return solution

    def logdet(self) -> Tensor:
        solution = self._last or self.solve(self._root[..., :0], for_likelihood=True)
        return self.inner.logdet() + lower_logdet(solution.capacitance)

    def _errors(self, solution: "LowRankSolution", x: Tensor) -> tuple[Tensor, Tensor]:
        """The errors of interpolating the features, and the interpolants of the values."""
        features = self._features(x)
        interpolants = self.inner.mean(solution.inner, x)
        count = features.shape[-1]
        return features - interpolants[..., :count], interpolants[..., count:]

    def mean(self, solution: "LowRankSolution", x: Tensor) -> Tensor:
        errors, interpolants = self._errors(solution, x)
        return interpolants + errors @ solution.coefficients()

    def entries_per_point(self, outputs: int) -> int:
        return self.inner.entries_per_point(outputs) + outputs * self._root.shape[-1]

    @cached_part
    def _features_alone(self) -> "LowRankSolution":
        return self.solve(self._root[..., :0])

    def _whitened_errors(self, x: Tensor) -> Tensor:
        return solve_lower(self._features_alone.capacitance, self._errors(self._features_alone, x)[0].mT)

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        added = self.map_points(lambda part: self._whitened_errors(part).square().sum(-2), x, self.batch_shape)
        return self.inner.variance(x, fast) + added

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.inner.covariance(x1, x2) + self._whitened_errors(x1).mT @ self._whitened_errors(x2)


class LowRankSolution(Solution):
    """``inner`` has solved for the ``rank`` columns of the root, and then for the vectors."""

    def __init__(self, inner: Solution, rank: int) -> None:
        self.inner = inner
        self._rank = rank
        self.differentiable = torch.is_grad_enabled()

    @cached_part
    def _gram(self) -> Tensor:
        return self.inner.gram()

    @cached_part
    def capacitance(self) -> Tensor:
        """The Cholesky factor of ``I + Uᵀ Σ⁻¹ U``, which is the posterior precision of the root's coefficients."""
        gram = self._gram[..., : self._rank, : self._rank]
        identity = torch.eye(self._rank, dtype=gram.dtype, device=gram.device)
        return cholesky(identity + gram, "the low-rank summand", "Lower its variance.")

    def _whitened(self) -> Tensor:
        return solve_lower(self.capacitance, self._gram[..., : self._rank, self._rank :])

    def coefficients(self) -> Tensor:
        """The posterior mean of the features' coefficients."""
        return solve_lower(self.capacitance, self._whitened(), transposed=True)

    def weights(self) -> Tensor:
        weights = self.inner.weights()
        return weights[..., self._rank :] - weights[..., : self._rank] @ self.coefficients()

    def gram(self) -> Tensor:
        whitened = self._whitened()
        return self._gram[..., self._rank :, self._rank :] - whitened.mT @ whitened
