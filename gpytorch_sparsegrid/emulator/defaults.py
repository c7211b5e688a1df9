"""The parts of a SparseGridGP, started from the data so that no result depends on its units."""

from typing import Any

import torch
from gpytorch.constraints import GreaterThan, Positive
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from torch import Tensor, nn

from .._compat import before_loading, own_priors
from .._types import BaseKernels
from .._warnings import warn
from ..designs.grid import SparseGrid, design_of
from ..kernels.sparse_grid import SparseGridKernel
from .layout import SMALLEST_SPREAD, moments
from .learning.kernel import LearnedKernel
from .means import BasisMean, PartlyLinearMean

# Both are shares of the targets' variance.
_NOISE_START = 1e-2
_NOISE_FLOOR = 1e-6


def target_variance(targets: Tensor) -> Tensor:
    """Of ``... x n`` targets; their mean square if they are constant, and 1 if they are zero."""
    mean, variance = moments(targets)
    if_constant = torch.where(mean != 0, mean.square(), 1)
    return torch.where(variance > 0, variance, if_constant).clamp_min(SMALLEST_SPREAD**2)


def own_grid(kernel: BaseKernels | None) -> SparseGrid | None:
    modules = kernel.modules() if isinstance(kernel, Kernel) else ()
    return next((module.grid for module in modules if isinstance(module, SparseGridKernel)), None)


def covariance_module(kernel: BaseKernels | None, grid: SparseGrid, targets: Tensor, shared: bool) -> Kernel:
    batch_shape = targets.shape[:-1]
    if kernel is None:
        kernel = LearnedKernel(nu=2.5, ard_num_dims=grid.dim, batch_shape=torch.Size() if shared else batch_shape)
    if own_grid(kernel) is None:
        kernel = SparseGridKernel(kernel, grid, normalize=True)
    elif not isinstance(kernel, SparseGridKernel):
        if isinstance(kernel, ScaleKernel) and isinstance(kernel.base_kernel, SparseGridKernel):
            return kernel
        raise TypeError(
            "kernel must be a base kernel, a list of them, or a SparseGridKernel alone or in a ScaleKernel."
        )
    scaled = ScaleKernel(kernel, batch_shape=batch_shape, outputscale_constraint=Positive(torch.exp, torch.log)).to(
        targets
    )
    scaled.outputscale = target_variance(targets)
    return scaled


def mean_module(mean: Any, x: Tensor, grid: SparseGrid, targets: Tensor) -> nn.Module:
    batch_shape = targets.shape[:-1]
    level = targets.nanmean(-1)
    if isinstance(mean, nn.Module):
        return mean
    if callable(mean):
        probe = torch.as_tensor(mean(x[:2].double()), device=x.device)
        return BasisMean(mean, probe.numel() // len(x[:2]), batch_shape)
    if mean == "zero":
        return ZeroMean(batch_shape)
    if mean == "constant":
        return ConstantMean(batch_shape=batch_shape).to(targets).initialize(raw_constant=level)
    if mean == "linear":
        varies = (x.amax(0) > x.amin(0)).cpu().numpy()
        has_slope = (varies & ~design_of(grid).is_label).tolist()
        with torch.random.fork_rng(devices=[]):  # its random start is overwritten
            module = (
                LinearMean(x.shape[-1], batch_shape) if all(has_slope) else PartlyLinearMean(has_slope, batch_shape)
            )
        return module.to(targets).initialize(weights=0.0, bias=level[..., None])
    raise ValueError(f"mean must be 'constant', 'linear', 'zero', a basis function or a Mean, not {mean!r}.")


def _reshape_single_bounds(likelihood: Likelihood, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Lets a state dict load whose one noise floor has the shape of a batch of one, as those of version 0.1 do."""
    for name, bound in likelihood.named_buffers():
        stored = state.get(prefix + name)
        if name.endswith(".lower_bound") and stored is not None and stored.numel() == bound.numel() == 1:
            state[prefix + name] = stored.reshape(bound.shape)


def rescale_noise(likelihood: Likelihood, targets: Tensor) -> None:
    """GPyTorch's default start and floor of a learned noise suit standardised targets; move them to these."""
    variance = target_variance(targets)
    if list(likelihood.buffers()):
        before_loading(likelihood, _reshape_single_bounds)
    if (
        type(likelihood) is GaussianLikelihood
        and likelihood.noise.numel() == 1
        and variance.max() > 100 * variance.min()
    ):
        warn(
            "This GaussianLikelihood has one noise for all outputs, though their standard deviations differ over "
            f"tenfold. To give each its own, use MultitaskGaussianLikelihood({variance.numel()}, "
            "has_global_noise=False).",
            UserWarning,
        )
    for module in list(likelihood.modules()):
        for name, parameter in module.named_parameters(recurse=False):
            constraint: Any = getattr(module, f"{name}_constraint", None)
            stock = type(constraint) is GreaterThan and constraint.lower_bound.float().eq(1e-4).all()
            if not stock or parameter.any() or own_priors(module):
                continue
            scale = variance.view_as(parameter) if variance.numel() == parameter.numel() else variance.min()
            scaled = GreaterThan(0.0, torch.exp, torch.log).to(targets)
            # GPyTorch cannot print a single bound with a dimension.
            scaled.lower_bound = _NOISE_FLOOR * (scale.squeeze() if scale.numel() == 1 else scale)
            module.register_constraint(name, scaled)
            parameter.data = (_NOISE_START * scale).log().expand_as(parameter).clone()
