"""The box that a design explores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._arrays import to_numpy
from .._warnings import warn

# Two ranges read the wrong way overlap, and so span a far larger box than was meant.
_IMPLAUSIBLE_AREA = 8.0


def checked_bounds(bounds: Any, dim: int | None = None, may_coincide: np.ndarray | bool = False) -> np.ndarray:
    array = to_numpy(bounds, "bounds").astype(np.float64)
    if array.ndim != 2 or len(array) != 2 or array.shape[1] != (dim or array.shape[1] or 1):
        raise ValueError(
            f"bounds must be 2 x {dim or 'd'}, the lower bounds and then the upper, but its shape is {array.shape}."
        )
    ordered = (array[0] < array[1]) | (may_coincide & (array[0] == array[1]))
    bad = np.flatnonzero(~(np.isfinite(array).all(0) & ordered))
    if len(bad):
        raise ValueError(
            "bounds must be finite with each lower bound below its upper bound, "
            f"but dimension {bad[0]} has {array[0, bad[0]]} and {array[1, bad[0]]}. "
            "The first row holds the lower bounds and the second the upper. Leave out an input that is fixed."
        )
    return array


def warn_if_pairs(bounds: Any) -> None:
    """With two inputs, a ``(low, high)`` pair for each has the same shape as a row of lows and a row of highs."""
    if bounds is None or isinstance(bounds, Mapping) or (array := to_numpy(bounds, "bounds")).shape != (2, 2):
        return
    (a, b), (c, d) = array.tolist()
    if a < b < c < d and (c - a) * (d - b) >= _IMPLAUSIBLE_AREA * (b - a) * (d - c):
        warn(
            f"bounds is read as a row of lower and a row of upper bounds, so the inputs range over [{a:g}, {c:g}] "
            f"and [{b:g}, {d:g}]. If you meant [{a:g}, {b:g}] and [{c:g}, {d:g}], pass "
            f"[[{a:g}, {c:g}], [{b:g}, {d:g}]].",
        )


def enclosing_bounds(nodes: Sequence[np.ndarray], bounds: Any) -> np.ndarray:
    """``bounds`` if they hold the nodes. For ``None``, the nodes' own range."""
    hull = np.array([[column.min(), column.max()] for column in nodes]).T
    if bounds is None:
        return hull
    array = checked_bounds(bounds, len(nodes), may_coincide=hull[0] == hull[1])
    slack = 1e-5 * np.abs(array).max(0)  # coordinates may have been rounded
    outside = np.flatnonzero((hull[0] < array[0] - slack) | (hull[1] > array[1] + slack))
    if len(outside):
        raise ValueError(f"The nodes of dimension {outside[0]} lie outside its bounds. Give both in the same units.")
    return array
