"""Variances with noise that need no solve for each point, for ``gpytorch.settings.fast_pred_var``.

The noise adds ``φᵀ B⁻¹ φ`` to the noise-free variance. Here ``B`` is replaced by its block of prominent columns and
its diagonal elsewhere. Exact variances at a few points calibrate the diagonal part and decide the block's size.
Next to the design the noise-free variance vanishes and no longer hides the error, so points there are checked again.
"""

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..._chunks import WIDE, per_chunk
from ..._limits import check_dense
from ..._warnings import warn
from ...linalg.basis_sums import basis_sum, basis_values
from ...linalg.dense import solve_lower
from .base import Backend
from .block import ProminentBlock, most_rank
from .kernel_matrix import Features, map_features
from .residual_covariance import ResidualCovariance

_FIRST_RANK = 512
# Of a chunk's points next to the design:
_SAMPLED = 16
_MOST_SOLVED = 256
# Errors of the deviations at the checked points. Among many more points some will be about twice as large.
_GOOD_ERROR = 0.025
_WORST_ERROR = 0.06


class FastVariances:
    """Make it under ``no_grad``. ``prior`` has the prior variances at the ``checked`` points."""

    def __init__(self, noise: ResidualCovariance, exact: Backend, checked: Features, prior: Tensor) -> None:
        self._exact = exact
        explained = exact.explained_diagonal(checked)
        self._noise = noise
        kernel = noise.kernel
        most = most_rank(noise)
        rank = _FIRST_RANK
        shape = (*noise.batch_shape, len(kernel.index_set), kernel.rows.num_extra)
        check_dense(shape, "With this many rows off the design, turn gpytorch.settings.fast_pred_var off.")
        while True:
            self._prepare(min(rank, most))
            given_z, known, rest = self._parts(checked)
            factors = torch.logspace(-2, 2, 257, base=2, dtype=rest.dtype, device=rest.device)
            ratios = ((prior - known).unsqueeze(-1) + factors * rest.unsqueeze(-1)) / (prior - explained).unsqueeze(-1)
            # Among factors that are about as good, the one nearest to 1 is the safest at other points.
            errors = (ratios.clamp_min(0).sqrt() - 1).abs().nan_to_num(0.0).amax(-2)
            best = (errors + 0.01 * factors.log().abs()).argmin(-1, keepdim=True)
            self._factor = factors[best]
            error = errors.gather(-1, best).max().item()
            if error <= _GOOD_ERROR or rank >= most:
                break
            rank *= 2
        # These points prove nothing of others at which the noise counts for far more. A quantile passes over the
        # quarter of them near the middle, where it counts for much and yet the estimate is good.
        odds = _odds(prior, given_z, known - self._factor * rest)
        self._least_odds = (
            odds.quantile(0.27, -1, keepdim=True) / 2 if min(rank, most) < len(kernel.index_set) else None
        )
        if error > _WORST_ERROR:
            warn(
                f"Under fast_pred_var the standard deviations of this model are off by {error:.0%} at one of the "
                f"{prior.shape[-1]} points checked, and may be by more elsewhere. Turn it off for exact ones.",
                NumericalWarning,
            )

    def _prepare(self, rank: int) -> None:
        noise = self._noise
        kernel = self._noise.kernel
        columns = noise.prominence[..., 0].topk(rank).indices
        block = ProminentBlock(noise, columns, by_moments=True)
        self._block = block if block.is_accurate() else ProminentBlock(noise, columns, by_moments=False)
        self._diagonal = self._block.cleared(1 / (1 + noise.prominence))
        if kernel.rows.num_extra:
            self._weighted_extra = self._diagonal * basis_values(kernel.index_set, kernel.extra_psi)
            self._among_extra = basis_sum(kernel.index_set, self._weighted_extra, kernel.extra_psi)

    def _parts(self, features: Features) -> tuple[Tensor, Tensor, Tensor]:
        """``... x P``: the explained variance were ``z`` known, the same less the block's part, and the diagonal's."""
        noise = self._noise
        kernel = self._noise.kernel
        columns = self._block.columns
        inside = basis_values(kernel.index_set, features.psi, columns)
        rest = basis_sum(kernel.index_set, self._diagonal, features.psi.square())[..., 0]
        if kernel.rows.num_extra:  # the loadings are φ less a combination of the extra points' φ
            weights = noise.solve_extra(kernel.leftover(features))
            inside = inside - basis_values(kernel.index_set, kernel.extra_psi, columns) @ weights
            cross = basis_sum(kernel.index_set, self._weighted_extra, features.psi).mT
            rest = rest + (weights * (self._among_extra @ weights - 2 * cross)).sum(-2)
        given_z = noise.explained_given_z(features)
        return given_z, given_z - solve_lower(self._block.root, inside).square().sum(-2), rest

    def explained_part(self, features: Features, prior: Tensor) -> Tensor:
        def for_part(part: Features) -> Tensor:
            given_z, known, rest = self._parts(part)
            return torch.stack(torch.broadcast_tensors(given_z, known - self._factor * rest))

        given_z, estimate = map_features(for_part, features, per_chunk(self._block.columns.numel(), WIDE // 4))
        if self._least_odds is None:
            return estimate
        is_near = _odds(prior, given_z, estimate) <= self._least_odds
        near = is_near.reshape(-1, is_near.shape[-1]).any(0).nonzero()[:, 0]
        if not len(near):
            return estimate
        sample = near[:: -(-len(near) // _SAMPLED)]
        improved = self._solved_at(sample, features, estimate)
        error = (((prior - estimate) / (prior - improved)).clamp_min(0).sqrt() - 1).abs().nan_to_num(0.0).max().item()
        if len(sample) < len(near) <= _MOST_SOLVED and error > _GOOD_ERROR:
            return self._solved_at(near, features, estimate)
        if len(near) > _MOST_SOLVED and error > _WORST_ERROR:
            warn(
                f"Under fast_pred_var the standard deviations of this model are off by {error:.0%} or more on and next "
                f"to the design's points. Turn it off there, or ask for up to {_MOST_SOLVED} of them at a time.",
                NumericalWarning,
            )
        return improved

    def _solved_at(self, points: Tensor, features: Features, estimate: Tensor) -> Tensor:
        exact = self._exact.explained_diagonal(Features(*(part[..., points] for part in features)))
        return estimate.index_copy(-1, points, exact.expand(*estimate.shape[:-1], -1))


def _odds(prior: Tensor, given_z: Tensor, explained: Tensor) -> Tensor:
    """The noise-free variance over what the noise adds. It falls to zero at the design's points."""
    return ((prior - given_z).clamp_min(0) / (given_z - explained)).nan_to_num(0.0)
