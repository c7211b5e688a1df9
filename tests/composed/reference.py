"""Each composition twice: with a SparseGridKernel, and with a plain dense kernel in its place."""

import copy
import math

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGridKernel

from ..helpers import assert_close, gradient, log_likelihood, matern52, rand


class DenseMatern(gpytorch.kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        return matern52(x1, x2, self.lengthscale)


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, kernel):
        super().__init__(x, y, likelihood)
        self.covar_module = kernel

    def forward(self, x, *tasks):
        covariance = self.covar_module(x)
        if covariance.shape[-1] > x.shape[-2]:
            mean = x.new_zeros(*x.shape[:-1], covariance.shape[-1] // x.shape[-2])
            return MultitaskMultivariateNormal(mean, covariance)
        return MultivariateNormal(x.new_zeros(covariance.shape[:-1]), covariance)


def twins(tree, grid):
    """``tree(ours)`` builds a kernel, in which ``ours(lengthscale, scale)`` is a product of Matérn 5/2 kernels."""

    def factory(dense):
        def ours(lengthscale=0.4, scale=1.7, grid=grid, batch_shape=(), **options):
            shape = {"ard_num_dims": grid.dim, "batch_shape": torch.Size(batch_shape)}
            base = (DenseMatern(**shape, **options) if dense else MaternKernel(**shape)).double()
            base.lengthscale = lengthscale * (1 + rand(*batch_shape, 1, grid.dim) / 3)
            kernel = base if dense else SparseGridKernel(base, grid, **options)
            if scale is not None:
                kernel = ScaleKernel(kernel).double()
                kernel.outputscale = scale
            return kernel

        torch.manual_seed(1)
        return tree(ours).double()

    return factory(False), factory(True)


class Dense:
    """The model's algebra, from the matrices of the dense twin of its kernel."""

    def __init__(self, model, kernel):
        self.kernel, self.likelihood, self.x = kernel, copy.deepcopy(model.likelihood), model.train_inputs[0]
        self.modules = torch.nn.ModuleList([self.likelihood, kernel])
        prior = Model.forward(type("Holder", (), {"covar_module": kernel}), self.x)
        self.y = model.train_targets.flatten(-len(prior.event_shape)).unsqueeze(-1)
        self.matrix = kernel(self.x).to_dense()
        if not isinstance(self.likelihood, NoiselessLikelihood):
            by_task = isinstance(prior, MultitaskMultivariateNormal)
            arguments = [] if by_task or hasattr(self.likelihood, "second_noise") else [[self.x]]
            self.matrix = self.matrix + self.likelihood._shaped_noise_covar(prior.mean.shape, *arguments).to_dense()

    def log_likelihood(self):
        quadratic = (self.y * torch.linalg.solve(self.matrix, self.y.expand(*self.matrix.shape[:-1], 1))).sum((-2, -1))
        return -0.5 * ((quadratic + self.matrix.logdet()) / self.y.shape[-2] + math.log(2 * math.pi))

    def predict(self, x):
        cross = self.kernel(self.x, x).to_dense()
        weights = torch.linalg.solve(self.matrix, cross).mT
        return (weights @ self.y)[..., 0], self.kernel(x).to_dense() - weights @ cross


def assert_trains_like(model, dense, value=1e-7, slope=1e-5):
    found, expected = log_likelihood(model), dense.log_likelihood()
    assert found.shape == expected.shape and (found - expected).abs().max() <= value
    assert_close(gradient(found, model), gradient(expected, dense.modules), slope)


def assert_predicts_like(model, dense, x, tolerance=1e-6):
    """Means, variances, covariances, and the derivatives of the first two in the points."""
    x = x.clone().requires_grad_()
    prediction, (mean, covariance) = model.eval()(x), dense.predict(x)
    variance = covariance.diagonal(dim1=-2, dim2=-1).expand_as(mean)
    found = prediction.loc, prediction.lazy_covariance_matrix.diagonal().expand_as(mean)
    for ours, expected in zip(found, (mean, variance), strict=True):
        assert_close(ours, expected, tolerance)
        slopes = (torch.autograd.grad(part.sum(), x, retain_graph=True)[0] for part in (ours, expected))
        assert_close(*slopes, 1000 * tolerance)
    assert_close(prediction.covariance_matrix.expand_as(covariance), covariance, 10 * tolerance)
