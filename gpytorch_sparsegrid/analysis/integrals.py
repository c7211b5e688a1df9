"""Averages of the posterior over all inputs, or all but one."""

from typing import NamedTuple

import torch
from gpytorch.models import ExactGP
from torch import Tensor
from torch.distributions import Normal

from .._chunks import per_chunk
from ..designs.recipes import checked_count
from ..linalg.batching import map_chunks
from ..solvers.kernel_matrix import Features
from .expansion import Distributions, Expansion


@torch.no_grad()
def integrate(model: ExactGP, distributions: Distributions = None) -> Normal:
    """The posterior of the function's mean over its inputs: a scalar, or one value for each output.

    Args:
        model: A model with a constant or linear mean, whose fitted parameters are taken as known.
        distributions: Of the independent inputs, in the user's units: one scalar distribution from
            ``torch.distributions`` for all, or one for each. ``None`` is uniform over the design's bounds.
    """
    expansion = Expansion(model, distributions)
    points, weights, function = expansion.points, expansion.weights, expansion.posterior.function
    psi, extra = map(expansion.average, expansion.tables(points))
    mean = expansion.centre_value + expansion.deviation(psi, extra)[..., 0]

    # The same rule as for the basis, so that the difference is the exact variance of a weighted sum.
    def averaged_kernel(rows: Tensor) -> Tensor:
        return expansion.average(function.factors(rows[:, :, None], points[:, None]))

    twice = expansion.average(map_chunks(averaged_kernel, points, per_chunk(weights.numel()), -1, -2).mT)
    posterior, features = expansion.posterior, Features(psi, extra.prod(-3))
    variance = posterior.unexplained(twice.prod(-3)[..., 0], features, posterior.covariance.solver)[..., 0]
    shift, scale, dtype = expansion.shift[..., 0], expansion.scale[..., 0], expansion.process.targets.dtype
    return Normal((shift + scale * mean).to(dtype), (scale.abs() * variance.sqrt()).to(dtype))


class MainEffects(NamedTuple):
    """The result of :func:`main_effects`.

    Attributes:
        inputs: ``d x count`` values across each input's bounds.
        effects: ``d x count``, after a first dimension for the outputs if there are several.
    """

    inputs: Tensor
    effects: Tensor


@torch.no_grad()
def main_effects(model: ExactGP, distributions: Distributions = None, *, count: int = 101) -> MainEffects:
    """The curves ``E[f | x_i] - E[f]`` of the posterior mean. The arguments are those of :func:`integrate`."""
    expansion = Expansion(model, distributions)
    lower, upper = expansion.points.new_tensor(expansion.design.bounds)[..., None]
    steps = torch.linspace(0, 1, checked_count(count, "count", 2), dtype=lower.dtype, device=lower.device)
    inputs = lower + (upper - lower) * steps
    averages, tables = (list(map(expansion.average, expansion.tables(expansion.points))), expansion.tables(inputs))
    axes = torch.arange(len(inputs), device=inputs.device)[:, None, None]
    curves = [
        expansion.deviation(
            *(torch.where(axes == axis, table - mean, mean) for table, mean in zip(tables, averages, strict=True))
        )
        for axis in range(len(inputs))
    ]
    linear = expansion.slopes[..., None] * (inputs - expansion.input_means[:, None])
    return MainEffects(inputs, expansion.scale[..., None] * (torch.stack(curves, -2) + linear))
