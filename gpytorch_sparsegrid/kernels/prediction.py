"""Predicting from a posterior that is kept until anything behind it changes."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor

from .. import settings
from .._arrays import check_finite, to_numpy
from .._tracing import eager
from .._views import Snapshot, distinct_batches, is_tracked, module_state, own_copy, sampled_rows
from ..covariances.terms import with_tasks
from ..emulator.layout import OutputLayout, noise_operator, present_by_policy
from ..operators.composed import ComposedPosterior
from ..operators.observations import Observations
from ..operators.posterior import Posterior, PosteriorOperator
from .multiply_out import DesignKernel

AnyPosterior = TypeVar("AnyPosterior", bound=Posterior | ComposedPosterior)


def refuse_nan_policy(kernel: gpytorch.Module) -> None:
    if kernel.training and gpytorch.settings.observation_nan_policy.value() != "ignore":
        raise ValueError(
            "observation_nan_policy hides the design from its solver in GPyTorch's marginal likelihood. Train "
            "with gpytorch_sparsegrid.fit, which honours it. Or do without the policy. Drop the rows of failed "
            "runs from both inputs and targets, which stays exact."
        )


class PosteriorCache:
    """Threads may share it: at worst two of them build the same posterior."""

    def __init__(self) -> None:
        self._entry: tuple[Snapshot, Any] | None = None

    def __reduce__(self) -> tuple:
        return type(None), ()  # the model makes a new one when it next predicts

    def get(self, state: list[Any], x: Tensor, targets: Tensor, build: Callable[[], AnyPosterior]) -> AnyPosterior:
        """``build()``, or its last result if the training data and the rest of the ``state`` are as they were."""
        attached = gpytorch.settings.detach_test_caches.off()
        if torch.is_grad_enabled() and (attached or is_tracked(x, targets)):
            return build()
        x = distinct_batches(x)
        state = [*state, targets, x[..., sampled_rows(x), :], x.is_inference() or x._version]
        state += [settings.cg_tolerance.value(), settings.max_cg_iterations.value()]
        if (entry := self._entry) is None or not entry[0].matches(state):
            with torch.inference_mode(False), torch.no_grad():  # so that it can serve autograd later
                entry = self._entry = Snapshot(state), build()
        return entry[1]


def predict(posterior: Posterior | ComposedPosterior, x: Tensor, prior_mean: Tensor) -> tuple[Tensor, LinearOperator]:
    """The mean, and the covariance as a lazy operator."""
    if not x.detach().sum().isfinite():
        check_finite(to_numpy(x, "The test points"), "The test points")
    mean = (prior_mean + posterior.mean(x)).to(x.dtype)
    if gpytorch.settings.skip_posterior_variances.on():
        return mean, ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=x.dtype, device=x.device)
    x, scale = own_copy(x), x.new_ones((), dtype=torch.float64)
    modes = {"differentiable": torch.is_grad_enabled(), "fast": gpytorch.settings.fast_pred_var.on()}
    return mean, PosteriorOperator(x, x, scale, posterior=posterior, **modes)


class SparseGridPredictionStrategy(DefaultPredictionStrategy):
    """What a stock ExactGP gets from a SparseGridKernel. It never forms the test x train covariance."""

    def __init__(
        self, train_inputs: Any, train_prior_dist: MultivariateNormal, train_labels: Tensor, likelihood: Likelihood
    ) -> None:
        # The base class would add the noise to a lazy kernel, which is of no use here.
        self._train_shape = train_prior_dist.event_shape
        self.train_inputs, self.train_prior_dist = train_inputs, train_prior_dist
        self.train_labels, self.likelihood = train_labels, likelihood
        self._mean = train_prior_dist.loc
        self._points = self._kernel_points(train_prior_dist.lazy_covariance_matrix)
        self._first_fantasy = 0 if any(x.requires_grad and x.is_leaf for x in train_inputs) else None
        self._cache = PosteriorCache()

    def __reduce__(self) -> tuple:
        return type(None), ()  # the model makes a new one when it next predicts

    def _kernel_points(self, prior: LazyEvaluatedKernelTensor) -> Tensor:
        """The training rows as the kernel's operator has them."""
        design = next(part.design for part in prior.kernel.modules() if isinstance(part, DesignKernel))
        return design.coordinates(distinct_batches(prior.x1))

    @eager
    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator | None, test_train_covar: Any
    ) -> tuple[Tensor, LinearOperator]:
        # The model's forward has just run on the training rows too, which shows whether it has changed.
        points = self._points = _refreshed(self._points, test_train_covar.x2, 2, sampled_rows(self._points))
        mean = self._mean = _refreshed(self._mean, _preceding(test_mean, self._mean), 1, slice(None))

        def build() -> Any:
            return self._posterior(test_train_covar.at(points, points).clone_parameters(), mean)

        state = [*test_train_covar.state(), *module_state(self.likelihood), mean]
        state.append(gpytorch.settings.observation_nan_policy.value())
        return predict(self._cache.get(state, points, self.train_labels, build), test_train_covar.x1, test_mean)

    def _posterior(self, kernel: Any, mean: Tensor) -> Any:
        noise = OutputLayout().noise(self.likelihood, mean.shape, self.train_inputs)
        present = present_by_policy(self.train_labels)
        return Posterior(Observations(kernel, self.train_labels, mean, noise, present, self._first_fantasy))

    def get_fantasy_strategy(
        self,
        inputs: Any,
        targets: Tensor,
        full_inputs: Any,
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "SparseGridPredictionStrategy":
        # ExactGP does not pass on the likelihood of the model that it is making. A second copy would miss later
        # changes to its noise, so it is read from the caller.
        model = inspect.currentframe().f_back.f_locals.get("new_model")  # type: ignore[union-attr]
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs) if model is None else model.likelihood
        strategy = type(self)(full_inputs, full_output, full_targets, likelihood)
        strategy._first_fantasy = self._first_fantasy if self._points.requires_grad else self.num_train
        return strategy


