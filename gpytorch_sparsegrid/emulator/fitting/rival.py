"""Fitting the stationary model of one output, and judging it against the kernel of the grid."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._progress import Progress
from ..learning.held_out import calibrated_scale
from ..learning.parameters import stationary_parameters
from ..learning.training_table import FEWEST_HELD_OUT, TrainingTable
from ..learning.variances import KernelFit
from ..tuning import tuning
from .stationary import LeftOut, StationaryGP, evenly
from .suspects import outliers

# Limits on the time of the stationary model, which is cubic in these runs. It is conditioned on all runs in the end.
_TRIAL_RUNS = 250
_FITTED_RUNS = 1000
TRIAL_EVALUATIONS = 35
_FINER_EVALUATIONS = 60
_FINAL_EVALUATIONS = 20
_THOROUGH_EVALUATIONS = 2 * TRIAL_EVALUATIONS + _FINER_EVALUATIONS + _FINAL_EVALUATIONS
_TRIAL_TOLERANCE = 2e-4  # on the gain of a step, in log likelihood for each run
_FINER_TOLERANCE = 2e-5
_FEWEST_JUDGES = 24  # if there are as many runs off the design
_PARAMETERS_PER_INPUT = 2  # in effect, since the prior shrinks the three that it has
_LEAST_SCALE = 1e-30  # for an output that is constant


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


class Contest:
    """One output's runs, of which some off the design are kept from the stationary model's fit to judge it.

    Args:
        runs: All runs.
        x: Their :meth:`TrainingTable.sample`, which starts with those off the design.
        values: The output's values there.
        grid_squares: The squared errors of the grid's kernel at the runs off the design, if they are enough.
        grid_error: That kernel's RMSE, which is infinite if there is none.
        progress: Counts the evaluations.
    """

    def __init__(
        self,
        runs: TrainingTable,
        x: Tensor,
        values: Tensor,
        grid_squares: Tensor | None,
        grid_error: float,
        progress: Progress,
    ) -> None:
        has_value = ~values.isnan()
        extras = min(len(runs.extra), len(x))
        off_design = int(has_value[:extras].sum())
        is_measured = off_design >= FEWEST_HELD_OUT
        self._design = runs.design
        self._x = x[has_value]
        self._values = values[has_value]
        self._grid_error = grid_error
        self._progress = progress
        self._is_mostly_scattered = len(runs.extra) > len(runs.design)
        self._checks = slice(off_design if is_measured else None)  # the runs that measure the error
        self._judges = evenly(0, 0, x.device)
        self._grid_square = x.new_tensor(math.nan)
        if is_measured and grid_squares is not None:
            self._judges = evenly(off_design, max(_FEWEST_JUDGES, off_design // 5), x.device)
            self._grid_square = grid_squares[:extras][has_value[:extras]][self._judges].mean()
        others = torch.ones_like(self._values, dtype=torch.bool).index_fill_(0, self._judges, False).nonzero()[:, 0]
        self._trial = others[evenly(len(others), _TRIAL_RUNS, x.device)]

    def rival(self, finds_noise: bool, must_smooth: bool, evaluations: int) -> Rival:
        """With few ``evaluations`` the fit stays rough, which is enough to plan the next runs."""
        is_thorough = evaluations >= _THOROUGH_EVALUATIONS
        is_alone = self._grid_error == math.inf
        model = self._unfitted(finds_noise)
        left_out = self._fit(model, self._trial, TRIAL_EVALUATIONS, _TRIAL_TOLERANCE)
        # A rough fit can be far from its best, so it rules the model out only where the runs suit the grid.
        if is_thorough and (is_alone or self._is_mostly_scattered or self._ratio(left_out) < tuning.handicap):
            left_out = self._fit(model, self._trial, _FINER_EVALUATIONS, _FINER_TOLERANCE)
        suspects = outliers(model, self._x, self._values, left_out)
        if is_thorough and not len(suspects):
            suspects = self._masked_outliers()
        is_smoothing = must_smooth or model.needs_nugget(self._x, self._values)
        # An outlier spoils the errors of both alike, but only a nugget keeps it from spoiling its surroundings.
        may_interpolate = not must_smooth and not len(suspects)
        if is_thorough and is_smoothing and may_interpolate and not self._ratio(left_out) > tuning.handicap:
            model, left_out, is_smoothing = self._smoothing_only_if_better(model, left_out)

        ratio = self._ratio(left_out)
        # On the grid's own lines interpolation always looks good, so without judges only plain noise speaks against it.
        is_noisy = is_smoothing and model.nugget > tuning.noise_share * left_out.variances.median().item()
        is_noisy = is_noisy and not len(suspects)
        wins = ratio < 1 if len(self._judges) else is_alone or (is_noisy and self._error(left_out) < self._grid_error)
        if wins and is_thorough and len(self._trial) < len(self._x):
            rows = evenly(len(self._x), _FITTED_RUNS, self._x.device)
            left_out = self._fit(model, rows, _FINAL_EVALUATIONS, _TRIAL_TOLERANCE)

        nugget = model.nugget if is_smoothing else 0.0
        noise = math.sqrt(nugget * (left_out.errors.square() / left_out.variances).mean())
        prior = self._prior(model, left_out, nugget) if wins else None
        return Rival(model, ratio, self._error(left_out), noise, self._x[suspects], prior)

    def _unfitted(self, has_nugget: bool) -> StationaryGP:
        return StationaryGP(self._x[self._trial], self._values[self._trial], self._design.is_label, has_nugget)

    def _fit(self, model: StationaryGP, rows: Tensor, evaluations: int, tolerance: float) -> LeftOut:
        model.fit(self._x[rows], self._values[rows], evaluations, tolerance, self._progress)
        left_out = model.leave_one_out(self._x, self._values)
        self._progress.advance()
        return left_out

    def _masked_outliers(self) -> Tensor:
        """A fit can bend the kernel to suit an outlier. So test those of the unfitted kernel by a fit without them."""
        model = self._unfitted(has_nugget=True)
        found = outliers(model, self._x, self._values, model.leave_one_out(self._x, self._values))
        if not len(found):
            return found
        others = self._trial[(self._trial[:, None] != found).all(1)]
        return outliers(model, self._x, self._values, self._fit(model, others, TRIAL_EVALUATIONS, _TRIAL_TOLERANCE))

    def _error(self, left_out: LeftOut) -> float:
        return left_out.errors[self._checks].square().mean().sqrt().item()

    def _ratio(self, left_out: LeftOut) -> float:
        """NaN without judges."""
        return (left_out.errors[self._judges].square().mean() / self._grid_square).sqrt().clamp_min(_LEAST_SCALE).item()

    def _smoothing_only_if_better(self, model: StationaryGP, left_out: LeftOut) -> tuple[StationaryGP, LeftOut, bool]:
        exact = self._unfitted(has_nugget=False)
        exact.base.load_state_dict(model.base.state_dict())
        exact.base.roughen()
        found = self._fit(exact, self._trial, TRIAL_EVALUATIONS, _TRIAL_TOLERANCE)
        model.evaluations = exact.evaluations = model.evaluations + exact.evaluations
        if self._error(found) < tuning.smoothing_gain * self._error(left_out):
            return exact, found, False
        return model, left_out, True

    def _prior(self, model: StationaryGP, left_out: LeftOut, nugget: float) -> KernelFit:
        squares = left_out.errors[self._checks].square()
        variances = left_out.variances[self._checks]
        # Leave-one-out flatters parameters that were fitted to the same runs. This is Akaike's final prediction error.
        used = min(_PARAMETERS_PER_INPUT * self._design.dim / len(self._x), 0.5)
        cautious = calibrated_scale(squares, variances).item() * (1 + used) / (1 - used)
        # Those margins are for heavy tails and overfitting, which matter little if the error is mostly noise.
        plain = (squares / variances).mean().item()
        noise_share = nugget / variances.mean().item()
        scale = max(cautious - noise_share**2 * max(0, cautious - plain), _LEAST_SCALE)
        tables = stationary_parameters(self._design, model.base.kinds()[None])
        return KernelFit(np.array([left_out.level]), np.array([scale]), tables, nugget=np.array([nugget]))
