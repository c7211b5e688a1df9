"""The ready-made model."""

import copy
import warnings
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.models import ExactGP
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._archive import FilePath
from .._arrays import to_tensor
from ..designs.design import Design
from ..designs.grid import SparseGrid, grid_of
from ..linalg.batching import broadcast, stack_rows
from ..models.distributions import ExactMultitaskNormal, ExactNormal
from ..models.likelihood import NoiselessLikelihood
from ..models.view import BatchedOutputs, ModelView, light_copy
from ..operators.outputs import IndependentOutputsOperator
from ..operators.posterior import Posterior
from . import defaults
from .files import load_model, save_model
from .universal import UniversalPosterior


class SparseGridGP(ExactGP, BatchedOutputs):
    """An ``ExactGP`` for runs on a sparse grid, in the user's own units. Call :func:`fit` on it, then predict.

    ``model(x)`` is a ``MultivariateNormal``, or a ``MultitaskMultivariateNormal`` of independent outputs if
    ``train_y`` has columns. Parameters are float64; predictions have the dtype of ``x``.

    Args:
        train_x: ``N x d`` tensor or array, in any order. Rows may be missing, repeated or off the design.
        train_y: ``N``, or ``N x m`` for several outputs. A row with a NaN is a failed run and is left out.
        grid: The design. Default: recognised from ``train_x``.
        kernel: A base kernel or a list of them, as for :class:`SparseGridKernel`. It sees ``grid.bounds``
            as the unit cube and gets an output scale. Default: ARD Matérn 5/2.
        mean: ``"constant"``, ``"linear"``, ``"zero"``, a function from ``n x d`` points to ``n x p`` basis
            values, or any ``Mean``. It works in the user's units.
        likelihood: Default: :class:`NoiselessLikelihood`. Noise is in the user's units. A learned noise that
            still has GPyTorch's defaults is started at 1e-2, and kept above 1e-6, of the targets' variance.
        share_lengthscales: Whether several outputs share the default kernel, and so one factorisation.
        mean_uncertainty: Whether predictions include the uncertainty of the mean's coefficients. It is also
            an attribute.
    """

    _column_targets = False  # whether a single output comes as N x 1
    likelihood: Likelihood
    prediction_strategy: Any
    _predicted_with: list

    def __init__(
        self,
        train_x: Any,
        train_y: Any,
        *,
        grid: SparseGrid | None = None,
        kernel: Any = None,
        mean: Any = "constant",
        likelihood: Likelihood | None = None,
        share_lengthscales: bool = False,
        mean_uncertainty: bool = False,
    ) -> None:
        x, y = _checked_data(train_x, train_y)
        y = y[:, 0] if self._column_targets and y.shape[1:] == (1,) else y
        if grid is None:
            grid = defaults.own_grid(kernel) or grid_of(Design.recognised(x, None)[0])
        if not isinstance(grid, SparseGrid) or (grid.dim != x.shape[-1] and defaults.own_grid(kernel) is None):
            raise ValueError(f"grid must be a SparseGrid of the {x.shape[-1]} dimensions of train_x, not {grid!r}.")
        likelihood = NoiselessLikelihood() if likelihood is None else likelihood
        x, y, likelihood = _without_failed_runs(x, y, likelihood)
        super().__init__(x, y, likelihood)
        self._several, self._default_kernel = y.dim() == 2, kernel is None
        self.mean_uncertainty = mean_uncertainty
        targets = self._swap_outputs(y).double()
        with torch.device(x.device):
            self.mean_module = defaults.mean_module(mean, x, targets).to(targets)
            self.covar_module = defaults.covariance_module(kernel, grid, targets, share_lengthscales).to(targets)
            defaults.rescale_noise(likelihood.to(targets), targets)

    @property
    def grid(self) -> SparseGrid:
        """The design, with the points of failed runs."""
        return self.covar_module.base_kernel.grid

    def _swap_outputs(self, values: Tensor) -> Tensor:
        return values.mT if self._several else values

    def _batch_prior(self, x: Tensor) -> MultivariateNormal:
        x = x.unsqueeze(-3) if self._several else x
        covariance = self.covar_module(x)
        return ExactNormal(self._mean(x).expand(covariance.shape[:-1]), covariance)

    def _mean(self, x: Tensor) -> Tensor:
        return self.mean_module(x.to(self.covar_module.raw_outputscale.dtype))

    def _distribution(self, mean: Tensor, covariance: LinearOperator) -> MultivariateNormal:
        if not self._several:
            return ExactNormal(mean, covariance)
        covariance = covariance.evaluate_kernel().expand(*mean.shape, mean.shape[-1])
        return ExactMultitaskNormal(mean.mT, IndependentOutputsOperator(covariance))

    def forward(self, x: Tensor) -> MultivariateNormal:
        prior = self._batch_prior(x)
        return self._distribution(prior.loc, prior.lazy_covariance_matrix)

    def __call__(self, x: Any) -> MultivariateNormal:
        x = self._as_points(x)
        if self.training or gpytorch.settings.prior_mode.on():
            return self.forward(x)
        # The base class would join the training and test points, a copy that costs more than predicting.
        view = ModelView(self)
        state = [self.mean_uncertainty, *(parameter.tolist() for parameter in self.mean_module.parameters())]
        if (
            self.prediction_strategy is None
            or state != self._predicted_with
            or gpytorch.settings.detach_test_caches.off()
        ):
            self.prediction_strategy, self._predicted_with = view.strategy(view.prior()), state
            if self.mean_uncertainty:
                self.prediction_strategy.refine = self._with_mean_uncertainty
        prior = view.prior(x)
        mean = prior.loc if x.requires_grad or gpytorch.settings.detach_test_caches.off() else prior.loc.detach()
        return self._distribution(*self.prediction_strategy.exact_prediction(mean, None, view.kernel_at(prior)))

    def _as_points(self, x: Any) -> Tensor:
        x = x if isinstance(x, Tensor) else to_tensor(x, "The points").to(self.train_targets.device)
        x = to_tensor(x, "The points")
        if x.dim() == 1 and self.train_inputs[0].shape[-1] > 1:
            raise ValueError(f"Points must be n x {self.train_inputs[0].shape[-1]}. For a single point, pass x[None].")
        return x.unsqueeze(-1) if x.dim() == 1 else x

    def _with_mean_uncertainty(self, posterior: Posterior) -> Posterior:
        x = self.train_inputs[0].unsqueeze(-3) if self._several else self.train_inputs[0]
        learned = any(parameter.requires_grad for parameter in self.mean_module.parameters())
        return UniversalPosterior(posterior, self.mean_module, x) if learned else posterior

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = False) -> None:
        """Replace the data and keep the design and the parameters. Failed runs are left out."""
        inputs = (
            inputs[0]
            if isinstance(inputs, tuple | list) and isinstance(inputs[0], Tensor) and len(inputs) == 1
            else inputs
        )
        x, y = _checked_data(
            self.train_inputs[0] if inputs is None else inputs, self.train_targets if targets is None else targets
        )
        if y.shape[1:] != self.train_targets.shape[1:]:
            raise ValueError(f"The targets must keep their number of outputs, but their shape is {tuple(y.shape)}.")
        x, y, likelihood = _without_failed_runs(x, y, self.likelihood)
        super().set_train_data(x, y, strict)
        self.likelihood = likelihood

    def get_fantasy_model(self, inputs: Any, targets: Any, **kwargs: Any) -> Self:
        """A copy that has also seen ``targets`` at ``inputs``. Either may have batches; ``noise=`` is passed on."""
        x = self._as_points(inputs[0] if isinstance(inputs, list) and isinstance(inputs[0], Tensor) else inputs)
        y = to_tensor(targets, "targets").to(x.device)
        old_y, y = (self.train_targets, y) if self._several else (self.train_targets[..., None], y[..., None])
        y = stack_rows(old_y, y)
        model = light_copy(self)
        model.likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        x, y = stack_rows(self.train_inputs[0], x), y if self._several else y[..., 0]
        batch = broadcast(x.shape[:-2], y.shape[: -2 if self._several else -1])
        if batch:
            ExactGP.set_train_data(model, x.expand(*batch, -1, -1), y, strict=False)
        else:
            model.set_train_data(x, y)
        return model

    def save(self, path: FilePath) -> None:
        """Write the design, data and parameters, atomically, to one versioned file."""
        save_model(self, path)

    @classmethod
    def load(
        cls, path: FilePath, *, kernel: Any = None, mean: Any = None, likelihood: Likelihood | None = None
    ) -> Self:
        """Read a model written by :meth:`save`, onto the CPU and ready to predict. Nothing is unpickled.

        A file holds no code, so a part of your own making must be passed again; :meth:`save` says which.
        """
        return load_model(cls, path, {"kernel": kernel, "mean": mean, "likelihood": likelihood})


