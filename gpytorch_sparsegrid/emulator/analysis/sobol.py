"""Sobol indices of the posterior mean."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..._arrays import from_host
from ..._limits import check_dense
from ..._warnings import warn
from ...designs.recipes import checked_count
from ...linalg.basis_sums import basis_sum
from ...linalg.batching import stack_rows
from ...linalg.sweep import Sweep
from ..layout import magnitude
from ..surrogate.paths import sample_paths
from .distributions import Distributions, input_groups
from .sampling import Sampler
from .tabulated import TabulatedMean

# What is done to an input before squaring: nothing, its mean taken away, or only its mean kept.
_KEPT, _CENTRED, _AVERAGED = range(3)
_FEWEST_DRAWS = 20  # for the ends of a 95% interval
_EPSILON = torch.finfo(torch.float64).eps


class _Indices(NamedTuple):
    first: Tensor
    total: Tensor
    variance: Tensor
    pairs: Tensor | None


class SobolIndices(_Indices):
    """The result of :func:`sobol_indices`, which unpacks into its first four attributes.

    With several outputs each tensor has a first dimension for them.

    Attributes:
        first: ``d`` shares of the variance due to each input alone.
        total: ``d`` shares due to each input with all its interactions.
        variance: Of the posterior mean over the inputs.
        pairs: ``d x d`` shares due to the interaction of just two inputs, zero on the diagonal; or ``None``.
        names: Of the inputs, or of their groups.
        first_interval: With ``draws``, the lower and the upper ends of the 95% intervals of ``first``, as a first
            dimension of 2. They show what the emulator's uncertainty leaves open.
        total_interval: The same for ``total``.
    """

    names: list[str] | None = None
    first_interval: Tensor | None = None
    total_interval: Tensor | None = None

    def _named(self, names: list[str] | None) -> "SobolIndices":
        self.names = names
        return self

    @property
    def whole(self) -> "SobolIndices":
        """The indices of all outputs together, such as a field: shares of the sum of their variances. No intervals."""
        if not self.variance.dim():
            return self
        weights = self.variance / self.variance.sum()
        first, total, pairs = (
            None if part is None else torch.tensordot(weights, part.nan_to_num(0.0), weights.dim())
            for part in (self.first, self.total, self.pairs)
        )
        return SobolIndices._make((first, total, self.variance.sum(), pairs))._named(self.names)


class _MeanSquares:
    """``E[(T f)²]`` where ``T`` keeps, centres or averages each input.

    Every variance needed is such a mean square, so none is a difference of two large numbers. With the Gram matrix
    of the treated ``ψ_i`` written as ``U_i U_iᵀ``, the design's part is ``‖(⊗U_i)ᵀ z‖²``: one sweep.
    """

    def __init__(self, tabulated: TabulatedMean, with_extras: bool) -> None:
        """Without the extras, the function is the one of the design's basis that has the same values on it."""
        self._index_set = tabulated.solver.index_set
        psi, terms = tabulated.tables(tabulated.points)
        dim = len(tabulated.points)
        self._coefficients = tabulated.design_weights
        self._weights = tabulated.extra_weights
        if not with_extras:
            self._coefficients = tabulated.on_design()
            self._weights = self._weights[..., :0, :]
            terms = terms[..., :0, :]
        self._axes = torch.arange(dim, device=psi.device)
        count = terms.shape[-2] + (dim if tabulated.slopes.any() else 0)
        check_dense((3, dim, count, max(count, psi.shape[-1])), "Analyse a model with fewer rows off the design.")
        if tabulated.slopes.any():  # each slope is one more product: x_i times ones
            centred = tabulated.values - tabulated.input_means[:, None]
            terms = stack_rows(terms, torch.where((self._axes[:, None] == self._axes)[..., None], centred[:, None], 1))
            self._weights = stack_rows(self._weights, tabulated.slopes[..., None])

        def treated(values: Tensor) -> Tensor:
            mean = tabulated.average(values).expand_as(values)
            return torch.stack([values, values - mean, mean], -4) * tabulated.weights.sqrt()[:, None]

        psi = treated(psi)
        terms = treated(terms)
        # The Gram matrices are often singular to rounding, so their roots come from a QR.
        self._roots = torch.linalg.qr(psi.mT, mode="r").R.mT
        self._cross = psi @ terms.mT
        self._among = terms @ terms.mT
        self.rounding = psi.new_zeros(())

    def __call__(self, treatments: Tensor) -> Tensor:
        index_set = self._index_set
        z = self._coefficients
        roots, cross, among = (
            part[..., treatments, self._axes, :, :] for part in (self._roots, self._cross, self._among)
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


def _closed_forms(tabulated: TabulatedMean, members: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor] | None:
    """As :meth:`Sampler.variances`, with totals only for the first ``count`` groups.

    ``None`` if rounding leaves under three digits, as the large weights of runs off the design can make it do.
    """
    mean_square = _MeanSquares(tabulated, with_extras=True)
    axes = torch.arange(tabulated.design.dim, device=members.device)

    def due_to(group: Tensor, others: int) -> Tensor:
        """What a group changes telescopes into an orthogonal term for each of its members."""
        within = torch.where(axes < axes[:, None], _KEPT, _AVERAGED).fill_diagonal_(_CENTRED)
        return torch.stack([mean_square(row) for row in torch.where(group, within, others)[group]]).sum(0)

    variance = due_to(axes >= 0, _KEPT)
    if tabulated.solver.rows.num_extra:
        # Large weights go with tiny corrections, which are then better left out than summed with rounding errors.
        spread, left_out = tabulated.sampled_deviations()
        if (mean_square.rounding > 2 * spread * left_out).any() and (2 * left_out <= 1e-3 * spread).all():
            mean_square = _MeanSquares(tabulated, with_extras=False)
            variance = due_to(axes >= 0, _KEPT)
    first = torch.stack([due_to(group, _AVERAGED) for group in members], -1)
    total = torch.stack([due_to(group, _KEPT) for group in members[:count]], -1)
    if (mean_square.rounding > 1e-3 * variance.abs()).any():
        return None
    return first, total, variance


@torch.no_grad()
def sobol_indices(
    model: ExactGP,
    distributions: Distributions = None,
    *,
    pairs: bool = False,
    groups: Mapping[str, Any] | None = None,
    draws: int = 0,
) -> SobolIndices:
    """The variance-based sensitivity indices of the posterior mean.

    They are in closed form. With a transform or components, or where rounding would spoil the closed form, they come
    from sampling the emulator, and a warning gives their standard error if it is over 0.01. For a logged output they
    are those of the posterior median.

    Args:
        model: As for :func:`integrate`.
        distributions: As for :func:`integrate`.
        pairs: Also compute the second-order indices, at the cost of two sweeps for each pair.
        groups: From a name to a list of inputs, by name or number, that are to count as one. The groups come first
            in the result, and then the other inputs.
        draws: Also give intervals, from this many :func:`sample_paths`. About 200 serve.

    Returns:
        A named tuple whose ``first`` and ``total`` have a share of the variance for each input, after a dimension for
        the outputs if there are several.

    Raises:
        ValueError: As for :func:`integrate`.

    Example:
        >>> model = emulate(lambda x: x[:, 0] + 2 * x[:, 1], [[0, 0], [1, 1]], 30)
        >>> sobol_indices(model).total.round(decimals=3).tolist()
        [0.2, 0.8]
    """
    if draws:
        draws = checked_count(draws, "draws", _FEWEST_DRAWS)
    tabulated = TabulatedMean(model, distributions)
    view = tabulated.view
    names, mask = input_groups(groups, view.input_names)
    members = from_host(mask, tabulated.points.device)
    count = len(names)
    paired = count if pairs else 0
    one, other = torch.triu_indices(paired, paired, 1, device=members.device)
    asked = torch.cat([members, members[one] | members[other]])
    size = magnitude(view.targets)
    if not view.transform.is_identity:
        size = magnitude(view.transform.to_user(view.outputs.from_batch(view.targets)[:64].nan_to_num()).movedim(0, -1))
    found = _closed_forms(tabulated, asked, count) if view.transform.is_identity else None
    first, total, variance = found or (
        part.view(size.shape + part.shape[1:]) for part in Sampler(tabulated).variances(asked)
    )
    constant = variance.sqrt() <= 1e3 * _EPSILON * size
    if constant.any():
        warn("An output is constant to rounding, so no input drives it and its indices are NaN.", NumericalWarning)
    varies = (members & (tabulated.points.amax(-1) > tabulated.points.amin(-1))).any(-1)
    share = varies / torch.where(constant, torch.nan, variance)[..., None]
    second = None
    if pairs:
        second = first.new_zeros(*share.shape, count)
        second[..., one, other] = (first[..., count:] - first[..., one] - first[..., other]).clamp_min(0)
        second = (second + second.mT) * share[..., None] * varies
    variance = variance * tabulated.scale[..., 0].square() if view.transform.is_identity else variance
    indices = SobolIndices(first[..., :count].clamp_min(0) * share, total[..., :count] * share, variance, second)
    if draws:
        *parts, whole = Sampler(tabulated, sample_paths(model, draws)).variances(members)
        indices.first_interval, indices.total_interval = (
            _interval(index, part / whole[:, None]) for index, part in zip(indices[:2], parts, strict=True)
        )
    return indices._named(names)


def _interval(index: Any, sampled: Tensor) -> Tensor:
    """The paths' indices less the mean's, from the same points, so that most of the error of sampling cancels."""
    sampled = sampled.view(-1, *index.shape)
    return (index + (sampled[1:] - sampled[0]).quantile(index.new_tensor([0.025, 0.975]), 0)).clamp(0, 1)
