"""GPyTorch's regression tutorial on the largest design of Plumlee (2014): 467,321 points in 70 dimensions.

Only the two marked lines differ from the tutorial.
"""

import argparse
import time

import gpytorch
import torch

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, SparseGridKernel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dim", type=int, default=70)
parser.add_argument("--level", type=int, default=3)
parser.add_argument("--steps", type=int, default=50)
options = parser.parse_args()


def simulator(x):
    return torch.sin(2 * (x / torch.arange(1, x.shape[1] + 1)).sum(1))


grid = SparseGrid.regular(options.dim, options.level)
train_x, train_y = grid.points, simulator(grid.points)
print(grid)


class ExactGPModel(gpytorch.models.ExactGP):
    def __init__(self, train_x, train_y, likelihood):
        super().__init__(train_x, train_y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        base = gpytorch.kernels.MaternKernel(nu=2.5, ard_num_dims=grid.dim)
        self.covar_module = gpytorch.kernels.ScaleKernel(SparseGridKernel(base, grid))  # the kernel line

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


likelihood = NoiselessLikelihood()  # the likelihood line
model = ExactGPModel(train_x, train_y, likelihood).double()

model.train()
optimizer = torch.optim.Adam(model.parameters(), lr=0.3)
mll = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
for step in range(1, options.steps + 1):
    start = time.perf_counter()
    optimizer.zero_grad()
    loss = -mll(model(train_x), train_y)
    loss.backward()
    optimizer.step()
    if step % 10 == 0:
        print(f"step {step}: loss {loss.item():.3f} in {1e3 * (time.perf_counter() - start):.0f} ms")

model.eval()
test_x = torch.rand(1000, grid.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
with torch.no_grad():
    prediction = likelihood(model(test_x))
    errors = prediction.mean - simulator(test_x)
    print(
        f"RMSE {errors.square().mean().sqrt():.2e} at 1,000 points whose values vary by {simulator(test_x).std():.2f}"
    )
    coverage = (errors.abs() < 1.96 * prediction.stddev).double().mean()
    print(f"{coverage:.0%} of them lie in their 95% intervals; docs/limits.md says why this can be low")
