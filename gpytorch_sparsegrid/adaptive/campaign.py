"""The whole loop: design, run, fit, propose."""

import copy
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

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
from .checkpoint import Checkpoint
from .exploration import unscreened
from .proposals import propose
from .simulator import Simulator

_GROWTH = 0.4  # of the design in each batch
_TRIAL_RUNS = 16  # if this many fail before one succeeds, the function is broken


def emulate(
    function: Callable[[Tensor], Any],
    bounds: Any,
    budget: int,
    *,
    target_error: float | None = None,
    vectorized: bool = True,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    checkpoint: FilePath | None = None,
    kernel: Any = None,
    progress: bool = True,
) -> SparseGridGP:
    """Run ``function`` on an adaptive design of at most ``budget`` points and return the fitted model.

    No point is run twice. A run that raises or is not finite is recorded as failed, counts against the budget
    and is reported in a warning at the end. An exception that does end the campaign carries the finished runs
    as its attribute ``runs``, a pair of points and values.

    Args:
        function: From an ``n x d`` float64 tensor to ``n`` values, or ``n x m`` for several outputs.
        bounds: ``2 x d``, lower and upper.
        budget: The most runs, those in a checkpoint included.
        target_error: Stop early once the estimated RMSE of every output is below this, in its own units.
        vectorized: If false, ``function`` takes one point of length ``d``.
        executor: Any ``concurrent.futures.Executor``, such as a process pool or Dask's ``client.get_executor()``.
        chunk_size: The points in each call of a vectorised function, which all fail if it raises. Default: a
            16th of the batch, or a 256th with an executor.
        checkpoint: A file that records each run as it finishes. If it exists, the campaign resumes from it.
        kernel: As for :class:`SparseGridGP`.
        progress: Show a progress bar once the campaign has taken two seconds.
    """
    box, budget = checked_bounds(bounds), checked_count(budget, "budget", 1)
    dim, device = box.shape[1], device_of(bounds)
    check_design_size(budget, dim)
    if not callable(function):
        raise TypeError(f"function must be callable, not {function!r}.")
    if target_error is not None and not target_error > 0:
        raise ValueError(f"target_error must be positive, not {target_error}.")
    simulator = Simulator(
        function, vectorized, executor, None if chunk_size is None else checked_count(chunk_size, "chunk_size", 1)
    )
    first = SparseGrid.with_size(dim, min(budget, 2 * dim + 1), bounds=table(box, device))
    SparseGridGP(first.points, first.points[:, 0], grid=first, kernel=copy.deepcopy(kernel))  # fails before any run

    with closing(Checkpoint(checkpoint, box, device)) as record:
        if not any(run.error is None for run in record.runs.values()):
            record.runs.clear()  # nothing ever worked, so the function has presumably been mended
        if record.grid is None:
            record.plan(first)
        try:
            with tqdm(total=budget, initial=len(record.runs), unit="run", delay=2, disable=not progress) as bar:
                model = _loop(record, simulator, budget, target_error, kernel, bar)
        except BaseException as error:
            if any(run.error is None for run in record.runs.values()):
                error.runs = _data(record)  # type: ignore[attr-defined]
                error.add_note("The finished runs are in this exception's attribute `runs`, as (points, values).")
            raise
    if failures := [run.error for run in record.runs.values() if run.error is not None]:
        warnings.warn(
            f"{len(failures):,} of {len(record.runs):,} runs failed and were left out. The first: {failures[0]}",
            stacklevel=2,
        )
    return model


def _loop(
    record: Checkpoint, simulator: Simulator, budget: int, target_error: float | None, kernel: Any, bar: tqdm
) -> SparseGridGP:
    while True:
        grid = record.grid
        assert grid is not None
        pending = [row for row in range(len(grid)) if row not in record.runs][: max(0, budget - len(record.runs))]
        with closing(simulator.run(grid.points, pending)) as batches:
            for runs in batches:
                record.record(runs)
                bar.update(len(runs))
                _stop_if_broken(record, min(_TRIAL_RUNS, len(grid), budget))
        # Each fit starts afresh, so that a resumed campaign takes the same course.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = SparseGridGP(*_data(record), grid=_used_part(record), kernel=copy.deepcopy(kernel))
            fit(model, progress=False)
            done = len(record.runs) >= budget or (target_error is not None and _estimated_error(model) <= target_error)
            if not done:
                size = max(round(_GROWTH * len(grid)), 4 * grid.dim)
                left = budget - len(record.runs)
                record.plan(propose(model, left if left < 1.3 * size else size))
        if done:  # only the last model's warnings concern the user
            for message in {str(warning.message): warning for warning in caught}.values():
                warnings.warn(message.message, stacklevel=3)
            return model


def _stop_if_broken(record: Checkpoint, trials: int) -> None:
    first = [record.runs.get(row) for row in range(trials)]
    if all(run is not None and run.error is not None for run in first) and all(
        run.error for run in record.runs.values()
    ):
        raise RuntimeError(
            f"The first {trials} runs all failed, so the campaign stopped. The cause:\n{record.runs[0].error}"
        )


def _used_part(record: Checkpoint) -> SparseGrid:
    """The design without the points planned under a larger budget and never run."""
    assert record.grid is not None
    if max(record.runs) + 1 == len(record.grid):
        return record.grid
    arrays = design_of(record.grid).to_arrays()
    return grid_of(
        Design.from_arrays({**arrays, "paths": arrays["paths"][: max(record.runs) + 1]}, record.grid.bounds.device)
    )


def _data(record: Checkpoint) -> tuple[Tensor, Tensor]:
    """The points and values of the runs that worked."""
    assert record.grid is not None
    values = {row: run.value for row, run in sorted(record.runs.items()) if run.value is not None}
    if len({value.shape for value in values.values()}) > 1:
        raise ValueError("The function must return the same number of outputs for every point, as in its checkpoint.")
    points = record.grid.points
    x = points if len(values) == len(points) else points[list(values)]
    return x, table(np.stack(list(values.values())), points.device)


@torch.no_grad()
def _estimated_error(model: SparseGridGP) -> float:
    """The larger of what the model claims and what its newest runs show, since the claim alone can be blind."""
    grid, y = model.grid, model.train_targets
    if unscreened(design_of(grid)):
        return np.inf
    unit = torch.rand(512, grid.dim, dtype=torch.float64, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    lower, upper = grid.bounds
    claimed = model(lower + (upper - lower) * unit.to(lower)).variance.mean(0)
    shown = (leave_one_out(model).mean - y)[-len(y) // 4 :].square().mean(0)
    return torch.maximum(claimed, shown).max().sqrt().item()
