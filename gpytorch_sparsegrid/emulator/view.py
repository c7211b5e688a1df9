"""What stands between a GPyTorch model and the algebra. Fitting, analysis and proposals see only this."""

import copy
from contextlib import nullcontext
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, HadamardGaussianLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import BlockInterleavedLinearOperator, LinearOperator
from torch import Tensor

from .._arrays import to_tensor
from .._compat import add_priors
from .._types import Table
from .._views import distinct_batches, same_points
from ..covariances.training import Training, independent_noise, precision_of
from ..designs.design import Design
from ..designs.grid import design_of
from ..designs.inputs import Inputs
from ..designs.rows import Rows
from ..kernels.composed import composed
from ..kernels.noise import noise_operator, present_by_policy
from ..kernels.sparse_grid import SparseGridKernel
from ..operators.composed import ComposedOperator
from ..operators.outputs import IndependentOutputsOperator, log_density
from ..operators.product import ProductOperator
from ..solvers.backends.partly_exact import NO_NOISE
from ..solvers.posterior import Posterior
from ..solvers.product import ProductSolver
from .layout import OutputLayout, by_point
from .transform import OutcomeTransform, OutputTransform


class PriorMoments(NamedTuple):
    """With several outputs as a batch."""

    mean: Tensor
    covariance: LinearOperator  # not yet evaluated

    def kernel(self) -> ProductOperator:
        """The scaled kernel of a plain prior. Its ``x1`` holds the prior's points, in the design's coordinates."""
        x = distinct_batches(self.covariance.x1)
        operator = self.covariance.kernel.forward(x, x[..., :0, :])
        coordinates = distinct_batches(operator.x1)
        return operator.at(coordinates, coordinates)


def lazy_covariance(kernel: Kernel, x: Tensor) -> LinearOperator:
    """``kernel(x)``, whatever the global ``lazily_evaluate_kernels`` is at this moment in another thread."""
    x = x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)
    return LazyEvaluatedKernelTensor(x, x, kernel=kernel)


