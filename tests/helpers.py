"""The tutorial's model, and dense algebra that shares no code with the package."""

import math

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from hypothesis import strategies

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, SparseGridKernel


class TutorialModel(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, kernel, mean=None):
        super().__init__(x, y, likelihood)
        self.mean_module = mean or gpytorch.means.ConstantMean()
        self.covar_module = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def response(x):
    return torch.sin(3 * x[..., 0]) + (x.mean(-1) - 0.3).square() + x[..., 0] * x[..., -1]


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64, device="cpu")


def matern_kernel(grid, lengthscale=None, outputscale=1.7, **kwargs):
    kernel = ScaleKernel(SparseGridKernel(MaternKernel(nu=2.5, ard_num_dims=grid.dim), grid, **kwargs)).double()
    spread = torch.linspace(0.3, 0.5, grid.dim, dtype=torch.float64)
    kernel.base_kernel.base_kernel.lengthscale = (
        spread if lengthscale is None else torch.as_tensor(lengthscale).double()
    )
    kernel.outputscale = torch.tensor(outputscale, dtype=torch.float64)
    return kernel


def tutorial_model(grid, x=None, y=None, likelihood=None, **kwargs):
    x = grid.points if x is None else x
    y = response(x) if y is None else y
    model = TutorialModel(x, y, likelihood or NoiselessLikelihood(), matern_kernel(grid, **kwargs)).double()
    model.mean_module.constant = 0.4
    return model


def gaussian_likelihood(noise):
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).double()
    likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return likelihood


def log_likelihood(model):
    """Per row, as the tutorial's loop computes it."""
    model.train()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets)


def matern52_along(first, second, scale):
    r = math.sqrt(5) * (first[..., :, None] - second[..., None, :]).abs() / scale
    return (1 + r + r.square() / 3) * torch.exp(-r)


def matern52(x1, x2, lengthscale):
    # A design's columns have few distinct values. Evaluating only those makes large references several times faster.
    by_value = x1 is x2 and x1.dim() == 2 and len(x1) > 300 and not x1.requires_grad
    product = 1.0
    for axis in range(x1.shape[-1]):
        scale = lengthscale[..., axis % lengthscale.shape[-1], None]
        if by_value:
            values, numbers = x1[:, axis].unique(return_inverse=True)
            chosen = torch.nn.functional.one_hot(numbers).to(x1)
            product = product * (chosen @ matern52_along(values, values, scale) @ chosen.T)
        else:
            product = product * matern52_along(x1[..., axis], x2[..., axis], scale)
    return product


def dense_kernel(kernel, x1, x2):
    """The matrix of a ScaleKernel(SparseGridKernel(MaternKernel(2.5))), from its parameters alone."""
    inner = kernel.base_kernel
    lengthscale = inner.base_kernel.lengthscale.double()
    if inner.normalize:
        lengthscale = lengthscale * (inner.grid.bounds[1] - inner.grid.bounds[0])
    return kernel.outputscale.double()[..., None, None] * matern52(x1.double(), x2.double(), lengthscale)


class DenseGP:
    def __init__(self, model, x=None, y=None):
        self.model = model
        self.x = model.train_inputs[0] if x is None else x
        self.residual = (model.train_targets if y is None else y).double() - model.mean_module(self.x)
        noise = model.likelihood.noise.double()
        matrix = dense_kernel(model.covar_module, self.x, self.x)
        self.matrix = matrix + torch.diag_embed(noise.expand(*noise.shape[:-1], matrix.shape[-1]))
        self.lower = torch.linalg.cholesky(self.matrix)

    def whiten(self, vectors):
        return torch.linalg.solve_triangular(self.lower, vectors, upper=False)

    def log_likelihood(self):
        size = self.lower.shape[-1]
        quadratic = self.whiten(self.residual[..., None]).square().sum((-2, -1))
        logdet = 2 * self.lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return -0.5 * ((quadratic + logdet) / size + math.log(2 * math.pi))

    def predict(self, x):
        cross = self.whiten(dense_kernel(self.model.covar_module, self.x, x))
        mean = self.model.mean_module(x) + (cross.mT @ self.whiten(self.residual[..., None]))[..., 0]
        return mean, dense_kernel(self.model.covar_module, x, x) - cross.mT @ cross


def gradient(value, module):
    return torch.cat([part.flatten() for part in torch.autograd.grad(value.sum(), list(module.parameters()))])


def assert_close(actual, expected, tolerance=1e-9):
    """Relative to the largest entry."""
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


def assert_matches_dense(model, test_x=None, tolerance=1e-9):
    """The likelihood, its gradient, and the posterior mean, variance and covariance."""
    found, dense = log_likelihood(model), DenseGP(model)
    assert_close(found, expected := dense.log_likelihood(), tolerance)
    assert_close(gradient(found, model), gradient(expected, model), 100 * tolerance)
    assert_predicts_like(model, dense, test_x, tolerance)


def assert_predicts_like(model, dense, test_x=None, tolerance=1e-9):
    test_x = rand(7, dense.x.shape[-1]) if test_x is None else test_x
    prediction, (mean, covariance) = model.eval()(test_x), dense.predict(test_x)
    assert_close(prediction.mean, mean, tolerance)
    assert_close(prediction.variance, covariance.diagonal(dim1=-2, dim2=-1).expand_as(mean), 100 * tolerance)
    assert_close(
        prediction.covariance_matrix.expand(*mean.shape, -1), covariance.expand(*mean.shape, -1), 100 * tolerance
    )


@strategies.composite
def index_sets(draw, max_dim=4, max_size=40):
    """Any downward-closed set, grown one admissible point at a time and then shuffled."""
    dim = draw(strategies.integers(1, max_dim))
    members = [(0,) * dim]

    def moved(point, axis, step):
        return (*point[:axis], point[axis] + step, *point[axis + 1 :])

    for choice in draw(strategies.lists(strategies.integers(0, 10**6), max_size=max_size)):
        above = sorted({moved(point, axis, 1) for point in members for axis in range(dim)} - set(members))
        admissible = [k for k in above if max(k) < 7 and all(moved(k, i, -1) in members for i in range(dim) if k[i])]
        if admissible:
            members.append(admissible[choice % len(admissible)])
    return torch.tensor(draw(strategies.permutations(members)))


def grids(**kwargs):
    return index_sets(**kwargs).map(SparseGrid.from_indices)
