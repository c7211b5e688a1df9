"""Whether an output is predicted better as its logarithm."""

import math

import numpy as np
import torch
from torch import Tensor

from .._arrays import from_host
from .._warnings import warn
from ..designs.grid import SparseGrid, design_of
from .fitting.stationary import StationaryGP, evenly
from .tuning import tuning

_MANY_DECADES = 4  # that an output must span to get a hint
_SAMPLED = 4  # outputs that are looked at for it
_FEWEST_RUNS = 8
_MOST_RUNS = 200
_EVALUATIONS = 25
_TOLERANCE = 1e-3
_MOST_LOSS = 2.0  # in the root mean square of the errors
_HARMLESS = 1e-3  # of the standard deviation: the rough fits here cannot rank smaller errors at the largest values
_EXACT = 1e-4  # an error that is no worse than any other, relative to the standard deviation


@torch.no_grad()
def suits_logarithm(x: Tensor, grid: SparseGrid, y: Tensor) -> Tensor:
    """For each column of positive values, by a stationary model's errors at runs that it was not fitted to."""
    design = design_of(grid).in_coordinates()
    lower, upper = from_host(design.frame, x.device)
    unit = (design.coordinates(x.double()) - lower) / (upper - lower)
    found = [_suits_logarithm(unit, column, design.is_label) for column in y.T]
    return torch.tensor(found, dtype=torch.bool, device=y.device)


def _suits_logarithm(x: Tensor, y: Tensor, is_label: np.ndarray) -> bool:
    rows = (~y.isnan()).nonzero()[:, 0]
    if len(rows) < _FEWEST_RUNS or not y[rows].log().std() > 0:
        return False
    rows = rows[evenly(len(rows), _MOST_RUNS, y.device)]
    x, y = x[rows], y[rows]
    plain = _held_out_errors(x, y, is_label)
    logged = y * (-_held_out_errors(x, y.log(), is_label)).clamp_max(50).expm1()
    errors = torch.stack([plain, logged])[:, 1::2].abs() + _EXACT * torch.minimum(y, y.std())[1::2]
    typical = errors.log().mean(1)
    rms = errors.square().mean(1).sqrt()
    gains = typical[1] + math.log(tuning.logarithm_gain) < typical[0]
    harms = rms[1] > torch.maximum(_MOST_LOSS * rms[0], _HARMLESS * y.std())
    return bool(gains & ~harms)


def _held_out_errors(x: Tensor, y: Tensor, is_label: np.ndarray) -> Tensor:
    """Each run as the others predict it, with parameters that were fitted to the even rows alone."""
    spread = y.std().clamp_min(torch.finfo(y.dtype).tiny)
    values = (y - y.mean()) / spread
    model = StationaryGP(x[::2], values[::2], is_label)
    model.fit(x[::2], values[::2], _EVALUATIONS, _TOLERANCE)
    return model.leave_one_out(x, values).errors * spread


def hint_at_logarithm(x: Tensor, grid: SparseGrid, y: Tensor) -> None:
    """For values that are modelled as they are."""
    columns = y.double().reshape(len(y), -1)
    columns = columns[:, ~(columns <= 0).any(0) | ~(columns >= 0).any(0)].abs()
    decades = (columns.nan_to_num(0.0).amax(0) / columns.nan_to_num(torch.inf).amin(0)).log10()
    wide = columns[:, decades > _MANY_DECADES]
    if suits_logarithm(x, grid, wide[:, evenly(wide.shape[1], _SAMPLED, y.device)]).any():
        warn(
            f"An output spans {decades.max():.0f} decades, so its small values will be lost and may be predicted with "
            'the wrong sign. Its logarithm is predicted better: pass transform="log" or "auto".',
        )
