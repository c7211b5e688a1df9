"""How a user's values, with one output or several, map to the batches that the algebra works on."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood, MultitaskGaussianLikelihood
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ..kernels.distributions import ExactMultitaskNormal, ExactNormal
from ..kernels.noise import noise_operator
from ..operators.outputs import IndependentOutputsOperator

# Variances are in the square of the targets' units, and can be far from the targets' own. They must fit in float64.
SMALLEST_SPREAD = 1e-130
LARGEST_TARGET = 1e150


@dataclass(frozen=True)
class OutputLayout:
    """The algebra sees ``... x n`` values, with several outputs as the last batch dimension.

    Outputs whose kernel has no such dimension share one factorisation, and are solved as its columns.

    Attributes:
        in_columns: Whether the user's values are ``... x n x m``.
    """

    in_columns: bool = False

    def to_batch(self, values: Tensor) -> Tensor:
        return values.mT if self.in_columns else values

    from_batch = to_batch

    def points(self, x: Tensor, count: int) -> Tensor:
        """``x`` for a batch of ``count`` outputs."""
        return x.unsqueeze(-3).expand(*x.shape[:-2], count, -1, -1) if self.in_columns else x

    def distribution(self, mean: Tensor, covariance: LinearOperator) -> MultivariateNormal:
        """The user's distribution for the batch's mean and covariance."""
        if not self.in_columns:
            return ExactNormal(mean, covariance)
        if covariance.shape[:-1] != mean.shape:
            covariance = covariance.evaluate_kernel().expand(*mean.shape, mean.shape[-1])
        return ExactMultitaskNormal(mean.mT, IndependentOutputsOperator(covariance))

    def noise(
        self, likelihood: Likelihood, shape: torch.Size, inputs: Sequence[Tensor], *, marginal: bool = False
    ) -> Tensor | None:
        """``... x n``: the noise variances of training values of the given shape, or ``None``.

        Correlated noise is refused, unless only its ``marginal`` variances are wanted.
        """
        by_task = isinstance(likelihood, MultitaskGaussianLikelihood)
        noise = noise_operator(likelihood, torch.Size((shape[-1], likelihood.num_tasks)) if by_task else shape, inputs)
        if noise is None:
            return None
        if not marginal and not isinstance(noise, DiagLinearOperator):
            raise ValueError("The likelihood must give independent noise. Give a MultitaskGaussianLikelihood rank=0.")
        return noise.diagonal().unflatten(-1, (shape[-1], -1)).mT if by_task else noise.diagonal()

    def learned_noise(self, likelihood: Likelihood, shape: torch.Size, inputs: Sequence[Tensor]) -> Tensor | float:
        """The part of the marginal :meth:`noise` that is known at new points too."""
        if isinstance(likelihood, FixedNoiseGaussianLikelihood):
            return likelihood.second_noise
        noise = self.noise(likelihood, shape, inputs, marginal=True)
        return 0.0 if noise is None else noise


def by_output(values: Tensor, rank: int) -> Tensor:
    """``values`` with one first dimension for the outputs, even for a single one, before the last ``rank``."""
    return values.reshape(-1, *values.shape[values.dim() - rank :])


def by_point(values: Tensor) -> Tensor:
    """``... x n`` values as ``n x ...``, so that they end in the outputs, as an :class:`OutputTransform` needs."""
    return values.movedim(-1, 0)


def moments(targets: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each output's ``... x n`` targets, without its failed runs."""
    mean = targets.double().nanmean(-1)
    return mean, (targets - mean[..., None]).square().nanmean(-1)


def magnitude(targets: Tensor) -> Tensor:
    """The largest absolute value of each output, without its failed runs."""
    return targets.abs().nan_to_num().amax(-1)
