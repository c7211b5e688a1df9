"""Predicting from a posterior that is kept until anything behind it changes."""

from collections.abc import Callable, Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor

from .. import settings
from .._arrays import check_finite, to_numpy
from .._compat import change_count, fantasy_model_in_making, training_mean
from .._tracing import eager
from .._views import Snapshot, distinct_batches, is_tracked, module_state, own_copy, sampled_rows
from ..covariances.training import Training, precision_of
from ..operators.composed import ComposedOperator
from ..operators.posterior import PosteriorOperator
from ..operators.product import ProductOperator
from ..solvers.choice import choose_solver
from ..solvers.posterior import Posterior
from .noise import noise_operator, present_by_policy


def refuse_nan_policy(kernel: gpytorch.Module) -> None:
    if kernel.training and gpytorch.settings.observation_nan_policy.value() != "ignore":
        raise ValueError(
            "observation_nan_policy hides the design from its solver in GPyTorch's marginal likelihood. Train "
            "with gpytorch_sparsegrid.fit, which honours it. For a loop of your own, leave out the policy. "
            "Drop the rows of failed runs from both inputs and targets instead, which stays exact."
        )


class PosteriorCache:
    """Threads may share it: at worst two of them build the same posterior."""

    def __init__(self) -> None:
        self._entry: tuple[Snapshot, Posterior] | None = None

    def __reduce__(self) -> tuple:
        return type(None), ()  # the model makes a new one when it next predicts

    def get(self, state: list[object], x: Tensor, targets: Tensor, build: Callable[[], Posterior]) -> Posterior:
        """``build()``, or its last result if the training data and the rest of the ``state`` are as they were."""
        attached = gpytorch.settings.detach_test_caches.off()
        if torch.is_grad_enabled() and (attached or is_tracked(x, targets)):
            return build()
        x = distinct_batches(x)
        state = [*state, targets, x[..., sampled_rows(x), :], change_count(x)]
        state += [settings.cg_tolerance.value(), settings.max_cg_iterations.value()]
        if (entry := self._entry) is None or not entry[0].matches(state):
            with torch.inference_mode(False), torch.no_grad():  # so that it can serve autograd later
                entry = self._entry = Snapshot(state), build()
        return entry[1]


def predict(posterior: Posterior, x: Tensor, prior_mean: Tensor) -> tuple[Tensor, LinearOperator]:
    """The mean, and the covariance as a lazy operator."""
    if not x.detach().sum().isfinite():
        check_finite(to_numpy(x, "The test points"), "The test points")
    mean = (prior_mean + posterior.mean(x)).to(x.dtype)
    if gpytorch.settings.skip_posterior_variances.on():
        return mean, ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=x.dtype, device=x.device)
    x = own_copy(x)
    scale = x.new_ones((), dtype=torch.float64)
    modes = {"differentiable": torch.is_grad_enabled(), "fast": gpytorch.settings.fast_pred_var.on()}
    return mean, PosteriorOperator(x, x, scale, posterior=posterior, **modes)


class SparseGridPredictionStrategy(DefaultPredictionStrategy):
    """What a stock ExactGP gets from a SparseGridKernel or a composition. It never forms the test x train covariance.

    ``to_points`` maps the kernel's inputs to the points that its operator holds.
    """

    def __init__(
        self,
        train_inputs: Sequence[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
        to_points: Callable[[Tensor], Tensor],
    ) -> None:
        # The base class would add the noise to a lazy kernel, which is of no use here.
        self._train_shape = train_prior_dist.event_shape
        self.train_inputs = train_inputs
        self.train_prior_dist = train_prior_dist
        self.train_labels = train_labels
        self.likelihood = likelihood
        self._mean = train_prior_dist.loc
        self._to_points = to_points
        self._points = to_points(distinct_batches(train_prior_dist.lazy_covariance_matrix.x1))
        self._first_fantasy = 0 if any(x.requires_grad and x.is_leaf for x in train_inputs) else None
        self._cache = PosteriorCache()

    def __reduce__(self) -> tuple:
        return type(None), ()  # the model makes a new one when it next predicts

    @eager
    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator | None, test_train_covar: Any
    ) -> tuple[Tensor, LinearOperator]:
        # The model's forward has just run on the training rows too, which shows whether it has changed.
        points = self._points = _refreshed(self._points, test_train_covar.x2, 2, sampled_rows(self._points))
        if (current := training_mean(test_mean, self._mean.shape[-1])) is not None:
            self._mean = _refreshed(self._mean, current, 1, slice(None))
        mean = self._mean

        def build() -> Posterior:
            return self._posterior(test_train_covar.at(points, points).clone_parameters(), mean)

        state = [*test_train_covar.state(), *module_state(self.likelihood), mean]
        state.append(gpytorch.settings.observation_nan_policy.value())
        return predict(self._cache.get(state, points, self.train_labels, build), test_train_covar.x1, test_mean)

    def _posterior(self, kernel: ProductOperator | ComposedOperator, mean: Tensor) -> Posterior:
        labels = self.train_labels.flatten(-len(self._train_shape))
        shape = torch.Size((*mean.shape[:-1], *self._train_shape))
        training = Training(
            x=kernel.x1,
            noise=noise_operator(self.likelihood, shape, self.train_inputs),
            precision=precision_of(labels),
            present=present_by_policy(labels),
            num_tasks=self._train_shape[1:].numel(),
            first_fantasy=self._first_fantasy,
        )
        return Posterior(choose_solver(kernel.terms(), training), training.residuals(labels, mean))

    def get_fantasy_strategy(
        self,
        inputs: Sequence[Tensor],
        targets: Tensor,
        full_inputs: Sequence[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "SparseGridPredictionStrategy":
        # ExactGP does not pass on the likelihood of the model that it is making. A second copy would miss later
        # changes to its noise, so it is read from the caller.
        model = fantasy_model_in_making()
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs) if model is None else model.likelihood
        strategy = type(self)(full_inputs, full_output, full_targets, likelihood, self._to_points)
        strategy._first_fantasy = self._first_fantasy if self._points.requires_grad else self.num_train
        return strategy


def _refreshed(known: Tensor, current: Tensor, rank: int, sample: slice) -> Tensor:
    """``known``, or ``current`` if that differs by more than rounding. It may repeat over further batches."""
    if not current.numel() or current.dim() < known.dim():
        return known
    current = current.detach()[(0,) * (current.dim() - known.dim())][tuple(map(slice, known.shape))]
    old, new = (values.detach().movedim(-rank, 0)[sample] for values in (known, current))
    if torch.equal(old, new) or ((old - new).abs() <= 16 * torch.finfo(new.dtype).eps * new.abs().amax(0)).all():
        return known
    return current + (known - known.detach())  # with the derivatives that it had
