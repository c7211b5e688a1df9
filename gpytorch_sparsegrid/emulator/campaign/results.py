"""The outcome of one point, and the checks that a result passes before it is recorded."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._arrays import to_numpy
from ...designs.inputs import as_record, has_columns
from ..naming import output_columns


class RunResult(NamedTuple):
    """Either ``value`` or ``error`` is set."""

    row: int  # of the plan
    value: np.ndarray | None  # a scalar, or one value for each output with NaN for those that failed
    error: str | None


class RunFailed(Exception):
    """Raised by a function whose message says all there is to say, so that no traceback is recorded."""


class RunKilled(RunFailed):
    """The run's process was stopped by a signal that may have come from outside, so the run deserves another try."""


class CannotRun(OSError):
    """No point is at fault, as when the disk is full. It ends the campaign and is not recorded as a failed run."""


def failed_run(row: int, error: str) -> RunResult:
    # Undecodable bytes in a message become lone surrogates, which can be neither stored nor printed.
    return RunResult(row, None, error.encode("utf-8", "backslashreplace").decode("utf-8"))


def checked_runs(
    rows: Sequence[int], result: Any, vectorized: bool = True, outputs: list[str] | None = None
) -> list[RunResult]:
    """The runs of one call. They share no memory with ``result``, which the function may go on using."""
    if outputs is not None and has_columns(result := result if vectorized else as_record(result, outputs)):
        result = output_columns(result, outputs)[0]
        result = to_numpy(result, "The function's result")[..., 0] if len(outputs) == 1 else result
    elif isinstance(result, Mapping):
        raise TypeError(f"The function returned a mapping. Say which of {list(result)} to emulate, with outputs=.")
    if not _is_real(result):
        raise TypeError(
            "The function must return real numbers, not complex numbers, times or records. "
            "Return the real and imaginary parts, or the fields, as separate outputs."
        )
    values = to_numpy(result, "The function's result")
    values = values if vectorized else values[None]
    if values.ndim not in (1, 2) or len(values) != len(rows) or not values.size:
        raise ValueError(
            f"The function must map n x d points to n or n x m values, but {len(rows)} points gave the shape "
            f"{values.shape}. For a function of one point, pass vectorized=False."
        )
    if outputs is not None and values[0].size != len(outputs):
        raise ValueError(f"The function returned {values[0].size} outputs for a point, but {len(outputs)} are named.")
    cleaned = values.copy()
    cleaned[np.isinf(cleaned)] = np.nan
    usable = ~np.isnan(cleaned).reshape(len(rows), -1).all(1)
    return [
        RunResult(row, np.array(cleaned[i]), None)
        if usable[i]
        else failed_run(row, f"The function returned {values[i]}.")
        for i, row in enumerate(rows)
    ]


def _is_real(result: Any) -> bool:
    """False for the types that a conversion to float would mangle without an error."""
    if isinstance(result, list | tuple):
        return all(map(_is_real, result))
    if isinstance(result, Tensor):
        return not result.is_complex()
    return np.asarray(result).dtype.kind not in "cmMV"


def usual_shape(values: Sequence[np.ndarray]) -> tuple[int, ...]:
    """The shape of the first value that has the commonest number of outputs."""
    size = Counter(value.size for value in values).most_common(1)[0][0]
    return next(value.shape for value in values if value.size == size)
