"""GPyTorch's regression tutorial on the largest design of Plumlee (2014): 467,321 points in 70 dimensions.

In the model, the likelihood and the training loop, only the marked line differs from the tutorial.
"""

import argparse

import gpytorch
import torch
from tqdm.auto import trange

from gpytorch_sparsegrid import SparseGrid, SparseGridKernel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dim", type=int, default=70)
parser.add_argument("--level", type=int, default=3)
parser.add_argument("--steps", type=int, default=100)
options = parser.parse_args()
torch.manual_seed(0)


def truth(x):
    return torch.sin(2 * (x / torch.arange(1, x.shape[1] + 1)).sum(1))


grid = SparseGrid.regular(options.dim, options.level)
train_x = grid.points.float()
train_y = truth(train_x) + 0.05 * torch.randn(len(train_x))
print(grid)


class ExactGPModel(gpytorch.models.ExactGP):
    def __init__(self, train_x, train_y, likelihood):
        super().__init__(train_x, train_y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(SparseGridKernel(gpytorch.kernels.RBFKernel(), grid))  # here

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


likelihood = gpytorch.likelihoods.GaussianLikelihood()
model = ExactGPModel(train_x, train_y, likelihood)

model.train()
likelihood.train()
optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
mll = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
for _ in (bar := trange(options.steps, unit="step")):
    optimizer.zero_grad()
    loss = -mll(model(train_x), train_y)
    loss.backward()
    bar.set_postfix(
        loss=loss.item(), lengthscale=model.covar_module.base_kernel.lengthscale.item(), noise=likelihood.noise.item()
    )
    optimizer.step()

model.eval()
likelihood.eval()
test_x = torch.rand(1000, grid.dim)
test_y = truth(test_x) + 0.05 * torch.randn(len(test_x))
with torch.no_grad(), gpytorch.settings.fast_pred_var():
    prediction = likelihood(model(test_x))
    lower, upper = prediction.confidence_region()
rmse, inside = (prediction.mean - truth(test_x)).square().mean().sqrt(), (lower < test_y) & (test_y < upper)
print(f"noise deviation {likelihood.noise.sqrt().item():.4f}; the true one is 0.05")
print(f"RMSE {rmse:.2e} at 1,000 points whose values vary by {truth(test_x).std():.2f}")
print(f"{inside.float().mean():.0%} of new runs there lie within two predicted deviations")
