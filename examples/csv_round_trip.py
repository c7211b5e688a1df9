"""A simulator outside Python: points go out as CSV, and results come back shuffled, rounded and with gaps."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit, propose, validate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--batches", type=int, default=4)
options = parser.parse_args()

INPUTS = ["temperature", "pressure", "time"]
BOUNDS = np.array([[300, 1e5, 0.1], [370, 9e5, 2.0]])
random = np.random.default_rng(0)


def reaction_yield(table):
    return 1 - np.exp(-table.time * np.sqrt(table.pressure / 3e5) * np.exp(6 - 2000 / table.temperature))


def external_simulator(request, reply):
    """Stands in for another program. It loses some runs, leaves others blank and prints six digits."""
    table = pd.read_csv(request)
    table["yield"] = reaction_yield(table).mask(random.random(len(table)) < 0.03)
    table.sample(frac=0.97, random_state=random).to_csv(reply, index=False, float_format="%.6g")


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    grid, sent = SparseGrid.regular(3, 2, bounds=BOUNDS), 0
    test = pd.DataFrame(random.uniform(*BOUNDS, (500, 3)), columns=INPUTS)
    for batch in range(options.batches):
        pd.DataFrame(grid.points[sent:].numpy(), columns=INPUTS).to_csv(folder / "points.csv", index=False)
        grid.save(folder / "design.npz")
        external_simulator(folder / "points.csv", folder / f"results-{batch}.csv")

        # This half may run days later. The saved design tells which rows never came back.
        grid = SparseGrid.load(folder / "design.npz")
        results = pd.concat(map(pd.read_csv, sorted(folder.glob("results-*.csv")))).dropna()
        model = SparseGridGP(results[INPUTS], results["yield"], grid=grid)
        fit(model)
        rmse = validate(model, test, reaction_yield(test)).rmse
        print(f"batch {batch}: {len(results)} of {len(grid)} runs came back, RMSE {rmse:.1e}")
        grid, sent = propose(model, 40), len(grid)
