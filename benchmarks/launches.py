"""Operations and waits of a training step on the stand-in for a GPU, where they would set its time."""

import os
import subprocess
import sys
from collections.abc import Callable

from gpytorch_sparsegrid import SparseGrid

from . import device as standin
from . import stock
from .harness import print_table


def counts_case(level: int) -> list[list]:
    standin.load()
    grid = SparseGrid.regular(10, level, bounds=stock.unit_bounds(10, standin.NAME))
    models = {
        "no noise": stock.build(grid),
        "the tutorial's first step": stock.tutorial(grid),
        "lengthscale 3, noise 0.0025": stock.build(grid, noise=2.5e-3, lengthscale=3.0),
    }
    rows = []
    for name, model in models.items():
        step = stock.training_step(model)
        step()  # copies the design's tables to the device
        rows.append([name, *(f"{count:,}" for count in standin.count(step))])
    return rows


def launches(run: Callable, quick: bool, device: str) -> None:
    if not quick:  # the stand-in needs a process of its own, and tests/test_devices.py covers it
        subprocess.run([sys.executable, "-m", __name__], check=True)


if __name__ == "__main__":
    print_table("A step on 8,361 points, on the stand-in for a GPU", ["", "operations", "waits"], counts_case(4))
    os._exit(0)  # PyTorch's thread for the stand-in does not end cleanly
