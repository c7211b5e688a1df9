"""One call of the user's function, in whichever process makes it."""

import functools
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from ..._compat import is_forked_worker, is_negative_step
from ...designs.inputs import Inputs
from .dialect import Dialect
from .randomness import Draws, Seeds
from .results import CannotRun, RunFailed, RunKilled, RunResult, checked_runs, failed_run

# What users and job schedulers send to stop a process.
_STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
    if hasattr(signal, name)
]
KILL_SIGNALS = [*_STOP_SIGNALS, getattr(signal, "SIGKILL", signal.SIGTERM)]
_GRACE = 1.0  # seconds for a signal that has ended a run to reach the campaign too


@dataclass(frozen=True)
class Function:
    """The user's function, and how to call it."""

    call: Callable[[Any], Any]
    vectorized: bool
    seeds: Seeds
    inputs: Inputs | None = None
    outputs: list[str] | None = None
    timeout: float | None = None  # for each point
    takes_arrays: bool | None = None  # and not tensors. It is unknown until the user or a call has shown it.


@dataclass(frozen=True)
class Call:
    """Plain data apart from the function, since it travels to a worker."""

    function: Function
    rows: list[int]
    points: np.ndarray
    device: str
    campaign_pid: int
    function_id: int  # of the user's function in the campaign's process, which tells it from a copy
    key: str  # unique, or Dask would answer a second attempt with the cached crash of the first


@dataclass
class Outcome:
    """The runs of one call, failed ones included, and what else the campaign learns from it."""

    runs: list[RunResult] = field(default_factory=list)
    takes_arrays: bool | None = None  # if the call has shown it
    generators: set[int] = field(default_factory=set)  # those that it drew from, if it was made on copies of them
    warnings: list[str] = field(default_factory=list)


def _evaluate(task: Call) -> Outcome:
    function = task.function
    points = task.points if function.vectorized else task.points[0]

    def runs(result: Any) -> list[RunResult]:
        return checked_runs(task.rows, result, function.vectorized, function.outputs)

    if function.inputs is not None:
        terms = function.inputs.terms(task.points)
        given = terms if function.vectorized else {name: one[0] for name, one in terms.items()}
        return Outcome(runs(function.call(given)))
    if function.takes_arrays:
        return Outcome(runs(function.call(points.copy())))
    tensor = torch.tensor(points, device=task.device)
    if function.takes_arrays is None:
        return _evaluate_either(function.call, tensor, points.copy(), runs)
    return Outcome(runs(function.call(tensor)))


def _evaluate_either(
    function: Callable[[Any], Any], tensor: torch.Tensor, array: np.ndarray, runs: Callable[[Any], list[RunResult]]
) -> Outcome:
    """Call the function on the tensor, and again on the array only if it turns out to be NumPy code."""
    dialect = Dialect()
    try:
        with dialect:
            result = function(tensor)
    except Exception as error:
        if not (_is_numpy_idiom(error) or dialect.wants_arrays) or _raised_by(_handlers(), error):
            raise
        return Outcome(runs(function(array)), takes_arrays=True)
    if not dialect.wants_arrays:
        takes_arrays = False if dialect.needs_torch else None
        return Outcome(runs(result), takes_arrays, warnings=dialect.warnings(got_arrays=False))
    try:
        on_array = function(array)
        if isinstance(on_array, torch.Tensor) and dialect.difference is not None:  # so it is written with both
            return Outcome(runs(result), takes_arrays=False, warnings=dialect.warnings(got_arrays=False))
        return Outcome(runs(on_array), takes_arrays=True, warnings=dialect.warnings(got_arrays=True))
    except Exception as error:
        if _raised_by(_handlers(), error):
            raise
        # It needs tensors after all, or it fails at this point. Later calls will show which.
        return Outcome(runs(result), warnings=dialect.warnings(got_arrays=False))


def _is_numpy_idiom(error: Exception) -> bool:
    """Whether NumPy's idioms raise this on a tensor. A negative step in a slice is the one ValueError."""
    if isinstance(error, ValueError):
        return is_negative_step(error)
    return isinstance(error, TypeError | AttributeError)


def call(task: Call) -> Outcome:
    """Make the task's runs. Only a request to stop the process, or :class:`CannotRun`, is raised."""
    if not task.rows:
        return Outcome()
    try:
        return _call_once(task)
    except RunKilled:
        # A job scheduler stops a job's processes one by one, so this one's turn may be about to come.
        time.sleep(_GRACE)
    try:
        return _call_once(task)
    except RunKilled as error:
        return _failure(task, f"The run was killed twice. {error}")


