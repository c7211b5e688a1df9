"""The adaptive sparse grids of Tasmanian, refined until the budget is spent."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import methodcaller

import numpy as np
import Tasmanian
import torch
from torch import Tensor

from ..functions import Problem

_BATCH_SHARE = 0.1  # of the runs so far
# Where every surplus is zero, refinement runs away along one input, until it yields points outside the cube.
_MOST_DEGREE = 80
_MOST_HALVINGS = 20
_Simulator = Callable[[np.ndarray], np.ndarray]
_Grid = Tasmanian.SparseGrid


def _by_priority(grid: _Grid, run: _Simulator, budget: int, candidates: Callable[[_Grid], np.ndarray]) -> None:
    """Run the candidates that Tasmanian ranks first, a small batch at a time."""
    grid.beginConstruction()
    spent = grid.getNumLoaded()
    while spent < budget and len(points := candidates(grid)):
        points = points[: min(budget - spent, max(1, int(_BATCH_SHARE * spent)))]
        grid.loadConstructedPoint(points, run(points))
        spent += len(points)
    grid.finishConstruction()


def _by_surplus(grid: _Grid, run: _Simulator, budget: int) -> None:
    """Refine a sequence grid wherever the surplus exceeds a tolerance, which falls whenever it is met."""
    tolerance = 1.0
    while (left := budget - grid.getNumLoaded()) and tolerance > 1e-17:
        grid.setSurplusRefinement(tolerance, 0)
        points = grid.getNeededPoints()
        if len(points) > left:
            grid.clearRefinement()
            grid.beginConstruction()  # the only way to load a part of a refinement
            grid.loadConstructedPoint(points[:left], run(points[:left]))
            grid.finishConstruction()
            return
        if len(points):
            grid.loadNeededValues(run(points))
        else:
            tolerance /= 1.5


def _variants(dim: int, depth: int) -> Iterator[tuple[str, _Grid, Callable[[_Grid, _Simulator, int], None]]]:
    sequence = partial(Tasmanian.makeSequenceGrid, dim, 1, depth, "level", "leja", liLevelLimits=[_MOST_DEGREE] * dim)
    yield "Leja by surplus", sequence(), _by_surplus
    for decay in ("iptotal", "ipcurved"):
        candidates = methodcaller("getCandidateConstructionPoints", decay, 0)
        yield f"Leja by {decay}", sequence(), partial(_by_priority, candidates=candidates)
    candidates = methodcaller("getCandidateConstructionPointsSurplus", 1e-14, "fds", 0)
    for order, rule in ((1, "localp"), (2, "localp"), (2, "semi-localp"), (3, "semi-localp")):
        grid = Tasmanian.makeLocalPolynomialGrid(dim, 1, depth, order, rule, liLevelLimits=[_MOST_HALVINGS] * dim)
        yield f"{rule} of order {order}", grid, partial(_by_priority, candidates=candidates)


def predictions(problem: Problem, budget: int, test: Tensor) -> Iterator[tuple[str, Tensor]]:
    def run(points: np.ndarray) -> np.ndarray:  # Tasmanian's cube is [-1, 1]^d
        return problem.function(torch.from_numpy((points + 1) / 2)).numpy()[:, None].copy()

    # A deeper start costs runs, but sees effects that vanish on the axes through the first point.
    for depth in (1, 2, 3):
        for name, grid, refine in _variants(problem.dim, depth):
            if grid.getNumNeeded() <= budget:
                grid.loadNeededValues(run(grid.getNeededPoints()))
                refine(grid, run, budget)
                yield f"{name}, from depth {depth}", torch.from_numpy(grid.evaluateBatch(2 * test.numpy() - 1)[:, 0])
