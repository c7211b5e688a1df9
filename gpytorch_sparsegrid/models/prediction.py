"""The prediction strategy that an ExactGP gets from a SparseGridKernel."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import DiagLinearOperator, LinearOperator, ZeroLinearOperator
from torch import Tensor

from .._arrays import check_finite, to_numpy
from .._views import distinct_batches
from ..operators.posterior import Posterior, PosteriorOperator
from ..operators.product import ProductOperator
from ..operators.sparse_grid import SparseGridLinearOperator
from .likelihood import NoiselessLikelihood


def noise_variances(likelihood: Likelihood, shape: torch.Size, inputs: Any) -> Tensor | None:
    """``... x rows``: the noise that ``likelihood`` puts on values of the given shape, or ``None``."""
    if isinstance(likelihood, NoiselessLikelihood):
        return None
    several = isinstance(likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
    noise = (
        likelihood._shaped_noise_covar(torch.Size(shape[::-1]))
        if several
        else likelihood._shaped_noise_covar(shape, inputs)
    )
    if not isinstance(noise, DiagLinearOperator):
        raise ValueError(
            f"The likelihood must give independent noise for each of the {shape[-1]:,} training rows. Give a "
            "FixedNoiseGaussianLikelihood one variance per row, and a MultitaskGaussianLikelihood rank=0."
        )
    return noise.diagonal().unflatten(-1, (-1, shape[0])).mT if several else noise.diagonal()


def training_operator(kernel: ProductOperator, noise: Tensor | None) -> SparseGridLinearOperator:
    """The covariance of the observations at ``kernel.x1``."""
    operator = kernel.on_rows(kernel.training_rows())
    return operator if noise is None else operator + DiagLinearOperator(noise)


class SparseGridPredictionStrategy(DefaultPredictionStrategy):
    """Predicts from the test points alone, without the test x train covariance."""

    def __init__(
        self, train_inputs: Any, train_prior_dist: MultivariateNormal, train_labels: Tensor, likelihood: Likelihood
    ) -> None:
        # The base class would add the noise to a lazy kernel, which is of no use here.
        self._train_shape = train_prior_dist.event_shape
        self.train_inputs, self.train_prior_dist = train_inputs, train_prior_dist
        self.train_labels, self.likelihood = train_labels, likelihood
        self._points = distinct_batches(train_prior_dist.lazy_covariance_matrix.x1)
        self.refine: Callable[[Posterior], Posterior] = lambda posterior: posterior
        self._cache: tuple[list[Tensor], Posterior] | None = None

    def __reduce__(self) -> tuple:
        return type(None), ()  # a cache: the model builds a new one when it next predicts

    def posterior(self, kernel: ProductOperator) -> Posterior:
        """The posterior for the kernel and scale of ``kernel``, whatever its points are."""
        state = [*kernel._args[2:], *self.likelihood.parameters()]
        differentiable = torch.is_grad_enabled() and (
            gpytorch.settings.detach_test_caches.off() or self._points.requires_grad
        )
        if not differentiable and self._cache is not None and all(map(torch.equal, state, self._cache[0])):
            return self._cache[1]
        with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
            # Copies serve autograd later even if this call is in inference mode.
            tensors = [tensor.clone() for tensor in kernel._args[2:]]
            prior = ProductOperator(self._points, self._points, *tensors, **kernel._kwargs)
            noise = noise_variances(self.likelihood, self.train_prior_dist.loc.shape, self.train_inputs)
            operator = training_operator(prior, None if noise is None else noise.clone())
            if self.train_labels.is_floating_point():
                operator = operator.to(self.train_labels.dtype)  # so that it knows their precision
            values = self.train_labels.double() - self.train_prior_dist.loc.double()
            posterior = Posterior(
                prior.function, operator._covariance(), prior.extra_points(operator._rows).clone(), values
            )
            posterior = self.refine(posterior)
        if not differentiable:
            self._cache = [tensor.detach().clone() for tensor in state], posterior
        return posterior

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator | None, test_train_covar: ProductOperator
    ) -> tuple[Tensor, LinearOperator]:
        posterior, x = self.posterior(test_train_covar), test_train_covar.x1
        check_test_points(x)
        mean = (test_mean + posterior.mean(x)).to(x.dtype)
        if gpytorch.settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=x.dtype, device=x.device)
        scale = x.new_ones((), dtype=torch.float64)
        return mean, PosteriorOperator(x, x, scale, posterior=posterior, differentiable=torch.is_grad_enabled())

    def get_fantasy_strategy(
        self,
        inputs: Any,
        targets: Tensor,
        full_inputs: Any,
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "SparseGridPredictionStrategy":
        return type(self)(full_inputs, full_output, full_targets, self.likelihood.get_fantasy_likelihood(**kwargs))


def check_test_points(x: Tensor) -> None:
    if not x.detach().sum().isfinite():
        check_finite(to_numpy(x, "The test points"), "The test points")
