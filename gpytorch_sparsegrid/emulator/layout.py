"""How a user's values, with one output or several, map to the batches that the algebra works on."""

from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood, MultitaskGaussianLikelihood
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ..kernels.distributions import ExactMultitaskNormal, ExactNormal
from ..operators.outputs import IndependentOutputsOperator


@dataclass(frozen=True)
class OutputLayout:
    """The algebra sees ``... x n`` values, with several outputs as the last batch dimension.

    Outputs whose kernel has no such dimension share one factorisation, and are solved as its columns.

    Attributes:
        in_columns: Whether the user's values are ``... x n x m``.
        transform: A BoTorch outcome transform, if the model's targets are not in the user's units.
    """

    in_columns: bool = False
    transform: Any = None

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

    def noise(self, likelihood: Likelihood, shape: torch.Size, inputs: Any, *, marginal: bool = False) -> Tensor | None:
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

    def learned_noise(self, likelihood: Likelihood, shape: torch.Size, inputs: Any) -> Tensor | float:
        """The part of the marginal :meth:`noise` that is known at new points too."""
        if isinstance(likelihood, FixedNoiseGaussianLikelihood):
            return likelihood.second_noise
        noise = self.noise(likelihood, shape, inputs, marginal=True)
        return 0.0 if noise is None else noise

    def untransformed(self, values: Tensor) -> Tensor:
        """``... x n`` values, in the layout of the targets, before BoTorch's outcome transform."""
        if self.transform is None:
            return values
        several = values.dim() > 1 + len(getattr(self.transform, "_batch_shape", ()))
        found = self.transform.untransform(values.mT if several else values.unsqueeze(-1))[0]
        return found.mT if several else found.squeeze(-1)

    def units(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """``shift`` and ``scale``, each ``... x 1``, such that the user's values are ``shift + scale * targets``."""
        ones = targets.new_ones(*targets.shape[:-1], 1, dtype=torch.float64)
        if self.transform is None:
            return 0 * ones, ones
        # Test linearity at 0, 1 and an irregular third value, which makes an accidental pass unlikely.
        shift, at_one, at_third = self.untransformed(ones * ones.new_tensor([0.0, 1.0, -1.7])).split(1, -1)
        if not ((at_third - shift + 1.7 * (at_one - shift)).abs() <= 1e-9 * (at_one.abs() + shift.abs())).all():
            raise ValueError(
                f"The outcome transform {type(self.transform).__name__} is not linear, so results in your units have "
                "no closed form. Transform the targets yourself, and analyse a model of those."
            )
        return shift, at_one - shift


def noise_operator(likelihood: Likelihood, shape: torch.Size, inputs: Any) -> LinearOperator | None:
    """The covariance of the noise in training values of the given shape."""
    if getattr(likelihood, "noise_covar", True) is None:  # as in NoiselessLikelihood
        return None
    if isinstance(likelihood, MultitaskGaussianLikelihood):
        return likelihood._shaped_noise_covar(shape)
    if not isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return likelihood._shaped_noise_covar(shape, inputs)
    if likelihood.noise_covar.noise.shape[-1] != shape[-1]:
        raise ValueError(
            f"The likelihood must give independent noise for each of the {shape[-1]:,} training rows. Give a "
            "FixedNoiseGaussianLikelihood one variance per row."
        )
    # Given inputs, fixed noise would take its batches from them, and they lack the outputs' dimension.
    return likelihood._shaped_noise_covar(shape)


def present_by_policy(targets: Tensor) -> Tensor | None:
    """Which values count under GPyTorch's ``observation_nan_policy``, which masks a row for all batches at once."""
    policy = gpytorch.settings.observation_nan_policy.value()
    if policy == "ignore" or not (failed := targets.isnan()).any():
        return None
    return ~failed if policy == "fill" else ~by_output(failed, 1).any(0)


def by_output(values: Tensor, rank: int) -> Tensor:
    """``values`` with one first dimension for the outputs, even for a single one, before the last ``rank``."""
    return values.reshape(-1, *values.shape[values.dim() - rank :])


def moments(targets: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each output's ``... x n`` targets, without its failed runs."""
    mean = targets.double().nanmean(-1)
    return mean, (targets - mean[..., None]).square().nanmean(-1)


def magnitude(targets: Tensor) -> Tensor:
    """The largest absolute value of each output, without its failed runs."""
    return targets.abs().nan_to_num().amax(-1)
