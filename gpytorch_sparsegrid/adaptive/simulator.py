"""Calling the user's function, here or on an executor, so that one failure stops nothing else."""

import traceback
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_numpy
from .checkpoint import Run

# A vectorised call that raises takes all its points with it, so a batch is cut into this many calls.
_LOCAL_CALLS, _EXECUTOR_CALLS = 16, 256


def _call(
    function: Callable[[Tensor], Any], vectorized: bool, rows: Sequence[int], points: np.ndarray, device: str
) -> list[Run]:
    """Runs in a worker, so it takes and returns plain data."""
    try:
        x = torch.tensor(points, device=device)
        values = to_numpy(function(x if vectorized else x[0]), "The function's result")
        values = values if vectorized else values[None]
        if values.ndim not in (1, 2) or len(values) != len(rows) or not values.size:
            raise ValueError(
                f"The function must map n x d points to n or n x m values, but {len(rows)} points gave the shape "
                f"{values.shape}. For a function of one point, pass vectorized=False."
            )
    except Exception:
        return [Run(row, None, traceback.format_exc()) for row in rows]
    finite = np.isfinite(values).reshape(len(rows), -1).all(1)
    return [
        Run(row, np.array(value), None) if good else Run(row, None, f"The function returned {value}.")
        for row, value, good in zip(rows, values, finite, strict=True)
    ]


@dataclass(frozen=True)
class Simulator:
    function: Callable[[Tensor], Any]
    vectorized: bool
    executor: Executor | None
    chunk_size: int | None

    def run(self, points: Tensor, rows: Sequence[int]) -> Generator[list[Run], None, None]:
        """Yield the runs of each call as it finishes. Closing the generator cancels those not yet begun."""
        calls = _LOCAL_CALLS if self.executor is None else _EXECUTOR_CALLS
        size = self.chunk_size or max(1, -(-len(rows) // calls)) if self.vectorized else 1
        array = to_numpy(points, "points")
        chunks = (rows[start : start + size] for start in range(0, len(rows), size))
        tasks = ((self.function, self.vectorized, chunk, array[chunk], str(points.device)) for chunk in chunks)
        if self.executor is None:
            yield from (_call(*task) for task in tasks)
            return
        futures: list[Future] = []
        broken = None
        try:
            futures.extend(self.executor.submit(_call, *task) for task in tasks)
            for future in as_completed(futures):
                # An error here is the executor's and not a run's. The other results are still wanted.
                if (error := future.exception()) is None:
                    yield future.result()
                broken = broken or error
        finally:
            for future in futures:
                future.cancel()
        if broken is not None:
            raise broken
