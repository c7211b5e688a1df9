"""The whole loop: design, run, fit, propose."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import closing
from typing import Any

import numpy as np
from gpytorch.likelihoods import Likelihood

from ..._archive import FilePath
from ..._arrays import to_host
from ..._progress import Progress, progress_shown
from ..._warnings import warn
from ...designs.bounds import warn_if_pairs
from ...designs.inputs import inputs_of
from ...designs.recipes import checked_count
from ...kernels.likelihood import NoiselessLikelihood
from ..gp import SparseGridGP
from .checkpoint import WriteError
from .engine import Engine
from .options import CampaignOptions
from .randomness import Seeds
from .results import RunResult
from .simulator import Simulator
from .worker import Function, can_fork


def emulate(
    function: Callable[[Any], Any],
    bounds: Any,
    budget: int,
    *,
    target_error: float | None = None,
    vectorized: bool = True,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    checkpoint: FilePath | None = None,
    kernel: Any = None,
    likelihood: Likelihood | None = None,
    progress: bool = True,
    transform: str | None = None,
    components: float | None = None,
    outputs: Sequence[str] | None = None,
    timeout: float | None = None,
    retry_failed: bool = False,
    arrays: bool | None = None,
) -> SparseGridGP:
    """Run ``function`` on an adaptive design of at most ``budget`` points and return the fitted model.

    With the default kernel and no noise, a few runs lie off the model's ``grid`` and measure its error. Many do if
    the grid converges badly. All are among its training inputs.

    No finished run is repeated. A run that raises, exits, keeps killing its process or has no finite output is
    recorded as failed, counts against the budget and is reported in a warning at the end. If only some outputs
    are not finite, the others are used. An exception that does end the campaign carries the finished runs as
    its attribute ``runs``, a pair of points and values. They include any that the checkpoint could not take.

    Args:
        function: From an ``n x d`` float64 tensor to ``n`` values, or ``n x m`` for several outputs. NumPy
            code gets arrays instead (see ``arrays``). With named inputs it gets a mapping of arrays.
        bounds: ``2 x d``, lower and upper, or the :doc:`named inputs <problems>`.
        budget: The most runs, those in a checkpoint included.
        target_error: Stop early once the estimated RMSE of every output is below this, in its own units.
        vectorized: If false, ``function`` takes one point of length ``d``.
        executor: Any ``concurrent.futures.Executor``, such as a process pool or Dask's ``client.get_executor()``.
        chunk_size: The points in each call of a vectorised function, which all fail if it raises. Default: a
            16th of the batch, or a 256th with an executor.
        checkpoint: A file that records each run as it finishes. If it exists, the campaign resumes from it.
        kernel: As for :class:`SparseGridGP`.
        likelihood: For a stochastic simulator, one whose noise is learned, such as ``GaussianLikelihood()``. The
            model gets a copy of it. ``target_error`` then concerns the simulator's mean.
        progress: Show a progress bar once the campaign has taken two seconds.
        transform: As for :class:`SparseGridGP`.
        components: Likewise.
        outputs: Their names, by which the function may then return them.
        timeout: The seconds after which a run is ended, with all its processes, as a failed one. Each call then
            takes one point by default, and is made in a fork of the process. It needs Linux.
        retry_failed: Run the failed runs of the checkpoint again, as after an outage.
        arrays: Whether ``function`` takes NumPy arrays and not tensors. By default it is tried on a tensor, and
            gets arrays if it fails there as NumPy code does, or is NumPy code whose values a tensor would change.
            That repeats one call. A warning says if the values depend on a guess.

    Returns:
        The fitted :class:`SparseGridGP`, in eval mode.

    Raises:
        RuntimeError: If the first runs all fail, or keep giving different numbers of outputs.

    Example:
        >>> model = emulate(lambda x: x["load"] / x["gap"], {"load": (1, 5), "gap": (1, 2)}, 60)
        >>> model.predict({"load": 3.3, "gap": 1.1}).mean.round(3)
        array([3.])
    """
    if not callable(function):
        raise TypeError(f"function must be callable, not {function!r}.")
    chunk_size = None if chunk_size is None else checked_count(chunk_size, "chunk_size", 1)
    if timeout is not None and not (0 < timeout < 1e6 and can_fork()):
        raise ValueError(f"timeout must be from 0 to 1e6 seconds, and needs Linux without CUDA. It is {timeout}.")
    if arrays not in (None, True, False):
        raise TypeError(f"arrays must be True, False or None, not {arrays!r}.")
    if arrays is not None and not arrays and inputs_of(bounds) is not None:
        raise ValueError("A function of named inputs always gets arrays. Leave out arrays=False.")
    warn_if_pairs(bounds)
    seeds = Seeds.of(function, stochastic=not isinstance(likelihood, NoiselessLikelihood | None))
    options = CampaignOptions(
        target_error=target_error,
        kernel=kernel,
        likelihood=likelihood,
        transform=transform,
        components=components,
        outputs=outputs,
        retry_failed=retry_failed,
    )
    with progress_shown(progress), closing(Engine(bounds, budget, checkpoint, options)) as campaign:
        called = Function(function, vectorized, seeds, campaign.inputs, campaign.record.outputs, timeout, arrays)
        return run_to_the_end(campaign, called, executor, chunk_size, progress)


def run_to_the_end(
    campaign: Engine, called: Function, executor: Executor | None, chunk_size: int | None, progress: bool
) -> SparseGridGP:
    """The loop of :func:`emulate`, with its warnings."""
    record = campaign.record
    if not record.has_values():
        record.clear_runs()  # nothing ever worked, so the function has presumably been mended
    unwritten: list[RunResult] = []
    try:
        with closing(Progress(progress, len(record.runs), campaign.budget, unit="run")) as bar:

            def tell(runs: list[RunResult]) -> None:
                try:
                    campaign.tell(runs)
                except WriteError:
                    unwritten.extend(runs)
                    raise
                bar.advance(len(runs))

            simulator = Simulator(called, executor, chunk_size, record, tell)
            while (batch := campaign.ask()).rows:
                simulator.run(*batch)
                for text in simulator.new_warnings():
                    warn(text)
            model = campaign.model()
    except BaseException as error:
        if isinstance(error, BrokenExecutor):
            error.add_note(
                "A worker died. Call emulate again with a new executor and the same checkpoint=. A point that "
                "keeps killing its worker then becomes a failed run."
            )
        if record.has_values() or any(run.value is not None for run in unwritten):
            error.runs = campaign.data(unwritten)  # type: ignore[attr-defined]
            error.add_note("The finished runs are in this exception's attribute `runs`, as (points, values).")
        raise
    campaign.warn_about_model()
    if report := _failure_report(campaign):
        warn(report)
    return model


def _failure_report(campaign: Engine) -> str:
    runs = campaign.record.runs
    values = campaign.data()[1]
    missing = to_host(values.isnan()).reshape(len(values), -1)
    names = np.array(campaign.record.outputs or range(missing.shape[1]))
    sentences = []
    if missing.any():
        sentences.append(
            f"{int(missing.any(1).sum()):,} of {len(runs):,} runs were not finite in some of the outputs "
            f"{names[missing.any(0)].tolist()}, and count only for their other outputs."
        )
    if empty := names[missing.all(0)].tolist():
        sentences.append(f"The outputs {empty} were never finite: the model holds a constant for them, of no use.")
    if errors := [run.error for _, run in sorted(runs.items()) if run.error is not None]:
        sentences.append(f"{len(errors):,} of {len(runs):,} runs failed and were left out. The first: {errors[0]}")
    return " ".join(sentences)
