"""Derivatives at nodes, and through fantasy points."""

import pytest
import torch
from gpytorch import kernels
from torch.autograd.functional import hessian

from gpytorch_sparsegrid import GeneralMaternKernel, PowerExponentialKernel, SparseGrid, SparseGridGP

from ..helpers import DenseGP, assert_close, gaussian_likelihood, rand, response, tutorial_model

GRID = SparseGrid.regular(2, 2)
TWICE_DIFFERENTIABLE = {
    "rbf": kernels.RBFKernel,
    "matern 5/2": lambda: kernels.MaternKernel(2.5, ard_num_dims=2),
    "matern 3/2": lambda: kernels.MaternKernel(1.5),
    "rq": kernels.RQKernel,
    "periodic": kernels.PeriodicKernel,
    "piecewise": kernels.PiecewisePolynomialKernel,
    "sum with a linear kernel": lambda: kernels.MaternKernel() + kernels.LinearKernel(),
    "general matern": lambda: GeneralMaternKernel(3.0),
    "power 2": lambda: PowerExponentialKernel(2.0),
}


@pytest.mark.parametrize("kernel", TWICE_DIFFERENTIABLE.values(), ids=TWICE_DIFFERENTIABLE)
@pytest.mark.parametrize("point", [[0.5, 0.5], [0.125, 0.3]])
def test_hessians_on_nodes_are_the_limits_of_those_beside_them(kernel, point):
    model = SparseGridGP(GRID.points, response(GRID.points), grid=GRID, kernel=kernel()).eval()
    x = torch.tensor(point, dtype=torch.float64)
    for moment in ("mean", "variance"):

        def value(z, moment=moment):
            return getattr(model(z[None]), moment)[0]

        assert_close(hessian(value, x), hessian(value, x - 1e-8), 1e-5)


def test_the_slope_at_a_kink_is_the_mean_of_both_sides():
    model = SparseGridGP(GRID.points, response(GRID.points), kernel=kernels.MaternKernel(0.5)).eval()
    x = (GRID.points[0] + torch.tensor([[0], [1e-9], [-1e-9]], dtype=torch.float64)).requires_grad_()
    (slopes,) = torch.autograd.grad(model(x).mean.sum(), x)
    assert_close(slopes[0], slopes[1:].mean(0), 1e-6)


@pytest.mark.parametrize("stock", [False, True])
@pytest.mark.parametrize("noise", [None, 0.05])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_derivatives_in_fantasy_points_and_values(stock, noise, batch):
    x, likelihood, test_x = GRID.points[1:], noise and gaussian_likelihood(noise), rand(4, 2)
    own = SparseGridGP(x, response(x), grid=GRID, likelihood=likelihood)
    model = (tutorial_model(GRID, x, likelihood=likelihood) if stock else own).eval()
    model(test_x)
    # Off the design, on its missing point and, with noise, on a point that has a row.
    new_x = torch.cat([rand(1, 2), GRID.points[: 2 if noise else 1]]).repeat(*batch, 1, 1).requires_grad_()
    new_y = rand(*new_x.shape[:-1]).requires_grad_()
    fantasy = model.get_fantasy_model(new_x[..., :2, :], new_y[..., :2])
    fantasy = fantasy.get_fantasy_model(new_x[..., 2:, :], new_y[..., 2:]) if noise else fantasy
    all_x = torch.cat([x.expand(*batch, -1, -1), new_x], -2)
    dense = DenseGP(model, all_x, torch.cat([response(x).expand(*batch, -1), new_y], -1))
    prediction, (mean, covariance) = fantasy(test_x), dense.predict(test_x)
    totals = prediction.mean.sum() + prediction.variance.sum(), mean.sum() + covariance.diagonal(0, -2, -1).sum()
    for found, expected in zip(*(torch.autograd.grad(total, [new_x, new_y]) for total in totals), strict=True):
        assert_close(found, expected, 1e-6)


def test_derivatives_of_a_prediction_in_all_training_inputs():
    model, test_x = tutorial_model(GRID, GRID.points.clone().requires_grad_(), response(GRID.points)), rand(3, 2)
    means = model.eval()(test_x).mean, DenseGP(model).predict(test_x)[0]
    assert_close(*(torch.autograd.grad(mean.sum(), model.train_inputs[0])[0] for mean in means), 1e-7)
