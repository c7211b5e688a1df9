"""Timing, isolation and printing."""

import argparse
import math
import multiprocessing
import os
import platform
import resource
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import gpytorch
import torch

_ROUNDS = 8
_TIME_LIMIT = 900  # seconds for each isolated case
_MEMORY_SHARE = 0.9  # of the machine's


def arguments(description: str | None, **extra: dict[str, Any]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--output", type=Path, default=Path("build/figures"), help="the folder for plots")
    for name, options in extra.items():
        parser.add_argument(f"--{name}", **options)
    parsed = parser.parse_args()
    parsed.output.mkdir(parents=True, exist_ok=True)
    versions = f"torch {torch.__version__}, gpytorch {gpytorch.__version__}"
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, {versions}")
    return parsed


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def seconds(function: Callable[[], Any], budget: float = 1.0) -> float:
    """The median of as many calls as fit in ``budget`` seconds, after one to warm up unless that one is long."""
    times = [once(function)[0]]
    if times[0] > 5 * budget:
        return times[0]
    times.clear()
    while len(times) < 3 or sum(times) < budget:
        times.append(once(function)[0])
    return statistics.median(times)


def seconds_in_turn(tasks: dict[str, Callable[[], Any]], budget: float) -> dict[str, float]:
    """The best of several rounds of :func:`seconds`, so that a shared machine's slow spells spoil no ratio."""
    best = dict.fromkeys(tasks, math.inf)
    for _ in range(_ROUNDS):
        for name, task in tasks.items():
            if best[name] == math.inf or best[name] < budget:  # a longer call has averaged over the spells
                best[name] = min(best[name], seconds(task, budget / _ROUNDS))
    return best


def peak_gigabytes() -> float:
    """Of this process, the interpreter and its libraries included."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if platform.system() == "Darwin" else 1024) / 1e9


def _cap_memory() -> None:
    if platform.system() == "Linux" and not torch.cuda.is_available():  # CUDA reserves vast address ranges
        limit = int(_MEMORY_SHARE * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))


def isolated(function: Callable[..., Any], *values: Any) -> Any:
    """Call in a fresh process with a time and a memory cap, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1, _cap_memory) as pool:
        result = pool.apply_async(function, values).get(_TIME_LIMIT)
        pool.close()
        pool.join()  # a worker that is killed leaks its locks
    return result


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.9995 else f"{1e3 * value:.3g} ms"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, a row at a time."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