class ComposedPredictionStrategy(SparseGridPredictionStrategy):
    """The same for a composed kernel."""

    def _kernel_points(self, prior: LazyEvaluatedKernelTensor) -> Tensor:
        return with_tasks(distinct_batches(prior.x1), self._train_shape[1:].numel())

    def _posterior(self, kernel: Any, mean: Tensor) -> ComposedPosterior:
        labels = self.train_labels.flatten(-len(self._train_shape))
        noise = noise_operator(self.likelihood, torch.Size((*mean.shape[:-1], *self._train_shape)), self.train_inputs)
        options = {"first_fantasy": self._first_fantasy, "precision": torch.promote_types(labels.dtype, torch.float32)}
        return ComposedPosterior(kernel, labels.double() - mean.double(), noise, present_by_policy(labels), **options)


def _preceding(test_mean: Tensor, known: Tensor) -> Tensor:
    """The prior mean at the training rows. ExactGP passes a slice of the joint mean, which they precede."""
    start = test_mean.storage_offset() - known.shape[-1] * test_mean.stride(-1)
    if start < 0 or not test_mean.numel():
        return known
    return test_mean.detach().as_strided((*test_mean.shape[:-1], known.shape[-1]), test_mean.stride(), start)


def _refreshed(known: Tensor, current: Tensor, rank: int, sample: slice) -> Tensor:
    """``known``, or ``current`` if that differs by more than rounding. It may repeat over further batches."""
    if not current.numel() or current.dim() < known.dim():
        return known
    current = current.detach()[(0,) * (current.dim() - known.dim())][tuple(map(slice, known.shape))]
    old, new = (values.detach().movedim(-rank, 0)[sample] for values in (known, current))
    if torch.equal(old, new) or ((old - new).abs() <= 16 * torch.finfo(new.dtype).eps * new.abs().amax(0)).all():
        return known
    return current + (known - known.detach())  # with the derivatives that it had
