"""Fitting the default model. Each output gets the grid's kernel or the stationary one, whichever predicts better."""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError

from ..._arrays import to_host
from ..._progress import Progress
from ..learning.kernel import LearnedKernel
from ..learning.learn import GridFit, assign_prior, learn, start_afresh
from ..learning.support import interval_warning
from ..learning.training_table import FEWEST_HELD_OUT, TrainingTable
from ..tuning import tuning
from ..view import ModelView
from .rival import TRIAL_EVALUATIONS, Contest, Rival

_JUDGED_RUNS = 2000  # limits the time of the stationary model, which is conditioned on all runs in the end
_FEWEST_VALUES = 3
_FEWEST_RUNS = 8  # for a stationary model to be of any use


class Evidence(NamedTuple):
    """What the fit of a default model found. Arrays have an entry for each output."""

    grid_errors: np.ndarray  # as GridFit.errors; infinite if there is no grid
    rivals: dict[int, Rival]  # for the outputs that the grid's kernel does not predict well
    is_checked: bool  # whether every error was measured off the design
    held_out: int  # the number of runs there
    runs: int  # that worked, on the design and off it
    is_sparse: bool  # whether most surpluses of some order vanish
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
    # Repeats that differ prove noise, which the grid's kernel cannot have. Their scatter is what measures it.
    has_noisy_repeats = view.finds_noise and bool(runs.repeats_differ.any())
    on_grid = _fit_on_grid(view, base, runs, fit_matern) if runs.is_on_design and not has_noisy_repeats else None
    errors = np.full(len(runs.values), np.inf) if on_grid is None else on_grid.errors
    x, values = runs.with_repeats() if has_noisy_repeats else runs.sample(_JUDGED_RUNS)
    x, values = x[:_JUDGED_RUNS], values[:, :_JUDGED_RUNS]
    counts = to_host((~values.isnan()).sum(1))
    has_enough = counts >= _FEWEST_RUNS
    if on_grid is None:  # one output with few values should not cost the others their model
        has_enough = (counts >= _FEWEST_VALUES) & has_enough.any()
        if not (may_compare and has_enough.all()):
            return None
    doubtful = np.flatnonzero(~(errors < tuning.accurate_error) & has_enough & may_compare).tolist()
    rivals = {}
    with closing(Progress(desc="fit, stationary model", unit=" evaluations", leave=False)) as progress:
        for output in doubtful:
            squares = None if on_grid is None or on_grid.squares is None else on_grid.squares[output]
            contest = Contest(runs, x, values[output], squares, errors[output], progress)
            must_smooth = has_noisy_repeats and runs.repeats_differ[output]
            rivals[output] = contest.rival(view.finds_noise, must_smooth, evaluations)

    prior = None if on_grid is None else on_grid.prior
    for output, rival in rivals.items():
        if rival.prior is not None:
            is_own = np.arange(len(errors)) == output
            prior = rival.prior.where(is_own, prior or rival.prior)
    assert prior is not None
    assign_prior(view, base, runs, prior)
    is_checked = bool(runs.is_measured.all())
    has_smoothed = len(rivals) == len(errors) and all(rival.prior is not None for rival in rivals.values())
    doubt = "" if len(runs.extra) >= FEWEST_HELD_OUT or has_smoothed else interval_warning(runs)
    is_sparse = on_grid is not None and on_grid.is_sparse
    return Evidence(errors, rivals, is_checked, len(runs.extra), len(view.x), is_sparse, doubt)


def _fit_on_grid(
    view: ModelView, base: LearnedKernel, runs: TrainingTable, fit_matern: Callable[[], object]
) -> GridFit | None:
    # Gaps can need a kernel with a narrower range of variances. The complete outputs should not pay for that.
    has_gaps = np.asarray(~runs.known.all(1))
    for unlearned in [runs.is_thin, has_gaps] if has_gaps.any() and not has_gaps.all() else [runs.is_thin]:
        try:
            found = learn(view, base, runs, unlearned, fit_matern)
            solver, residuals = view.solver_and_residuals()
            solver.solve(residuals)
            return found
        except NotPSDError:
            start_afresh(view, base, runs)
    return None
