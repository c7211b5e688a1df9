"""The default model's time in emulate, and in a fit to a million points."""

import statistics

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit

from .functions import PROBLEMS, wing_weight
from .harness import arguments, once, print_table
from .peers import ours
from .tuning import CASES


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
    model = SparseGridGP(grid.points, wing_weight(grid.points), grid=grid)
    rows.append([f"`fit`, d = 10, {len(grid):,} points", f"{once(lambda: fit(model, progress=False))[0]:.2g} s"])
    print_table("Times of the default model", ["Task", "Time"], rows)


if __name__ == "__main__":
    main()
