"""Averages of the posterior over all inputs, or all but one."""

from typing import NamedTuple

import torch
from gpytorch.models import ExactGP
from torch import Tensor
from torch.distributions import Normal

from ..._arrays import from_host
from ..._chunks import per_chunk
from ...designs.recipes import checked_count
from ...linalg.batching import map_chunks
from ...solvers.backends.kernel_matrix import Features
from .distributions import Distributions
from .sampling import Sampler
from .tabulated import TabulatedMean


@torch.no_grad()
def integrate(model: ExactGP, distributions: Distributions = None) -> Normal:
    """The posterior of the function's mean over its inputs: a scalar, or one value for each output.

    Args:
        model: A model with a constant or linear mean, whose fitted parameters are taken as known.
        distributions: Of the independent inputs, in the user's units: one for all, a list, or a mapping from names.
            Each is a SciPy or torch distribution, a ``range``, or a mapping from values to their probabilities.
            ``None`` is a named input's own, and otherwise uniform over the design's bounds.

    For a logged output the mean comes from sampling the emulator, and the standard deviation is an upper estimate.

    Returns:
        A torch ``Normal``, whose ``mean`` is the estimate and whose ``stddev`` is its uncertainty.

    Raises:
        ValueError: If the kernel is more than a scaled ``SparseGridKernel``, or the distributions are not those of
            independent inputs.

    Example:
        >>> model = emulate(lambda x: x[:, 0] + 2 * x[:, 1], [[0, 0], [1, 1]], 30)
        >>> print(f"{integrate(model).mean:.3f}")
        1.500
    """
    tabulated = TabulatedMean(model, distributions)
    transform = tabulated.view.transform
    if not transform.is_linear:
        mean, sd = Sampler(tabulated, posterior_mean=True).integral()
        shape = transform.output_shape(tabulated.view.targets)
        return Normal(mean.view(shape), sd.view(shape))
    points = tabulated.points
    weights = tabulated.weights
    function = tabulated.solver.function
    psi, extra = map(tabulated.average, tabulated.tables(points))
    mean = tabulated.centre_value + tabulated.kernel_part(psi, extra)[..., 0]

    # The same rule as for the basis, so that the difference is the exact variance of a weighted sum.
    def averaged_kernel(rows: Tensor) -> Tensor:
        return tabulated.average(function.axes.covariance(rows[:, :, None], points[:, None]))

    twice = tabulated.average(map_chunks(averaged_kernel, points, per_chunk(weights.numel()), -1, -2).mT)
    solver = tabulated.solver
    variance = solver.variance_of(twice.prod(-3)[..., 0], Features(psi, extra.prod(-3)), solver.backend)[..., 0]
    mean, variance = transform.logged_moments(mean, variance.expand_as(mean))
    dtype = tabulated.view.targets.dtype
    return Normal(mean.to(dtype), variance.sqrt().clamp_min(torch.finfo(dtype).tiny).to(dtype))


class _Effects(NamedTuple):
    inputs: Tensor
    effects: Tensor


class MainEffects(_Effects):
    """The result of :func:`main_effects`.

    Attributes:
        inputs: ``d x count`` values across each input's bounds. Those of a discrete input repeat.
        effects: ``d x count``, after a first dimension for the outputs if there are several.
        names: Of the inputs.
    """

    names: list[str] | None = None


@torch.no_grad()
def main_effects(model: ExactGP, distributions: Distributions = None, *, count: int = 101) -> MainEffects:
    """The curves ``E[f | x_i] - E[f]`` of the posterior mean, at ``count`` values of each input.

    The other arguments are those of :func:`integrate`.

    Returns:
        A named tuple of the ``inputs`` at which the curves are given and the ``effects``, each ``d x count``.

    Raises:
        ValueError: As for :func:`integrate`.

    Example:
        >>> x = SparseGrid.regular(3, 3).points
        >>> main_effects(SparseGridGP(x, x.sum(1).sin()), count=11).effects.shape
        torch.Size([3, 11])
    """
    tabulated = TabulatedMean(model, distributions)
    design = tabulated.design
    transform = tabulated.view.transform
    values = from_host(design.across(checked_count(count, "count", 2)), tabulated.points.device)
    if not transform.is_linear:
        shape = transform.output_shape(tabulated.view.targets)
        effects = Sampler(tabulated, posterior_mean=True).effects(values).view(*shape, *values.shape)
    else:
        effects = _closed_effects(tabulated, values)
        if transform.has_components:
            effects = torch.tensordot(transform.loadings, effects, 1)
    result = MainEffects(values, effects)
    result.names = tabulated.view.input_names
    return result


def _closed_effects(tabulated: TabulatedMean, values: Tensor) -> Tensor:
    inputs = tabulated.design.coordinates(values.T).T
    averages = list(map(tabulated.average, tabulated.tables(tabulated.points)))
    tables = tabulated.tables(inputs)
    axes = torch.arange(len(inputs), device=inputs.device)[:, None, None]
    curves = [
        tabulated.kernel_part(
            *(torch.where(axes == axis, part - mean, mean) for part, mean in zip(tables, averages, strict=True))
        )
        for axis in range(len(inputs))
    ]
    linear = tabulated.slopes[..., None] * (values - tabulated.input_means[:, None])
    return tabulated.scale[..., None] * (torch.stack(curves, -2) + linear)
