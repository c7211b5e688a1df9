"""Sums of product kernels.

Each summand is ``F_t z_t`` with standard normal coefficients. Dividing by the noise leaves ``I + Σ R_t R_tᵀ``. Without
noise the summand with the largest determinant takes its place: ``R_t = L⁻¹ L_t`` is then one sweep, which keeps the
digits that two would lose.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._chunks import per_chunk
from .._limits import check_fallback
from .._views import distinct_batches
from ..covariances.terms import prior_matrix, prior_pairs
from ..linalg.batching import broadcast, map_chunks, total
from ..linalg.caching import cached_part
from ..linalg.sweep import Sweep
from .base import Solution, Solver, unexplained
from .diagnostics import checked_size
from .product import ProductSolver
from .root_cg import Root
from .sum_backend import SumBackend
from .summand import PointFeatures, Summand


def sums_without_noise(summands: Sequence[Summand]) -> bool:
    """Whether :class:`SumSolver` can do without noise: only for plain summands on one whole design."""
    first = summands[0].solver.rows
    return first.is_whole and all(s.weights is None and first.same_places(s.solver.rows) for s in summands)


class SumSolver(Solver["SumSolution"]):
    """For the summands plus ``... x rows`` or ``... x 1`` noise variances, or ``None``."""

    def __init__(self, summands: Sequence[Summand], noise: Tensor | None) -> None:
        self.summands = summands
        self.terms = [summand.term for summand in summands]
        self.differentiable = torch.is_grad_enabled()
        self._size = len(summands[0].solver.rows)
        self._noise = None if noise is None else noise.expand(*noise.shape[:-1], self._size)[..., None].clamp_min(1e-20)
        # One number for each member of the batch that depends on every input, and so shows if any has derivatives.
        inputs = [self._noise, *(summand.weights for summand in summands)]
        for solver, _, _ in summands:
            inputs += [solver.centre_variance, solver.kernel.factors.lower.flatten(-2), solver.kernel.corner]
        self._like = total(part[..., :1, :1].sum((-2, -1)) for part in inputs if part is not None)
        self.batch_shape = self._like.shape
        self._dominant = -1
        if noise is None:
            self._dominant = int(torch.stack([s.solver.logdet().detach().sum() for s in summands]).argmax())

    @property
    def rank(self) -> int:
        return self._size

    @cached_part
    def backend(self) -> SumBackend:
        if self._noise is not None:
            factors = self._noise.rsqrt().expand(*self.batch_shape, -1, -1)
            return SumBackend([summand.root(factors) for summand in self.summands], self._size, self._like)
        others = [summand.solver for number, summand in enumerate(self.summands) if number != self._dominant]
        backend = SumBackend([self._relative_root(other) for other in others], self._size, self._like)
        if backend.is_out_of_reach():
            cause = "without noise, a sum is fast only while one kernel outweighs the others in most directions"
            check_fallback(self._size, cause, "Use a GaussianLikelihood, or one kernel in place of the sum.")
        return backend

    def _relative_root(self, other: ProductSolver) -> Root:
        base = self.summands[self._dominant].solver
        sweep = Sweep(base.rows.index_set, base.kernel.factors.inverse @ other.kernel.factors.lower)
        ratio = (other.centre_variance / base.centre_variance).sqrt().expand(*self.batch_shape, 1, 1)
        return Root(self._size, lambda part: ratio * sweep(part), lambda vectors: ratio * sweep.transposed(vectors))

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> "SumSolution":
        checked_size(vectors)
        if self._noise is not None:
            return SumSolution(self, vectors * self._noise.rsqrt(), for_likelihood)
        base = self.summands[self._dominant].solver
        if are_data:
            base.solve(vectors.detach())  # for its warnings about rounding
        whitened = base.kernel.factors.whiten(base.sum_into_slots(vectors))
        return SumSolution(self, whitened * base.centre_variance.rsqrt(), for_likelihood)

    def row_weights(self, solution: Tensor) -> Tensor:
        if self._noise is not None:
            return solution * self._noise.rsqrt()
        base = self.summands[self._dominant].solver
        return base.to_rows(base.kernel.factors.whiten.transposed(solution)) * base.centre_variance.rsqrt()

    def logdet(self) -> Tensor:
        if self._noise is None:
            return self.summands[self._dominant].solver.logdet() + self.backend.logdet()
        return self._noise.log().sum((-2, -1)) + self.backend.logdet()

    def coefficients(self, solution: Tensor) -> list[Tensor]:
        """The posterior mean of each summand's coefficients."""
        parts = self.backend.transposed(solution)
        return parts if self._noise is not None else [*parts[: self._dominant], solution, *parts[self._dominant :]]

    def _features(self, x: Tensor) -> list[PointFeatures]:
        return [summand.features(x) for summand in self.summands]

    def mean(self, solution: "SumSolution", x: Tensor) -> Tensor:
        parts = zip(self.summands, solution.coefficients, self._features(x), strict=True)
        return total(summand.evaluate(coefficients, points) for summand, coefficients, points in parts)

    def entries_per_point(self, outputs: int) -> int:
        return outputs * sum(summand.entries_per_point() for summand in self.summands)

    def _loadings(self, features: Sequence[PointFeatures]) -> list[Tensor]:
        """How the values at the points depend on the coefficients that the data leaves free."""
        loadings = [summand.basis(points) for summand, points in zip(self.summands, features, strict=True)]
        if self._noise is None:
            fixed = self.backend.transposed(loadings.pop(self._dominant))
            loadings = [own - part for own, part in zip(loadings, fixed, strict=True)]
        batch = broadcast(self.batch_shape, *(part.shape[:-2] for part in loadings))
        return [part.expand(*batch, -1, -1) for part in loadings]

    def _in_blocks(
        self, function: Callable[[list[PointFeatures]], Tensor], features: Sequence[PointFeatures]
    ) -> Tensor:
        batch = broadcast(self.batch_shape, *(points.axes.psi.shape[:-3] for points in features))
        slots = max(self._size, *(summand.solver.rows.num_slots for summand in self.summands))
        points = torch.arange(features[0].weights.shape[-2], device=self._like.device)
        size = 8 * per_chunk(8 * slots * batch.numel())
        return map_chunks(lambda part: function([points.take(part) for points in features]), points, size, 0, -1)

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        def uncertainty(features: Sequence[PointFeatures]) -> Tensor:
            return self.backend.uncertainty(self._loadings(features), fast)

        def for_chunk(part: Tensor) -> Tensor:
            features = self._features(part)
            spanned = total(s.spanned_diagonal(points) for s, points in zip(self.summands, features, strict=True))
            explained = spanned - self._in_blocks(uncertainty, features)
            return unexplained(prior_pairs(self.terms, part, part), explained)

        self.backend.prepare(distinct_batches(x).shape[:-1].numel(), fast)
        return self.map_points(for_chunk, x, self.batch_shape)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        self.backend.prepare(x2.shape[:-1].numel(), fast=False)
        return prior_matrix(self.terms, x1, x2) - self._explained(self._features(x1), self._features(x2))

    def _explained(self, left: Sequence[PointFeatures], right: Sequence[PointFeatures]) -> Tensor:
        """``... x P1 x P2``: the prior covariance that the data removes."""

        def uncertainty(part: Sequence[PointFeatures]) -> Tensor:
            loadings = self._loadings(part)
            known = self.backend.transposed(self.backend.solve(self.backend.product(loadings)))
            free = [whole - part for whole, part in zip(loadings, known, strict=True)]
            if self._noise is None:
                free.insert(self._dominant, -self.backend.product(free))
            return total(s.evaluate(c, points) for s, c, points in zip(self.summands, free, left, strict=True))

        spanned = total(summand.spanned(*pair) for summand, *pair in zip(self.summands, left, right, strict=True))
        return spanned - self._in_blocks(uncertainty, right)


class SumSolution(Solution):
    def __init__(self, solver: SumSolver, whitened: Tensor, for_likelihood: bool) -> None:
        self._solver = solver
        self._whitened = whitened
        self._for_likelihood = for_likelihood
        self.differentiable = torch.is_grad_enabled()

    @cached_part
    def _solution(self) -> Tensor:
        return self._solver.backend.solve(self._whitened)

    @cached_part
    def coefficients(self) -> list[Tensor]:
        return self._solver.coefficients(self._solution)

    def weights(self) -> Tensor:
        return self._solver.row_weights(self._solution)

    def gram(self) -> Tensor:
        return self._solver.backend.gram(self._whitened, self._for_likelihood)
