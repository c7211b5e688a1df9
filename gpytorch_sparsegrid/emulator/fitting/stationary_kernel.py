"""The base kernel of the stationary model: Matérn with a learned roughness, and a warp and a tilt for each input."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior
from torch import Tensor, nn

from ..._arrays import from_host
from ..._chunks import IN_CACHE, WIDE, per_chunk
from ...covariances.axis_kernels import AxisKernels, ProvidesAxisKernels
from ...designs.design import Design
from ..learning.newton_basis import LABELS, MATERN_TERMS, Kind, warped
from ..tuning import tuning

_ORDER = 5  # Matérn 9/2
_RATE = 3.0  # of that kernel at lengthscale 1
_, _SQUARE, _CUBE, _FOURTH = MATERN_TERMS[_ORDER]
_LEVEL_DEVIATION = 1.4  # of the mean log lengthscale, which only keeps it finite


class StationaryKernel(Kernel, ProvidesAxisKernels):
    """On the unit cube, as equation (8) of the page on the default model. It serves only in a SparseGridKernel."""

    has_lengthscale = True
    raw_roughness: Tensor

    def __init__(self, is_label: np.ndarray) -> None:
        dim = len(is_label)
        super().__init__(ard_num_dims=dim, lengthscale_constraint=Interval(0.02, 400.0, initial_value=1.0))
        self._is_label = is_label
        self.warp = nn.Parameter(torch.full((dim,), 0.05))  # not 0, where a warp has no derivative
        self.tilt = nn.Parameter(torch.zeros(dim))
        self.register_parameter("raw_roughness", nn.Parameter(torch.zeros(())))
        self.register_constraint("raw_roughness", Interval(1e-6, 0.99, initial_value=0.01))
        self.register_prior("shrinkage", NormalPrior(0.0, 1.0, validate_args=False), StationaryKernel._standardised)

    @property
    def roughness(self) -> Tensor:
        return self.raw_roughness_constraint.transform(self.raw_roughness)

    @torch.no_grad()
    def roughen(self) -> None:
        """Start a fit halfway between the two Matérn kernels."""
        self.raw_roughness.zero_()

    def _standardised(self) -> Tensor:
        """The parameters that the prior shrinks, in units of its standard deviations."""
        logs = self.lengthscale[0].log()
        level = logs.mean(0, keepdim=True)
        parts = [
            level / _LEVEL_DEVIATION,
            (logs - level) / tuning.lengthscale_deviation,
            self.warp / tuning.warp_deviation,
            self.tilt / tuning.tilt_deviation,
        ]
        return torch.cat(parts)

    def _axes(self) -> "_StationaryAxes":
        is_label = from_host(self._is_label, self.warp.device)
        # A smooth kernel falls with 1 / lengthscale², and so must that of labels if one prior is to suit both.
        lengthscale = torch.where(is_label, self.lengthscale[0].square(), self.lengthscale[0])
        tensors = [lengthscale, self.warp * ~is_label, self.tilt * ~is_label, self.roughness]
        return _StationaryAxes(tensors, is_label)

    def axis_kernels(self, design: Design, normalize: bool) -> AxisKernels:
        return self._axes()

    @torch.no_grad()
    def kinds(self) -> Tensor:
        """``d x fields``: the same kernels, as the default model stores them."""
        axes = self._axes()
        lengthscale, warp, tilt, roughness = axes.tensors
        ones = torch.ones_like(warp)
        order = (_ORDER * ones).masked_fill(axes.is_label, LABELS)
        fields = {"order": order, "lengthscale": lengthscale, "warp": warp, "stationary": ones}
        fields |= {"roughness": roughness * ones, "tilt": tilt}
        return torch.stack([fields[name] for name in Kind._fields], -1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return self._axes().covariance(x1.mT.unsqueeze(-2), x2.mT.unsqueeze(-2)).prod(-3).squeeze(-2)
        return self._axes().covariance(x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-2)).prod(-3)


def _smooth_part(r: Tensor) -> Tensor:
    """What the polynomial of Matérn 9/2 has beyond ``1 + r``, which is that of Matérn 3/2."""
    return (r * _FOURTH + _CUBE).mul_(r).add_(_SQUARE) * r.square()


class _StationaryAxes(AxisKernels):
    """Its tensors are the lengthscales, the warps, the tilts and the roughness."""

    def __init__(self, tensors: list[Tensor], is_label: Tensor) -> None:
        super().__init__(torch.Size(), [tensor.double() for tensor in tensors])
        self.is_label = is_label

    def state(self) -> list[object]:
        return [tensor.detach() for tensor in self.tensors]

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        lengthscale, warp, tilt = (part[:, None, None] for part in self.tensors[:3])
        first, second = warped(first, warp), warped(second, warp)
        r = (first - second).abs() * (_RATE / lengthscale)
        correlation = (1 + r + (1 - self.tensors[3]) * _smooth_part(r)) * (-r).exp()
        if self.is_label.any():
            by_label = torch.where(r == 0, 1, (-1 / lengthscale).exp())
            correlation = torch.where(self.is_label[:, None, None], by_label, correlation)
        return correlation * (tilt * (first - 0.5)).exp() * (tilt * (second - 0.5)).exp()

    def among(self, x: Tensor) -> Tensor:
        lengthscale, warp, tilt, roughness = self.tensors
        along = warped(x, warp)
        rates = (_RATE / lengthscale).masked_fill(self.is_label, 0)
        product = _MaternProduct.apply((along * rates).T.contiguous(), 1 - roughness)
        for axis in self.is_label.nonzero()[:, 0].tolist():
            product = product * torch.where(x[:, axis, None] == x[:, axis], 1, (-1 / lengthscale[axis]).exp())
        sizes = ((along - 0.5) @ tilt).exp()
        return product * sizes * sizes[:, None]


def _lower_blocks(scaled: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Runs of rows, with their ``d x rows x columns`` differences to all points up to the last of them."""
    step = per_chunk(scaled.numel(), IN_CACHE if scaled.is_cpu else WIDE)
    for start in range(0, scaled.shape[1], step):
        rows = slice(start, min(start + step, scaled.shape[1]))
        yield rows, scaled[:, rows, None] - scaled[:, None, : rows.stop]