def _checked_data(train_x: Any, train_y: Any) -> tuple[Tensor, Tensor]:
    x = to_tensor(train_x, "train_x")
    x, y = x.unsqueeze(-1) if x.dim() == 1 else x, to_tensor(train_y, "train_y").to(x.device).detach()
    if x.dim() != 2 or y.dim() not in (1, 2) or len(y) != len(x) or not y.numel():
        raise ValueError(
            f"train_x must be N x d and train_y N or N x m, but their shapes are {tuple(x.shape)} and {tuple(y.shape)}."
        )
    if y.isinf().any():
        raise ValueError(f"train_y is infinite in row {int(y.isinf().nonzero()[0, 0])}. Mark a failed run with NaN.")
    return x.detach(), y


def _without_failed_runs(x: Tensor, y: Tensor, likelihood: Likelihood) -> tuple[Tensor, Tensor, Likelihood]:
    good = ~y.isnan().reshape(len(y), -1).any(1)
    if good.all():
        return x, y, likelihood
    if not good.any():
        raise ValueError("Every row of train_y has a NaN, so there is nothing to fit.")
    warnings.warn(
        f"{int((~good).sum()):,} of {len(y):,} runs have NaN targets and are left out as failed.", stacklevel=3
    )
    if isinstance(likelihood, FixedNoiseGaussianLikelihood) and likelihood.noise_covar.noise.shape[-1] == len(y):
        likelihood = copy.deepcopy(likelihood)
        likelihood.noise_covar.noise = likelihood.noise_covar.noise.to(y.device)[..., good]
    return x[good], y[good], likelihood
