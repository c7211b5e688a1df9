"""Fitting a model: by learning its default kernel, or by L-BFGS."""

import math
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import gpytorch
import torch
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning

from ..._progress import Progress, progress_shown
from ..._warnings import warn
from ...kernels.likelihood import NoiselessLikelihood
from ..learning.kernel import LearnedKernel
from ..learning.learn import learnable_kernel
from ..learning.newton_basis import STATIONARY_JITTER
from ..learning.surpluses import KINDS
from ..learning.training_table import TrainingTable
from ..learning.variances import LONGEST_LENGTHSCALE
from ..view import ModelView, light_copy
from .calibration import calibrate_scale
from .default_model import Evidence, fit_default
from .findings import warn_of_failure_codes, warn_of_findings
from .interpolation import check_interpolation
from .objectives import MarginalLikelihood, ProfileLikelihood
from .parameters import SearchSpace
from .search import Search

DEFAULT_EVALUATIONS = 1000
_MOST_MATERN_EVALUATIONS = 100
GRID_EVALUATIONS = len(KINDS) + _MOST_MATERN_EVALUATIONS  # they leave none for the stationary model


@dataclass(frozen=True)
class FitResult:
    """What :func:`fit` did.

    Attributes:
        converged: Whether the objective stopped improving within ``max_evaluations``.
        evaluations: Of the objective, or of the bases of a learned kernel.
        log_likelihood: Of all rows and outputs, without priors; the restricted one under REML. A learned kernel does
            not maximise it, so fit with ``predictive=False`` to compare models by it.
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
    """Fit the model to its runs, and leave it in eval mode.

    A default :class:`SparseGridGP` learns a basis and variances for each input from the grid. Where that leaves an
    error, a stationary model with a nugget is fitted too, and each output keeps whichever predicts better. Warnings
    name a noise floor, suspect runs, and intervals that nothing supports.
    Other models get the maximum of the likelihood, with priors if there are any: the mean's
    coefficients and the output scale in closed form where they have one, and the rest by L-BFGS.

    The fit is deterministic. If it raises or is interrupted, the model is as it was.

    Args:
        model: A :class:`SparseGridGP`, or any ``ExactGP`` with a :class:`SparseGridKernel`. Parameters with
            ``requires_grad=False`` stay fixed.
        reml: Maximise the restricted likelihood, which allows for the mean having been estimated.
        predictive: Depart from the maximum to predict better. The default kernel is learned. For any other, ARD
            lengthscales stay at or above the best shared one (given inputs of equal range, or ``normalize=True``),
            and without noise the output scale is set by leave-one-out. Default: only for a
            :class:`SparseGridGP` with its default kernel and no noise.
        max_evaluations: Stop, with a warning, after this many evaluations of the objective. Learning takes 15, one
            for each basis, and is not tried with fewer. A Matérn kernel takes up to 100 more, and the stationary
            model up to 150.
        progress: Show a progress bar once the fit has taken two seconds.

    Returns:
        A record with ``converged``, ``evaluations``, ``log_likelihood``, ``at_bound`` and ``jitter``.

    Raises:
        ValueError: If ``reml`` is asked of a sum or product of kernels, or if a model without noise has two values at
            one point.

    Example:
        >>> x = SparseGrid.regular(3, 4).points
        >>> fit(SparseGridGP(x, x.sum(1).sin())).converged
        True
    """
    with progress_shown(progress):
        return fit_with_evidence(model, reml, predictive, max_evaluations)[0]


@torch.inference_mode(False)
def fit_with_evidence(
    model: ExactGP,
    reml: bool = False,
    predictive: bool | None = None,
    max_evaluations: int = DEFAULT_EVALUATIONS,
    run_numbers: Sequence[int] | None = None,
) -> tuple[FitResult, Evidence | None]:
    """:func:`fit`, and what it found if the model is the default one. Warnings name rows by their ``run_numbers``."""
    given = ModelView(model)  # refuses a model of another kind
    if max_evaluations < 1:
        raise ValueError(f"max_evaluations must be at least 1, not {max_evaluations}.")
    if predictive is None:
        predictive = given.has_default_kernel and isinstance(model.likelihood, NoiselessLikelihood)
    view = ModelView(light_copy(model).train().double())
    precision = model.train_targets.dtype
    # The view has read the policy, and GPyTorch's own likelihood must not apply it again.
    with torch.enable_grad(), gpytorch.settings.observation_nan_policy("ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # trial points may be absurd; the result is checked below
        plain = view.is_plain and not list(view.model.added_loss_terms())
        if reml and not plain:
            raise ValueError("REML needs a covariance that is a SparseGridKernel, alone or in a ScaleKernel.")
        learns = predictive and not reml and max_evaluations >= len(KINDS)
        base = learnable_kernel(view) if learns else None
        runs = None if base is None else TrainingTable(view, precision)
        learned = None if base is None or runs is None else _learn(view, base, runs, max_evaluations)
        result, evidence = learned or (_maximise(view, plain, reml, predictive, max_evaluations), None)

    if plain:
        check_interpolation(view, precision)
    if given.has_default_kernel and view.x.dim() == 2:
        run_numbers = run_numbers or given.given_rows()
        warn_of_failure_codes(view, run_numbers)
    if evidence is not None and runs is not None:
        warn_of_findings(view, runs, evidence, run_numbers)
    if not result.converged:
        message = f"The fit did not converge in {max_evaluations} evaluations. Raise max_evaluations."
        warn(message, NumericalWarning)
    with torch.no_grad():
        for parameter, fitted in zip(model.parameters(), view.model.parameters(), strict=True):
            parameter.data = fitted.to(parameter).clone()
        for kernel, source in zip(_learned_kernels(model), _learned_kernels(view.model), strict=True):
            kernel.set_tables(source.tables, source.relative_nugget)
    model.train().eval()  # passing through training mode drops the prediction caches
    return result, evidence


def _learned_kernels(model: ExactGP) -> list[LearnedKernel]:
    return [module for module in model.modules() if isinstance(module, LearnedKernel)]


@torch.no_grad()
def _learn(
    view: ModelView, base: LearnedKernel, runs: TrainingTable, max_evaluations: int
) -> tuple[FitResult, Evidence] | None:
    """``None`` if the runs do not suit that."""
    evaluations = len(KINDS)

    @torch.enable_grad()
    def fit_matern() -> None:
        nonlocal evaluations
        kernel = view.kernels[0]
        own_jitter = kernel.jitter
        kernel.jitter = max(own_jitter, STATIONARY_JITTER)  # as the result will have once it is in tables
        try:
            if (allowed := min(_MOST_MATERN_EVALUATIONS, max_evaluations - evaluations)) > 0:
                evaluations += _maximise(view, True, False, True, allowed).evaluations
        finally:
            kernel.jitter = own_jitter

    if (evidence := fit_default(view, base, runs, fit_matern, max_evaluations - GRID_EVALUATIONS)) is None:
        return None
    evaluations += max((rival.model.evaluations for rival in evidence.rivals.values()), default=0)
    solver, residuals = view.solver_and_residuals()
    deviance = solver.solve(residuals, for_likelihood=True).quadratic()[..., 0] + solver.logdet()
    log_likelihood = -0.5 * (deviance + solver.rank * math.log(2 * math.pi)).sum().item()
    name = next(path for path, module in view.model.named_modules() if module is base)
    lengthscales = base.lengthscale.flatten()
    longest = (lengthscales > 0.9999 * LONGEST_LENGTHSCALE).nonzero()[:, 0].tolist()
    suffixes = [f"[{position}]" if len(lengthscales) > 1 else "" for position in longest]
    at_bound = tuple(f"{name}.lengthscale{suffix}" for suffix in suffixes)
    return FitResult(True, evaluations, log_likelihood, at_bound, view.kernels[0].jitter), evidence


def _maximise(view: ModelView, plain: bool, reml: bool, predictive: bool, max_evaluations: int) -> FitResult:
    if view.has_default_kernel:  # any other is the user's choice
        for kernel in _learned_kernels(view.model):
            kernel.set_tables(None)
    objective = ProfileLikelihood(view, reml) if plain else MarginalLikelihood(view)
    space = SearchSpace(view, objective.profiled)
    with closing(Progress(desc="fit", unit=" evaluations", leave=False)) as bar:
        search = Search(objective, space, max_evaluations, bar)
        converged = search.run(predictive)
    space.assign(search.best)
    objective.store_profiled()
    if predictive and isinstance(objective, ProfileLikelihood) and objective.scale is not None:
        calibrate_scale(view, objective.scale)
    at_bound = space.at_bound(search.best)
    jitter = view.kernels[0].jitter
    return FitResult(converged, search.evaluations, objective.log_likelihood(), at_bound, jitter)