class _MaternProduct(torch.autograd.Function):
    """``Π_i p(r_i) exp(-r_i)`` among ``d x n`` scaled points, with ``p = 1 + r + share * _smooth_part(r)``.

    A fit evaluates little else. This takes one exponential for each pair, and keeps no ``d x n x n`` tensor.
    """

    @staticmethod
    def forward(ctx: Any, scaled: Tensor, share: Tensor) -> Tensor:
        product = scaled.new_empty(scaled.shape[1], scaled.shape[1])
        for rows, differences in _lower_blocks(scaled):
            r = differences.abs_()
            polynomials = _smooth_part(r).mul_(share).add_(r).add_(1)
            block = (polynomials.prod(0) * r.sum(0).neg_().exp_()).nan_to_num_(0.0, 0.0)  # overflow is at zero
            product[rows, : rows.stop] = block
            product[: rows.stop, rows] = block.T
        ctx.save_for_backward(scaled, share, product)
        return product

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        scaled, share, product = ctx.saved_tensors
        weights = (gradient + gradient.T).mul_(product).tril_(-1)
        by_scaled = torch.zeros_like(scaled)
        by_share = torch.zeros_like(share)
        for rows, differences in _lower_blocks(scaled):
            r = differences.abs()
            smooth = _smooth_part(r)
            by_polynomial = weights[rows, : rows.stop] / (smooth * share).add_(r).add_(1)
            by_share += smooth.flatten().dot(by_polynomial.flatten())
            # p' - p is r times (share times this cubic, less 1). The factor r and the sign make the difference.
            cubic = (r * -_FOURTH).add_(4 * _FOURTH - _CUBE).mul_(r).add_(3 * _CUBE - _SQUARE).mul_(r).add_(2 * _SQUARE)
            pulls = cubic.mul_(share).sub_(1).mul_(differences).mul_(by_polynomial)
            by_scaled[:, rows] += pulls.sum(2)
            by_scaled[:, : rows.stop] -= pulls.sum(1)
        return by_scaled, by_share