def _failure(task: Call, text: str) -> Outcome:
    return Outcome([failed_run(row, text) for row in task.rows])


def _call_once(task: Call) -> Outcome:
    if task.function.timeout is None:
        return _call_here(task)
    try:
        return call_in_child(task)
    except _ChildKilled as error:
        raise RunKilled(str(error)) from None
    except BrokenExecutor as error:  # the child ran nothing else, so there is no doubt about the cause
        return _failure(task, str(error))


def _call_here(task: Call) -> Outcome:
    function = task.function
    is_elsewhere = os.getpid() != task.campaign_pid
    if is_elsewhere and is_forked_worker():
        _use_one_thread(os.getpid())
    if not is_elsewhere and id(function.call) == task.function_id:
        return _call_guarded(task)
    owns_process = is_elsewhere and threading.current_thread() is threading.main_thread()
    draws = Draws(function.call, function.seeds, task.rows[0], owns_process)
    outcome = _call_guarded(task)
    outcome.generators, warnings = draws.report()
    outcome.warnings += warnings
    return outcome


@functools.cache
def _use_one_thread(pid: int) -> None:
    """A fork copies each OpenMP pool without its threads, so a parallel operation would wait for them for ever.

    Finding the libraries takes some milliseconds, so it is done once for each ``pid``.
    """
    torch.set_num_threads(1)
    threadpool_limits(1, user_api="openmp")


def _call_guarded(task: Call) -> Outcome:
    handlers = _handlers()
    try:
        return _evaluate(task)
    except (RunKilled, CannotRun):
        raise
    except (Exception, SystemExit) as error:
        if _raised_by(handlers, error):
            raise
        return _failure(task, str(error) if isinstance(error, RunFailed) else traceback.format_exc())


def _handlers() -> list[Any]:
    return [signal.getsignal(number) for number in _STOP_SIGNALS]


def _raised_by(handlers: list[Any], error: BaseException) -> bool:
    """A signal handler that calls ``sys.exit`` does so inside the function, but the point is not at fault."""
    codes = {getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def can_fork() -> bool:
    """Windows has no fork, and neither macOS's system libraries nor CUDA survive one."""
    return sys.platform == "linux" and not torch.cuda.is_initialized()


class _ChildKilled(BrokenExecutor):
    """The child was ended by a signal that may have come from outside."""


def call_in_child(task: Call) -> Outcome:
    """:func:`call` in a fork of this process, which needs no pickling of the function and may die safely.

    With a time limit the fork leads a process group, so that whatever it starts ends with it.
    """
    limit = None if task.function.timeout is None else task.function.timeout * len(task.rows)
    reader, writer = multiprocessing.Pipe(duplex=False)
    _flush_output()
    parent = os.getpid()
    if not (child := os.fork()):
        try:
            reader.close()
            if limit is not None:
                os.setsid()
                threading.Thread(target=_end_with, args=[parent], daemon=True).start()
            _use_one_thread(os.getpid())
            outcome: Outcome | BaseException
            try:
                outcome = _call_here(task)
            except (RunKilled, CannotRun) as error:
                outcome = error
            except BaseException:
                outcome = KeyboardInterrupt()
            _flush_output()
            writer.send(outcome)
        finally:
            os._exit(0)  # the parent's clean-up, such as closing the checkpoint, must not run here
    writer.close()
    try:
        if not reader.poll(limit):
            return _failure(task, f"The run was stopped at its time limit of {limit:g} s.")
        received = reader.recv()
    except EOFError:
        received = None
    finally:
        reader.close()
        status = _end(child)
    if received is None and -status in KILL_SIGNALS:
        raise _ChildKilled(f"The process that ran the point died of signal {-status}.")
    if received is None:
        raise BrokenExecutor("The process that ran the point died.")
    if isinstance(received, RunKilled):
        return _failure(task, str(received))
    if isinstance(received, BaseException):
        raise received
    return received


def _end(child: int) -> int:
    """Kill the child and its process group, and return its exit code, which is negative for a signal."""
    with suppress(ProcessLookupError):
        os.killpg(child, signal.SIGKILL)
    try:
        os.kill(child, signal.SIGKILL)
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    except (ProcessLookupError, ChildProcessError):  # something else has collected it
        return 0


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):  # it may be absent or closed
            stream.flush()
