"""The GPyTorch tutorial's model and training step, with or without the sparse grid kernel."""

from collections.abc import Callable

import gpytorch
import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from torch import Tensor

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, SparseGridKernel


class Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, likelihood: gpytorch.likelihoods.Likelihood, kernel: Kernel) -> None:
        super().__init__(x, y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = ScaleKernel(kernel)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def response(x: Tensor) -> Tensor:
    weights = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device).reciprocal()
    return (x @ (2 * weights)).sin()


def build(grid: SparseGrid, *, sparse: bool = True, noise: float | None = None, lengthscale: float = 0.7) -> Model:
    """ARD Matérn 5/2 in float64. Without ``sparse`` it is the stock kernel, which is cheaper than the product."""
    x, y = grid.points, response(grid.points)
    base = MaternKernel(nu=2.5, ard_num_dims=grid.dim).double()
    base.lengthscale = lengthscale
    likelihood = NoiselessLikelihood()
    if noise is not None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).double()
        likelihood.noise = noise
        y = y + noise**0.5 * torch.randn(len(y), generator=torch.Generator().manual_seed(0)).to(y)
    return Model(x, y, likelihood, SparseGridKernel(base, grid) if sparse else base).to(x)


def training_step(model: Model) -> Callable[[], Tensor]:
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())

    def step() -> Tensor:
        model.zero_grad()
        value = mll(model(*model.train_inputs), model.train_targets)
        value.backward()
        return value.detach()

    return step


def tutorial(grid: SparseGrid) -> Model:
    """With GPyTorch's own starting values, on the response plus noise of deviation 0.05."""
    x = grid.points
    y = response(x) + 0.05 * torch.randn(len(x), generator=torch.Generator().manual_seed(0)).to(x)
    kernel = SparseGridKernel(MaternKernel(nu=2.5, ard_num_dims=grid.dim), grid)
    return Model(x, y, gpytorch.likelihoods.GaussianLikelihood(), kernel).to(x)


def adam_step(model: Model) -> Callable[[], None]:
    gradient, optimizer = training_step(model), torch.optim.Adam(model.parameters(), lr=0.1, maximize=True)

    def step() -> None:
        gradient()
        optimizer.step()

    return step


@torch.no_grad()
def predict(model: gpytorch.models.ExactGP, x: Tensor) -> tuple[Tensor, Tensor]:
    prediction = model(x)
    return prediction.mean, prediction.lazy_covariance_matrix.diagonal()


def unit_bounds(dim: int, device: str) -> Tensor:
    return torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64, device=device)
