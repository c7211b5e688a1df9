"""Fitting the default model. Each output gets the grid's kernel or the stationary one, whichever predicts better."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._arrays import to_host
from ..._progress import with_progress
from ..learning.held_out import calibrated_scale
from ..learning.kernel import LearnedKernel
from ..learning.learn import GridFit, assign_prior, learn, start_afresh
from ..learning.parameters import stationary_parameters
from ..learning.support import missing_ground
from ..learning.training_table import FEWEST_HELD_OUT, TrainingTable
from ..learning.variances import KernelFit
from ..tuning import tuning
from ..view import ModelView
from .stationary import LeftOut, StationaryGP, evenly
from .suspects import outliers

# Limits on the time of the stationary model, which is cubic in these runs. It is conditioned on all runs in the end.
_TRIAL_RUNS = 250
_FITTED_RUNS = 1000
_JUDGED_RUNS = 2000
TRIAL_EVALUATIONS = 35
_FINER_EVALUATIONS = 60
_FINAL_EVALUATIONS = 20
_TRIAL_TOLERANCE = 2e-4  # on the gain of a step, in log likelihood for each run
_FINER_TOLERANCE = 2e-5
_FEWEST_JUDGES = 24  # if there are as many runs off the design
_PARAMETERS_PER_INPUT = 2  # in effect, since the prior shrinks the three that it has
_LEAST_SCALE = 1e-30  # for an output that is constant
_FEWEST_RUNS = 8  # for a stationary model to be of any use


class Rival(NamedTuple):
    """The stationary model of one output. Errors are in units of the output's standard deviation."""

    model: StationaryGP
    ratio: float  # of its RMSE to that of the grid's kernel, at runs that neither was fitted to; NaN if there are none
    error: float  # its RMSE by leave-one-out
    noise: float  # the standard deviation of its noise floor, or 0
    outliers: Tensor  # points of the unit cube
    prior: KernelFit | None  # if the output takes it

    @property
    def is_at_noise_floor(self) -> bool:
        """Whether noise makes up much of the error."""
        return self.prior is not None and self.noise > tuning.noise_share * self.error


class Evidence(NamedTuple):
    """What the fit of a default model found. Arrays have an entry for each output."""

    grid_errors: np.ndarray  # as GridFit.errors; infinite if there is no grid
    rivals: dict[int, Rival]  # for the outputs that the grid's kernel does not predict well
    is_checked: bool  # whether every error was measured off the design
    held_out: int  # the number of runs there
    runs: int  # that worked, on the design and off it
    is_sparse: bool  # whether most interactions vanish on the grid
    doubt: str  # why the intervals are unreliable, if so

    @property
    def errors(self) -> np.ndarray:
        """Of the kernels that were kept."""
        errors = self.grid_errors.copy()
        for output, rival in self.rivals.items():
            if rival.prior is not None:
                errors[output] = rival.error
        return errors


@torch.no_grad()
def fit_default(
    view: ModelView, base: LearnedKernel, runs: TrainingTable, fit_matern: Callable[[], object], evaluations: int
) -> Evidence | None:
    """Set the model's parameters and tables, or return ``None`` if its runs suit neither kernel.

    Args:
        view: The model.
        base: Its :func:`learnable_kernel`.
        runs: Its runs.
        fit_matern: Fits the model as it is, by maximum likelihood.
        evaluations: The most that each stationary model may take.
    """
    may_compare = evaluations >= TRIAL_EVALUATIONS
    on_grid = _fit_on_grid(view, base, runs, fit_matern) if runs.is_on_design else None
    errors = np.full(len(runs.values), np.inf) if on_grid is None else on_grid.errors
    x, values = runs.sample(_JUDGED_RUNS)
    has_enough = to_host((~values.isnan()).sum(1) >= _FEWEST_RUNS)
    if on_grid is None and not (may_compare and has_enough.all()):
        return None
    doubtful = np.flatnonzero(~(errors < tuning.accurate_error) & has_enough & may_compare).tolist()
    rivals = {}
    for output in with_progress(doubtful, "outputs", len(doubtful)):
        squares = None if on_grid is None or on_grid.squares is None else on_grid.squares[output]
        rivals[output] = _rival(runs, x, values[output], squares, on_grid is None, view.finds_noise, evaluations)

    prior = None if on_grid is None else on_grid.prior
    for output, rival in rivals.items():
        if rival.prior is not None:
            is_own = np.arange(len(errors)) == output
            prior = rival.prior.where(is_own, prior or rival.prior)
    assert prior is not None
    assign_prior(view, base, runs, prior)
    is_checked = bool(runs.is_measured.all())
    has_smoothed = len(rivals) == len(errors) and all(rival.prior is not None for rival in rivals.values())
    doubt = "" if len(runs.extra) >= FEWEST_HELD_OUT or has_smoothed else missing_ground(runs)
    is_sparse = on_grid is not None and on_grid.is_sparse
    return Evidence(errors, rivals, is_checked, len(runs.extra), len(view.x), is_sparse, doubt)


