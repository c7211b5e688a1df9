"""How a campaign's next batch is divided between the grid and points off it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.stats import qmc

from ... import settings
from ...designs.design import Design
from ..learning.learn import Evidence
from ..learning.matern import POOR_ERROR
from ..learning.training_table import FEWEST_HELD_OUT
from ..proposals.exploration import unscreened

_GROWTH = 0.4  # of the runs so far in each batch
_FULL_BATCH = 32  # early batches are no larger, so that with many inputs each can use what the last has shown
_FIRST_CHECKED = 40  # the size from which a campaign has runs off the grid
_MOST_CHECKS = 100
# The grid gets this share of the budget in any case, since it can go from useless to exact within one batch.
_PATIENCE = 0.3
_TRIAL = 0.15  # of the budget
_BAD_ERROR = 0.05  # of the output's standard deviation
_LARGE_TRIAL = 60  # runs
_MOST_SCATTERED = 1500  # each fit takes time cubic in them
_NEIGHBOURS = 3  # a point off the grid is passed over if most of so many runs next to it have failed


class Split(NamedTuple):
    on_grid: int
    off_grid: int


def checks_wanted(runs: int) -> int:
    """How many of so many runs should lie off the grid, to measure the error."""
    return 0 if runs < _FIRST_CHECKED else min(_MOST_CHECKS, max(FEWEST_HELD_OUT + 2, round(0.85 * math.sqrt(runs))))


def split(design: Design, off_grid: int, left: int, evidence: Evidence | None) -> Split:
    """The next batch, after the runs of the design and so many off it. Only a learned kernel has evidence."""
    runs = len(design) + off_grid
    size = max(round(_GROWTH * runs), min(4 * design.dim, _FULL_BATCH))
    budget = runs + left
    size = left if left < 1.3 * size else size
    room = min(_MOST_SCATTERED, settings.max_irregular_rows.value() // 2) - off_grid
    if evidence is None or design.dim > qmc.Sobol.MAXDIM:
        return Split(size, 0)
    if evidence.is_checked and runs >= _PATIENCE * budget and left <= room and not evidence.is_sparse:
        worst = np.minimum(evidence.on_grid, evidence.stationary).argmax()
        alone = evidence.grid_alone[worst]
        on_grid = evidence.on_grid[worst]
        stationary = evidence.stationary[worst]
        if evidence.held_out > checks_wanted(budget):
            # The trial must have gained more than the grid would have, were its error inverse to its size.
            if alone > POOR_ERROR and min(on_grid, stationary) < alone * len(design) / runs:
                return Split(0, left)
        elif not 0 < unscreened(design) < left:
            # Scattered runs get a trial if the grid has found no structure that a stationary kernel lacks, or if
            # it does badly and the trial is large enough to speak for itself.
            trial = min(left, round(_TRIAL * budget))
            best = min(alone, on_grid)
            if POOR_ERROR < stationary < best or (best > _BAD_ERROR and _LARGE_TRIAL <= trial < left):
                return Split(0, trial)
    checks = max(0, min(checks_wanted(runs + size) - evidence.held_out, size // 2, room))
    return Split(size - checks, checks)


def scattered_points(design: Design, count: int, tried: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """``count x d``: the first points of a Sobol sequence that are not among the ``tried``, and lie near no failures.

    ``failed`` says which of the ``tried`` points, all off the grid, have failed.
    """
    if not count:
        return np.zeros((0, design.dim))
    points = design.at(qmc.Sobol(design.dim, seed=1729).random_base2((2 * (len(tried) + count)).bit_length()))
    if len(tried) > 0:
        seen = design.in_coordinates()
        old, new = (
            seen.coordinates(torch.from_numpy(x)).numpy() / np.ptp(seen.bounds, axis=0) for x in (tried, points)
        )
        distances, nearest = KDTree(old).query(new, range(1, _NEIGHBOURS + 1))
        risky = np.append(failed, False)[nearest].mean(1) > 0.5
        points = points[np.lexsort([risky, distances[:, 0] < 1e-6])]
    return points[:count]
