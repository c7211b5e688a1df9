"""The BoTorch form of the ready-made model. Importing this module imports BoTorch."""

from functools import wraps
from typing import Any

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import BlockDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from ._types import Table

try:
    from botorch.models import SingleTaskGP
    from botorch.models.gpytorch import GPyTorchModel
    from botorch.models.model import FantasizeMixin
    from botorch.models.utils import fantasize as fantasize_flag
    from botorch.models.utils import gpt_posterior_settings
    from botorch.posteriors import GPyTorchPosterior
    from botorch.sampling.pathwise import SamplePath, draw_kernel_feature_paths, gaussian_update
    from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
except ImportError as error:
    raise ImportError("gpytorch_sparsegrid.botorch needs BoTorch: install this package's 'botorch' extra.") from error

from .emulator.gp import SparseGridGP
from .emulator.surrogate.paths import sample_paths
from .kernels.distributions import ExactMultitaskNormal, ExactNormal
from .kernels.sparse_grid import SparseGridKernel

__all__ = ["SparseGridModel"]


class SparseGridModel(SparseGridGP, GPyTorchModel, FantasizeMixin):
    """A :class:`~gpytorch_sparsegrid.SparseGridGP` with ``posterior`` and ``condition_on_observations``.

    It takes the same arguments, with a single output as ``N`` or ``N x 1``. Unlike ``SingleTaskGP`` it does not
    copy the design for each batch of candidates, so it suits large designs.
    """

    _keeps_column = False

    @wraps(SparseGridGP.__init__)  # type: ignore[misc]
    def __init__(self, train_x: Table, train_y: Table, **options: Any) -> None:
        # The parts of a SparseGridGP with N x 1 targets, as its file holds them, are a batch of one output.
        kernel = options.get("kernel")
        self._keeps_column = isinstance(kernel, ScaleKernel) and kernel.batch_shape == (1,)
        super().__init__(train_x, train_y, **options)

    def _checked_data(self, train_x: Table, train_y: Table) -> tuple[Tensor, Tensor]:
        x, y = SparseGridGP._checked_data(train_x, train_y)
        if self._keeps_column:
            return x, y.reshape(len(y), -1)
        return x, y[:, 0] if y.shape[1:] == (1,) else y

    @property
    def _num_outputs(self) -> int:
        return self.train_targets.shape[-1] if self._outputs.in_columns else 1

    def posterior(
        self,
        X: Tensor,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
        **kwargs: Any,
    ) -> Any:
        """As for any BoTorch model. ``output_indices=`` is the only further argument.

        ``observation_noise=True`` adds the learned noise and the mean of any fixed noise.
        """
        if hasattr(self, "response"):
            raise ValueError("BoTorch would see the transformed outputs. Use its outcome_transform, or predict().")
        chosen = kwargs.pop("output_indices", None)
        if kwargs:
            raise TypeError(f"SparseGridModel.posterior takes no {min(kwargs)}.")
        if isinstance(observation_noise, list | tuple):
            raise TypeError("observation_noise must be a bool or a tensor. Pass output_indices by keyword.")
        if chosen is not None and not (len(chosen) and all(0 <= index < self._num_outputs for index in chosen)):
            raise ValueError(f"output_indices must name some of the model's {self._num_outputs} outputs, not {chosen}.")
        self.eval()
        X = self.transform_inputs(X)
        with gpt_posterior_settings():
            prediction = self(X)
        mean = self._outputs.to_batch(prediction.mean)
        covariance = prediction.lazy_covariance_matrix
        covariance = covariance.base_linear_op if self._outputs.in_columns else covariance
        if covariance.shape[:-1] != mean.shape:  # fantasies share one covariance
            covariance = covariance.expand(*mean.shape, mean.shape[-1])
        if observation_noise is not False:
            covariance = covariance + DiagLinearOperator(self._test_noise(observation_noise, mean, X))
        if not self._outputs.in_columns:
            distribution = ExactNormal(mean, covariance)
        elif self._num_outputs == 1:
            # As a single block, since indexing the covariance would make it dense.
            distribution = ExactNormal(mean[..., 0, :], BlockDiagLinearOperator(covariance))
        else:
            # BoTorch's cached Cholesky factors need one block for each output, end to end.
            if chosen is not None:
                mean = mean[..., list(chosen), :]
                covariance = covariance[..., list(chosen), :, :]
            distribution = ExactMultitaskNormal(mean.mT, BlockDiagLinearOperator(covariance), interleaved=False)
        posterior = GPyTorchPosterior(distribution)
        if (transform := getattr(self, "outcome_transform", None)) is not None:
            transform = transform if chosen is None else transform.subset_output(list(chosen))
            posterior = transform.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def _test_noise(self, given: bool | Tensor, mean: Tensor, x: Tensor) -> Tensor:
        if isinstance(given, Tensor):
            return self._noise_as_batch(given).to(mean).expand_as(mean)
        noise = self._outputs.learned_noise(self.likelihood, mean.shape, (x,))
        if isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            noise = noise + self.likelihood.noise_covar.noise.mean(-1, keepdim=True)
        return (torch.zeros_like(mean) + noise).to(mean)

    def _noise_as_batch(self, noise: Tensor) -> Tensor:
        if noise.dim() < 2 or noise.shape[-1] != self._num_outputs:
            raise ValueError(f"Noise must be ... x n x {self._num_outputs}, but its shape is {tuple(noise.shape)}.")
        return noise.mT if self._outputs.in_columns else noise.squeeze(-1)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Any:
        """As for any BoTorch model. ``noise`` needs a ``FixedNoiseGaussianLikelihood``."""
        X = self.transform_inputs(X)
        if (transform := getattr(self, "outcome_transform", None)) is not None:
            Y, _ = transform(Y=Y, X=X)  # BoTorch's noise is in the transformed units already
        if noise is not None:
            kwargs["noise"] = self._noise_as_batch(noise)
            if fantasize_flag.on() and getattr(self.likelihood, "second_noise_covar", None) is not None:
                # Fantasies are drawn with this as their whole noise, and the likelihood adds its learned part again.
                kwargs["noise"] = (kwargs["noise"] - self.likelihood.second_noise).clamp_min(0)
        has_column = Y.shape[-1] == 1 and Y.dim() >= X.dim() and not self._outputs.in_columns
        return self.get_fantasy_model(X, Y.squeeze(-1) if has_column else Y, **kwargs)


