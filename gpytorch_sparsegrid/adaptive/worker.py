"""One call of the user's function, in whichever process makes it."""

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
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..designs.inputs import Inputs
from .runs import Run, RunFailed, checked_runs, failed_run

# What users and job schedulers send to stop a process.
_STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
    if hasattr(signal, name)
]


@dataclass(frozen=True)
class Function:
    """The user's function, and how to call it."""

    call: Callable[[Any], Any]
    vectorized: bool
    inputs: Inputs | None = None
    outputs: list[str] | None = None
    timeout: float | None = None  # for each point
    takes_arrays: bool | None = None  # and not tensors. It is unknown until a call has worked.


@dataclass(frozen=True)
class Task:
    """Plain data apart from the function, since it travels to a worker."""

    function: Function
    rows: list[int]
    points: np.ndarray
    device: str
    campaign_pid: int
    key: str  # unique, or Dask would answer a second attempt with the cached crash of the first


class FromArrays(list[Run]):
    """Runs for which the function had to be given a NumPy array."""


def _evaluate(task: Task) -> list[Run]:
    function, points = task.function, task.points.copy() if task.function.vectorized else task.points[0].copy()

    def runs(result: Any) -> list[Run]:
        return checked_runs(task.rows, result, function.vectorized, function.outputs)

    if function.inputs is not None:
        terms = function.inputs.terms(task.points)
        return runs(function.call(terms if function.vectorized else {name: one[0] for name, one in terms.items()}))
    if function.takes_arrays:
        return FromArrays(runs(function.call(points)))
    try:
        result = function.call(torch.tensor(points, device=task.device))
    except (TypeError, AttributeError, ValueError) as error:
        # These are what NumPy's idioms raise on a tensor. A negative step in a slice is the one ValueError.
        if function.takes_arrays is not None or (isinstance(error, ValueError) and "step must be" not in str(error)):
            raise
        return FromArrays(runs(function.call(points)))
    return runs(result)


def call(task: Task) -> list[Run]:
    """The task's runs, failed ones included. Only a request to stop the process is raised."""
    if not task.rows:
        return []
    if task.function.timeout is None:
        return _call_here(task)
    try:
        return call_in_child(task)
    except BrokenExecutor as error:  # the child ran nothing else, so there is no doubt about the cause
        return [failed_run(row, str(error)) for row in task.rows]


def _call_here(task: Task) -> list[Run]:
    if os.getpid() != task.campaign_pid and type(multiprocessing.current_process()).__name__ == "ForkProcess":
        # A fork copies OpenMP's pool without its threads, so a parallel operation would wait for them for ever.
        torch.set_num_threads(1)
    handlers = [signal.getsignal(number) for number in _STOP_SIGNALS]
    try:
        return _evaluate(task)
    except (Exception, SystemExit) as error:
        if _raised_by(handlers, error):
            raise
        text = str(error) if isinstance(error, RunFailed) else traceback.format_exc()
        return [failed_run(row, text) for row in task.rows]


def _raised_by(handlers: list[Any], error: BaseException) -> bool:
    """A signal handler that calls ``sys.exit`` does so inside the function, but the point is not at fault."""
    codes = {getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def can_fork() -> bool:
    """Windows has no fork, and neither macOS's system libraries nor CUDA survive one."""
    return sys.platform == "linux" and not torch.cuda.is_initialized()


def call_in_child(task: Task) -> list[Run]:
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
            torch.set_num_threads(1)  # as in any forked worker
            try:
                outcome = _call_here(task)
            except BaseException:
                outcome = None
            _flush_output()
            writer.send(outcome)
        finally:
            os._exit(0)  # the parent's clean-up, such as closing the checkpoint, must not run here
    writer.close()
    try:
        if not reader.poll(limit):
            return [failed_run(row, f"The run was stopped at its time limit of {limit:g} s.") for row in task.rows]
        outcome = reader.recv()
    except EOFError:
        raise BrokenExecutor("The process that ran the point died.") from None
    finally:
        reader.close()
        with suppress(ProcessLookupError):
            os.killpg(child, signal.SIGKILL)
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    if outcome is None:
        raise KeyboardInterrupt
    return outcome


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):  # it may be absent or closed
            stream.flush()
