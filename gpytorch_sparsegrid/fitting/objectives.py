"""What a fit minimises: minus the log posterior density for each row."""

import math

import gpytorch
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor, nn

from ..models.likelihood import NoiselessLikelihood
from ..models.means import RegressionBasis, orthonormal
from ..models.prediction import training_operator
from ..models.view import ModelView
from ..solvers.covariance import Covariance
from ..solvers.exact import ExactSolver
from ..solvers.iterative import IterativeSolver

# Whitening magnifies rounding errors, and for smooth data at long lengthscales they decide the quadratic form
# and make it rough. The objective is therefore averaged over errors of this relative size in the values: a
# smooth term that outweighs the rough one and stops the lengthscales where the digits run out.
ROUNDING_FLOOR = 30 * torch.finfo(torch.float64).eps
# Where most interactions are zero, the likelihood gains by lengthscales so long that the jitter passes the main
# effects off as noise. A barrier, negligible below this share of the targets' deviation, keeps it from that.
_MISFIT_BARRIER = 1e-5


class MarginalLikelihood:
    """GPyTorch's own, for models whose structure allows no profiling."""

    def __init__(self, view: ModelView) -> None:
        self._model = view.model
        self._mll = gpytorch.mlls.ExactMarginalLogLikelihood(view.model.likelihood, view.model)
        self.profiled: list[nn.Parameter] = []
        self.estimated = not isinstance(view.model.likelihood, NoiselessLikelihood)
        self.log_likelihood = math.nan

    def __call__(self) -> Tensor:
        model = self._model
        with gpytorch.settings.fast_computations(log_prob=True), gpytorch.settings.debug(False):
            per_row = self._mll(model(*model.train_inputs), model.train_targets)
        self.log_likelihood = (per_row.mean() * model.train_targets.numel() - _log_prior(model)).item()
        return -per_row.mean()

    def store_profiled(self) -> None:
        """There is nothing to store."""


class ProfileLikelihood:
    """Section 5 of Plumlee (2014): the mean's coefficients and the output scale in closed form.

    Each is left to the optimiser where its closed form fails: under a prior or a constraint, for a mean that
    is not linear in its parameters, and for the scale if there is noise.
    """

    def __init__(self, view: ModelView, reml: bool) -> None:
        self._view, self._reml = view, reml
        self.estimated, self.log_likelihood = False, math.nan
        self._targets = view.targets.double()
        prior = view.prior()
        self.scale = _free_scale(prior.lazy_covariance_matrix.kernel) if view.noise(prior) is None else None
        self._basis = RegressionBasis.find(view.model, lambda: view.prior().loc)
        if self._basis is not None and self._basis.batch_shape != self._targets.shape[:-1]:
            self._basis = None  # one mean for several outputs couples them
        self.profiled = [
            *(self._basis.parameters if self._basis else ()),
            *([self.scale.raw_outputscale] if self.scale else ()),
        ]
        if reml and self._basis is None:
            raise ValueError(
                "REML needs a mean that is linear in its parameters, with no prior or constraint on them."
            )
        self._size = self._targets.square().mean(-1)
        self._size = torch.where(self._size > 0, self._size, 1)
        self._spread = self._targets.var(-1, correction=0) + 1e-16 * self._size
        if self._basis is not None:
            with torch.no_grad():
                self._columns, self._change = orthonormal(self._basis.matrix(lambda: view.prior().loc))
                # Starting from least squares keeps the residuals, and so their rounding errors, small.
                self._basis.set(torch.zeros_like(self._basis.get()))
                offset = (self._targets - view.prior().loc).unsqueeze(-1)
                self._start = self._change @ (self._columns.mT @ offset) / offset.shape[-2]
                self._basis.set(self._start[..., 0])

    def __call__(self) -> Tensor:
        view = self._view
        prior = view.prior()
        covariance = training_operator(view.kernel_at(prior), view.noise(prior))._covariance()
        self.estimated = isinstance(covariance.solver, IterativeSolver)
        residual = (self._targets - prior.loc).unsqueeze(-1)
        count = covariance.rows.num_distinct if covariance.noise is None else len(covariance.rows)
        floor, logdet = _rounding_floor(covariance), covariance.logdet()

        if self._basis is not None:
            vectors = torch.cat([self._columns, residual], -1)
            # The coefficients are optimal, so the derivative may hold them fixed.
            with torch.set_grad_enabled(self._reml and torch.is_grad_enabled()):
                gram = (
                    covariance.gram(vectors)
                    + floor[..., None, None] * (vectors.mT @ vectors) / vectors.shape[-2]
                )
            self._step = torch.linalg.solve(gram[..., :-1, :-1], gram[..., :-1, -1:]).detach()
            residual = residual - self._columns @ self._step
            if self._reml:
                count -= self._basis.size
                logdet = logdet + gram[..., :-1, :-1].logdet() - 2 * self._change.slogdet()[1]
        quadratic, penalty = self._quadratic_and_penalty(covariance, residual)
        quadratic = quadratic + floor * (residual.square().mean((-2, -1)) + self._size)
        quadratic, logdet = torch.broadcast_tensors(quadratic, logdet)

        if self.scale is not None:
            shape = self.scale.raw_outputscale.shape
            self._factor = quadratic.sum_to_size(shape) * shape.numel() / (quadratic.numel() * max(count, 1))
            quadratic, logdet = quadratic / self._factor, logdet + count * self._factor.log()
        log_likelihood = -0.5 * (quadratic + logdet + count * math.log(2 * math.pi)).sum()
        self.log_likelihood = log_likelihood.item()
        return -(log_likelihood + _log_prior(view.model)) / self._targets.numel() + penalty

    def _quadratic_and_penalty(
        self, covariance: Covariance, residual: Tensor
    ) -> tuple[Tensor, Tensor | float]:
        if not isinstance(covariance.solver, ExactSolver):
            return covariance.inv_quad(residual)[..., 0], 0.0
        whitened = covariance.solver.whiten(covariance.merge(residual))
        misfit = covariance.correlation.factors.jitter_misfit(whitened).square().sum(-1)
        penalty = 2 * (misfit / (_MISFIT_BARRIER**2 * self._spread)).log1p().mean()
        return whitened.square().sum((-2, -1)) / covariance.variance[..., 0, 0], penalty

    def store_profiled(self) -> None:
        """Give the model the closed-form values of the last call."""
        if self._basis is not None:
            self._basis.set((self._start + self._change @ self._step)[..., 0])
        if self.scale is not None:
            self.scale.outputscale = (self.scale.outputscale * self._factor).detach()


def _free_scale(kernel: nn.Module) -> ScaleKernel | None:
    if not isinstance(kernel, ScaleKernel) or not kernel.raw_outputscale.requires_grad or kernel._priors:
        return None
    constraint = kernel.raw_outputscale_constraint
    return kernel if (constraint.lower_bound == 0).all() and constraint.upper_bound.isinf().all() else None


def _rounding_floor(covariance: Covariance) -> Tensor:
    """The expected quadratic form of rounding errors in values of unit mean square."""
    variance = covariance.variance[..., 0, 0]
    if isinstance(covariance.solver, ExactSolver):
        return ROUNDING_FLOOR**2 * covariance.solver.design_precision_trace() / variance
    return ROUNDING_FLOOR**2 / variance


def _log_prior(model: gpytorch.Module) -> Tensor | int:
    return sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in model.named_priors())
