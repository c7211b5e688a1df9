"""The state of a campaign: which points to run next, what they gave, and the model of that."""

import copy
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ... import settings
from ..._archive import FilePath
from ..._arrays import device_of, from_host, to_host
from ..._limits import check_design_size
from ..._progress import progress_shown
from ..._warnings import warn
from ...designs.bounds import checked_bounds
from ...designs.design import Design
from ...designs.grid import SparseGrid, design_of, grid_of
from ...designs.inputs import inputs_of
from ...designs.recipes import checked_count
from ..analysis.trust import warn_if_inaccurate
from ..fitting.default_model import Evidence
from ..fitting.fit import DEFAULT_EVALUATIONS, GRID_EVALUATIONS, fit_with_evidence
from ..fitting.rival import TRIAL_EVALUATIONS
from ..gp import SparseGridGP
from ..proposals.propose import propose
from ..proposals.scattered import Tried, informative_points, sobol_points
from .adoption import planned_rows
from .checkpoint import Checkpoint
from .options import CampaignOptions
from .plan import Plan, first_rows, rounded
from .results import RunResult, failed_run, usual_shape
from .stopping import CONFIRMING_RUNS, estimated_error
from .strategy import checks_wanted, is_time_to_judge, split

_TRIAL_RUNS = 16  # if this many fail before one succeeds, the function is broken
_MISFIT_RUNS = 4  # if this many have the wrong number of outputs before one is right, it is another function
_OTHER_RUNS = "the campaign's other runs have"


class FirstRunsFailed(RuntimeError):
    """The function or the command is broken."""


class Batch(NamedTuple):
    rows: list[int]  # of the plan
    points: Tensor