class _Path(SamplePath):
    """In BoTorch's layout: the points' batches broadcast against the sample shape, and outputs come before points."""

    def __init__(self, model: Any, sample_shape: torch.Size) -> None:
        super().__init__()
        self._paths = sample_paths(model, sample_shape.numel())
        self._shape = sample_shape
        self._has_outputs = model.num_outputs > 1

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """These models are no ensembles."""

    def forward(self, x: Tensor) -> Tensor:
        x = x if not self._has_outputs or x.dim() > 2 else x.unsqueeze(-3)
        values = self._paths(x)
        values = values if values.dim() > x.dim() else values.unsqueeze(-1)
        numbers = [torch.arange(size.numel(), device=x.device).view(size) for size in (self._shape, x.shape[:-2])]
        outputs = torch.arange(values.shape[-1], device=x.device) if self._has_outputs else 0
        path = numbers[0].unsqueeze(-1) if self._has_outputs else numbers[0]
        batch = numbers[1]
        return values.reshape(len(values), -1, *values.shape[-2:]).mT[path, batch, outputs]


@DrawMatheronPaths.register((SparseGridModel, SingleTaskGP))
def _draw_paths(model: Any, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any) -> Any:
    """BoTorch chooses by the model's class, so a SingleTaskGP with any other kernel is handed back to it."""
    if not any(isinstance(part, SparseGridKernel) for part in model.modules()):
        options = {"prior_sampler": prior_sampler, "update_strategy": update_strategy}
        return DrawMatheronPaths.dispatch(ExactGP)(model, sample_shape=sample_shape, **options)
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise TypeError("A sparse grid model draws its own paths. Leave out prior_sampler and update_strategy.")
    if model.batch_shape or hasattr(model, "response"):
        raise ValueError("BoTorch's paths need a model without batches, a transform or components. Use sample_paths.")
    return _Path(model, torch.Size(sample_shape))
