"""Conversions between what users pass, NumPy (for building tables) and PyTorch."""

import datetime
from typing import Any

import numpy as np
import torch
from torch import Tensor

_TIMES = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)


def refuse_times(values: Any, name: str) -> None:
    """As numbers, dates and durations would count in whatever resolution each array happens to have."""
    if isinstance(values, list | tuple):
        for value in values:
            if type(value) not in (float, int, str):
                refuse_times(value, name)
        return
    if isinstance(values, Tensor):
        return
    array = np.asarray(values)
    types = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    # pandas's NaT is a date by its type, but also marks any missing entry.
    if any(issubclass(kind, _TIMES) and kind.__name__ != "NaTType" for kind in types):
        raise ValueError(
            f"{name} must be numbers, not dates or durations, whose unit would be a guess. Divide by one unit "
            "throughout, as in duration / np.timedelta64(1, 's') or (date - start) / np.timedelta64(1, 'D')."
        )


def _unmasked(values: Any) -> Any:
    """``values`` with NaN for each masked or absent entry, which a plain conversion would read as a number."""
    if isinstance(values, torch.masked.MaskedTensor):
        data = values.get_data()
        return (data if data.is_floating_point() else data.double()).masked_fill(~values.get_mask(), torch.nan)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float32 if values.dtype == np.float32 else np.float64), np.nan)
    if isinstance(values, list | tuple):
        return [value if type(value) is float else _unmasked(value) for value in values]
    if hasattr(values, "isna") and np.asarray(values).dtype == object:  # pandas, whose NA is no float
        return np.where(np.asarray(values.isna()), np.nan, np.asarray(values))
    return values


def to_numpy(values: Any, name: str) -> np.ndarray:
    """A float32 or float64 array on the host, sharing memory with ``values`` where it can."""
    if isinstance(values, Tensor):
        values = _unmasked(values).detach().cpu()
        return (values if values.dtype == torch.float32 else values.double()).numpy()
    refuse_times(values, name)
    try:
        array = np.asarray(_unmasked(values))
        return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers ({error}).") from error


def to_tensor(values: Any, name: str) -> Tensor:
    """Floating-point tensors as they are, anything else converted."""
    if isinstance(values, Tensor):
        values = _unmasked(values)
        return values if values.is_floating_point() else values.double()
    return torch.from_numpy(np.require(to_numpy(values, name), requirements=["C", "W"]))


def device_of(values: Any) -> torch.device:
    return values.device if isinstance(values, Tensor) else torch.device("cpu")


def from_host(array: np.ndarray, device: torch.device) -> Tensor:
    """A tensor to be cached. It must serve autograd later even if it is made in inference mode."""
    with torch.inference_mode(False):
        return torch.from_numpy(np.ascontiguousarray(array)).to(device)


def to_host(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def ranges(counts: np.ndarray) -> np.ndarray:
    """``arange(counts[0]), arange(counts[1]), ...`` end to end."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def check_finite(points: np.ndarray, name: str) -> None:
    finite = np.isfinite(points)
    if not finite.all():
        row, column = np.argwhere(~finite)[0][-2:]
        raise ValueError(
            f"{name} must be finite, but row {row} has NaN or infinity in column {column}. Correct or drop such rows."
        )