class Engine:
    """:meth:`ask` for points and :meth:`tell` their runs, until no more are asked for. Then :meth:`close` it.

    The arguments are those of :func:`emulate`. The course of a campaign depends only on the runs that it is told,
    so it can be closed and opened again at any time.
    """

    def __init__(self, bounds: Any, budget: int, checkpoint: FilePath | None, options: CampaignOptions) -> None:
        self._options = options
        self.inputs = inputs_of(bounds)
        box = self.inputs or from_host(checked_bounds(bounds), device_of(bounds))
        dim = box.shape[1] if isinstance(box, Tensor) else len(box)
        names = options.output_names(self.inputs)
        # Where every input is discrete the points can run out, and one off the grid could repeat another.
        self._most_points = np.inf if self.inputs is None else self.inputs.counts.prod()
        self.budget = int(min(checked_count(budget, "budget", 1), self._most_points))
        check_design_size(self.budget, dim)
        self._first_size = SparseGrid.regular_size(self.inputs or dim, 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "bounds is read as")  # the caller warns, at its user's line
            first = SparseGrid.with_size(dim, min(self.budget, self._first_size), bounds=box)
        # A kernel that does not suit the design is refused before any run.
        SparseGridGP(first.points, first.points[:, 0], grid=first, kernel=copy.deepcopy(options.kernel))

        self._model: SparseGridGP | None = None
        self._evaluations = 0  # that the present model was allowed
        self._evidence: Evidence | None = None  # of the present model, if its kernel was learned
        self.model_warnings: list[Warning | str] = []  # from making the present model
        self._shape: tuple[int, ...] | None = None  # of one run's value, once that is settled
        self._shape_seen = False  # whether a run told since opening has had that shape
        self._misfits: dict[int, np.ndarray] = {}  # values with another number of outputs; not yet recorded
        self.record = Checkpoint(checkpoint, design_of(first), names, options.read_only)
        try:
            if self.record.plan is None:
                self.record.set_plan(
                    Plan(first if options.rounding is None else rounded(first, None, options.rounding))
                )
            failed = [row for row, run in self.record.runs.items() if options.retry_failed and run.value is None]
            for row in [*self._settle_shape(), *failed]:
                del self.record.runs[row]  # so that it is run again
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.record.close()

    @property
    def plan(self) -> Plan:
        """All points, with those that are not yet run."""
        assert self.record.plan is not None
        return self.record.plan

    def ask(self) -> Batch:
        """The points still to run, from a new batch if the last is finished. Empty when the campaign is over."""
        if not self._pending() and (left := self.budget - len(self.record.runs)) > 0:
            target = self._options.target_error
            model = self._planning_model()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                if target is None or not self._estimated_error() <= target:
                    self.record.set_plan(self._larger_plan(model, left))
                elif self._evidence is not None and (
                    more := min(left, max(0, CONFIRMING_RUNS - len(self.plan.extra_rows)))
                ):
                    checks = sobol_points(design_of(self.plan.grid), more, self._tried())
                    self.record.set_plan(self.plan.extended(self.plan.grid, self._as_given(checks)))
            self.model_warnings += [warning.message for warning in caught]
        rows = [row for row in self._pending() if row not in self._misfits]
        return Batch(rows, self.plan.points()[rows])

    def _larger_plan(self, model: SparseGridGP, left: int) -> Plan:
        plan = self.plan
        design = design_of(plan.grid)
        on_grid, off_grid, rival = split(design, len(plan.extra_rows), left, self._evidence)
        grid = self._larger_grid(model, on_grid) if on_grid else plan.grid
        if on_grid and len(grid) == len(plan.grid):  # it cannot grow by points that are new to the simulator
            off_grid += on_grid
        if rival is None:
            scattered = sobol_points(design, off_grid, self._tried())
        else:
            scattered = informative_points(design, off_grid, self._tried(), to_host(self.data()[0]), rival.model)
        return plan.extended(grid, self._as_given(scattered))

    def _larger_grid(self, model: SparseGridGP, count: int) -> SparseGrid:
        old = self.plan.grid
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(run that lies off the design|have been run off it)")
            grid = propose(model, count)
        if self._options.rounding is not None:
            grid = rounded(grid, design_of(old), self._options.rounding)
        if self.inputs is None:  # nothing can have been added
            return grid
        repeats = np.flatnonzero(planned_rows(self.plan, to_host(grid.points[len(old) :])) >= 0)
        return first_rows(grid, len(old) + repeats[0]) if len(repeats) else grid

    def _as_given(self, points: np.ndarray) -> np.ndarray:
        if (rounding := self._options.rounding) is None:
            return points
        return np.stack([rounding(axis, column) for axis, column in enumerate(points.T)], 1)

    def _tried(self) -> Tried:
        failed = np.array([self.record.runs[row].value is None for row in self.plan.extra_rows], dtype=bool)
        return Tried(self.plan.extra_points.reshape(len(failed), self.plan.grid.dim), failed)

    def tell(self, runs: list[RunResult]) -> None:
        """Record runs made by ``checked_runs`` or ``failed_run``. Raises if they show the function to be unusable."""
        if unknown := [run.row for run in runs if not 0 <= run.row < len(self.plan)]:
            raise ValueError(f"Row {unknown[0]} is not in the campaign's design. Tell only rows that were asked for.")
        self.record.record([run for run in runs if not self._is_misfit(run)])
        self._model = None
        self._note_shapes(runs)
        if self._shape is None and not self._pending():
            self._misfits = self._settle_shape()
            self._shape_seen = True
        if self._misfits:
            self._judge_misfits()
        trials = min(_TRIAL_RUNS, len(self.plan), self.budget)
        tried = any(run.row < trials for run in runs) and all(row in self.record.runs for row in range(trials))
        if tried and not self.record.has_values():
            cause = self.record.runs[0].error or ""
            may_want_arrays = self.inputs is None and cause.startswith("Traceback")
            hint = "If the function is written for NumPy, pass arrays=True. " if may_want_arrays else ""
            raise FirstRunsFailed(
                f"The first {trials} runs all failed, so the campaign stopped. {hint}The cause:\n{cause}"
            )

    def model(self) -> SparseGridGP:
        """The model of the runs so far. Each fit starts afresh, so that a resumed campaign takes the same course."""
        return self._fitted(DEFAULT_EVALUATIONS)

    def _planning_model(self) -> SparseGridGP:
        """To choose the next batch, the default model needs at most a rough fit of its stationary rival."""
        options = self._options
        if not (options.kernel is None and options.likelihood is None and options.target_error is None):
            return self.model()
        is_judged = is_time_to_judge(len(self.record.runs), self.budget, self.plan.grid.dim)
        return self._fitted(GRID_EVALUATIONS + is_judged * TRIAL_EVALUATIONS)

    def _fitted(self, evaluations: int) -> SparseGridGP:
        if self._model is not None and evaluations == self._evaluations:
            return self._model
        with warnings.catch_warnings(record=True) as caught, progress_shown(False):
            warnings.simplefilter("always")
            model = self._unfitted_model()
            numbers = list(self._values())
            evidence = fit_with_evidence(model, max_evaluations=evaluations, run_numbers=numbers)[1]
        self._evidence = evidence if self._most_points == np.inf else None
        self._model = model
        self._evaluations = evaluations
        self.model_warnings = [warning.message for warning in caught]
        return model

    def _unfitted_model(self) -> SparseGridGP:
        x, y = self.data()
        options = copy.deepcopy(self._options)
        # An output with no value cannot be fitted. A constant holds its place among the columns.
        placeholder = 0.0 if options.transform is None else 1.0  # a logarithm needs a positive value
        grid = self.plan.grid_before(max(self.record.runs) + 1)  # without points planned under a larger budget
        if np.isin(list(self.record.runs), self.plan.extra_rows).all():  # only added runs so far
            grid = grid_of(Design.around(x, self.inputs))
        model = SparseGridGP(
            x,
            y.masked_fill(y.isnan().all(0), placeholder),
            grid=grid,
            kernel=options.kernel,
            likelihood=options.likelihood,
            transform=options.transform,
            components=options.components,
        )
        model.output_names = self.record.outputs
        failed = [row for row, run in sorted(self.record.runs.items()) if run.value is None]
        model.failed_points = self.plan.points()[failed]
        return model

    def warn_about_model(self) -> None:
        """Give the warnings of the present model, which are the only ones that concern the user."""
        model = self.model()
        for message in {str(message): message for message in self.model_warnings}.values():
            warn(message)
        runs = list(self.record.runs)
        scattered = int(np.isin(runs, self.plan.extra_rows).sum())
        rivals = self._evidence.rivals.values() if self._evidence else ()
        has_lost = any(rival.prior is not None for rival in rivals)
        if has_lost and max(CONFIRMING_RUNS, checks_wanted(len(runs))) < scattered < len(runs):
            warn(
                f"A dense GP predicts these runs better than the sparse grid does, and {scattered:,} of the "
                f"{len(runs):,} lie off the grid. That is usual for a rough or noisy simulator. The model takes "
                f"time cubic in such runs, and at most {settings.max_irregular_rows.value():,} of them."
            )
        warn_if_inaccurate(model)

    def data(self, unrecorded: Sequence[RunResult] = ()) -> tuple[Tensor, Tensor]:
        """The points and values of the runs that worked, with NaN for single outputs that failed.

        The ``unrecorded`` runs are included, which are those that could not be written.
        """
        values = self._values() | {run.row: run.value for run in unrecorded if run.value is not None}
        if not values:
            raise RuntimeError("No run has worked yet, so there is nothing to fit. Run the points that are asked for.")
        values = dict(sorted(values.items()))
        shape = usual_shape(list(values.values())) if self._shape is None else self._shape
        values = {row: value.reshape(shape) for row, value in values.items() if value.size == math.prod(shape)}
        points = self.plan.points()
        x = points if len(values) == len(points) else points[list(values)]
        return x, from_host(np.stack(list(values.values())), points.device)

    def _values(self) -> dict[int, np.ndarray]:
        return {row: run.value for row, run in sorted(self.record.runs.items()) if run.value is not None}

    def _pending(self) -> list[int]:
        runs = self.record.runs
        return [row for row in range(len(self.plan)) if row not in runs][: max(0, self.budget - len(runs))]

    def _estimated_error(self) -> float:
        too_few = (~self.data()[1].isnan()).sum(0).min() <= self._first_size  # for some output to be judged
        return np.inf if too_few else estimated_error(self.model(), self._evidence)

    def _settle_shape(self) -> dict[int, np.ndarray]:
        """Let the first batch vote on the number of outputs, and return the recorded runs that have another."""
        if not (values := self._values()):
            return {}
        self._shape = usual_shape(list(values.values())[: self._first_size])
        return {row: value for row, value in values.items() if value.size != math.prod(self._shape)}

    def _is_misfit(self, run: RunResult) -> bool:
        return self._shape is not None and run.value is not None and run.value.size != math.prod(self._shape)

    def _note_shapes(self, runs: list[RunResult]) -> None:
        for run in runs:
            self._misfits.pop(run.row, None)
            if run.value is None or self._shape is None:
                continue
            if self._is_misfit(run):
                self._misfits[run.row] = run.value
            else:
                self._shape_seen = True

    def _judge_misfits(self) -> None:
        """They are failed runs if the function is right elsewhere. The wrong function must not spend the budget."""
        assert self._shape is not None
        size = math.prod(self._shape)
        runs = self.record.runs.values()
        problems = {
            row: f"The function returned {value.size} outputs, but {_OTHER_RUNS} {size}. They were {value.tolist()}."
            for row, value in self._misfits.items()
        }
        count = len(problems) + sum(_OTHER_RUNS in (run.error or "") for run in runs)
        fitting = sum(run.value is not None and run.value.size == size for run in runs)
        # If they are this common, the first batch may have voted for the shape of a failure code.
        too_many = count >= _MISFIT_RUNS and count > fitting / 2
        if self._shape_seen and not too_many:
            self.record.record([failed_run(row, problem) for row, problem in problems.items()])
            self._misfits = {}
            return
        self.record.set_attempts(dict.fromkeys(self._misfits))  # they did finish, so they are no longer suspects
        if too_many or len(problems) >= min(_MISFIT_RUNS, len(self._pending())):
            self._misfits = {}
            raise ValueError(
                f"{next(iter(problems.values()))} It must return the same number of outputs for every point, with NaN "
                "for those that fail. These results were not recorded. For another function, start another checkpoint."
            )
