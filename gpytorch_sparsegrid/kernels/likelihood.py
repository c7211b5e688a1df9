"""The likelihood of a deterministic simulator."""

from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._compat import GaussianLikelihoodBase, is_interleaved
from .composed import composed
from .distributions import ExactMultitaskNormal, ExactNormal


class NoiselessLikelihood(GaussianLikelihoodBase):
    """Observations without noise, so that the model interpolates them. It has no parameters.

    The distributions it returns keep to the fast path whatever GPyTorch's settings are, and their variances
    are not raised to ``gpytorch.settings.min_variance``.

    Example:
        >>> x = SparseGrid.regular(2, 3).points
        >>> model = SparseGridGP(x, x.sum(1).sin(), likelihood=NoiselessLikelihood()).eval()
        >>> torch.allclose(model.likelihood(model(x[:3])).mean, x[:3].sum(1).sin())
        True
    """

    def __init__(self) -> None:
        super().__init__(noise_covar=None)

    @property
    def noise(self) -> Tensor:
        """Zero, for loops that print it."""
        return torch.zeros(1)

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        """``function_dist`` itself, plus the ``noise=`` of this call if there is any."""
        covariance = composed(function_dist.lazy_covariance_matrix)
        if covariance is not function_dist.lazy_covariance_matrix:
            covariance = covariance.evaluate_kernel()  # GPyTorch's own prediction would solve with the lazy one
        if kwargs.get("noise") is not None:
            covariance = covariance + DiagLinearOperator(kwargs["noise"].reshape(function_dist.loc.shape))
        if isinstance(function_dist, MultitaskMultivariateNormal):
            return ExactMultitaskNormal(function_dist.mean, covariance, interleaved=is_interleaved(function_dist))
        return ExactNormal(function_dist.mean, covariance)

    def forward(self, function_samples: Tensor, *params: Any, **kwargs: Any) -> torch.distributions.Normal:
        """A point mass at the function's values."""
        return torch.distributions.Normal(function_samples, torch.zeros_like(function_samples), validate_args=False)

    def expected_log_prob(self, target: Tensor, input: MultivariateNormal, *params: Any, **kwargs: Any) -> Tensor:
        raise NotImplementedError("Variational inference needs noise. Use GaussianLikelihood, or an ExactGP.")
