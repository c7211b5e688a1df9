"""Runs that the others make implausible: outliers, and failure codes that were taken for results."""

import torch
from torch import Tensor

from .stationary import LeftOut

_MOST_OUTLIERS = 3
_FEWEST_RUNS = 20
_OUTLYING = 6.0  # root mean squares of the other runs' standardised errors
_HARMFUL = 0.1  # of the output's standard deviation
_CODE_GAP = 0.2  # of the range of the other values


def outliers(left_out: LeftOut) -> Tensor:
    """The rows whose errors dwarf all but a few others. A sharp feature spoils its neighbours too, and so has none."""
    standardised = left_out.errors.square() / left_out.variances
    squares, rows = standardised.sort(descending=True)
    if len(rows) < _FEWEST_RUNS:
        return rows[:0]
    is_far = squares[:_MOST_OUTLIERS] > _OUTLYING**2 * squares[_MOST_OUTLIERS:].mean()
    stands_out = squares[:_MOST_OUTLIERS] > 4 * squares[_MOST_OUTLIERS]
    rows = rows[:_MOST_OUTLIERS]
    return rows[is_far & stands_out & (left_out.errors[rows].abs() > _HARMFUL)]


def failure_codes(values: Tensor) -> Tensor:
    """For ``n x m`` values, whether each looks like a code such as -1 or 9999.

    That is a whole number at one end of an output's range, well apart from its other values, most of which are not
    whole. It must also repeat, or have another sign than all of them.
    """
    found = torch.zeros_like(values, dtype=torch.bool)
    for sign in (1, -1):
        signed = sign * values
        lowest = signed.nan_to_num(torch.inf).amin(0)
        is_lowest = signed == lowest
        is_other = signed > lowest
        bottom = signed.masked_fill(~is_other, torch.inf).amin(0)
        top = signed.masked_fill(~is_other, -torch.inf).amax(0)
        fractions = (is_other & (signed != signed.round())).sum(0)
        is_odd = (lowest == lowest.round()) & (2 * fractions > is_other.sum(0)) & (fractions >= _FEWEST_RUNS // 2)
        is_apart = (top > bottom) & (bottom - lowest > _CODE_GAP * (top - bottom))
        is_marked = (is_lowest.sum(0) > 1) | (lowest * bottom < 0)
        found |= is_lowest & is_odd & is_apart & is_marked
    return found
