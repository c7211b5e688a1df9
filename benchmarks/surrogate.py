"""A frozen surrogate against its model, and against Tasmanian's evaluation of a grid of the same size."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

from gpytorch_sparsegrid import emulate, freeze, sample_paths

from .functions import wing_weight
from .harness import duration, once, print_table, seconds_in_turn
from .stock import response, unit_bounds

# `emulate` stays on the grid for the first, and turns to scattered runs for the second.
_FUNCTIONS = {"wing weight": wing_weight, "a sine of a sum": response}
_DIM = 10  # as the wing weight function has


def _tasmanian(function: Callable, model: Any, size: int) -> Any:
    """Its own adaptive polynomials on the same function, with as many runs."""
    import Tasmanian

    grid = Tasmanian.makeSequenceGrid(model.grid.dim, 1, 1, "level", "leja")
    grid.setDomainTransform(np.array([[0.0, 1.0]] * model.grid.dim))
    grid.beginConstruction()
    while (left := size - grid.getNumLoaded()) > 0:
        weights = 0 if grid.getNumLoaded() else np.ones(model.grid.dim, dtype=np.int32)
        points = grid.getCandidateConstructionPoints("iptotal", weights)[: min(left, max(21, size // 10))]
        grid.loadConstructedPoint(points, function(torch.from_numpy(points))[:, None].numpy())
    grid.finishConstruction()
    return grid


def surrogate_case(function: Callable, runs: int, bulk: int, device: str) -> list[list[str]]:
    model = emulate(function, unit_bounds(_DIM, device), runs, progress=False)
    x = torch.rand(bulk, _DIM, generator=torch.Generator().manual_seed(0)).to(model.grid.points)
    array, truth = x.cpu().numpy(), function(x).cpu().numpy()
    building, surrogate = once(lambda: freeze(model))
    both, paths = freeze(model, deviation=True), sample_paths(model, 100)
    ways: dict[str, Callable] = {
        "the model's mean": torch.no_grad()(lambda rows: model(torch.from_numpy(rows).to(x)).mean.cpu().numpy()),
        f"`freeze(model)`, made in {duration(building)}": surrogate,
        "the same with `deviation=True`": lambda rows: both(rows)[0],
        "100 sample paths": lambda rows: paths(rows).mean(0),
    }
    if find_spec("Tasmanian"):
        grid = _tasmanian(function, model, runs)
        ways["Tasmanian, adaptive Leja grid"] = lambda rows: grid.evaluateBatch(rows)[:, 0]
    else:
        print("Tasmanian is not installed, and is left out.")
    single, many = (
        seconds_in_turn({name: lambda way=way, rows=rows: way(rows) for name, way in ways.items()}, budget)
        for rows, budget in ((array[:1], bulk / 1e5), (array, bulk / 1e5))
    )
    base = next(iter(many.values()))
    return [
        [name, f"{1e6 * single[name]:,.0f} µs", f"{1e6 * many[name] / bulk:.3g} µs", f"{base / many[name]:.2g}", error]
        for name, way in ways.items()
        for error in [f"{np.sqrt(np.mean((way(array[:2000]) - truth[:2000]) ** 2)):.0e}"]
    ]


def surrogates(run: Callable, quick: bool, device: str) -> None:
    runs, bulk = (40, 10) if quick else (1000, 100_000)
    header = ["", "one point", f"a point among {bulk:,}", "times faster in bulk", "RMSE"]
    for name, function in _FUNCTIONS.items():
        rows = run(surrogate_case, function, runs, bulk, device)
        print_table(f"A surrogate of {name}, from {runs:,} runs at d = {_DIM}", header, rows)
