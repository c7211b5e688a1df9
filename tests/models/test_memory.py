"""Editing what was handed over, or handed out, changes no result and fools no cache."""

import numpy as np
import pytest
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import LinearMean
from linear_operator.operators import DiagLinearOperator

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit

from ..helpers import (
    DenseGP,
    assert_close,
    assert_matches_dense,
    assert_predicts_like,
    dense_kernel,
    log_likelihood,
    matern_kernel,
    rand,
    response,
    tutorial_model,
)

GRID = SparseGrid.regular(3, 3)
WAYS = {"torch": lambda x: x, "data": lambda x: x.data, "numpy": lambda x: torch.from_numpy(x.numpy())}
each_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


@each_way
def test_a_grid_keeps_its_points(way):
    grid = SparseGrid.regular(10, 5)
    expected = grid.points.clone()
    assert grid.points is grid.points
    way(grid.points)[12345, 3] += 1e-7
    for handed_out in (grid.bounds, grid.indices, *grid.nodes):
        way(handed_out).zero_()
    assert torch.equal(grid.points, expected)


@each_way
def test_edited_points_of_a_grid_are_not_taken_for_the_design(way):
    grid = SparseGrid.regular(3, 3)
    x = grid.points
    way(x)[:] = x.flip(0)
    assert_matches_dense(tutorial_model(grid, x))


@pytest.mark.slow
@each_way
@pytest.mark.parametrize("noisy", [False, True])
def test_the_emulator_keeps_its_own_data(way, noisy):
    x, y, noise, test_x = GRID.points.clone(), response(GRID.points), 0.01 + rand(len(GRID)), rand(4, 3)

    def build():
        return SparseGridGP(x, y, likelihood=FixedNoiseGaussianLikelihood(noise) if noisy else None)

    reference, model, replaced = build(), build(), build()
    replaced.set_train_data(x, y)
    fit(reference)
    expected = reference(test_x).mean
    for values in (x, y, noise):
        way(values)[:] = values.flip(0) / 2
    for each in (model, replaced):
        fit(each)
        assert torch.equal(each(test_x).mean, expected)


@each_way
@pytest.mark.parametrize("build", [tutorial_model, lambda grid: SparseGridGP(grid.points, response(grid.points))])
def test_a_prediction_keeps_its_points_and_its_matrix(way, build):
    model, x = build(GRID).eval(), rand(4, 3)
    with torch.no_grad():
        prediction, expected = model(x), DenseGP(model).predict(x)[1]
        way(x).fill_(0.5)
        way(prediction.lazy_covariance_matrix.to_dense()).zero_()
        assert_close(prediction.variance, expected.diagonal(), 1e-7)
        assert_close(prediction.covariance_matrix, expected, 1e-7)


@each_way
def test_a_stock_model_follows_its_own_tensors(way):
    model = tutorial_model(GRID, GRID.points.clone())
    model.mean_module = LinearMean(3).double()
    x, y = model.train_inputs[0], model.train_targets
    assert_matches_dense(model)
    for values, row, value in [(y, 3, 9.0), (x, 7, rand(3)), (x, slice(None), x.flip(0))]:
        way(values)[row] = value
        assert_predicts_like(model, DenseGP(model))
    way(x)[:] = x.flip(0)
    assert_matches_dense(model)


def test_a_large_stock_model_notices_a_shuffle_at_once_and_one_row_when_it_predicts():
    grid = SparseGrid.regular(10, 5)
    x, y = grid.points.numpy().copy(), response(grid.points).numpy()
    model = tutorial_model(grid, torch.from_numpy(x), torch.from_numpy(y))
    before, order = log_likelihood(model), np.random.default_rng(0).permutation(len(x))
    x[:], y[:] = x[order], y[order]
    assert_close(log_likelihood(model), before, 1e-12)
    x[2] = 0.37
    assert_close(model.eval()(torch.from_numpy(x[2:3])).mean, torch.from_numpy(y[2:3]), 1e-8)


@each_way
def test_an_evaluated_kernel_keeps_its_points_and_noise(way):
    kernel, x, noise = matern_kernel(GRID), rand(4, 3), 1 + rand(len(GRID))
    with torch.no_grad():
        cross, expected = kernel(x, GRID.points).evaluate_kernel(), dense_kernel(kernel, x, GRID.points)
        noisy = kernel(GRID.points).evaluate_kernel() + DiagLinearOperator(noise)
        diagonal = kernel.outputscale + noise
        way(x).zero_()
        way(noise).zero_()
        assert_close(cross.to_dense(), expected)
        assert_close(noisy.diagonal(), diagonal)


def test_views_of_one_tensor_are_not_always_the_same_points():
    kernel, x = matern_kernel(GRID), torch.cat([GRID.points.expand(3, -1, -1), rand(3, 1, 3)], 1)
    assert_close(kernel(x[:, None], x[None]).to_dense(), dense_kernel(kernel, x[:, None], x[None]))
    other, weights = GRID.points.detach().requires_grad_(), rand(len(GRID), len(GRID))
    products = kernel(GRID.points, other) @ weights, dense_kernel(kernel, GRID.points, other) @ weights
    assert_close(*(torch.autograd.grad(product.trace(), other)[0] for product in products))


def test_a_prior_keeps_its_points():
    x, y = GRID.points.clone(), response(GRID.points)
    model = SparseGridGP(x, y)
    expected, prior = model(x).log_prob(y), model(x)
    x[:] = x.flip(0)
    assert prior.log_prob(y) == expected


def test_a_tensor_inside_a_mean_function_does_not_fool_the_cache():
    frequency, y = torch.ones(1), response(GRID.points)
    model = SparseGridGP(GRID.points, y, mean=lambda x: (x * frequency).sin())
    fit(model)
    model(GRID.points)
    frequency *= 3
    found = model(GRID.points).mean
    assert torch.equal(found, model.train().eval()(GRID.points).mean)
