"""Many runs of a cheap simulator and a few of an expensive one, as the two tasks of GPyTorch's Hadamard model."""

import argparse

import gpytorch
import torch
from gpytorch.kernels import IndexKernel, MaternKernel

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, SparseGridGP, SparseGridKernel, fit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dim", type=int, default=8)
parser.add_argument("--level", type=int, default=5, help="of the cheap simulator's design")
options = parser.parse_args()
weights = 3 / torch.arange(1, options.dim + 1, dtype=torch.float64)


def cheap(x: torch.Tensor) -> torch.Tensor:
    return (x @ weights).sin()


def expensive(x: torch.Tensor) -> torch.Tensor:
    return 1.2 * cheap(x) + 0.1 * (x[:, 0] - x[:, 1]).square()


class Hadamard(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, tasks: torch.Tensor, y: torch.Tensor, grid: SparseGrid) -> None:
        super().__init__((x, tasks), y, NoiselessLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = SparseGridKernel(MaternKernel(nu=2.5, ard_num_dims=grid.dim), grid)
        self.task_covar_module = IndexKernel(num_tasks=2, rank=1)

    def forward(self, x: torch.Tensor, tasks: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        covariance = self.covar_module(x).mul(self.task_covar_module(tasks))
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), covariance)


torch.manual_seed(0)
# A design of a lower level is a part of one of a higher level, which is what keeps the model exact and fast.
fine, coarse = SparseGrid.regular(options.dim, options.level), SparseGrid.regular(options.dim, 2)
x, y = torch.cat([fine.points, coarse.points]), torch.cat([cheap(fine.points), expensive(coarse.points)])
model = Hadamard(x, (torch.arange(len(x)) >= len(fine)).long()[:, None], y, fine).double()
alone = SparseGridGP(coarse.points, expensive(coarse.points))
fit(model)
fit(alone)

test_x = torch.rand(1000, options.dim, dtype=torch.float64)
with torch.no_grad():
    means = model(test_x, torch.ones(len(test_x), 1, dtype=torch.long)).mean, alone(test_x).mean
both, single = ((mean - expensive(test_x)).square().mean().sqrt() for mean in means)
print(f"{len(coarse)} expensive runs alone: RMSE {single:.2g}")
print(f"with {len(fine):,} cheap runs: RMSE {both:.2g}, which is {single / both:.1f} times smaller")
