"""The ready-made model."""

from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.models import ExactGP
from gpytorch.utils.warnings import GPInputWarning
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._archive import FilePath
from .._arrays import to_tensor
from .._tracing import eager
from .._types import BaseKernels, Table
from .._views import kept, module_state, sampled_rows
from .._warnings import warn
from ..designs.grid import SparseGrid, design_of, grid_of
from ..designs.inputs import Inputs
from ..kernels.likelihood import NoiselessLikelihood
from ..kernels.prediction import PosteriorCache, predict
from ..linalg.batching import broadcast, stack_rows
from ..solvers.posterior import Posterior
from ..solvers.product import ProductSolver
from . import defaults
from .data import check_magnitude, checked_data, failed_rows, fantasy_likelihood, successful_runs
from .files import load_model, save_model
from .layout import OutputLayout
from .logarithm import hint_at_logarithm, suits_logarithm
from .naming import kernel_grid, named_inputs, output_columns
from .transform import OutputTransform, Prediction, check_options
from .universal import UniversalPosterior
from .view import ModelView, PriorMoments, lazy_covariance, light_copy


class SparseGridGP(ExactGP):
    """An ``ExactGP`` for runs on a sparse grid or a few thousand scattered ones. Call :func:`fit`, then predict.

    ``model(x)`` is a ``MultivariateNormal``, or a ``MultitaskMultivariateNormal`` of independent outputs if
    ``train_y`` has columns. Parameters are float64; predictions have the dtype of ``x``. The model keeps its own
    copy of the data.

    Args:
        train_x: ``N x d`` tensor or array, or a DataFrame or mapping whose columns are then matched by name. Rows
            may be in any order, missing, repeated or off the design.
        train_y: ``N``, or ``N x m`` for several outputs. A NaN or masked entry is a failed run, which that
            output does without.
        grid: The design. Default: recognised from ``train_x``.
        kernel: A base kernel or a list of them, as for :class:`SparseGridKernel`. It sees ``grid.bounds``
            as the unit cube and gets an output scale. Default: ARD Matérn 5/2, which :func:`fit` replaces
            by a basis and variances for each input if there is no noise and the mean is constant.
        mean: ``"constant"``, ``"linear"``, ``"zero"``, a function from ``n x d`` points to ``n x p`` basis
            values, or any ``Mean``. It works in the user's units.
        likelihood: Default: :class:`NoiselessLikelihood`. Noise is in the user's units. A learned noise that
            still has GPyTorch's defaults is started at 1e-2, and kept above 1e-6, of the targets' variance.
        share_lengthscales: Whether several outputs share the default kernel, and so one factorisation.
        mean_uncertainty: Whether predictions include the uncertainty of the mean's coefficients. It is also
            an attribute.
        inputs: The :doc:`named inputs <problems>`. Default: those of ``grid``, or else the columns of ``train_x``.
        transform: ``"log"`` models the logarithm of each output. ``"auto"`` does so where that predicts better.
        components: Model only the principal components of many outputs: a count, or a share of the variance.
            With this or a transform, ``model(x)``, the noise, the mean and ``train_targets`` concern what is
            modelled, and :meth:`predict` and the analysis answer in the user's units.

    Attributes:
        output_names: From the columns of ``train_y``, or ``None``.
        failed_points: The inputs of the runs that had no value at all. Analysis warns where it averages over them.

    Example:
        >>> grid = SparseGrid.regular({"load": (1, 5), "material": ["steel", "oak"]}, 4)
        >>> runs = grid.named_points
        >>> model = SparseGridGP(runs, runs["load"] ** 2 * (1 + (runs["material"] == "oak")), grid=grid)
        >>> _ = fit(model)
        >>> model.predict({"load": 2.5, "material": "oak"}).mean.round(3)
        array([12.5])
    """

    likelihood: Likelihood
    prediction_strategy: PosteriorCache | None
    named_inputs: Inputs | None = None
    output_names: list[str] | None = None
    failed_points: Tensor | None = None
    _finds_noise = True
    _first_fantasy: int | None = None
    _failed_rows: list[int] | None = None  # of the data as it was last given

    @torch.inference_mode(False)  # parameters made in that mode could never be fitted
    def __init__(
        self,
        train_x: Table,
        train_y: Table,
        *,
        grid: SparseGrid | None = None,
        kernel: BaseKernels | None = None,
        mean: Any = "constant",
        likelihood: Likelihood | None = None,
        share_lengthscales: bool = False,
        mean_uncertainty: bool = False,
        inputs: Mapping[str, Any] | None = None,
        transform: str | None = None,
        components: float | None = None,
    ) -> None:
        check_options(transform, components)
        grid = defaults.own_grid(kernel) if grid is None else grid
        named = named_inputs(train_x, inputs, grid)
        (train_y, output_names) = output_columns(train_y)
        x, y = self._checked_data(train_x if named is None else named.to_values(train_x), train_y)
        if defaults.own_grid(kernel) is None:
            grid = kernel_grid(x, grid, named, inputs is not None)
        assert grid is not None
        response = OutputTransform.of(y.detach(), transform, components, partial(suits_logarithm, x.detach(), grid))
        if transform is None and defaults.own_grid(kernel) is None:
            hint_at_logarithm(x.detach(), grid, y.detach())
        y = response.to_targets(y)
        finds_noise = likelihood is None
        likelihood = NoiselessLikelihood() if likelihood is None else likelihood
        if (tasks := getattr(likelihood, "num_tasks", None)) is not None and y.shape[1:] != (tasks,):
            raise ValueError(f"The likelihood has {tasks} tasks, but train_y has the shape {tuple(y.shape)}.")
        failed = failed_rows(y)
        failed_points = x.detach()[failed]
        x, y, likelihood = successful_runs(x.detach(), y.detach(), likelihood)
        super().__init__(x, y, likelihood)
        self._failed_rows = failed
        self.named_inputs = named
        self.output_names = output_names
        self.failed_points = failed_points
        if not response.is_identity:
            self.response = response
        self._outputs = OutputLayout(in_columns=y.dim() == 2)
        self._default_kernel = kernel is None
        self._finds_noise = finds_noise
        self.mean_uncertainty = mean_uncertainty
        targets = self._outputs.to_batch(y).double()
        check_magnitude(targets)
        with torch.device(x.device):
            self.mean_module = defaults.mean_module(mean, x, grid, targets).to(targets)
            self.covar_module = defaults.covariance_module(kernel, grid, targets, share_lengthscales).to(targets)
            defaults.rescale_noise(likelihood.to(targets), targets)

    _checked_data = staticmethod(checked_data)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_several" in state:  # pickled at format 1
            state["_outputs"] = OutputLayout(in_columns=state.pop("_several"))
        super().__setstate__(state)

    @property
    def grid(self) -> SparseGrid:
        """The design, with the points of failed runs."""
        grid = self.covar_module.base_kernel.grid
        return grid if (original := design_of(grid).original) is None else grid_of(original)

    @property
    def input_names(self) -> list[str] | None:
        """The names of the inputs, or ``None`` if they have none."""
        return None if self.named_inputs is None else list(self.named_inputs)

    @property
    def noise_floor(self) -> Tensor:
        """The standard deviation of the noise that :func:`fit` found in each output, or 0, in the units of the targets.

        The model smooths below it, and its variances include it. Noise that a likelihood declares does not count.
        """
        if (nugget := self._nugget) is not None:
            return nugget[..., 0].detach().sqrt()
        return self.train_targets.new_zeros(self.train_targets.shape[-1:] if self._outputs.in_columns else ())

    @property
    def _nugget(self) -> Tensor | None:
        relative = getattr(self.covar_module.base_kernel.base_kernel, "relative_nugget", None)
        if relative is None or not isinstance(self.likelihood, NoiselessLikelihood):
            return None
        return (relative.double() * self.covar_module.outputscale)[..., None]

    @property
    def _response(self) -> OutputTransform:
        return getattr(self, "response", None) or OutputTransform()

    def _batch_prior(self, x: Tensor) -> PriorMoments:
        covariance = lazy_covariance(self.covar_module, self._outputs.points(x, self.train_targets.shape[-1]))
        return PriorMoments(self._mean(x).expand(covariance.shape[:-1]), covariance)

    def _mean(self, x: Tensor) -> Tensor:
        return self.mean_module(self._outputs.points(x, 1).to(self.covar_module.raw_outputscale.dtype))

    def forward(self, x: Tensor) -> MultivariateNormal:
        return self._outputs.distribution(*self._batch_prior(x))

    def _prior_with_nugget(self, x: Tensor) -> MultivariateNormal:
        if self._nugget is None:
            return self.forward(x)
        mean, covariance = self._batch_prior(x)
        noise = ModelView(self).noise(mean.shape)
        return self._outputs.distribution(mean, covariance.evaluate_kernel() + DiagLinearOperator(noise))

    @eager
    def __call__(self, x: Table) -> MultivariateNormal:
        x = self._as_points(x)
        train_x = self.train_inputs[0]
        if gpytorch.settings.prior_mode.on():
            return self._prior_with_nugget(kept(x))
        if self.training:
            self._warn_unless_training_rows(x)
            return self._prior_with_nugget(x if x is train_x else kept(x))
        # The base class would join the training and test points, a copy that costs more than predicting.
        prior = self._batch_prior(x)
        cache = self.prediction_strategy = self.prediction_strategy or PosteriorCache()
        # A mean's values can change with no change to the module, if it is a function of the user's.
        few = train_x[..., :: 1 + train_x.shape[-2] // 16, :].detach()
        state = [self.covar_module.base_kernel.grid, *module_state(self), self._mean(few)]
        posterior = cache.get(state, train_x, self.train_targets, self._posterior)
        mean = prior.mean if x.requires_grad or gpytorch.settings.detach_test_caches.off() else prior.mean.detach()
        coordinates = design_of(self.covar_module.base_kernel.grid).coordinates(prior.covariance.x1)
        return self._outputs.distribution(*predict(posterior, coordinates, mean))

    def predict(self, points: Table, *, level: float = 0.95) -> Prediction:
        """The mean, the standard deviation and a central interval of the simulator, in the user's own units.

        Args:
            points: An ``n x d`` tensor or array, a DataFrame, or a mapping from the inputs' names to arrays or
                scalars. A tensor gives tensors with derivatives, and anything else NumPy arrays.
            level: The probability of the interval.

        Returns:
            A named tuple of the ``mean``, the ``sd``, and the ``lower`` and ``upper`` ends of the interval.

        Raises:
            ValueError: If the points do not suit the inputs, or ``level`` is not between 0 and 1.
        """
        if self.training:
            raise RuntimeError(
                "The model is in training mode and would give its prior. Call fit(model) or model.eval()."
            )
        is_tensor = isinstance(points, Tensor)
        with nullcontext() if is_tensor else torch.no_grad():
            posterior = self(points)
            found = self._response.prediction(posterior.mean, posterior.variance, level)
        return found if is_tensor else Prediction(*(part.cpu().numpy() for part in found))

    def _as_values(self, y: Table) -> Tensor:
        """New values of the outputs, in the user's units and the order of the model's own."""
        y, names = output_columns(y, self.output_names, or_by_position=True)
        values = to_tensor(y, "targets").to(self.train_targets.device)
        if names is not None and not self._outputs.in_columns and values.dim() == 2:
            return values.squeeze(-1)
        return values

    def _as_points(self, x: Table) -> Tensor:
        if self.named_inputs is not None:
            x = self.named_inputs.to_values(x)
        elif isinstance(x, Mapping):
            raise ValueError("The model's inputs have no names. Pass an n x d array, or build it from a DataFrame.")
        x = (
            to_tensor(x, "The points")
            if isinstance(x, Tensor)
            else to_tensor(x, "The points").to(self.train_targets.device)
        )
        dim = self.train_inputs[0].shape[-1]
        if x.dim() == 0 or (x.dim() == 1 and dim > 1):
            raise ValueError(f"Points must be n x {dim}. For a single point, pass x[None].")
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        if x.shape[-1] != dim:
            raise ValueError(f"The inputs have {x.shape[-1]} columns, but the model has {dim}. Pass points as n x d.")
        if self.named_inputs is not None:
            self.named_inputs.check(x)
        return x

    def _warn_unless_training_rows(self, x: Tensor) -> None:
        train_x = self.train_inputs[0]
        rows = (..., sampled_rows(train_x), slice(None))
        if x is not train_x and not (x.shape == train_x.shape and torch.equal(x[rows].to(train_x), train_x[rows])):
            warn(
                "The model is in training mode, so this is its prior, which ignores the data. To predict, call "
                "fit(model) or model.eval() first. To train, pass model.train_inputs[0].",
                GPInputWarning,
            )

    def _posterior(self) -> Posterior[ProductSolver]:
        solver, residuals = ModelView(self).solver_and_residuals(first_fantasy=self._first_fantasy)
        if self.mean_uncertainty and any(parameter.requires_grad for parameter in self.mean_module.parameters()):
            x = self._outputs.points(self.train_inputs[0], 1)
            posterior: Posterior = UniversalPosterior(solver, residuals, self.mean_module, x)
        else:
            posterior = Posterior(solver, residuals)
        posterior.nugget = self._nugget
        return posterior

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = False) -> None:
        """Replace the data with copies, and keep the design and the parameters. Failed runs are left out."""
        if isinstance(inputs, tuple | list) and len(inputs) == 1 and isinstance(inputs[0], Tensor):
            inputs = inputs[0]
        if inputs is None:
            inputs = self.train_inputs[0]
        elif self.named_inputs is not None:
            inputs = self._as_points(inputs)
        values = None if targets is None else self._as_values(targets)
        x, y = self._checked_data(inputs, self.train_targets if values is None else self._response.to_targets(values))
        if y.shape[1:] != self.train_targets.shape[1:]:
            raise ValueError(f"The targets must keep their number of outputs, but their shape is {tuple(y.shape)}.")
        failed = failed_rows(y)
        fixed = isinstance(self.likelihood, FixedNoiseGaussianLikelihood)
        if fixed and failed and failed != self._failed_rows and self.likelihood.noise.shape[-1] == len(y) - len(failed):
            raise ValueError(
                "The fixed noise lacks the rows that failed before, and now others have. First set "
                f"model.likelihood.noise to one variance for each of the {len(y):,} rows."
            )
        failed_points = x.detach()[failed]
        x, y, likelihood = successful_runs(x.detach(), y.detach(), self.likelihood)
        super().set_train_data(x, y, strict)
        self.failed_points = failed_points
        if values is not None:
            self._response.count_discarded(values, earlier_runs=0)
        self.likelihood = likelihood
        self._first_fantasy = None
        self._failed_rows = failed

    def get_fantasy_model(self, inputs: Any, targets: Any, **kwargs: Any) -> Self:
        """Return a copy of the model that has also seen ``targets`` at ``inputs``. Either may have batches.

        Its predictions have derivatives in both. With fixed noise, pass that of the new rows as ``noise=``.
        """
        x = self._as_points(inputs[0] if isinstance(inputs, list) and isinstance(inputs[0], Tensor) else inputs)
        old_x = self.train_inputs[0]
        outputs = self._outputs
        values = self._as_values(targets)
        parts = [
            outputs.to_batch(part).unsqueeze(-1) for part in (self.train_targets, self._response.to_targets(values))
        ]
        x = stack_rows(old_x, x)
        y = stack_rows(*parts).squeeze(-1)
        batch = broadcast(x.shape[:-2], y.shape[:-2] if outputs.in_columns else y.shape[:-1])
        y = outputs.from_batch(y)
        likelihood = fantasy_likelihood(self.likelihood, **kwargs)
        failed_points = self.failed_points
        if not batch:
            x, y = checked_data(x, y)
            new_failures = x.detach()[failed_rows(y)]
            failed_points = new_failures if failed_points is None else torch.cat([failed_points.to(x), new_failures])
            x, y, likelihood = successful_runs(x, y, likelihood, new_from=len(old_x))
        elif not outputs.in_columns and y.isnan().any():
            raise ValueError("A batch of fantasies cannot have NaN targets. Leave those points out of it.")
        model = light_copy(self)
        ExactGP.set_train_data(model, x.expand(*batch, -1, -1), y, strict=False)
        model.likelihood = likelihood
        model.failed_points = failed_points
        model._response.count_discarded(values, earlier_runs=old_x.shape[-2])
        model._first_fantasy = self._first_fantasy if old_x.requires_grad else old_x.shape[-2]
        return model

    def save(self, path: FilePath) -> None:
        """Write the design, data and parameters, atomically, to one versioned file."""
        save_model(self, path)

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        kernel: BaseKernels | None = None,
        mean: Any = None,
        likelihood: Likelihood | None = None,
    ) -> Self:
        """Return the model that :meth:`save` wrote, on the CPU and ready to predict. Nothing is unpickled.

        A file holds no code, so a part of your own making must be passed again; :meth:`save` says which.

        Raises:
            ValueError: If the file is damaged or has a newer version, or a part of your own is missing or differs.
        """
        return load_model(cls, path, {"kernel": kernel, "mean": mean, "likelihood": likelihood})