def _fit_on_grid(
    view: ModelView, base: LearnedKernel, runs: TrainingTable, fit_matern: Callable[[], object]
) -> GridFit | None:
    # Gaps can need a kernel with a narrower range of variances. The complete outputs should not pay for that.
    has_gaps = ~runs.known.all(1)
    for unlearned in [runs.is_thin, has_gaps] if has_gaps.any() and not has_gaps.all() else [runs.is_thin]:
        try:
            found = learn(view, base, runs, unlearned, fit_matern)
            solver, residuals = view.solver_and_residuals()
            solver.solve(residuals)
            return found
        except NotPSDError:
            start_afresh(view, base, runs)
    return None


def _rival(
    runs: TrainingTable,
    x: Tensor,
    values: Tensor,
    grid_squares: Tensor | None,
    is_alone: bool,
    finds_noise: bool,
    evaluations: int,
) -> Rival:
    """Fit the stationary model without some runs off the design, judge it at those, and refit it if it wins.

    Args:
        runs: All runs.
        x: Their :meth:`TrainingTable.sample`, which starts with those off the design.
        values: One output's values there.
        grid_squares: The squared errors of the grid's kernel at the runs off the design, if they are enough.
        is_alone: Whether there is no kernel of the grid.
        finds_noise: Whether the model may smooth its runs.
        evaluations: The most that it may take.
    """
    has_value = ~values.isnan()
    extras = min(len(runs.extra), len(x))
    off_design = int(has_value[:extras].sum())
    x = x[has_value]
    values = values[has_value]
    is_measured = off_design >= FEWEST_HELD_OUT
    is_compared = is_measured and grid_squares is not None
    judges = evenly(off_design if is_compared else 0, max(_FEWEST_JUDGES, off_design // 5), x.device)
    others = torch.ones_like(values, dtype=torch.bool).index_fill_(0, judges, False).nonzero()[:, 0]
    trial = others[evenly(len(others), _TRIAL_RUNS, x.device)]

    def judged() -> tuple[LeftOut, float]:
        left_out = model.leave_one_out(x, values)
        if not is_compared or grid_squares is None:
            return left_out, math.nan
        grid_square = grid_squares[:extras][has_value[:extras]][judges].mean()
        return left_out, (left_out.errors[judges].square().mean() / grid_square).sqrt().clamp_min(_LEAST_SCALE).item()

    model = StationaryGP(x[trial], values[trial], runs.design.is_label, finds_noise)
    model.fit(x[trial], values[trial], TRIAL_EVALUATIONS, _TRIAL_TOLERANCE)
    left_out, ratio = judged()
    is_thorough = evaluations >= TRIAL_EVALUATIONS + _FINER_EVALUATIONS + _FINAL_EVALUATIONS
    if is_thorough and (is_alone or ratio < tuning.handicap):
        model.fit(x[trial], values[trial], _FINER_EVALUATIONS, _FINER_TOLERANCE)
        left_out, ratio = judged()
    # On the grid's own lines interpolation always looks good, so without judges only plain noise speaks against it.
    is_noisy = model.nugget > tuning.noise_share * left_out.variances.median()
    wins = ratio < 1 if is_compared else is_alone or is_noisy
    if wins and is_thorough and len(trial) < len(x):
        fitted = evenly(len(x), _FITTED_RUNS, x.device)
        model.fit(x[fitted], values[fitted], _FINAL_EVALUATIONS, _TRIAL_TOLERANCE)
        left_out = model.leave_one_out(x, values)

    checks = slice(off_design if is_measured else None)
    squares = left_out.errors[checks].square()
    # Leave-one-out flatters parameters that were fitted to the same runs. This is Akaike's final prediction error.
    used = min(_PARAMETERS_PER_INPUT * x.shape[1] / len(x), 0.5)
    scale = max(calibrated_scale(squares, left_out.variances[checks]).item() * (1 + used) / (1 - used), _LEAST_SCALE)
    nugget = model.nugget if model.needs_nugget() else 0.0
    prior = None
    if wins:
        tables = stationary_parameters(runs.design, model.base.kinds()[None])
        prior = KernelFit(np.array([left_out.level]), np.array([scale]), tables, nugget=np.array([nugget]))
    noise = math.sqrt(nugget * (left_out.errors.square() / left_out.variances).mean())
    return Rival(model, ratio, squares.mean().sqrt().item(), noise, x[outliers(left_out)], prior)
