"""Learning the kernel of the grid from its surpluses."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean
from torch import Tensor

from ..._arrays import from_host, to_host
from ...kernels.likelihood import NoiselessLikelihood
from ..view import ModelView
from .held_out import checked, squared_miss
from .kernel import LearnedKernel
from .matern import matern_prior, with_evidence
from .mixing import Mixed, mixed
from .parameters import MOST_RANK, LearnedParameters
from .surpluses import Surpluses
from .training_table import FEWEST_HELD_OUT, TrainingTable
from .variances import KernelFit, hierarchical_prior

_IMPUTATIONS = 3


class GridFit(NamedTuple):
    """The kernel that interpolates on the grid, with its errors in units of each output's standard deviation."""

    prior: KernelFit
    errors: np.ndarray  # the RMSE of each output: measured off the design if it can be, and otherwise claimed
    squares: Tensor | None  # outputs x extras: as from `checked`, if enough runs lie off the design
    is_sparse: bool  # whether most surpluses of some order vanish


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
    view: ModelView, base: LearnedKernel, runs: TrainingTable, unlearned: np.ndarray, fit_matern: Callable[[], object]
) -> GridFit:
    """Set the parameters and tables of a model whose :func:`learnable_kernel` is ``base``.

    Args:
        view: The model.
        base: Its kernel.
        runs: Its runs.
        unlearned: Which outputs are to get a Matérn kernel in any case.
        fit_matern: Fits the model as it is, by maximum likelihood.
    """
    assign = partial(assign_prior, view, base, runs)

    @cache
    def matern() -> KernelFit:
        start_afresh(view, base, runs)
        fit_matern()
        return matern_prior(view, base, runs)

    if not runs.known.all():  # the first values for the gaps come from a Matérn kernel
        start_afresh(view, base, runs)
    for _ in range(1 if runs.known.all() else _IMPUTATIONS):
        surpluses = runs.surpluses()
        expansion, seen = best_expansion(runs, surpluses)
        prior = hierarchical_prior(surpluses, expansion, runs, seen)
        if unlearned.any():
            prior = matern().where(unlearned, prior)._replace(is_refuted=prior.is_refuted)
        assign(prior)
    errors = np.full(len(runs.values), np.inf)
    if not runs.is_measured.all():
        prior, errors = with_evidence(prior, runs, matern, assign)
    squares = None
    if len(runs.extra) >= FEWEST_HELD_OUT:
        prior, squares = checked(runs, surpluses, prior)
        errors = np.where(runs.is_measured, np.sqrt(to_host(squares.nanmean(-1))), errors)
    assign(prior)
    return GridFit(prior, errors, squares, surpluses.is_sparse())


def start_afresh(view: ModelView, base: LearnedKernel, runs: TrainingTable) -> None:
    """Make the model a Matérn process of about the size of its targets."""
    batch = view.targets.shape[:-1]
    base.set_tables(None)
    base.lengthscale = torch.ones_like(base.lengthscale)
    view.kernel.outputscale = runs.spread.square().view(batch)
    view.model.mean_module.constant = runs.shift.view(batch)


def assign_prior(view: ModelView, base: LearnedKernel, runs: TrainingTable, prior: KernelFit) -> None:
    batch = view.targets.shape[:-1]
    tables = LearnedParameters(*(part.reshape(*batch, *part.shape[1:]) for part in prior.tables))
    nugget = from_host(prior.nugget + np.zeros(len(prior.level)), runs.device).view(batch)
    base.set_tables(None)
    base.lengthscale = tables.fitted_lengthscale
    base.set_tables(tables._replace(fitted_lengthscale=base.lengthscale), nugget)
    view.kernel.outputscale = (from_host(prior.scale, runs.device) * runs.spread.square()).view(batch)
    view.model.mean_module.constant = (runs.shift + from_host(prior.level, runs.device) * runs.spread).view(batch)
