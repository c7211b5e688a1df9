"""Which fixed design to choose, and emulate beside the R package CGGP."""

import warnings
from collections.abc import Iterator

import numpy as np

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit, validate

from .functions import PROBLEMS, Problem
from .harness import arguments, print_table
from .peers import ours
from .peers.report import CAP
from .tuning import CASES

# RMSE of CGGP 1.0.4.9000, an R package, on 1,000 uniform points: adaptive runs, the better of
# its Matérn 5/2 and power-exponential kernels, and the median of three seeds (one seed at 8,000).
_CGGP = {
    ("borehole", 500): 0.0895,
    ("borehole", 2000): 0.0127,
    ("borehole", 8000): 0.0059,
    ("wing weight", 2000): 0.0145,
    ("piston", 2000): 0.000665,
}
_RECIPES = (
    {},
    {"growth": "doubling"},
    {"nodes": "clenshaw-curtis"},
    {"nodes": "leja"},
    {"nodes": "leja", "growth": "pairs"},
)
SECTIONS = ["recipes", "cggp"]


def _error(problem: Problem, size: int, recipe: dict[str, str]) -> float:
    grid, x = SparseGrid.with_size(problem.dim, size, **recipe), problem.test_points()
    model = SparseGridGP(grid.points, problem.function(grid.points), grid=grid)
    with warnings.catch_warnings(action="ignore"):  # they concern the intervals
        fit(model, progress=False)
        return max(validate(model, x, problem.function(x)).rmse.item(), ours.rounding_level(problem))


def recipes(quick: bool) -> Iterator[list]:
    problems = [case.problem for case in CASES.values() if case.problem.dim > 2][: 1 if quick else None]
    sizes, large, default = ((20, 30), 40, None) if quick else ((300, 3000), 100_000, None)
    for recipe in _RECIPES[: 2 if quick else None]:
        errors = np.array([[_error(problem, size, recipe) for problem in problems] for size in sizes])
        default = errors if default is None else default
        ratios = (errors / default).clip(1 / CAP, CAP)
        yield [
            ", ".join(f'`{key}="{value}"`' for key, value in recipe.items()) or "default",
            *(f"{np.exp(np.log(row).mean()):.2f} (worst {row.max():.2g})" for row in ratios),
            f"{_error(PROBLEMS['wing weight'], large, recipe):.1e}",
        ]


def cggp(quick: bool) -> Iterator[list]:
    for (name, size), error in list(_CGGP.items())[: 1 if quick else None]:
        outcome = ours.adaptive(PROBLEMS[name], 20 if quick else size)
        yield [name, f"{size:,}", f"{outcome.error:.1e} ({outcome.coverage:.0%})", f"{error:.1e}"]


def main() -> None:
    options = arguments(__doc__, only={"nargs": "+", "choices": SECTIONS, "default": SECTIONS})
    if "recipes" in options.only:
        header = ["recipe", "300 points", "3,000 points", "wing weight's RMSE, 100,000 points"]
        print_table("RMSE over that of the default recipe", header, recipes(options.quick))
    if "cggp" in options.only:
        print_table("RMSE (coverage)", ["function", "runs", "`emulate`", "CGGP"], cggp(options.quick))


if __name__ == "__main__":
    main()
