"""What a fit minimises: minus the log posterior density for each row."""

import math
from typing import NamedTuple

import gpytorch
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor, nn

from ..._compat import own_priors
from ...kernels.likelihood import NoiselessLikelihood
from ...solvers.product import ProductSolver
from ..layout import SMALLEST_SPREAD, moments
from ..means import RegressionBasis, basis_matrix, orthonormal
from ..view import ModelView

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
        self._view = view
        self._model = view.model
        self.profiled: list[nn.Parameter] = []
        self.estimated = not isinstance(view.model.likelihood, NoiselessLikelihood)

    def __call__(self) -> Tensor:
        with gpytorch.settings.fast_computations(log_prob=True), gpytorch.settings.debug(False):
            return -self._view.marginal_likelihood().mean()

    @torch.no_grad()
    def log_likelihood(self) -> float:
        return (-self() * self._model.train_targets.numel() - _log_prior(self._model)).item()

    def store_profiled(self) -> None:
        """There is nothing to store."""


class _Deviance(NamedTuple):
    """Minus twice the log likelihood is ``quadratic + logdet + rows log 2π``."""

    quadratic: Tensor
    logdet: Tensor
    rows: Tensor | int
    rounding: Tensor  # the expected part of the quadratic form that is due to rounding errors
    barrier: Tensor
    step: Tensor | None  # from the mean's present coefficients to the best, in the orthonormal basis


class ProfileLikelihood:
    """Section 5 of Plumlee (2014): the mean's coefficients and the output scale in closed form.

    Each is left to the optimiser where its closed form fails: under a prior or a constraint, for a mean that
    is not linear in its parameters, and for the scale if there is noise. With ``noise_is_relative`` the scale is
    taken to multiply the noise too, which restores its closed form.
    """

    def __init__(self, view: ModelView, reml: bool, noise_is_relative: bool = False) -> None:
        self._view = view
        self._reml = reml
        self.estimated = False
        self._targets = view.targets.double()
        self._count = int((~self._targets.isnan()).sum())
        view.rows(thorough=True)  # so that each evaluation can do with a spot check
        self.scale = _free_scale(view.kernel) if noise_is_relative or view.noise() is None else None
        self._basis = RegressionBasis.find(view.model, lambda: view.prior().mean)
        if self._basis is not None and self._basis.batch_shape != self._targets.shape[:-1]:
            self._basis = None  # one mean for several outputs couples them
        self.profiled = [
            *(self._basis.parameters if self._basis else ()),
            *([self.scale.raw_outputscale] if self.scale else ()),
        ]
        if reml and self._basis is None:
            raise ValueError("REML needs a mean that is linear in its parameters, with no prior or constraint on them.")
        level, variance = moments(self._targets)
        self._size = variance + level.square()
        self._size = torch.where(self._size > 0, self._size, 1).clamp_min(SMALLEST_SPREAD**2)
        self._spread = variance + 1e-16 * self._size
        if self._basis is not None:
            with torch.no_grad():
                self._columns, self._change = orthonormal(
                    basis_matrix(self._basis.at_units(lambda: view.prior().mean.clone()))
                )
                # Starting from least squares keeps the residuals, and so their rounding errors, small.
                self._basis.set(torch.zeros_like(self._basis.get()))
                offset = (
                    torch.where(self._targets.isnan(), level[..., None], self._targets) - view.prior().mean
                ).unsqueeze(-1)
                start = self._change @ (self._columns.mT @ offset) / offset.shape[-2]
                self._basis.set(start[..., 0])

    def _terms(self) -> _Deviance:
        solver, residual = self._view.solver_and_residuals(for_likelihood=True)
        backend = solver.likelihood_backend
        self.estimated = backend.is_estimated
        count = solver.rank
        floor = _rounding_floor(solver)
        logdet = residual.new_zeros(())
        step = None

        if self._basis is not None:
            vectors = torch.cat([self._columns, residual], -1)
            # The coefficients are optimal, so the derivative may hold them fixed.
            with torch.set_grad_enabled(self._reml and torch.is_grad_enabled()):
                gram = (
                    solver.solve(vectors, are_data=False, for_likelihood=True).gram()
                    + floor[..., None, None] * (vectors.mT @ vectors) / vectors.shape[-2]
                )
            step = torch.linalg.solve(gram[..., :-1, :-1], gram[..., :-1, -1:]).detach()
            residual = residual - self._columns @ step
            if self._reml:
                count = count - self._basis.size
                logdet = logdet + gram[..., :-1, :-1].logdet() - 2 * self._change.slogdet()[1]

        solution = solver.solve(residual, are_data=False, for_likelihood=True)
        quadratic = solution.quadratic()[..., 0]
        barrier = floor.new_zeros(())
        if (misfit := backend.misfit(solution)) is not None:
            barrier = 2 * (misfit.square().sum((-2, -1)) / (_MISFIT_BARRIER**2 * self._spread)).log1p().mean()
        rounding = floor * (residual.square().mean((-2, -1)) + self._size)
        return _Deviance(quadratic, logdet + solver.logdet(), count, rounding, barrier, step)

    def _scale_factor(self, terms: _Deviance) -> Tensor:
        """What the output scale should be multiplied by."""
        if self.scale is None:
            return torch.ones_like(terms.quadratic)
        quadratic = terms.quadratic + terms.rounding
        shape = self.scale.raw_outputscale.shape
        return quadratic.sum_to_size(shape) / (torch.ones_like(quadratic) * terms.rows).sum_to_size(shape).clamp_min(1)

    def __call__(self) -> Tensor:
        terms = self._terms()
        factor = self._scale_factor(terms)
        deviance = ((terms.quadratic + terms.rounding) / factor + terms.logdet + terms.rows * factor.log()).sum()
        return (deviance / 2 - _log_prior(self._view.model)) / self._count + terms.barrier

    @torch.no_grad()
    def store_profiled(self) -> None:
        """Give the model the closed-form values."""
        terms = self._terms()
        if self._basis is not None and terms.step is not None:
            self._basis.set(self._basis.get() + (self._change @ terms.step)[..., 0])
        if self.scale is not None:
            self.scale.outputscale = self.scale.outputscale * self._scale_factor(terms)

    @torch.no_grad()
    def log_likelihood(self) -> float:
        terms = self._terms()
        return -0.5 * (terms.quadratic + terms.logdet + terms.rows * math.log(2 * math.pi)).sum().item()


def _free_scale(kernel: nn.Module) -> ScaleKernel | None:
    if not isinstance(kernel, ScaleKernel) or not kernel.raw_outputscale.requires_grad or own_priors(kernel):
        return None
    constraint = kernel.raw_outputscale_constraint
    return kernel if (constraint.lower_bound == 0).all() and constraint.upper_bound.isinf().all() else None


def _rounding_floor(solver: ProductSolver) -> Tensor:
    """The expected quadratic form of rounding errors in values of unit mean square."""
    return ROUNDING_FLOOR**2 * solver.likelihood_backend.rounding_gain() / solver.centre_variance[..., 0, 0]


def _log_prior(model: gpytorch.Module) -> Tensor | int:
    return sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in model.named_priors())
