"""The default fit on a design that is fixed in advance, beside the paper's maximum-likelihood Matérn 5/2."""

import warnings
from collections.abc import Iterator
from statistics import geometric_mean, mean
from typing import NamedTuple

import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit

from .cases import SETS, cases_of
from .functions import Problem
from .harness import arguments, print_table
from .peers.ours import rounding_level
from .peers.report import CAP, LOW_COVERAGE

_SIZES = [100, 300, 1000]


class Comparison(NamedTuple):
    """``coverage`` is the default's, or ``None`` where its error is rounding and so says nothing of its intervals."""

    ratio: float
    coverage: float | None


def _predictions(grid: SparseGrid, y: Tensor, test: Tensor, kernel: MaternKernel | None) -> tuple[Tensor, ...]:
    with warnings.catch_warnings(action="ignore"):
        model = SparseGridGP(grid.points, y, grid=grid, kernel=kernel)
        fit(model, progress=False)
        with torch.no_grad():
            return model.predict(test)


def compare(problem: Problem, size: int) -> Comparison:
    grid = SparseGrid.with_size(problem.dim, size)
    y = problem.function(grid.points)
    test = problem.test_points()
    truth = problem.function(test)
    floor = rounding_level(problem)
    default, _, lower, upper = _predictions(grid, y, test, None)
    matern = _predictions(grid, y, test, MaternKernel(ard_num_dims=problem.dim))[0]
    error, matern_error = (max(floor, (each - truth).square().mean().sqrt().item()) for each in (default, matern))
    coverage = ((lower <= truth) & (truth <= upper)).double().mean().item()
    return Comparison(matern_error / error, coverage if error > floor else None)


def _rows(sets: list[str], quick: bool) -> Iterator[list]:
    for name in sets:
        cases = list(cases_of(name).values())
        sizes = _SIZES[:1] if quick else _SIZES
        found = [compare(case.problem, size) for case in (cases[:1] if quick else cases) for size in sizes]
        ratios = [each.ratio for each in found]
        coverages = [each.coverage for each in found if each.coverage is not None]
        yield [
            name,
            f"{geometric_mean(min(max(ratio, 1 / CAP), CAP) for ratio in ratios):.2f}",
            f"{min(ratios):.2f}",
            f"{mean(coverages):.0%}",
            f"{sum(coverage < LOW_COVERAGE for coverage in coverages)} of {len(coverages)}",
        ]


def main() -> None:
    options = arguments(__doc__, sets={"nargs": "+", "choices": list(SETS), "default": ["set-aside"]})
    header = ["functions", "geometric mean", "worst", "mean coverage", f"coverage under {LOW_COVERAGE:.0%}"]
    print_table("Matérn's RMSE over the default's", header, _rows(options.sets, options.quick))


if __name__ == "__main__":
    main()
