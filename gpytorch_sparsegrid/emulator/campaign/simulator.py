"""Scheduling calls of the user's function, here or on an executor, so that one failure stops nothing else.

A point that was running when its process died is a *suspect*. Other points may have been running too, or the
process may have been killed from outside, so a suspect is run again alone. It becomes a failed run once the
campaign has seen it take a process down twice. Where the function runs in the campaign's own process, a crash
looks just like a kill, so a point that was lost twice is tried in a child process, which can be watched.
"""

import os
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from queue import SimpleQueue

from torch import Tensor

from ..._arrays import to_numpy
from ..._compat import count_workers, is_killed_dask_worker
from .checkpoint import Attempts, Checkpoint
from .randomness import advance
from .results import CannotRun, RunResult, failed_run
from .worker import Call, Function, Outcome, call, call_in_child, can_fork

# A vectorised call that raises takes all its points with it, so a batch is cut into this many calls.
_LOCAL_CALLS = 16
_EXECUTOR_CALLS = 256
_LOSSES_BEFORE_CHILD = 2
_FATAL_ATTEMPTS = 2
_FATAL = "The process running this point died each time, as from a segmentation fault, os._exit or lack of memory."


@dataclass
class Simulator:
    """Hands each finished call's runs to ``tell``, and counts the attempts that did not finish in ``record``."""

    function: Function
    executor: Executor | None
    chunk_size: int | None
    record: Checkpoint
    tell: Callable[[list[RunResult]], None]
    _warned: dict[str, bool] = field(default_factory=dict)  # the calls' warnings, and whether each was handed on
    _advanced: set[int] = field(default_factory=set)  # the generators that were moved on

    def new_warnings(self) -> list[str]:
        """What the calls have found that the user should know. Each is returned once."""
        new = [text for text, is_known in self._warned.items() if not is_known]
        self._warned = dict.fromkeys(self._warned, True)
        return new

    def run(self, rows: list[int], points: Tensor) -> None:
        """Run one suspect, or all the rows that are not suspects. The caller then asks for what is left."""
        attempts = self.record.attempts
        array = to_numpy(points, "points")
        position = {row: index for index, row in enumerate(rows)}

        def task(chunk: list[int]) -> Call:
            x = array[[position[row] for row in chunk]]
            device = str(points.device)
            return Call(self.function, chunk, x, device, os.getpid(), id(self.function.call), uuid.uuid4().hex)

        suspects = sorted((row for row in rows if row in attempts), key=attempts.__getitem__)
        others = [row for row in rows if row not in attempts]
        if fatal := [row for row in suspects if attempts[row].fatal >= _FATAL_ATTEMPTS]:
            self.tell([failed_run(row, _FATAL) for row in fatal])
        # Until some run has worked the function itself may be at fault, so the suspects wait.
        elif suspects and (self.record.has_values() or not others):
            if not self._in_process:
                # An executor whose workers die at the start, or on loading the function, must not blame the point.
                self._submit(call, task([])).result()
            self._run_suspect(task(suspects[:1]))
        else:
            calls = _LOCAL_CALLS if self.executor is None else _EXECUTOR_CALLS
            calls = calls if self.function.timeout is None else len(rows)  # so that a hang costs one run
            size = self.chunk_size or max(1, -(-len(rows) // calls)) if self.function.vectorized else 1
            self._run_tasks([task(others[start : start + size]) for start in range(0, len(others), size)], call, False)

    @property
    def _in_process(self) -> bool:
        return self.executor is None or isinstance(self.executor, ThreadPoolExecutor)

    def _learn(self, outcome: Outcome) -> None:
        if self.function.takes_arrays is None and any(run.value is not None for run in outcome.runs):
            self.function = replace(self.function, takes_arrays=outcome.takes_arrays)
        for text in outcome.warnings:
            self._warned.setdefault(text, False)
        if new := outcome.generators - self._advanced:
            advance(self.function.call, new)
            self._advanced |= new

    def _run_suspect(self, task: Call) -> None:
        if not self._in_process:
            self._run_tasks([task], call, blame=True)
        elif self.record.attempts[task.rows[0]].lost < _LOSSES_BEFORE_CHILD:
            self._run_tasks([task], call, blame=False)
        else:
            self._run_tasks([task], call_in_child if can_fork() else call, blame=True)

    def _submit(self, caller: Callable[[Call], Outcome], task: Call) -> Future:
        if self.executor is not None:
            return self.executor.submit(caller, task)
        future: Future = Future()
        try:
            future.set_result(caller(task))
        except BrokenExecutor as error:
            future.set_exception(error)
        return future

    def _run_tasks(self, tasks: list[Call], caller: Callable[[Call], Outcome], blame: bool) -> None:
        """``blame``: whether a death counts as caused by the task, and not merely as having lost it."""
        before = dict(self.record.attempts)

        def count_death(rows: list[int]) -> None:
            counts = {row: before.get(row, Attempts()) for row in rows}
            self.record.set_attempts({row: Attempts(fatal + blame, lost + 1) for row, (fatal, lost) in counts.items()})

        # This process cannot record its own death, so that is counted in advance and taken back afterwards.
        in_advance = self._in_process and caller is call
        counted: list[int] = []
        # A dying pool fails its queue too. With no more calls than workers, no queued point becomes a suspect.
        limit = count_workers(self.executor) or len(tasks)
        waiting = deque(tasks)
        errors = list[BaseException]()
        running: dict[Future, list[int]] = {}
        finished: SimpleQueue[Future] = SimpleQueue()  # as_completed would wait for ever on a cancelled future
        try:
            while waiting or running:
                if waiting and len(running) < limit and finished.empty():
                    task = replace(waiting.popleft(), function=self.function)
                    if in_advance:
                        counted += task.rows
                    try:
                        if in_advance:
                            count_death(task.rows)
                        running[future := self._submit(caller, task)] = task.rows
                        future.add_done_callback(finished.put)
                    except Exception as refusal:  # the calls under way are still wanted
                        errors.append(refusal)
                        waiting.clear()
                    continue
                error = _error_of(future := finished.get())
                if error is None:
                    self._learn(future.result())
                    try:
                        self.tell(future.result().runs)
                    except Exception:  # after an interrupt, in contrast, the runs are told again below
                        del running[future]
                        raise
                elif isinstance(error, BrokenExecutor) or is_killed_dask_worker(error):
                    count_death(running[future])
                else:
                    errors.append(error)
                    if isinstance(error, CannotRun) or not isinstance(error, Exception):  # such as an interrupt
                        waiting.clear()
                del running[future]
        finally:
            for future in running:
                future.cancel()
            try:
                done = [future for future in running if future.done() and _error_of(future) is None]
                if runs := [run for future in done for run in future.result().runs]:
                    self.tell(runs)
            finally:
                self.record.set_attempts({row: before.get(row) for row in counted if row in self.record.attempts})
        if errors:
            raise errors[0]


def _error_of(future: Future) -> BaseException | None:
    if future.cancelled():
        return CancelledError("The executor cancelled a call. Call emulate again to run the points that are left.")
    return future.exception()
