"""Fitting a model by L-BFGS."""

import warnings
from dataclasses import dataclass

import gpytorch
import torch
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning
from tqdm.auto import tqdm

from ..models.likelihood import NoiselessLikelihood
from ..models.view import ModelView, light_copy
from ..solvers.diagnostics import MISFIT_TOLERANCE, warn_rounding
from .calibration import calibrate_scale
from .objectives import MarginalLikelihood, ProfileLikelihood
from .parameters import SearchSpace
from .search import Search

_CHECKED_ROWS = 256


@dataclass(frozen=True)
class FitResult:
    """What :func:`fit` did.

    Attributes:
        converged: Whether the objective stopped improving within ``max_evaluations``.
        evaluations: Of the objective.
        log_likelihood: Of all rows and outputs, without priors; the restricted one under REML.
        at_bound: The parameters that ended on a bound. A lengthscale at its upper bound is an input that
            acts almost linearly, or not at all. The floor of ``predictive`` counts as a bound.
        jitter: The relative jitter of the one-dimensional kernel matrices.
    """

    converged: bool
    evaluations: int
    log_likelihood: float
    at_bound: tuple[str, ...]
    jitter: float


def fit(
    model: ExactGP,
    *,
    reml: bool = False,
    predictive: bool | None = None,
    max_evaluations: int = 1000,
    progress: bool = True,
) -> FitResult:
    """Set the parameters by maximum likelihood, with priors if there are any, and leave the model in eval mode.

    The mean's coefficients and the output scale are found in closed form where they have one, and the rest by
    L-BFGS. The fit is deterministic. If it raises or is interrupted, the model is as it was.

    Args:
        model: A :class:`SparseGridGP`, or any ``ExactGP`` with a :class:`SparseGridKernel`. Parameters with
            ``requires_grad=False`` stay fixed.
        reml: Maximise the restricted likelihood, which allows for the mean having been estimated.
        predictive: Depart from the maximum in two ways that predict better on most simulators. ARD lengthscales
            stay at or above the best shared one (given inputs of equal range, or ``normalize=True``), and
            without noise the output scale is set by leave-one-out. Default: only for a
            :class:`SparseGridGP` with its default kernel and no noise.
        max_evaluations: Stop, with a warning, after this many evaluations of the objective.
        progress: Show a progress bar once the fit has taken two seconds.
    """
    kernels = ModelView(model).kernels
    if max_evaluations < 1:
        raise ValueError(f"max_evaluations must be at least 1, not {max_evaluations}.")
    if predictive is None:
        predictive = getattr(model, "_default_kernel", False) and isinstance(model.likelihood, NoiselessLikelihood)
    view = ModelView(light_copy(model).train().double())
    with torch.enable_grad(), gpytorch.settings.observation_nan_policy("ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # trial points may be absurd; the result is checked below
        plain = view.is_plain(view.prior()) and not list(view.model.added_loss_terms())
        if reml and not plain:
            raise ValueError("REML needs a covariance that is a SparseGridKernel, alone or in a ScaleKernel.")
        objective = ProfileLikelihood(view, reml) if plain else MarginalLikelihood(view)
        space = SearchSpace(view, objective.profiled)
        with tqdm(desc="fit", unit=" evaluations", delay=2, leave=False, disable=not progress) as bar:
            search = Search(objective, space, max_evaluations, bar)
            converged = search.run(predictive)
        space.assign(search.best)
        objective.store_profiled()
        if predictive and isinstance(objective, ProfileLikelihood) and objective.scale is not None:
            calibrate_scale(view, objective.scale)
        log_likelihood = objective.log_likelihood()

    if plain:
        _check_interpolation(view, model.train_targets.dtype)
    if not converged:
        message = f"The fit did not converge in {max_evaluations} evaluations. Raise max_evaluations, or fit again."
        warnings.warn(message, NumericalWarning, stacklevel=2)
    with torch.no_grad():
        for parameter, fitted in zip(model.parameters(), view.model.parameters(), strict=True):
            parameter.data = fitted.to(parameter).clone()
    model.train().eval()  # passing through training mode drops the prediction caches
    return FitResult(converged, search.evaluations, log_likelihood, space.at_bound(search.best), kernels[0].jitter)


@torch.no_grad()
def _check_interpolation(view: ModelView, precision: torch.dtype) -> None:
    """Warn if a model without noise misses its own data, at rows spread over the design."""
    view.model.train_targets = view.model.train_targets.to(precision)
    prior, posterior = view.posterior()
    if posterior.covariance.noise is not None:
        return
    x, values = prior.lazy_covariance_matrix.x1, posterior.values[..., 0]
    rows = torch.linspace(0, x.shape[-2] - 1, _CHECKED_ROWS, dtype=torch.float64, device=x.device).long().unique()
    misfit = (posterior.mean(x[..., rows, :]) - values[..., rows]).abs().amax(-1)
    spread = view.targets.amax(-1) - view.targets.amin(-1)
    if (misfit > MISFIT_TOLERANCE * spread + 1e-12 * view.targets.abs().amax(-1)).any():
        by_axis = posterior.covariance.kernel.factors.jitter_misfit(posterior.design_weights)[..., 0]
        warn_rounding(int(by_axis.reshape(-1, by_axis.shape[-1]).amax(0).argmax()))
