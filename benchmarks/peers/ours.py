"""Our side of the comparison: ``emulate``, and a default fit on a regular design."""

import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, emulate, fit

from ..functions import Problem
from ..harness import once

ROUNDING = 1e-10  # of a function's standard deviation
_HALF_WIDTH = NormalDist().inv_cdf(0.975)


class Outcome(NamedTuple):
    """One fitted model's scores at the test points. Errors are at least :func:`rounding_level`.

    Attributes:
        error: The RMSE.
        claimed: The RMSE that the model expects: the root of its mean predictive variance.
        coverage: The share of the points inside their 95% intervals.
        seconds: The time to build the model, less that spent in the function.
        warned: Whether building it or predicting with it raised a warning.
        is_rounding: Whether the error is at that level. Such a case says nothing of the intervals.
    """

    error: float
    claimed: float
    coverage: float
    seconds: float
    warned: bool
    is_rounding: bool = False


def rounding_level(problem: Problem) -> float:
    """The error below which all methods tie."""
    return ROUNDING * problem.function(problem.test_points()).std().item()


def _outcome(problem: Problem, build: Callable[[Callable[[Tensor], Tensor]], SparseGridGP]) -> Outcome:
    simulating = []

    def timed(x: Tensor) -> Tensor:
        seconds, y = once(lambda: problem.function(x))
        simulating.append(seconds)
        return y

    test, floor = problem.test_points(), rounding_level(problem)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)
        seconds, model = once(lambda: build(timed))
        with torch.no_grad():
            posterior = model.eval()(test)
            errors, variance = (posterior.mean - problem.function(test)).abs(), posterior.variance
    error = errors.square().mean().sqrt().item()
    return Outcome(
        error=max(error, floor),
        claimed=variance.mean().sqrt().item(),
        coverage=(errors <= _HALF_WIDTH * variance.sqrt()).double().mean().item(),
        seconds=seconds - sum(simulating),
        warned=bool(caught),
        is_rounding=error <= floor,
    )


def adaptive(problem: Problem, budget: int) -> Outcome:
    bounds = [[0.0] * problem.dim, [1.0] * problem.dim]
    return _outcome(problem, lambda function: emulate(function, bounds, budget, progress=False))


def regular(problem: Problem, budget: int) -> Outcome:
    def build(function: Callable[[Tensor], Tensor]) -> SparseGridGP:
        grid = SparseGrid.with_size(problem.dim, budget)
        model = SparseGridGP(grid.points, function(grid.points), grid=grid)
        fit(model, progress=False)
        return model

    return _outcome(problem, build)
