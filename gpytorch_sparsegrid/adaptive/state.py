"""The state of a campaign: which points to run next, what they gave, and the model of that."""

import copy
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood, Likelihood, MultitaskGaussianLikelihood
from torch import Tensor

from .._archive import FilePath
from .._arrays import device_of, table
from .._limits import check_design_size
from ..analysis.validation import leave_one_out
from ..designs.bounds import checked_bounds
from ..designs.design import Design
from ..designs.grid import SparseGrid, design_of, grid_of
from ..designs.recipes import checked_count
from ..emulator.gp import SparseGridGP
from ..fitting.fit import fit
from ..models.likelihood import NoiselessLikelihood
from ..models.process import Process
from .checkpoint import Checkpoint
from .exploration import unscreened
from .proposals import propose
from .runs import Run, failed_run, usual_shape

_GROWTH = 0.4  # of the design in each batch
_TRIAL_RUNS = 16  # if this many fail before one succeeds, the function is broken
_MISFIT_RUNS = 4  # if this many have the wrong number of outputs before one is right, it is another function
_OTHER_RUNS = "the campaign's other runs have"


class Batch(NamedTuple):
    rows: list[int]  # of the design
    points: Tensor


class Campaign:
    """:meth:`ask` for points and :meth:`tell` their runs, until no more are asked for. Then :meth:`close` it.

    The arguments are those of :func:`emulate`. The course of a campaign depends only on the runs that it is told,
    so it can be closed and opened again at any time.
    """

    def __init__(
        self,
        bounds: Any,
        budget: int,
        *,
        target_error: float | None = None,
        checkpoint: FilePath | None = None,
        kernel: Any = None,
        likelihood: Likelihood | None = None,
    ) -> None:
        box, self.budget = checked_bounds(bounds), checked_count(budget, "budget", 1)
        dim, device = box.shape[1], device_of(bounds)
        check_design_size(self.budget, dim)
        if target_error is not None and not target_error > 0:
            raise ValueError(f"target_error must be positive, not {target_error}.")
        if not isinstance(likelihood, GaussianLikelihood | MultitaskGaussianLikelihood | NoiselessLikelihood | None):
            raise TypeError(
                "likelihood must be a GaussianLikelihood or, for several outputs, a MultitaskGaussianLikelihood, "
                f"since the runs are not known in advance. It is {type(likelihood).__name__}."
            )
        if getattr(likelihood, "rank", 0):
            raise ValueError("The noise of the outputs must be independent. Give the likelihood rank=0.")
        self._target_error, self._first_size = target_error, 2 * dim + 1
        self._parts = {"kernel": kernel, "likelihood": likelihood}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "bounds is read as")  # the caller warns, at its user's line
            first = SparseGrid.with_size(dim, min(self.budget, self._first_size), bounds=table(box, device))
        SparseGridGP(first.points, first.points[:, 0], grid=first, kernel=copy.deepcopy(kernel))  # fails before any run

        self._model: SparseGridGP | None = None
        self.model_warnings: list[Warning | str] = []  # from making the present model
        self._shape: tuple[int, ...] | None = None  # of one run's value, once that is settled
        self._shape_seen = False  # whether a run told since opening has had that shape
        self._misfits: dict[int, np.ndarray] = {}  # values with another number of outputs; not yet recorded
        self.record = Checkpoint(checkpoint, box, device)
        try:
            if self.record.grid is None:
                self.record.plan(first)
            for row in self._settle_shape():
                del self.record.runs[row]  # so that it is run again
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.record.close()

    @property
    def grid(self) -> SparseGrid:
        """The design, with the points that are planned and not yet run."""
        assert self.record.grid is not None
        return self.record.grid

    def ask(self) -> Batch:
        """The points still to run, from a new batch if the last is finished. Empty when the campaign is over."""
        if not self._pending() and (left := self.budget - len(self.record.runs)) > 0:
            model = self.model()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                if self._target_error is None or not self._estimated_error() <= self._target_error:
                    size = max(round(_GROWTH * len(self.grid)), 4 * self.grid.dim)
                    self.record.plan(propose(model, left if left < 1.3 * size else size))
            self.model_warnings += [warning.message for warning in caught]
        rows = [row for row in self._pending() if row not in self._misfits]
        return Batch(rows, self.grid.points[rows])

    def tell(self, runs: list[Run]) -> None:
        """Record runs made by ``checked_runs`` or ``failed_run``. Raises if they show the function to be unusable."""
        if unknown := [run.row for run in runs if not 0 <= run.row < len(self.grid)]:
            raise ValueError(f"Row {unknown[0]} is not in the campaign's design. Tell only rows that were asked for.")
        self._model = None
        self.record.record(self._without_misfits(runs))
        if self._shape is None and not self._pending():
            self._misfits, self._shape_seen = self._settle_shape(), True
        if self._misfits:
            self._judge_misfits()
        trials = min(_TRIAL_RUNS, len(self.grid), self.budget)
        tried = any(run.row < trials for run in runs) and all(row in self.record.runs for row in range(trials))
        if tried and not self.record.has_values():
            raise RuntimeError(
                f"The first {trials} runs all failed, so the campaign stopped. The cause:\n{self.record.runs[0].error}"
            )

    def model(self) -> SparseGridGP:
        """The model of the runs so far. Each fit starts afresh, so that a resumed campaign takes the same course."""
        if self._model is None:
            x, y = self.data()
            # An output with no value cannot be fitted. Zeros keep its place, so that the others keep their columns.
            y = y.masked_fill(y.isnan().all(0), 0)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                model = SparseGridGP(x, y, grid=self._used_part(), **copy.deepcopy(self._parts))
                fit(model, progress=False)
            self._model, self.model_warnings = model, [warning.message for warning in caught]
        return self._model

    def data(self) -> tuple[Tensor, Tensor]:
        """The points and values of the runs that worked, with NaN for single outputs that failed."""
        if not (values := self._values()):
            raise RuntimeError("No run has worked yet, so there is nothing to fit. Run the points that are asked for.")
        shape = usual_shape(list(values.values())) if self._shape is None else self._shape
        values = {row: value.reshape(shape) for row, value in values.items() if value.size == math.prod(shape)}
        points = self.grid.points
        x = points if len(values) == len(points) else points[list(values)]
        return x, table(np.stack(list(values.values())), points.device)

    def _values(self) -> dict[int, np.ndarray]:
        return {row: run.value for row, run in sorted(self.record.runs.items()) if run.value is not None}

    def _pending(self) -> list[int]:
        runs = self.record.runs
        return [row for row in range(len(self.grid)) if row not in runs][: max(0, self.budget - len(runs))]

    def _used_part(self) -> SparseGrid:
        """The design without the points planned under a larger budget and never run."""
        size = max(self.record.runs) + 1
        if size == len(self.grid):
            return self.grid
        arrays = design_of(self.grid).to_arrays()
        return grid_of(Design.from_arrays({**arrays, "paths": arrays["paths"][:size]}, self.grid.bounds.device))

    def _estimated_error(self) -> float:
        too_few = (~self.data()[1].isnan()).sum(0).min() <= self._first_size  # for some output to be judged
        return np.inf if too_few else _estimated_error(self.model())

    def _settle_shape(self) -> dict[int, np.ndarray]:
        """Let the first batch vote on the number of outputs, and return the recorded runs that have another."""
        if not (values := self._values()):
            return {}
        self._shape = usual_shape(list(values.values())[: self._first_size])
        return {row: value for row, value in values.items() if value.size != math.prod(self._shape)}

    def _without_misfits(self, runs: list[Run]) -> list[Run]:
        if self._shape is not None:
            for row, value, _ in runs:
                self._misfits.pop(row, None)
                if value is not None and value.size != math.prod(self._shape):
                    self._misfits[row] = value
                elif value is not None:
                    self._shape_seen = True
        return [run for run in runs if run.row not in self._misfits]

    def _judge_misfits(self) -> None:
        """They are failed runs if the function is right elsewhere. The wrong function must not spend the budget."""
        assert self._shape is not None
        size, runs = math.prod(self._shape), self.record.runs.values()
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


@torch.no_grad()
def _estimated_error(model: SparseGridGP) -> float:
    """The larger of what the model claims and what its newest runs show, since the claim alone can be blind."""
    grid, y = model.grid, model.train_targets
    if unscreened(design_of(grid)):
        return np.inf
    unit = torch.rand(512, grid.dim, dtype=torch.float64, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    lower, upper = grid.bounds
    claimed = model(lower + (upper - lower) * unit.to(lower)).variance.mean(0)
    known = ~y.isnan()
    newest = known.cumsum(0) > 3 * known.sum(0) // 4  # the last quarter of each output's own values
    shown = (leave_one_out(model).mean - y).square().masked_fill(~newest, torch.nan).nanmean(0)
    process = Process(model)
    noise = process.outputs.learned_noise(model.likelihood, process.targets.shape, model.train_inputs)
    if isinstance(noise, Tensor):  # only errors beyond the noise and its own scatter speak against the claim
        shown = shown - noise.mean(-1) * (1 + 2 * (2 / newest.sum(0)).sqrt())
    return torch.maximum(claimed, shown).max().sqrt().item()
