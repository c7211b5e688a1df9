"""The default model's time in emulate, in a fit to a million points, and in proposing for a large design."""

import statistics

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit, propose

from .functions import PROBLEMS, corner_peak, wing_weight
from .harness import arguments, once, print_table
from .peers import ours
from .tuning import CASES


def _fitted(grid: SparseGrid, function) -> tuple[float, SparseGridGP]:
    model = SparseGridGP(grid.points, function(grid.points), grid=grid)
    return once(lambda: fit(model, progress=False))[0], model


def main() -> None:
    quick = arguments(__doc__).quick
    ours.adaptive(PROBLEMS["Franke"], 50)  # the first call pays for imports
    budget, cases = (24, list(CASES.values())[:1]) if quick else (1000, CASES.values())
    seconds = [ours.adaptive(case.problem, budget).seconds for case in cases]
    rows = [
        [f"`emulate`, {budget:,} runs, {name} of {len(seconds)} functions", f"{summary(seconds):.2g} s"]
        for name, summary in (("median", statistics.median), ("slowest", max))
    ]
    grid = SparseGrid.regular(10, 2 if quick else 8)
    rows.append([f"`fit`, d = 10, {len(grid):,} points", f"{_fitted(grid, wing_weight)[0]:.2g} s"])
    model = _fitted(grid := SparseGrid.regular(5 if quick else 70, 3), corner_peak)[1]
    rows.append(
        [f"`propose` of 1,000, d = {grid.dim}, {len(grid):,} points", f"{once(lambda: propose(model, 1000))[0]:.2g} s"]
    )
    print_table("Times of the default model", ["Task", "Time"], rows)


if __name__ == "__main__":
    main()
