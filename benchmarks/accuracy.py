"""The measurements behind the defaults of fit and emulate."""

from collections.abc import Iterator

import numpy as np
import torch
from gpytorch.kernels import MaternKernel

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, emulate, fit, validate

from .dense import DenseEmulator, sobol_points
from .functions import PROBLEMS, Problem, from_uqtestfuns, piston
from .harness import arguments, print_table

# RMSE of CGGP 1.0.4.9000, an R package, on 1,000 uniform points: adaptive runs, the better of
# its Matérn 5/2 and power-exponential kernels, and the median of three seeds (one seed at 8,000).
_CGGP = {
    ("borehole", 500): 0.0895,
    ("borehole", 2000): 0.0127,
    ("borehole", 8000): 0.0059,
    ("wing weight", 2000): 0.0145,
    ("piston", 2000): 0.000665,
}
_DENSE_UP_TO = 2000
SECTIONS = ["defaults", "nodes", "adaptive"]


def _others() -> dict[str, Problem]:
    return {
        "OTL circuit": from_uqtestfuns("OTLCircuit"),
        "Ishigami": from_uqtestfuns("Ishigami"),
        "Friedman": from_uqtestfuns("Friedman6D"),
        "Welch": from_uqtestfuns("Welch20D"),
        "robot arm": from_uqtestfuns("RobotArm"),
        "Genz continuous (rough)": from_uqtestfuns("GenzContinuous", input_dimension=4),
        "Sobol G (rough)": from_uqtestfuns("SobolG", input_dimension=6),
    }


def _scores(model: SparseGridGP, problem: Problem) -> tuple[float, float]:
    x = problem.test_points()
    scores = validate(model, x, problem.function(x))
    return scores.rmse.item(), scores.coverage.item()


def _fitted(problem: Problem, grid: SparseGrid, **options: object) -> tuple[float, float]:
    model = SparseGridGP(grid.points, problem.function(grid.points), grid=grid, **options)
    fit(model, progress=False)
    return _scores(model, problem)


def _cell(scores: tuple[float, float]) -> str:
    return f"{scores[0]:.1e} ({scores[1]:.0%})"


def defaults(quick: bool) -> Iterator[list]:
    problems = {name: PROBLEMS[name] for name in ("borehole", "wing weight", "piston")}
    problems |= {"piston and 13 inert inputs": Problem(lambda x: piston(x[:, :7]), 20), **_others()}
    results = []
    for name, problem in list(problems.items())[: 1 if quick else None]:
        for size in [30] if quick else [500, 5000]:
            grid, kernels = (
                SparseGrid.with_size(problem.dim, size),
                (MaternKernel(), MaternKernel(ard_num_dims=problem.dim), None),
            )
            results.append([_fitted(problem, grid, kernel=kernel) for kernel in kernels])
            if size != 500:
                yield [name, *map(_cell, results[-1])]
    errors, coverage = np.transpose(results, (2, 1, 0))
    ratios = np.exp(np.log(errors / errors[-1]).mean(1))
    yield [
        "RMSE over the default's, at 500 and 5,000 points",
        *(f"{r:.2f} ({c:.0%})" for r, c in zip(ratios, coverage.mean(1), strict=True)),
    ]


def nodes(quick: bool) -> Iterator[list]:
    for options in ({}, {"nodes": "clenshaw-curtis"}, {"growth": "doubling"})[: 1 if quick else None]:
        grid = SparseGrid.with_size(10, 50 if quick else 100_000, **options)
        label = ", ".join(f'`{key}="{value}"`' for key, value in options.items()) or "default"
        yield [label, len(grid.nodes[0]), _cell(_fitted(PROBLEMS["wing weight"], grid))]


def adaptive(quick: bool) -> Iterator[list]:
    cases = [(name, PROBLEMS[name], size) for name, size in _CGGP] + [
        (name, problem, 1000) for name, problem in _others().items()
    ]
    for name, problem, size in [("Franke", PROBLEMS["Franke"], 15)] if quick else cases:
        bounds = torch.tensor([[0.0], [1.0]]).expand(2, problem.dim)
        ours = _scores(emulate(problem.function, bounds, size, progress=False), problem)
        regular, scattered = _fitted(problem, SparseGrid.with_size(problem.dim, size))[0], "-"
        if size <= _DENSE_UP_TO:
            points, x = sobol_points(size, problem.dim), problem.test_points()
            errors = DenseEmulator(points, problem.function(points), ard=True)(x) - problem.function(x)
            scattered = f"{errors.square().mean().sqrt():.1e}"
        yield [
            name,
            problem.dim,
            f"{size:,}",
            _cell(ours),
            f"{regular:.1e}",
            scattered,
            f"{_CGGP[name, size]:.1e}" if (name, size) in _CGGP else "-",
        ]


def main() -> None:
    options = arguments(__doc__, only={"nargs": "+", "choices": SECTIONS, "default": SECTIONS})
    if "defaults" in options.only:
        print_table(
            "RMSE (coverage) at 5,000 points",
            ["function", "shared maximum", "ARD maximum", "default"],
            defaults(options.quick),
        )
    if "nodes" in options.only:
        print_table(
            "Wing weight on 100,000 points", ["design", "nodes per input", "RMSE (coverage)"], nodes(options.quick)
        )
    if "adaptive" in options.only:
        print_table(
            "RMSE (coverage)",
            ["function", "d", "points", "`emulate`", "regular grid", "dense GP, Sobol", "CGGP"],
            adaptive(options.quick),
        )


if __name__ == "__main__":
    main()
