"""Points off the grid: a Sobol sequence, or those that most reduce the variance of the stationary model."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from scipy.spatial import KDTree
from scipy.stats import qmc
from torch import Tensor

from ..._arrays import from_host, to_host
from ...designs.axes import TAIL, Unbounded
from ...designs.design import Design
from ..fitting.stationary import StationaryGP
from ..tuning import tuning

_NEIGHBOURS = 3  # a point is passed over if most of so many runs next to it have failed
_CANDIDATES = 2**10  # for each round of picks. They also are the points over which the variance is averaged
_PICKS = _CANDIDATES // 4


class Tried(NamedTuple):
    """``n x d`` points in the user's values, and whether the run at each has failed."""

    points: np.ndarray
    failed: np.ndarray


def sample_inputs(design: Design, fractions: np.ndarray) -> np.ndarray:
    """The user's values for points of the unit cube. An unbounded input follows its distribution, a little widened."""
    fractions = fractions.copy()
    for number, axis in enumerate(design.inputs.axes if design.inputs else ()):
        if isinstance(axis, Unbounded):  # the design spreads its normal score evenly between the bounds
            reach = stats.norm.isf(TAIL) / tuning.tail_widening
            fractions[:, number] = (1 + stats.truncnorm.ppf(fractions[:, number], -reach, reach) / reach) / 2
    return design.at(fractions)


def _on_unit_cube(design: Design, points: np.ndarray) -> np.ndarray:
    seen = design.in_coordinates()
    lower, upper = seen.frame
    return (seen.coordinates(torch.from_numpy(points)).numpy() - lower) / (upper - lower)


def _best_first(design: Design, points: np.ndarray, tried: Tried) -> tuple[np.ndarray, int]:
    """The points, with those last that lie among failures or were tried, and how many are neither."""
    if not len(tried.points):
        return points, len(points)
    tree = KDTree(_on_unit_cube(design, tried.points))
    distances, nearest = tree.query(_on_unit_cube(design, points), range(1, _NEIGHBOURS + 1))
    is_risky = np.append(tried.failed, False)[nearest].mean(1) > 0.5
    is_repeat = distances[:, 0] < 1e-6
    return points[np.lexsort([is_risky, is_repeat])], int(np.count_nonzero(~is_risky & ~is_repeat))


def sobol_points(design: Design, count: int, tried: Tried) -> np.ndarray:
    """``count x d``: the first points of a Sobol sequence that were not ``tried``, and lie near no failures."""
    if not count:
        return np.zeros((0, design.dim))
    fractions = qmc.Sobol(design.dim, seed=1729).random_base2((2 * (len(tried.points) + count)).bit_length())
    return _best_first(design, sample_inputs(design, fractions), tried)[0][:count]


def informative_points(design: Design, count: int, tried: Tried, known: np.ndarray, model: StationaryGP) -> np.ndarray:
    """``count x d``: picked one by one, each to lower the mean posterior variance most (Cohn 1996).

    Args:
        design: It gives the inputs.
        count: How many.
        tried: The runs off the design.
        known: ``n x d``: the points of all runs that worked.
        model: Its kernel and nugget are used, and its runs are not.
    """
    device = model.train_targets.device
    chosen = np.zeros((0, design.dim))
    while len(chosen) < count:
        given = np.concatenate([known, chosen])
        fractions = qmc.Sobol(design.dim, seed=len(tried.points) + len(given)).random(_CANDIDATES)
        candidates, usable = _best_first(design, sample_inputs(design, fractions), tried)
        picks = min(_PICKS, count - len(chosen))
        candidates = candidates[: max(usable, 2 * picks)]
        on_cube = (from_host(_on_unit_cube(design, points), device) for points in (given, candidates))
        rows = _greedy_rows(model.covariance_given(*on_cube), model.nugget, picks)
        chosen = np.concatenate([chosen, candidates[to_host(rows)]])
    return chosen


def _greedy_rows(covariance: Tensor, nugget: float, count: int) -> Tensor:
    """A run at point ``j`` lowers the summed variance by ``‖column j‖² / (variance + nugget)``."""
    is_taken = torch.zeros_like(covariance[0], dtype=torch.bool)
    rows = []
    for _ in range(count):
        variances = covariance.diagonal().clamp_min(0) + nugget
        row = (torch.linalg.vector_norm(covariance, dim=1).square() / variances).masked_fill(is_taken, -1).argmax()
        column = covariance[row] / variances[row].sqrt()
        covariance.addr_(column, column, alpha=-1)
        is_taken[row] = True
        rows.append(row)
    return torch.stack(rows)
