"""Runs that the others make implausible: outliers, and failure codes that were taken for results."""

import math

import torch
from torch import Tensor

from .stationary import LeftOut, StationaryGP

_MOST_OUTLIERS = 3
_FEWEST_RUNS = 30
_FEWEST_FRACTIONS = 10
_OUTLYING = 6.0  # root mean squares of the other runs' standardised errors
_STANDING_OUT = 2.5  # times the largest of those
_HARMFUL = 0.1  # of the output's standard deviation
_CODE_GAP = 0.2  # of the range of the other values


def outliers(model: StationaryGP, x: Tensor, values: Tensor, left_out: LeftOut) -> Tensor:
    """The rows whose errors dwarf all others once they are set aside. A sharp feature has several such, and so none."""
    rows = torch.arange(len(x), device=x.device)
    removed = rows[:0]
    least = math.inf  # of the removed rows' standardised squares
    for _ in range(_MOST_OUTLIERS if len(x) >= _FEWEST_RUNS else 0):
        squares = left_out.errors.square() / left_out.variances
        worst = int(squares.argmax())
        if not (left_out.errors[worst].abs() > _HARMFUL and squares[worst] > _STANDING_OUT**2 * squares.mean()):
            break
        least = min(least, squares[worst].item())
        removed = torch.cat([removed, rows[worst : worst + 1]])
        rows = rows[rows != rows[worst]]
        left_out = model.leave_one_out(x[rows], values[rows])
        squares = left_out.errors.square() / left_out.variances
        if least > _OUTLYING**2 * squares.mean() and least > _STANDING_OUT**2 * squares.max():
            return removed
    return rows[:0]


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
        is_odd = (lowest == lowest.round()) & (2 * fractions > is_other.sum(0)) & (fractions >= _FEWEST_FRACTIONS)
        is_apart = (top > bottom) & (bottom - lowest > _CODE_GAP * (top - bottom))
        is_marked = (is_lowest.sum(0) > 1) | (lowest * bottom < 0)
        found |= is_lowest & is_odd & is_apart & is_marked
    return found
