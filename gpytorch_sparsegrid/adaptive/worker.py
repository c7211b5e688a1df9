"""One call of the user's function, in whichever process makes it."""

import multiprocessing
import os
import signal
import sys
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .runs import Run, checked_runs, failed_run

# What users and job schedulers send to stop a process.
_STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
    if hasattr(signal, name)
]


@dataclass(frozen=True)
class Task:
    """Plain data apart from the function, since it travels to a worker."""

    function: Callable[[Tensor], Any]
    vectorized: bool
    rows: list[int]
    points: np.ndarray
    device: str
    campaign_pid: int
    key: str  # unique, or Dask would answer a second attempt with the cached crash of the first


def call(task: Task) -> list[Run]:
    """The task's runs, failed ones included. Only a request to stop the process is raised."""
    if not task.rows:
        return []
    if os.getpid() != task.campaign_pid and type(multiprocessing.current_process()).__name__ == "ForkProcess":
        # A fork copies OpenMP's pool without its threads, so a parallel operation would wait for them for ever.
        torch.set_num_threads(1)
    handlers = [signal.getsignal(number) for number in _STOP_SIGNALS]
    try:
        x = torch.tensor(task.points, device=task.device)
        return checked_runs(task.rows, task.function(x if task.vectorized else x[0]), task.vectorized)
    except (Exception, SystemExit) as error:
        if _raised_by(handlers, error):
            raise
        text = traceback.format_exc()
        return [failed_run(row, text) for row in task.rows]


def _raised_by(handlers: list[Any], error: BaseException) -> bool:
    """A signal handler that calls ``sys.exit`` does so inside the function, but the point is not at fault."""
    codes = {getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def can_fork() -> bool:
    """Windows has no fork, and neither macOS's system libraries nor CUDA survive one."""
    return sys.platform == "linux" and not torch.cuda.is_initialized()


def call_in_child(task: Task) -> list[Run]:
    """:func:`call` in a fork of this process, which needs no pickling of the function and may die safely."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    _flush_output()
    if not (child := os.fork()):
        try:
            reader.close()
            torch.set_num_threads(1)  # as in any forked worker
            try:
                outcome = call(task)
            except BaseException:
                outcome = None
            _flush_output()
            writer.send(outcome)
        finally:
            os._exit(0)  # the parent's clean-up, such as closing the checkpoint, must not run here
    writer.close()
    try:
        outcome = reader.recv()
    except EOFError:
        raise BrokenExecutor("The process that ran the point died.") from None
    finally:
        reader.close()
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    if outcome is None:
        raise KeyboardInterrupt
    return outcome


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):  # it may be absent or closed
            stream.flush()