class ModelView:
    """Any ``ExactGP`` with a ``SparseGridKernel``, read without changing it.

    Attributes:
        outputs: The layout of the user's values.
        transform: From the targets to those values.
        targets: ``... x n``, in the model's units, with NaN where an output has no value.
        is_plain: Whether the covariance is a SparseGridKernel and nothing else but scales and independent noise.
    """

    def __init__(self, model: ExactGP) -> None:
        if not isinstance(model, ExactGP) or model.train_inputs is None or model.train_targets is None:
            raise TypeError(
                f"Expected a SparseGridGP or another ExactGP with training data, not {type(model).__name__}."
            )
        self.model = model
        self.x = model.train_inputs[0]
        self.kernels = [module for module in model.modules() if isinstance(module, SparseGridKernel)]
        if not self.kernels:
            raise TypeError("The model has no SparseGridKernel. Wrap its kernel in one, or use SparseGridGP.")
        with torch.no_grad():
            distribution = self._forward(*model.train_inputs)
        in_columns = isinstance(distribution, MultitaskMultivariateNormal)
        self.outputs = OutputLayout(in_columns)
        self.targets = self.outputs.to_batch(model.train_targets)
        self.transform = _transform_of(model, self.targets.shape[:-1])
        may_fail = isinstance(distribution.lazy_covariance_matrix, IndependentOutputsOperator)
        self.present = ~self.targets.isnan() if may_fail and self.targets.isnan().any() else None
        if not may_fail and (present := present_by_policy(self.targets)) is not None:
            self.present = present.expand(self.targets.shape)
            self.targets = self.targets.masked_fill(~present, torch.nan)
        covariance = self._as_prior(distribution).covariance
        self.kernel: Any = covariance.kernel if isinstance(covariance, LazyEvaluatedKernelTensor) else None
        kernel = self.kernel
        while isinstance(kernel, ScaleKernel):
            kernel = kernel.base_kernel
        self.is_plain = isinstance(kernel, SparseGridKernel) and not getattr(model.likelihood, "rank", 0)

    def _forward(self, *inputs: Tensor) -> Any:
        lazily = gpytorch.settings.lazily_evaluate_kernels
        with nullcontext() if lazily.on() else lazily(True):
            return self.model.forward(*inputs)

    def _as_prior(self, distribution: MultivariateNormal) -> PriorMoments:
        covariance = distribution.lazy_covariance_matrix
        if isinstance(covariance, BlockInterleavedLinearOperator):
            covariance = covariance.base_linear_op
        return PriorMoments(self.outputs.to_batch(distribution.mean), covariance)

    def prior(self, x: Tensor | None = None) -> PriorMoments:
        """At points in the coordinates of the kernel's design, and by default at the training rows."""
        inputs = self.model.train_inputs if x is None else (design_of(self.kernels[0].grid).values(x),)
        return self._as_prior(self._forward(*inputs))

    def prior_at_values(self, x: Tensor) -> PriorMoments:
        """At points as the user gives them."""
        return self._as_prior(self._forward(x if self.model.training else self._transformed(x)))

    def refuse_mean_uncertainty(self) -> None:
        if getattr(self.model, "mean_uncertainty", False):
            raise ValueError("This leaves out the uncertainty of the mean. Set model.mean_uncertainty = False first.")

    def marginal_likelihood(self) -> Tensor:
        """GPyTorch's own, with a stock composition of kernels put on the fast path, and without the failed runs."""
        model = self.model
        prior = self._forward(*model.train_inputs)
        covariance = composed(prior.lazy_covariance_matrix)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        if self.present is not None and isinstance(kernel := covariance.evaluate_kernel(), ComposedOperator):
            residuals = (model.train_targets - prior.mean).flatten(-len(prior.event_shape))
            noise = noise_operator(model.likelihood, prior.mean.shape, model.train_inputs)
            present = ~residuals.isnan()
            density = log_density(kernel if noise is None else kernel + noise, residuals.nan_to_num(), present)
            return add_priors(mll, density) / residuals.shape[-1]
        if covariance is not prior.lazy_covariance_matrix:
            prior = type(prior)(prior.mean, covariance)
        if isinstance(model.likelihood, HadamardGaussianLikelihood):  # it reads each row's task from the inputs
            return mll(prior, model.train_targets, model.train_inputs)
        return mll(prior, model.train_targets)

    @property
    def has_default_kernel(self) -> bool:
        """Whether a ``SparseGridGP`` chose the kernel itself."""
        return getattr(self.model, "_default_kernel", False)

    def _plain_prior(self) -> PriorMoments:
        if not self.is_plain:
            raise TypeError(
                "This needs a model whose covariance is a SparseGridKernel, alone or in a ScaleKernel, and whose "
                "noise is independent (rank=0). Sums, products and MultitaskKernel have no such closed form; "
                "SparseGridGP takes several outputs."
            )
        return self.prior()

    def product(self) -> ProductOperator:
        """The scaled kernel among the training rows, which its ``x1`` holds in the design's coordinates."""
        return self._plain_prior().kernel()

    def rows(self, thorough: bool) -> Rows:
        """Where the training rows lie. ``thorough`` is as for :meth:`RowCache.match`."""
        kernel = self.product()
        return kernel.function.training_rows(kernel.x1, thorough)

    @property
    def finds_noise(self) -> bool:
        """Whether the user has left it to the fit to say if the runs have noise."""
        return getattr(self.model, "_finds_noise", False)

    def given_rows(self) -> list[int]:
        """The row of each training row in the data as the user gave it, failed runs included."""
        failed = set(getattr(self.model, "_failed_rows", None) or ())
        return [row for row in range(len(self.x) + len(failed)) if row not in failed]

    def nugget(self) -> Tensor | None:
        """``... x 1``: the variances of the noise floor that a default model has found, or ``None``."""
        return getattr(self.model, "_nugget", None)

    def noise(self, shape: torch.Size | None = None) -> Tensor | None:
        """``... x n``: the noise variances of the training rows. ``shape`` is that of their prior mean."""
        shape = self.prior().mean.shape if shape is None else shape
        if (nugget := self.nugget()) is not None:
            return torch.maximum(nugget, NO_NOISE * self.kernel.outputscale[..., None]).expand(
                *nugget.shape[:-1], shape[-1]
            )
        return self.outputs.noise(self.model.likelihood, shape, self.model.train_inputs)

    def solver_and_residuals(
        self, *, for_likelihood: bool = False, precision: torch.dtype | None = None, first_fantasy: int | None = None
    ) -> tuple[ProductSolver, Tensor]:
        """At the present parameters. The arguments are those of :class:`Training`."""
        prior = self._plain_prior()
        kernel = prior.kernel()
        variances = self.noise(prior.mean.shape)
        training = Training(
            x=kernel.x1,
            noise=independent_noise(variances, kernel.shape[-1]),
            precision=precision or precision_of(self.targets),
            present=self.present,
            first_fantasy=first_fantasy,
            for_likelihood=for_likelihood,
        )
        return ProductSolver(kernel.terms()[0], training), training.residuals(self.targets, prior.mean)

    @torch.no_grad()
    def posterior(self) -> Posterior[ProductSolver]:
        """Its points are in the design's coordinates."""
        posterior = Posterior(*self.solver_and_residuals())
        posterior.nugget = self.nugget()
        return posterior

    @torch.no_grad()
    def design(self) -> Design:
        """The design, for results that are stated in the user's inputs and so need it to be in their units."""
        kernel = self.product()
        design = kernel.function.design
        given = design.coordinates(distinct_batches(self.x))
        probes = design.tables(given.device).frame.to(given.dtype)
        probes = torch.cat([probes, probes[:1].lerp(probes[1:], 0.3)])
        unchanged = kernel.x1.numel() == given.numel() and same_points(kernel.x1, given.reshape(kernel.x1.shape))
        if not (unchanged and same_points(self._transformed(probes), probes)):
            raise ValueError(
                "The model selects or transforms its inputs before the SparseGridKernel, so the design is not in "
                "their units. Build the design with bounds= and use normalize=True in place of a transform."
            )
        return design

    @property
    def inputs(self) -> Inputs | None:
        return getattr(self.model, "named_inputs", None) or design_of(self.kernels[0].grid).inputs

    @property
    def input_names(self) -> list[str]:
        return design_of(self.kernels[0].grid).names if self.inputs is None else list(self.inputs)

    def points(self, x: Table, name: str) -> Tensor:
        """From any form in which the user may give them."""
        x = to_tensor(x if self.inputs is None else self.inputs.to_values(x), name).to(self.targets.device)
        if self.inputs is not None and x.shape[-1:] == (len(self.inputs),):
            self.inputs.check(x)
        return x

    def like_targets(self, y: Tensor, count: int) -> Tensor:
        """BoTorch models take ``count x m`` values, but keep their targets as a batch of ``m``."""
        if self.outputs.in_columns or y.shape[-2:] != (count, getattr(self.model, "num_outputs", None)):
            return y
        return y.mT if y.shape[-1] > 1 else y.squeeze(-1)

    def _transformed(self, x: Tensor) -> Tensor:
        """BoTorch applies an input transform in ``forward`` while training, and leaves it to the caller after."""
        transform = getattr(self.model, "input_transform", None)
        return x if transform is None else copy.deepcopy(transform).eval()(x)

    @torch.no_grad()
    def predict(self, x: Tensor, noisy: bool = False) -> tuple[Tensor, Tensor]:
        """The ``n x ...`` posterior means and variances of the targets, with learned noise if ``noisy``."""
        model = light_copy(self.model).eval() if self.model.training else self.model
        x = self._transformed(x)
        prediction = model(x)
        variance = prediction.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand_as(prediction.loc)
        mean = self.outputs.to_batch(prediction.mean)
        variance = self.outputs.to_batch(variance.reshape(prediction.mean.shape))
        if noisy:
            variance = variance + self.outputs.learned_noise(model.likelihood, mean.shape, (x,))
        return by_point(mean), by_point(variance.to(mean.dtype))


def _transform_of(model: ExactGP, shape: torch.Size) -> OutputTransform:
    own = getattr(model, "response", None)
    own = own if isinstance(own, OutputTransform) else OutputTransform()
    outcome = getattr(model, "outcome_transform", None)
    return own if outcome is None else OutcomeTransform(own, outcome, shape)


def light_copy(model: ExactGP) -> Any:
    """A deep copy that shares the training data, without their derivatives."""
    shared = [*model.train_inputs, model.train_targets]
    if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        shared.append(model.likelihood.noise_covar.noise)
    return copy.deepcopy(model, {id(tensor): tensor.detach() for tensor in shared})
