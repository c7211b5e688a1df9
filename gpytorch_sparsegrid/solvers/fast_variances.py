"""Variances with noise that need no solve for each point, for ``gpytorch.settings.fast_pred_var``.

The noise adds ``φᵀ B⁻¹ φ`` to the noise-free variance. Here ``B`` is replaced by its block of prominent columns and
its diagonal elsewhere. Exact variances at a few points calibrate the diagonal part and decide the block's size.
"""

import warnings

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._chunks import WIDE, per_chunk
from .._limits import check_dense
from ..linalg.basis import basis_sum, basis_values
from ..linalg.dense import solve_lower
from .block import ProminentBlock, most_rank
from .kernel_matrix import Features, map_features
from .noise import Noise

_FIRST_RANK = 512
# Errors of the deviations at the checked points. Among many more points some will be about twice as large.
_GOOD_ERROR, _WORST_ERROR = 0.025, 0.06


class FastVariances:
    """Make it under ``no_grad``. ``prior`` and ``explained`` are the exact values at the ``checked`` points."""

    def __init__(self, noise: Noise, checked: Features, prior: Tensor, explained: Tensor) -> None:
        self._noise, kernel, most, rank = noise, noise.kernel, most_rank(noise), _FIRST_RANK
        shape = (*noise.batch_shape, len(kernel.index_set), kernel.rows.num_extra)
        check_dense(shape, "With this many rows off the design, turn gpytorch.settings.fast_pred_var off.")
        while True:
            self._prepare(min(rank, most))
            known, rest = self._parts(checked)
            factors = torch.logspace(-2, 2, 257, base=2, dtype=rest.dtype, device=rest.device)
            ratios = ((prior - known).unsqueeze(-1) + factors * rest.unsqueeze(-1)) / (prior - explained).unsqueeze(-1)
            # Among factors that are about as good, the one nearest to 1 is the safest at other points.
            errors = (ratios.clamp_min(0).sqrt() - 1).abs().nan_to_num(0.0).amax(-2)
            best = (errors + 0.01 * factors.log().abs()).argmin(-1, keepdim=True)
            self._factor, error = factors[best], errors.gather(-1, best).max().item()
            if error <= _GOOD_ERROR or rank >= most:
                break
            rank *= 2
        if error > _WORST_ERROR:
            warnings.warn(
                f"Under fast_pred_var the deviations of this model are off by {error:.0%} at one of the "
                f"{prior.shape[-1]} points checked, and may be by more elsewhere. Turn it off for exact ones.",
                NumericalWarning,
                stacklevel=2,
            )

    def _prepare(self, rank: int) -> None:
        noise, kernel = self._noise, self._noise.kernel
        columns = noise.prominence[..., 0].topk(rank).indices
        block = ProminentBlock(noise, columns, by_moments=True)
        self._block = block if block.is_accurate() else ProminentBlock(noise, columns, by_moments=False)
        self._diagonal = self._block.cleared(1 / (1 + noise.prominence))
        if kernel.rows.num_extra:
            self._weighted_extra = self._diagonal * basis_values(kernel.index_set, kernel.extra_psi)
            self._among_extra = basis_sum(kernel.index_set, self._weighted_extra, kernel.extra_psi)

    def _parts(self, features: Features) -> tuple[Tensor, Tensor]:
        """``... x P``: the explained variance but for the diagonal part, and that part."""
        noise, kernel, columns = self._noise, self._noise.kernel, self._block.columns
        inside = basis_values(kernel.index_set, features.psi, columns)
        rest = basis_sum(kernel.index_set, self._diagonal, features.psi.square())[..., 0]
        if kernel.rows.num_extra:  # the loadings are φ less a combination of the extra points' φ
            weights = noise.solve_extra(noise.leftover(features))
            inside = inside - basis_values(kernel.index_set, kernel.extra_psi, columns) @ weights
            cross = basis_sum(kernel.index_set, self._weighted_extra, features.psi).mT
            rest = rest + (weights * (self._among_extra @ weights - 2 * cross)).sum(-2)
        return noise.explained_given_z(features) - solve_lower(self._block.root, inside).square().sum(-2), rest

    def explained_diagonal(self, features: Features) -> Tensor:
        def for_part(part: Features) -> Tensor:
            known, rest = self._parts(part)
            return known - self._factor * rest

        return map_features(for_part, features, per_chunk(self._block.columns.numel(), WIDE // 4))
