"""Sums of product kernels.

Each summand is ``F_t z_t`` with standard normal coefficients. Dividing by the noise leaves ``I + Σ R_t R_tᵀ``. Without
noise the summand with the largest determinant takes its place: ``R_t = L⁻¹ L_t`` is then one sweep, which keeps the
digits that two would lose.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import settings
from .._chunks import per_chunk
from ..linalg.basis_sums import basis_gram, basis_sum, basis_total, basis_values
from ..linalg.batching import broadcast, map_chunks, stack_rows, total
from ..linalg.caching import cached_part
from ..linalg.gram import MomentGram
from ..linalg.sweep import Sweep
from .backends.base import Solved
from .backends.block import moments_agree, moments_fit
from .backends.kernel_matrix import Features
from .diagnostics import checked_size
from .product import Covariance
from .sum_cg import Root, RootsSolver


class Probe(NamedTuple):
    """What one summand needs to know of ``P`` test points."""

    features: Features
    weights: Tensor  # ... x P x q, as for the rows

    def take(self, points: Tensor) -> "Probe":
        return Probe(Features(*(part[..., points] for part in self.features)), self.weights[..., points, :])


class Summand(NamedTuple):
    """``Σ ∘ (W Wᵀ)``: a sum of ``q`` independent processes, each weighted row by row, as tasks are.

    Its coefficients are ``... x (slots q) x columns``.
    """

    covariance: Covariance  # without noise
    weights: Tensor | None = None  # ... x rows x q

    def root(self, row_factors: Tensor) -> Root:
        covariance, slots = self.covariance, self.covariance.rows.num_slots
        factors = row_factors * covariance.variance.sqrt()
        factors = (factors if self.weights is None else factors * self.weights).unsqueeze(-1)
        count = factors.shape[-2]

        def product(coefficients: Tensor) -> Tensor:
            columns = coefficients.reshape(*coefficients.shape[:-2], slots, -1)
            values = covariance.to_rows(covariance.kernel.cholesky_product(columns)).unflatten(-1, (count, -1))
            return (values * factors).sum(-2) if count > 1 else (values * factors).squeeze(-2)

        def transposed(vectors: Tensor) -> Tensor:
            columns = covariance.sum_into_slots((factors * vectors.unsqueeze(-2)).flatten(-2))
            coefficients = covariance.kernel.cholesky_transposed(columns)
            return coefficients.reshape(*coefficients.shape[:-2], slots * count, -1)

        return Root(slots * count, product, transposed, partial(self._gram, factors[..., 0]))

    def _gram(self, factors: Tensor, columns: Tensor) -> Tensor | None:
        """From moments, with the products of two rows of ``factors`` in place of the precisions."""
        kernel, count = self.covariance.kernel, factors.shape[-1]
        points, place = (columns // count).unique(return_inverse=True)
        if factors.dim() > 2 or kernel.rows.num_extra or not moments_fit(kernel.index_set, len(points)):
            return None
        if (count * len(points)) ** 2 > settings.max_dense_entries.value() // 2:
            return None
        first, second = torch.tril_indices(count, count, device=columns.device)
        weights = self.covariance.sum_into_slots(factors[:, first] * factors[:, second]).mT.contiguous()[..., None]
        blocks = MomentGram(kernel.factors, weights, points.expand(len(first), -1)).lower_triangle()
        expected = Sweep(kernel.index_set, kernel.factors.lower.square()).transposed(weights)[:, points, 0]
        if not moments_agree(blocks[first == second], expected[first == second]):
            return None
        high, low = (pick(columns[:, None] % count, columns % count) for pick in (torch.maximum, torch.minimum))
        return blocks[high * (high + 1) // 2 + low, place[:, None].maximum(place), place[:, None].minimum(place)]

    def basis(self, probe: Probe) -> Tensor:
        """``... x (slots q) x P``: the functions that the coefficients multiply."""
        kernel = self.covariance.kernel
        values = stack_rows(basis_values(kernel.index_set, probe.features.psi), kernel.extra_basis(probe.features))
        weights = probe.weights.mT * self.covariance.variance.sqrt()
        return (values.unsqueeze(-2) * weights.unsqueeze(-3)).flatten(-3, -2)

    def evaluate(self, coefficients: Tensor, probe: Probe) -> Tensor:
        """``... x P x columns``: ``basis(probe)ᵀ coefficients``."""
        kernel = self.covariance.kernel
        design, extra = kernel.split(coefficients.reshape(*coefficients.shape[:-2], kernel.rows.num_slots, -1))
        values = basis_sum(kernel.index_set, design, probe.features.psi) + kernel.extra_basis(probe.features).mT @ extra
        values = values.unflatten(-1, (probe.weights.shape[-1], -1)) * probe.weights.unsqueeze(-1)
        return values.sum(-2) * self.covariance.variance.sqrt()

    def spanned(self, left: Probe, right: Probe) -> Tensor:
        """``basis(left)ᵀ basis(right)``."""
        kernel = self.covariance.kernel
        extra = kernel.extra_basis(left.features).mT @ kernel.extra_basis(right.features)
        gram = basis_gram(kernel.index_set, left.features.psi, right.features.psi) + extra
        return gram * (left.weights @ right.weights.mT) * self.covariance.variance

    def spanned_diagonal(self, probe: Probe) -> Tensor:
        kernel = self.covariance.kernel
        squares = basis_total(kernel.index_set, probe.features.psi.square())
        squares = squares + kernel.extra_basis(probe.features).square().sum(-2)
        return squares * probe.weights.square().sum(-1) * self.covariance.variance[..., 0]


def sums_without_noise(summands: Sequence[Summand]) -> bool:
    """Whether :class:`TermSum` can do without noise: only for plain summands on one whole design."""
    first = summands[0].covariance.rows
    return first.is_whole and all(s.weights is None and first.same_places(s.covariance.rows) for s in summands)


class TermSum:
    """A :class:`System` for the summands plus ``... x rows`` noise, or ``None``."""

    def __init__(self, summands: Sequence[Summand], noise: Tensor | None) -> None:
        self.summands, self.rank, self.differentiable = (
            summands,
            len(summands[0].covariance.rows),
            torch.is_grad_enabled(),
        )
        self._noise = None if noise is None else noise.expand(*noise.shape[:-1], self.rank)[..., None].clamp_min(1e-20)
        inputs = [self._noise, *(summand.weights for summand in summands)]
        for covariance, _ in summands:
            inputs += [covariance.variance, covariance.kernel.factors.lower.flatten(-2), covariance.kernel.corner]
        self._like = total(part[..., :1, :1].sum((-2, -1)) for part in inputs if part is not None)
        self.batch_shape = self._like.shape
        self._dominant = -1
        if noise is None:
            self._dominant = int(torch.stack([s.covariance.logdet().detach().sum() for s in summands]).argmax())

    @cached_part
    def solver(self) -> RootsSolver:
        if self._noise is not None:
            factors = self._noise.rsqrt().expand(*self.batch_shape, -1, -1)
            return RootsSolver([summand.root(factors) for summand in self.summands], self.rank, self._like)
        others = [summand.covariance for number, summand in enumerate(self.summands) if number != self._dominant]
        return RootsSolver([self._relative_root(other) for other in others], self.rank, self._like)

    def _relative_root(self, other: Covariance) -> Root:
        base = self.summands[self._dominant].covariance
        sweep = Sweep(base.rows.index_set, base.kernel.factors.inverse @ other.kernel.factors.lower)
        ratio = (other.variance / base.variance).sqrt().expand(*self.batch_shape, 1, 1)
        return Root(self.rank, lambda part: ratio * sweep(part), lambda vectors: ratio * sweep.transposed(vectors))

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> "_Solved":
        checked_size(vectors)
        if self._noise is not None:
            return _Solved(self, vectors * self._noise.rsqrt(), for_likelihood)
        base = self.summands[self._dominant].covariance
        if are_data:
            base.solve(vectors.detach())  # for its warnings about rounding
        whitened = base.kernel.factors.whiten(base.sum_into_slots(vectors))
        return _Solved(self, whitened * base.variance.rsqrt(), for_likelihood)

    def row_weights(self, solution: Tensor) -> Tensor:
        if self._noise is not None:
            return solution * self._noise.rsqrt()
        base = self.summands[self._dominant].covariance
        return base.to_rows(base.kernel.factors.whiten.transposed(solution)) * base.variance.rsqrt()

    def logdet(self) -> Tensor:
        base = (
            self.summands[self._dominant].covariance.logdet()
            if self._noise is None
            else self._noise.log().sum((-2, -1))
        )
        return base + self.solver.logdet()

    def coefficients(self, solution: Tensor) -> list[Tensor]:
        """The posterior mean of each summand's."""
        parts = self.solver.transposed(solution)
        return parts if self._noise is not None else [*parts[: self._dominant], solution, *parts[self._dominant :]]

    def predicted(self, solved: "_Solved", probes: Sequence[Probe]) -> Tensor:
        """``... x P x columns``: the posterior means for the solved values."""
        parts = zip(self.summands, solved.coefficients, probes, strict=True)
        return total(summand.evaluate(coefficients, probe) for summand, coefficients, probe in parts)

    def _loadings(self, probes: Sequence[Probe]) -> list[Tensor]:
        """How the values at the probes depend on the coefficients that the data leaves free."""
        loadings = [summand.basis(probe) for summand, probe in zip(self.summands, probes, strict=True)]
        if self._noise is None:
            fixed = self.solver.transposed(loadings.pop(self._dominant))
            loadings = [own - part for own, part in zip(loadings, fixed, strict=True)]
        batch = broadcast(self.batch_shape, *(part.shape[:-2] for part in loadings))
        return [part.expand(*batch, -1, -1) for part in loadings]

    def _in_blocks(self, function: Callable[[list[Probe]], Tensor], probes: Sequence[Probe]) -> Tensor:
        batch = broadcast(self.batch_shape, *(probe.features.psi.shape[:-3] for probe in probes))
        slots = max(self.rank, *(summand.covariance.rows.num_slots for summand in self.summands))
        points = torch.arange(probes[0].weights.shape[-2], device=self._like.device)
        size = 8 * per_chunk(8 * slots * batch.numel())
        return map_chunks(lambda part: function([probe.take(part) for probe in probes]), points, size, 0, -1)

    def prepare(self, count: int, fast: bool) -> None:
        self.solver.prepare(count, fast)

    def explained_diagonal(self, probes: Sequence[Probe], fast: bool) -> Tensor:
        """``... x P``: the prior variance that the data removes. Call :meth:`prepare` first."""
        spanned = total(summand.spanned_diagonal(probe) for summand, probe in zip(self.summands, probes, strict=True))
        return spanned - self._in_blocks(lambda part: self.solver.uncertainty(self._loadings(part), fast), probes)

    def explained(self, left: Sequence[Probe], right: Sequence[Probe]) -> Tensor:
        """``... x P1 x P2``: the same for covariances."""

        def uncertainty(part: Sequence[Probe]) -> Tensor:
            loadings = self._loadings(part)
            known = self.solver.transposed(self.solver.solve(self.solver.product(loadings)))
            free = [whole - part for whole, part in zip(loadings, known, strict=True)]
            if self._noise is None:
                free.insert(self._dominant, -self.solver.product(free))
            return total(s.evaluate(c, probe) for s, c, probe in zip(self.summands, free, left, strict=True))

        spanned = total(summand.spanned(*pair) for summand, *pair in zip(self.summands, left, right, strict=True))
        return spanned - self._in_blocks(uncertainty, right)


class _Solved(Solved):
    def __init__(self, system: TermSum, whitened: Tensor, for_likelihood: bool) -> None:
        self._system, self._whitened, self._for_likelihood = system, whitened, for_likelihood
        self.differentiable = torch.is_grad_enabled()

    @cached_part
    def _solution(self) -> Tensor:
        return self._system.solver.solve(self._whitened)

    @cached_part
    def coefficients(self) -> list[Tensor]:
        return self._system.coefficients(self._solution)

    def weights(self) -> Tensor:
        return self._system.row_weights(self._solution)

    def gram(self) -> Tensor:
        return self._system.solver.gram(self._whitened, self._for_likelihood)
