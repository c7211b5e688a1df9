"""How a campaign's next batch is divided between the grid and points off it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ... import settings
from ...designs.design import Design
from ..fitting.default_model import Evidence
from ..fitting.rival import Rival
from ..learning.training_table import FEWEST_HELD_OUT
from ..proposals.exploration import unscreened
from ..tuning import tuning

_FULL_BATCH = 32  # early batches are no larger, so that with many inputs each can use what the last has shown
_FIRST_CHECKED = 40  # the size from which a campaign has runs off the grid
_MOST_CHECKS = 100
_FIRST_PAIRS = 5  # runs for each input, by which the grid has seen its axes and some of their pairs


class Split(NamedTuple):
    on_grid: int
    off_grid: int
    placed_by: Rival | None = None  # if the grid has lost, the model for which the runs off it are placed


def checks_wanted(runs: int) -> int:
    """How many of so many runs should lie off the grid, to measure the error."""
    return 0 if runs < _FIRST_CHECKED else min(_MOST_CHECKS, max(FEWEST_HELD_OUT + 2, round(0.85 * math.sqrt(runs))))


def is_time_to_judge(runs: int, budget: int, dim: int) -> bool:
    """The grid gets its first runs in any case, since it can go from useless to exact within one batch."""
    first_pairs = min(_FIRST_PAIRS * dim, budget / 2)
    return runs >= max(_FIRST_CHECKED, first_pairs, min(tuning.patience * budget, tuning.most_patience))


def winner_over_grid(evidence: Evidence, design: Design, left: int) -> Rival | None:
    """If scattered runs serve better than the grid's, the stationary model of the output that needs them most."""
    errors = evidence.errors
    needy = {
        output: rival
        for output, rival in evidence.rivals.items()
        if errors[output] > tuning.poor_error or rival.is_at_noise_floor
    }
    if not needy or not evidence.is_checked:
        return None
    # Where few pairs interact, the grid will soon have found them. It has until half of the budget to resolve them.
    if evidence.is_sparse and (unscreened(design) or evidence.runs < left):
        return None
    # The stationary model has so far had the grid's runs, which suit it badly, so it need not be ahead yet.
    if np.exp(np.log([rival.ratio for rival in needy.values()]).mean()) > tuning.handicap:
        return None
    return needy[max(needy, key=errors.__getitem__)]


def split(design: Design, off_grid: int, left: int, evidence: Evidence | None) -> Split:
    """The next batch, after the runs of the design and so many off it. Only a default model has evidence."""
    runs = len(design) + off_grid
    size = max(round(tuning.batch_growth * runs), min(4 * design.dim, _FULL_BATCH))
    size = left if left < 1.3 * size else size
    if evidence is None or design.dim > qmc.Sobol.MAXDIM:
        return Split(size, 0)
    failed = runs - evidence.runs
    room = max(0, settings.max_irregular_rows.value() - evidence.held_out - failed)
    if (
        room
        and is_time_to_judge(runs, runs + left, design.dim)
        and (winner := winner_over_grid(evidence, design, left))
    ):
        return Split(0, min(size, room), winner)
    checks = max(0, min(checks_wanted(runs + size) - evidence.held_out, size // 2, room))
    return Split(size - checks, checks)
