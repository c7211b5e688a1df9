"""Sobol indices of the posterior mean."""

import itertools
import warnings
from typing import NamedTuple

import torch
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._limits import check_dense
from ..linalg.basis import basis_sum
from ..linalg.batching import stack_rows
from ..linalg.sweep import Sweep
from ..models.outputs import magnitude
from .expansion import Distributions, Expansion

# What is done to an input before squaring: nothing, its mean taken away, or only its mean kept.
_KEPT, _CENTRED, _AVERAGED = range(3)
_EPSILON = torch.finfo(torch.float64).eps


class SobolIndices(NamedTuple):
    """The result of :func:`sobol_indices`. With several outputs each tensor has a first dimension for them.

    Attributes:
        first: ``d`` shares of the variance due to each input alone.
        total: ``d`` shares due to each input with all its interactions.
        variance: Of the posterior mean over the inputs.
        pairs: ``d x d`` shares due to the interaction of just two inputs, zero on the diagonal; or ``None``.
    """

    first: Tensor
    total: Tensor
    variance: Tensor
    pairs: Tensor | None


class _MeanSquares:
    """``E[(T f)²]`` where ``T`` keeps, centres or averages each input.

    Every variance needed is such a mean square, so none is a difference of two large numbers. With the Gram matrix
    of the treated ``ψ_i`` written as ``U_i U_iᵀ``, the design's part is ``‖(⊗U_i)ᵀ z‖²``: one sweep.
    """

    def __init__(self, expansion: Expansion, with_extras: bool) -> None:
        """Without the extras, the function is the one of the design's basis that has the same values on it."""
        self._posterior = posterior = expansion.posterior
        psi, terms = expansion.tables(expansion.points)
        self._coefficients, self._weights, dim = (
            posterior.design_weights,
            posterior.extra_weights,
            len(expansion.points),
        )
        if not with_extras:
            self._coefficients, self._weights, terms = (
                expansion.on_design(),
                self._weights[..., :0, :],
                terms[..., :0, :],
            )
        self._axes = torch.arange(dim, device=psi.device)
        count = terms.shape[-2] + dim * bool(expansion.slopes.any())
        check_dense((3, dim, count, max(count, psi.shape[-1])), "Analyse a model with fewer rows off the design.")
        if expansion.slopes.any():  # each slope is one more product: x_i times ones
            centred = expansion.points - expansion.input_means[:, None]
            terms = stack_rows(terms, torch.where((self._axes[:, None] == self._axes)[..., None], centred[:, None], 1))
            self._weights = stack_rows(self._weights, expansion.slopes[..., None])

        def treated(table: Tensor) -> Tensor:
            mean = expansion.average(table).expand_as(table)
            return torch.stack([table, table - mean, mean], -4) * expansion.weights.sqrt()[:, None]

        psi, terms = treated(psi), treated(terms)
        # The Gram matrices are often singular to rounding, so their roots come from a QR.
        self._roots = torch.linalg.qr(psi.mT, mode="r").R.mT
        self._cross, self._among = psi @ terms.mT, terms @ terms.mT
        self.rounding = psi.new_zeros(())

    def __call__(self, treatments: Tensor) -> Tensor:
        index_set, z = self._posterior.index_set, self._coefficients
        roots, cross, among = (
            table[..., treatments, self._axes, :, :] for table in (self._roots, self._cross, self._among)
        )
        first = roots[..., :1, :1]
        first = torch.where(first.abs() < 1e-30, 1e-30, first)
        square = (first.prod(-3) * Sweep(index_set, roots / first).transposed(z)).square().sum((-2, -1))
        if not self._weights.shape[-2]:
            return square
        among = among.prod(-3)
        size = (self._weights.abs().mT @ among.abs() @ self._weights.abs())[..., 0, 0]
        self.rounding = torch.maximum(self.rounding, _EPSILON * (square + size))
        return square + (self._weights * (2 * basis_sum(index_set, z, cross) + among @ self._weights)).sum((-2, -1))


@torch.no_grad()
def sobol_indices(model: ExactGP, distributions: Distributions = None, *, pairs: bool = False) -> SobolIndices:
    """The variance-based sensitivity indices of the posterior mean, in closed form.

    Args:
        model: As for :func:`integrate`.
        distributions: As for :func:`integrate`.
        pairs: Also compute the second-order indices, at the cost of one sweep for each pair.
    """
    expansion = Expansion(model, distributions)
    mean_square, dim = _MeanSquares(expansion, with_extras=True), expansion.design.dim
    axes = torch.arange(dim, device=expansion.points.device)

    def for_each_input(before: int, after: int) -> Tensor:
        treatments = torch.where(axes < axes[:, None], before, after).fill_diagonal_(_CENTRED)
        return torch.stack([mean_square(row) for row in treatments], -1)

    variance = for_each_input(_KEPT, _AVERAGED).sum(-1)  # f - E f telescopes into orthogonal terms
    if expansion.posterior.extra.numel():
        # Large weights go with tiny corrections, which are then better left out than summed with rounding errors.
        spread, left_out = expansion.sampled_deviations()
        if (mean_square.rounding > 2 * spread * left_out).any() and (2 * left_out <= 1e-3 * spread).all():
            mean_square = _MeanSquares(expansion, with_extras=False)
            variance = for_each_input(_KEPT, _AVERAGED).sum(-1)
    first, total = for_each_input(_AVERAGED, _AVERAGED), for_each_input(_KEPT, _KEPT)
    if (mean_square.rounding > 1e-3 * variance.abs()).any():
        raise ValueError(
            "The rows off the design have weights too large for the closed form to keep three digits. "
            "Analyse a model of the rows on the design alone."
        )
    constant = variance.sqrt() <= 1e3 * _EPSILON * magnitude(expansion.process.targets)
    if constant.any():
        warnings.warn(
            "An output is constant to rounding, so its Sobol indices are NaN.", NumericalWarning, stacklevel=3
        )
    varies = expansion.points.amax(-1) > expansion.points.amin(-1)
    share = varies / torch.where(constant, torch.nan, variance)[..., None]
    second = None
    if pairs:
        second = first.new_zeros(*first.shape, dim)
        for i, j in itertools.combinations(range(dim), 2):
            second[..., i, j] = second[..., j, i] = mean_square(
                torch.where((axes == i) | (axes == j), _CENTRED, _AVERAGED)
            )
        second = second * share[..., None] * varies
    return SobolIndices(first * share, total * share, variance * expansion.scale[..., 0].square(), second)
