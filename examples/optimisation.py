"""Bayesian optimisation with BoTorch, starting from a sparse grid."""

import argparse

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann

from gpytorch_sparsegrid import SparseGrid, fit
from gpytorch_sparsegrid.botorch import SparseGridModel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--level", type=int, default=3)
parser.add_argument("--rounds", type=int, default=15)
options = parser.parse_args()

torch.manual_seed(0)
objective = Hartmann(dim=6, negate=True)
grid = SparseGrid.regular(6, options.level)
model = SparseGridModel(grid.points, objective(grid.points)[:, None])
print(f"best of {len(grid)} design points: {model.train_targets.max():.4f}; the maximum is {objective.optimal_value}")

for number in range(1, options.rounds + 1):
    fit(model)  # the new points are off the design and are included exactly
    acquisition = LogExpectedImprovement(model, best_f=model.train_targets.max())
    x, _ = optimize_acqf(acquisition, grid.bounds, q=1, num_restarts=8, raw_samples=512)
    model = model.condition_on_observations(x, objective(x)[:, None])
    print(f"round {number}: best {model.train_targets.max():.4f}")
