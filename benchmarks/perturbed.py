"""Smooth functions as a real program gives them: with jitter, with few printed digits, or with one wild run."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .cases import Case
from .dense import sobol_points
from .functions import PROBLEMS, Problem

_SMOOTH = ("borehole", "piston", "wing weight")


def _scatter(x: Tensor) -> Tensor:
    """Of mean 0 and variance 1, and unrelated at any two points. A point always gets the same, as from a solver."""
    weights = 1e8 * torch.rand(x.shape[1], generator=torch.Generator().manual_seed(3), dtype=x.dtype)
    return math.sqrt(2) * (x @ weights + 1).sin()


def _perturbed(name: str, kind: str, change: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Case:
    """``change`` takes the points, their exact values and the function's standard deviation."""
    exact = PROBLEMS[name]
    spread = exact.function(exact.test_points()).std()
    return Case(kind, Problem(lambda x: change(x, exact.function(x), spread), exact.dim), f"{name} with {kind}")


def _four_digits(x: Tensor, y: Tensor, spread: Tensor) -> Tensor:
    return y.new_tensor([float(f"{value:.4g}") for value in y.tolist()])


def _wild_run(x: Tensor, y: Tensor, spread: Tensor) -> Tensor:
    """The first run of a design is off by three deviations: the centre of a grid, or the first Sobol point."""
    return y + 3 * spread * ((x == 0.5).all(1) | (x == sobol_points(1, x.shape[1])).all(1))


_CHANGES = {
    "jitter 1e-3": lambda x, y, spread: y + 1e-3 * spread * _scatter(x),
    "jitter 1e-2": lambda x, y, spread: y + 1e-2 * spread * _scatter(x),
    "four digits": _four_digits,
    "one wild run": _wild_run,
}
CASES = {f"{name}, {kind}": _perturbed(name, kind, change) for kind, change in _CHANGES.items() for name in _SMOOTH}
