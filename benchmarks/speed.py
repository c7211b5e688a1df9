"""Speed and memory, against the paper's Algorithm 1, dense GPyTorch and a memory copy."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gpytorch
import numpy as np
import torch
from matplotlib import pyplot

from gpytorch_sparsegrid import (
    SparseGrid,
    SparseGridGP,
    fit,
    integrate,
    leave_one_out,
    propose,
    sobol_indices,
)

from . import fields, launches, noise, notebooks, stock, surrogate
from .harness import arguments, duration, isolated, once, peak_gigabytes, print_table, seconds, seconds_in_turn
from .oracles import reference_solve

SECTIONS = [
    *("shapes", "scaling", "dense", "noise", "growth", "errors", "small"),
    *("launches", "notebooks", "fields", "surrogate", "answers"),
]


def _test_points(count: int, grid: SparseGrid) -> torch.Tensor:
    return torch.rand(count, grid.dim, dtype=torch.float64, device=grid.bounds.device)


def _adaptive(dim: int, size: int, device: str) -> SparseGrid:
    grid = SparseGrid.regular(dim, 2, bounds=stock.unit_bounds(dim, device))
    model = SparseGridGP(grid.points, stock.response(grid.points), grid=grid)
    fit(model, progress=False)
    return propose(model, size - len(grid))


def shape_case(dim: int, level: int | None, size: int, device: str, budget: float) -> dict[str, float]:
    """Seconds for each task, on a regular design, or on an adaptive one if ``level`` is ``None``."""
    warnings.simplefilter("ignore")
    stock.training_step(stock.build(SparseGrid.regular(2, 2, bounds=stock.unit_bounds(2, device))))()
    found: dict[str, float] = {}

    def design() -> SparseGrid:
        if level is None:
            grid = _adaptive(dim, size, device)
        else:
            grid = SparseGrid.regular(dim, level, bounds=stock.unit_bounds(dim, device))
        # The first solve builds the index tables.
        stock.build(grid).covar_module(grid.points).evaluate_kernel().detach().solve(grid.points[:, 0])
        return grid

    found["design"], grid = once(design)
    model, x = stock.build(grid), _test_points(1000, grid)
    y, step = model.train_targets, stock.training_step(model)
    operator = model.covar_module(grid.points).evaluate_kernel().detach()

    def bare_step() -> None:
        with gpytorch.settings.debug(False):
            step()

    tasks = {"copy": partial(torch.empty_like(y).copy_, y), "solve": partial(operator.solve, y)}
    tasks |= {"step": step, "bare step": bare_step}
    tasks["predict"] = partial(stock.predict, stock.build(grid).eval(), x)
    for task in tasks.values():
        task()
    found |= {"size": len(grid), "memory": peak_gigabytes()}
    emulator = SparseGridGP(grid.points, y, grid=grid).eval()
    tasks["own predict"] = partial(stock.predict, emulator, x)
    tasks["own predict"]()
    if level is not None:
        tasks["algorithm 1"] = reference_solve(grid, level, y.cpu().numpy())
    found |= seconds_in_turn(tasks, budget)
    found["fit"], result = once(partial(fit, emulator, progress=False))
    found["evaluations"] = result.evaluations
    return found


def shapes(run: Callable, quick: bool, device: str) -> None:
    cases = [(2, 150, 0), (10, 6, 0), (70, 3, 0), (500, 2, 0), (20, 6, 0), (10, None, 100_000)]
    cases = [(3, 3, 0), (3, None, 60)] if quick else cases
    results = [run(shape_case, *case, device, 0.01 if quick else 3.0) for case in cases]

    def timed(label: str, key: str) -> list[str]:
        def cell(found: dict[str, float]) -> str:
            ratio = (
                f" ({found['algorithm 1'] / found[key]:.3g})" if "algorithm 1" in found and key != "algorithm 1" else ""
            )
            return duration(found[key]) + ratio

        return [label, *(cell(found) if key in found else "-" for found in results)]

    def plain(label: str, form: str) -> list[str]:
        return [label, *(form.format(**found, copies=found["solve"] / found["copy"]) for found in results)]

    rows = [
        plain("points", "{size:,}"),
        timed("Algorithm 1 solve", "algorithm 1"),
        timed("design, tables and first solve", "design"),
        timed("solve", "solve"),
        timed("likelihood and gradient", "step"),
        timed("the same with `debug(False)`", "bare step"),
        timed("mean and variance at 1,000 points", "predict"),
        timed("the same from `SparseGridGP`", "own predict"),
        plain("whole `fit` (evaluations)", "{fit:.1f} s ({evaluations})"),
        plain("solve, in copies of its vector", "{copies:.0f}"),
        plain("peak memory", "{memory:.2f} GB"),
    ]
    header = ["", *(f"d = {dim}, " + ("adaptive" if level is None else f"level {level}") for dim, level, _ in cases)]
    print_table("Times, with Algorithm 1's time divided by ours in brackets", header, rows)


def scaling_case(size: int, device: str, budget: float) -> list[float]:
    bounds = stock.unit_bounds(20, device)

    def first_use(count: int) -> stock.Model:
        grid = SparseGrid.with_size(20, count, bounds=bounds)
        stock.training_step(model := stock.build(grid))()
        stock.predict(model.eval(), _test_points(1000, grid))
        return model

    first_use(10)
    idle = peak_gigabytes()
    total, model = once(lambda: first_use(size))
    memory = peak_gigabytes() - idle
    x = _test_points(1000, model.covar_module.base_kernel.grid)
    return [
        total,
        seconds(lambda: stock.predict(model, x), budget),
        seconds(stock.training_step(model), budget),
        memory,
    ]


def scaling(run: Callable, quick: bool, device: str) -> dict[str, tuple]:
    sizes = [100, 200] if quick else [100, 681, 6814, 68_142, 681_425, 6_814_249]
    results = np.array([run(scaling_case, size, device, 0.01 if quick else 1.0) for size in sizes])
    names = ["design, first step and prediction", "mean and variance at 1,000 points", "likelihood and gradient"]
    rows = (
        [f"{size:,}", *map(duration, row[:3]), f"{row[3]:.3f} GB"] for size, row in zip(sizes, results, strict=True)
    )
    print_table("Scaling at d = 20", ["points", *names, "memory added"], rows)
    return {name: (sizes, column) for name, column in zip(names, results.T, strict=False)}


def dense_case(size: int, device: str, budget: float) -> list[float]:
    warnings.simplefilter("ignore")
    grid = SparseGrid.with_size(10, size, bounds=stock.unit_bounds(10, device))
    ours, theirs = (
        stock.training_step(stock.build(grid, sparse=sparse, noise=None if sparse else 1e-4))
        for sparse in (True, False)
    )
    with gpytorch.settings.max_cholesky_size(size):
        cholesky = seconds(theirs, budget)
    return [seconds(ours, budget), cholesky, seconds(theirs, budget)]


def against_dense(run: Callable, quick: bool, device: str) -> dict[str, tuple]:
    sizes = [50, 100] if quick else [100, 150, 200, 300, 500, 1000, 3000, 8361]
    results = np.array([run(dense_case, size, device, 0.01 if quick else 1.0) for size in sizes])
    rows = (
        [f"{size:,}", duration(row[0]), *(f"{duration(t)} ({t / row[0]:,.1f})" for t in row[1:])]
        for size, row in zip(sizes, results, strict=True)
    )
    print_table(
        "A training step at d = 10, with the ratio to ours in brackets",
        ["points", "ours", "dense Cholesky", "GPyTorch's default"],
        rows,
    )
    return {
        "dense Cholesky step, d = 10": (sizes, results[:, 1]),
        "default GPyTorch step, d = 10": (sizes, results[:, 2]),
    }


def answers_case(dim: int, level: int, counts: list[int], device: str) -> list[list[str]]:
    grid = SparseGrid.regular(dim, level, bounds=stock.unit_bounds(dim, device))
    model = SparseGridGP(grid.points, stock.response(grid.points), grid=grid).eval()

    def row(label: str, task: Callable[[], Any], less: float = 0) -> list[str]:
        return [label, duration(once(task)[0]), f"{peak_gigabytes() - less:.2f} GB"]

    rows = []
    for count in counts:
        x = _test_points(count, grid)
        rows.append(
            row(
                f"mean and variance at {count:,} points (memory less the points)",
                partial(stock.predict, model, x),
                x.nbytes / 1e9,
            )
        )
    del x
    tasks = {task.__name__: task for task in (leave_one_out, integrate, sobol_indices)}
    rows += [[f"`{name}`", duration(once(partial(task, model))[0]), ""] for name, task in tasks.items()]
    return [*rows, ["`propose`, 1,000 points", duration(once(lambda: propose(model, 10 if dim < 5 else 1000))[0]), ""]]


def plot(curves: dict[str, tuple], path: Path) -> None:
    figure, panel = pyplot.subplots(figsize=(7, 5), layout="constrained")
    for label, (sizes, times) in curves.items():
        panel.loglog(
            sizes, times, "s--" if "d = 10" in label else "o-", label=label if "d = 10" in label else f"{label}, d = 20"
        )
    panel.set(xlabel="points", ylabel="seconds")
    panel.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, fontsize="small")
    figure.savefig(path, dpi=110)


def main() -> None:
    options = arguments(
        __doc__, device={"default": "cpu"}, only={"nargs": "+", "choices": SECTIONS, "default": SECTIONS}
    )
    run = (lambda function, *values: function(*values)) if options.quick else isolated
    common, curves = (run, options.quick, options.device), {}
    if "shapes" in options.only:
        shapes(*common)
    if "scaling" in options.only:
        curves |= scaling(*common)
    if "dense" in options.only:
        curves |= against_dense(*common)
    if curves:
        plot(curves, options.output / "scaling.png")
    sections = {
        "noise": noise.tutorial,
        "growth": noise.growth,
        "errors": noise.errors,
        "small": noise.small_noise,
        "launches": launches.launches,
        "notebooks": notebooks.at_size,
        "fields": fields.fields,
        "surrogate": surrogate.surrogates,
    }
    for name, section in sections.items():
        if name in options.only:
            section(*common)
    if "answers" in options.only:
        case = (3, 2, [10]) if options.quick else (70, 3, [1000, 1_000_000])
        print_table(
            f"Answers at d = {case[0]}, level {case[1]}",
            ["", "time", "peak memory"],
            run(answers_case, *case, options.device),
        )


if __name__ == "__main__":
    main()
