"""Fitting the default kernel: which models qualify, and the choice among the candidates."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean

from ..._arrays import from_host
from ...kernels.likelihood import NoiselessLikelihood
from ..view import ModelView
from .held_out import checked, squared_miss
from .kernel import LearnedKernel
from .matern import POOR_ERROR, matern_prior, with_evidence
from .mixing import MOST_RANK, Mixed, mixed
from .parameters import LearnedParameters
from .stationary import MOST_EVALUATIONS, stationary_prior
from .support import missing_ground
from .surpluses import KINDS, Surpluses
from .training_table import FEWEST_HELD_OUT, TrainingTable
from .variances import KernelFit, hierarchical_prior

_IMPUTATIONS = 3
_MOST_MATERN_EVALUATIONS = 100
_DENSE_RUNS = 240


class Evidence(NamedTuple):
    """Each output's RMSE at the runs off the design, in units of its spread. Infinite where it is not known."""

    grid_alone: np.ndarray  # from the runs on the design
    on_grid: np.ndarray  # from all other runs, by the hierarchical process
    stationary: np.ndarray  # the same by the stationary one
    held_out: int  # the number of those runs
    evaluations: int  # of bases and of stationary likelihoods
    doubt: str = ""  # why the intervals have no ground, if so
    is_sparse: bool = False  # whether most interactions vanish, so that the grid will soon have all the others

    @property
    def is_checked(self) -> bool:
        return bool(np.isfinite(np.minimum(self.on_grid, self.stationary)).all())


def learnable_kernel(view: ModelView) -> LearnedKernel | None:
    """The base kernel, if the model is the default one and its user has tied down none of its parameters."""
    model = view.model
    base = view.kernels[0].base_kernel
    scale = view.kernel
    if not (view.is_plain and isinstance(base, LearnedKernel) and isinstance(scale, ScaleKernel)):
        return None
    constraints = [constraint for _, constraint in model.named_constraints()]
    is_default = (
        isinstance(model.likelihood, NoiselessLikelihood)
        and type(getattr(model, "mean_module", None)) is ConstantMean
        and view.kernels[0].normalize
        and base.nu == 2.5
        and base.batch_shape == scale.batch_shape == model.mean_module.batch_shape == view.targets.shape[:-1]
        and all(parameter.requires_grad for parameter in model.parameters())
        and not list(model.named_priors())
        and not list(model.added_loss_terms())
        and all((each.lower_bound == 0).all() and each.upper_bound.isinf().all() for each in constraints)
    )
    return base if is_default else None


def best_expansion(runs: TrainingTable, surpluses: Surpluses) -> tuple[Mixed, np.ndarray]:
    """With the mixing that best predicts the runs off the design, and its :func:`squared_miss`."""
    if len(runs.extra) < FEWEST_HELD_OUT:  # higher ranks gain more, but can also fail unnoticed
        only = mixed(surpluses, 1)
        return only, squared_miss(runs, surpluses, only)
    best = mixed(surpluses, MOST_RANK)
    least = squared_miss(runs, surpluses, best)
    for rank in (1, 0) if best.mixing.any() else ():
        other = mixed(surpluses, rank)
        error = squared_miss(runs, surpluses, other)
        # An output with enough runs off the design takes the rank with the least error. Any other takes rank 1.
        takes_other = np.where(runs.is_measured, error < least, rank == 1)
        best = other.where(takes_other, best)
        least = np.where(runs.is_measured, np.fmin(error, least), np.fmax(error, least))
    return best, least


@torch.no_grad()
def learn(
    view: ModelView,
    base: LearnedKernel,
    runs: TrainingTable,
    unlearned: np.ndarray,
    fit_matern: Callable[[int], int],
    max_evaluations: int,
) -> Evidence | None:
    """Set the parameters and tables of a model whose :func:`learnable_kernel` is ``base``.

    Args:
        view: The model.
        base: Its kernel.
        runs: Its runs.
        unlearned: Which outputs are to get a Matérn kernel in any case.
        fit_matern: Fits the model as it is in at most so many evaluations, and returns how many it took.
        max_evaluations: In all.

    Returns:
        ``None`` if the few runs off the design refute the learned kernel for every output.
    """
    assign = partial(_assign, view, base, runs)
    evaluations = len(KINDS)

    @cache
    def matern() -> KernelFit:
        nonlocal evaluations
        allowed = min(_MOST_MATERN_EVALUATIONS, max_evaluations - evaluations)
        start_afresh(view, base, runs)
        evaluations += fit_matern(allowed) if allowed > 0 else 0
        return matern_prior(view, base, runs, surpluses)

    if not runs.known.all():  # the first values for the gaps come from a Matérn kernel
        start_afresh(view, base, runs)
    for _ in range(1 if runs.known.all() else _IMPUTATIONS):
        surpluses = runs.surpluses()
        expansion, seen = best_expansion(runs, surpluses)
        prior = hierarchical_prior(surpluses, expansion, runs, seen)
        if unlearned.any():
            prior = matern().where(unlearned, prior)._replace(is_refuted=prior.is_refuted)
        assign(prior)
    if np.all(prior.is_refuted):
        start_afresh(view, base, runs)
        return None
    if not runs.is_measured.all():
        prior = with_evidence(prior, runs, matern, assign)
        assign(prior)
    on_grid = stationary = np.full(len(runs.values), np.inf)
    if len(runs.extra) < FEWEST_HELD_OUT:
        return Evidence(on_grid, on_grid, stationary, len(runs.extra), evaluations, missing_ground(runs))
    prior, on_grid = checked(runs, surpluses, prior)
    is_poor = (on_grid > POOR_ERROR**2).any() and not runs.design.is_label.any()  # it would give labels an order
    if is_poor and max_evaluations >= evaluations + MOST_EVALUATIONS:
        other, count = stationary_prior(surpluses, *runs.sample(_DENSE_RUNS))
        (other, stationary) = checked(runs, surpluses, other)
        evaluations = evaluations + count
        prior = other.where(stationary < on_grid, prior)
    assign(prior)
    errors = np.sqrt([np.where(runs.is_measured, seen, np.nan), on_grid, stationary])
    return Evidence(errors[0], errors[1], errors[2], len(runs.extra), evaluations, is_sparse=surpluses.is_sparse())


def start_afresh(view: ModelView, base: LearnedKernel, runs: TrainingTable) -> None:
    """Make the model a Matérn process of about the size of its targets."""
    batch = view.targets.shape[:-1]
    base.set_tables(None)
    base.lengthscale = torch.ones_like(base.lengthscale)
    view.kernel.outputscale = runs.spread.square().view(batch)
    view.model.mean_module.constant = runs.shift.view(batch)


def _assign(view: ModelView, base: LearnedKernel, runs: TrainingTable, prior: KernelFit) -> None:
    batch = view.targets.shape[:-1]
    tables = LearnedParameters(*(part.reshape(*batch, *part.shape[1:]) for part in prior.tables))
    base.set_tables(None)
    base.lengthscale = tables.fitted_lengthscale
    base.set_tables(tables._replace(fitted_lengthscale=base.lengthscale))
    view.kernel.outputscale = (from_host(prior.scale, runs.device) * runs.spread.square()).view(batch)
    view.model.mean_module.constant = (runs.shift + from_host(prior.level, runs.device) * runs.spread).view(batch)
