"""Reading the noise, and the rows that count, off GPyTorch's likelihoods and settings."""

from collections.abc import Sequence

import gpytorch
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood, MultitaskGaussianLikelihood
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._compat import noise_covariance


def noise_operator(likelihood: Likelihood, shape: torch.Size, inputs: Sequence[Tensor]) -> LinearOperator | None:
    """The covariance of the noise in training values of the given shape."""
    if getattr(likelihood, "noise_covar", True) is None:  # as in NoiselessLikelihood
        return None
    if isinstance(likelihood, MultitaskGaussianLikelihood):
        return noise_covariance(likelihood, shape)
    if not isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return noise_covariance(likelihood, shape, inputs)
    if likelihood.noise_covar.noise.shape[-1] != shape[-1]:
        raise ValueError(
            f"The likelihood must give independent noise for each of the {shape[-1]:,} training rows. Give a "
            "FixedNoiseGaussianLikelihood one variance per row."
        )
    # Given inputs, fixed noise would take its batches from them, and they lack the outputs' dimension.
    return noise_covariance(likelihood, shape)


def present_by_policy(targets: Tensor) -> Tensor | None:
    """Which values count under GPyTorch's ``observation_nan_policy``, which masks a row for all batches at once."""
    policy = gpytorch.settings.observation_nan_policy.value()
    if policy == "ignore" or not (failed := targets.isnan()).any():
        return None
    return ~failed if policy == "fill" else ~failed.reshape(-1, failed.shape[-1]).any(0)
