"""One product kernel of a sum, as a matrix ``F`` that maps standard normal coefficients to the rows."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import settings
from ..covariances.terms import Term
from ..covariances.training import Training
from ..linalg.basis_sums import basis_gram, basis_sum, basis_total, basis_values
from ..linalg.batching import stack_rows
from ..linalg.gram import MomentGram
from ..linalg.row_weights import RowWeights
from ..linalg.sweep import Sweep
from .backends.block import moments_agree, moments_fit
from .backends.kernel_matrix import Features
from .product import ProductSolver
from .root_cg import Root


class PointFeatures(NamedTuple):
    """What one summand needs to know of ``P`` test points."""

    axes: Features
    weights: Tensor  # ... x P x q, as for the rows

    def take(self, points: Tensor) -> "PointFeatures":
        return PointFeatures(Features(*(part[..., points] for part in self.axes)), self.weights[..., points, :])


class Summand(NamedTuple):
    """``Σ ∘ (W Wᵀ)``: a sum of ``q`` independent processes, each weighted row by row, as tasks are.

    Its coefficients are ``... x (slots q) x columns``.
    """

    solver: ProductSolver  # of the product alone, without noise
    term: Term
    weights: Tensor | None  # ... x rows x q

    @classmethod
    def of(cls, term: Term, training: Training) -> "Summand":
        solver = ProductSolver(term.unweighted(), training._replace(noise=None))
        return cls(solver, term, term.weights(training.x) if term.is_weighted else None)

    def features(self, x: Tensor) -> PointFeatures:
        return PointFeatures(self.solver.features(x), self.term.weights(x))

    def entries_per_point(self) -> int:
        index_set = self.solver.index_set
        return max(index_set.dim * index_set.width, self.solver.rows.num_extra)

    def root(self, row_factors: Tensor) -> Root:
        solver = self.solver
        slots = solver.rows.num_slots
        factors = row_factors * solver.centre_variance.sqrt()
        factors = factors if self.weights is None else factors * self.weights
        weights = RowWeights(solver.rows, factors)
        width = slots * factors.shape[-1]

        def product(coefficients: Tensor) -> Tensor:
            columns = coefficients.reshape(*coefficients.shape[:-2], slots, -1)
            return weights.to_rows(solver.kernel.cholesky_product(columns))

        def transposed(vectors: Tensor) -> Tensor:
            coefficients = solver.kernel.cholesky_transposed(weights.to_slots(vectors))
            return coefficients.reshape(*coefficients.shape[:-2], width, -1)

        return Root(width, product, transposed, partial(self._gram, factors))

    def _gram(self, factors: Tensor, columns: Tensor) -> Tensor | None:
        """From moments, with the products of two rows of ``factors`` in place of the precisions."""
        kernel = self.solver.kernel
        count = factors.shape[-1]
        points, place = (columns // count).unique(return_inverse=True)
        if factors.dim() > 2 or kernel.rows.num_extra or not moments_fit(kernel.index_set, len(points)):
            return None
        if (count * len(points)) ** 2 > settings.max_dense_entries.value() // 2:
            return None
        first, second = torch.tril_indices(count, count, device=columns.device)
        weights = self.solver.sum_into_slots(factors[:, first] * factors[:, second]).mT.contiguous()[..., None]
        blocks = MomentGram(kernel.factors, weights, points.expand(len(first), -1)).lower_triangle()
        expected = Sweep(kernel.index_set, kernel.factors.lower.square()).transposed(weights)[:, points, 0]
        if not moments_agree(blocks[first == second], expected[first == second]):
            return None
        high, low = (pick(columns[:, None] % count, columns % count) for pick in (torch.maximum, torch.minimum))
        return blocks[high * (high + 1) // 2 + low, place[:, None].maximum(place), place[:, None].minimum(place)]

    def basis(self, points: PointFeatures) -> Tensor:
        """``... x (slots q) x P``: the functions that the coefficients multiply."""
        kernel = self.solver.kernel
        values = stack_rows(basis_values(kernel.index_set, points.axes.psi), kernel.extra_basis(points.axes))
        weights = points.weights.mT * self.solver.centre_variance.sqrt()
        return (values.unsqueeze(-2) * weights.unsqueeze(-3)).flatten(-3, -2)

    def evaluate(self, coefficients: Tensor, points: PointFeatures) -> Tensor:
        """``... x P x columns``: ``basis(points)ᵀ coefficients``."""
        kernel = self.solver.kernel
        design, extra = kernel.split(coefficients.reshape(*coefficients.shape[:-2], kernel.rows.num_slots, -1))
        values = basis_sum(kernel.index_set, design, points.axes.psi) + kernel.extra_basis(points.axes).mT @ extra
        values = values.unflatten(-1, (points.weights.shape[-1], -1)) * points.weights.unsqueeze(-1)
        return values.sum(-2) * self.solver.centre_variance.sqrt()

    def spanned(self, left: PointFeatures, right: PointFeatures) -> Tensor:
        """``basis(left)ᵀ basis(right)``."""
        kernel = self.solver.kernel
        extra = kernel.extra_basis(left.axes).mT @ kernel.extra_basis(right.axes)
        gram = basis_gram(kernel.index_set, left.axes.psi, right.axes.psi) + extra
        return gram * (left.weights @ right.weights.mT) * self.solver.centre_variance

    def spanned_diagonal(self, points: PointFeatures) -> Tensor:
        kernel = self.solver.kernel
        squares = basis_total(kernel.index_set, points.axes.psi.square())
        squares = squares + kernel.extra_basis(points.axes).square().sum(-2)
        return squares * points.weights.square().sum(-1) * self.solver.centre_variance[..., 0]
