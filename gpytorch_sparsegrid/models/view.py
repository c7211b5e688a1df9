"""One view of any ExactGP with a SparseGridKernel, for fitting and analysis."""

import copy
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from torch import Tensor

from .._views import distinct_batches, same_view
from ..designs.design import Design
from ..operators.posterior import Posterior
from ..operators.product import ProductOperator
from .kernel import SparseGridKernel
from .prediction import SparseGridPredictionStrategy, noise_variances


class BatchedOutputs:
    """Marks a model whose ``n x m`` outputs are computed as a batch of ``m``."""

    def _batch_prior(self, x: Tensor) -> MultivariateNormal:
        raise NotImplementedError

    def _swap_outputs(self, values: Tensor) -> Tensor:
        """From ``n x m`` to ``m x n``, or back."""
        raise NotImplementedError


class ModelView:
    """The prior, targets and noise of a model's training rows, with several outputs as a batch."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, ExactGP) or model.train_inputs is None or model.train_targets is None:
            raise TypeError(
                f"Expected a SparseGridGP or another ExactGP with training data, not {type(model).__name__}."
            )
        self.model = model
        self.kernels = [module for module in model.modules() if isinstance(module, SparseGridKernel)]
        if not self.kernels:
            raise TypeError("The model has no SparseGridKernel. Wrap its kernel in one, or use SparseGridGP.")

    @property
    def targets(self) -> Tensor:
        return self.like_targets(self.model.train_targets)

    def like_targets(self, values: Tensor) -> Tensor:
        """``... x n`` values in the layout of the model's own targets, or the reverse."""
        return self.model._swap_outputs(values) if isinstance(self.model, BatchedOutputs) else values

    def prior(self, x: Tensor | None = None) -> MultivariateNormal:
        inputs = self.model.train_inputs if x is None else (x,)
        with gpytorch.settings.lazily_evaluate_kernels(True):
            return (
                self.model._batch_prior(*inputs)
                if isinstance(self.model, BatchedOutputs)
                else self.model.forward(*inputs)
            )

    def noise(self, prior: MultivariateNormal) -> Tensor | None:
        return noise_variances(self.model.likelihood, prior.loc.shape, self.model.train_inputs)

    @staticmethod
    def is_plain(prior: MultivariateNormal) -> bool:
        """Whether the covariance is a SparseGridKernel and nothing else but scales."""
        lazy = prior.lazy_covariance_matrix
        kernel = lazy.kernel if isinstance(lazy, LazyEvaluatedKernelTensor) else None
        while isinstance(kernel, ScaleKernel):
            kernel = kernel.base_kernel
        return isinstance(kernel, SparseGridKernel)

    @staticmethod
    def kernel_at(prior: MultivariateNormal) -> ProductOperator:
        """The scaled kernel of a plain prior, with the prior's points as its ``x1``."""
        return prior.lazy_covariance_matrix[..., :, :0].evaluate_kernel()

    def strategy(self, prior: MultivariateNormal) -> SparseGridPredictionStrategy:
        return SparseGridPredictionStrategy(self.model.train_inputs, prior, self.targets, self.model.likelihood)

    @torch.no_grad()
    def posterior(self) -> tuple[MultivariateNormal, Posterior]:
        """The prior at the training rows, and the posterior of the deviation from its mean."""
        prior = self.prior()
        if not self.is_plain(prior):
            raise TypeError(
                "This needs a model whose covariance is a SparseGridKernel, alone or in a ScaleKernel. Sums, "
                "products and MultitaskKernel have no such closed form; SparseGridGP takes several outputs."
            )
        return prior, self.strategy(prior).posterior(self.kernel_at(prior))

    def design_posterior(self) -> tuple[Posterior, Design]:
        """The posterior and the design, for results that are stated in the model's inputs."""
        prior, posterior = self.posterior()
        seen, given = (distinct_batches(x) for x in (prior.lazy_covariance_matrix.x1, self.model.train_inputs[0]))
        if not (
            same_view(seen, given)
            or (seen.numel() == given.numel() and torch.equal(seen.flatten(), given.flatten().to(seen)))
        ):
            raise ValueError(
                "The model selects or transforms its inputs before the SparseGridKernel, so the design is not in "
                "their units. Use normalize=True on the kernel in place of a transform."
            )
        return posterior, posterior.function.components.design

    @torch.no_grad()
    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ``... x n`` posterior means and variances, with no clamp and no change to the model's mode."""
        training = self.model.training
        try:
            prediction = self.model.eval()(x)
            variance = prediction.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        finally:
            if training:
                self.model.train()
        return self.like_targets(prediction.mean), self.like_targets(
            variance.expand_as(prediction.loc).reshape(prediction.mean.shape)
        )


def light_copy(model: ExactGP) -> Any:
    """A deep copy that shares the training data."""
    shared = [*model.train_inputs, model.train_targets]
    return copy.deepcopy(model, {id(tensor): tensor for tensor in shared})
