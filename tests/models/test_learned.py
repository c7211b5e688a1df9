"""The kernel that a default fit leaves behind, against dense algebra written from its definition."""

import copy
import math
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given, strategies

from gpytorch_sparsegrid import (
    NoiselessLikelihood,
    SparseGrid,
    SparseGridGP,
    SparseGridKernel,
    fit,
    integrate,
    leave_one_out,
    sobol_indices,
)
from gpytorch_sparsegrid.emulator.learning.newton_basis import Kind
from gpytorch_sparsegrid.emulator.learning.parameters import UNUSED_NODE, LearnedParameters
from gpytorch_sparsegrid.emulator.learning.surpluses import KINDS

from ..helpers import DenseGP, TutorialModel, assert_close, gaussian_likelihood, grids, log_likelihood, rand, response

GRID = SparseGrid.regular(3, 3)
ALL_KINDS = [kind for kind in KINDS if kind.lengthscale < 1.5] + [Kind(3, 0.4, stationary=True), Kind(2, 1.0)]


def matern(order, lengthscale, first, second):
    p, r = order - 1, math.sqrt(2 * order - 1) * np.abs(first[:, None] - second) / lengthscale
    terms = (math.comb(p, i) / math.perm(2 * p, i) * (2 * r) ** i for i in range(p + 1))
    return sum(terms) * np.exp(-r)


def axis_kernel(x, nodes, kind, mixing, deviations, tail):
    order, lengthscale, warp, stationary = int(kind[0]), *kind[1:4]
    if warp:
        x, nodes = (np.log1p(math.expm1(abs(warp)) * (t if warp > 0 else 1 - t)) / abs(warp) for t in (x, nodes))
    count, both = len(nodes), np.concatenate([nodes, x])
    if order == 0:
        newton = np.cumprod([np.ones_like(both), *(4 * (both - node) for node in nodes)], 0)
        basis, remainder = newton[:-1], np.outer(newton[-1], newton[-1]) * matern(3, lengthscale, both, both)
    else:
        remainder, basis = matern(order, lengthscale, both, both), []
        if not stationary:
            remainder, basis = remainder - remainder[:1] - remainder[:, :1] + 1, [np.ones_like(both)]
        for n in range(len(basis), count):  # condition on one node at a time
            basis.append(remainder[n])
            remainder = remainder - np.outer(basis[-1], basis[-1]) / basis[-1][n]
    basis = np.array(basis) / np.diagonal(basis)[:, None]
    matrix = np.eye(count)
    matrix[:, : mixing.shape[1]] += mixing[:count, :count]
    features = (matrix * deviations[:count]).T @ basis
    return (features.T @ features + tail * remainder)[count:, count:]


def dense_matrix(model, x):
    tables, product = model.covar_module.base_kernel.base_kernel.tables, model.covar_module.outputscale.item()
    for axis, nodes in enumerate(tables.nodes.numpy()):
        learned = (tables.kinds, tables.mixing, tables.log_deviations.exp(), tables.log_tails.exp())
        parts = (part[axis].numpy() for part in learned)
        product = product * axis_kernel(x[:, axis].numpy(), nodes[nodes != UNUSED_NODE], *parts)
    return torch.from_numpy(product)


def with_random_tables(grid, kinds, x=None, **options):
    x = grid.points if x is None else x
    model, width = SparseGridGP(x, response(x), grid=grid, **options), max(map(len, grid.nodes))
    nodes = torch.stack([torch.cat([each, each.new_full((width - len(each),), UNUSED_NODE)]) for each in grid.nodes])
    used, base = nodes != UNUSED_NODE, model.covar_module.base_kernel.base_kernel
    mixing = (0.3 * rand(grid.dim, width, min(2, width))).tril(-1) * used[..., None]
    logs = -(0.3 + 0.3 * rand(grid.dim, width)) * torch.arange(width) * used
    kinds = torch.tensor(kinds[: grid.dim], dtype=torch.float64)
    base.set_tables(LearnedParameters(nodes, kinds, mixing, logs, -rand(grid.dim), base.lengthscale))
    return model


def assert_is_dense(model, noise=0.0, tolerance=1e-7):
    x, test_x = model.train_inputs[0], rand(4, model.train_inputs[0].shape[1])
    matrix, size, level = dense_matrix(model, torch.cat([x, test_x])), len(x), model.mean_module.constant.detach()
    train = matrix[:size, :size] + noise * torch.eye(size)
    expected = torch.distributions.MultivariateNormal(level.expand(size), train).log_prob(model.train_targets) / size
    assert abs(log_likelihood(model) - expected) < tolerance * (1 + abs(expected))
    weights, prediction = torch.linalg.solve(train, matrix[:size, size:]), model.eval()(test_x)
    assert_close(prediction.mean, level + weights.T @ (model.train_targets - level), tolerance)
    covariance = matrix[size:, size:] - matrix[size:, :size] @ weights
    assert (prediction.covariance_matrix - covariance).abs().max() < tolerance * matrix[size:, size:].max()
    assert (prediction.variance - covariance.diagonal()).abs().max() < tolerance * matrix[size:, size:].max()


MILD_KINDS = [kind for kind in ALL_KINDS if abs(kind.warp) < 2 and kind[:2] != (5, 1.0)]


@given(grids(max_dim=3, max_size=20), strategies.lists(strategies.sampled_from(MILD_KINDS), min_size=3, max_size=3))
def test_any_bases_on_any_design(grid, kinds):
    torch.manual_seed(0)
    assert_is_dense(with_random_tables(grid, kinds))


@pytest.mark.parametrize("kind", ALL_KINDS, ids=str)
def test_each_kind_as_a_function(kind):
    model, x = with_random_tables(SparseGrid.regular(2, 2), [kind, kind]), rand(6, 2)
    expected, base = dense_matrix(model, x), model.covar_module.base_kernel.base_kernel
    assert_close(model.covar_module(x).to_dense(), expected, 1e-8)
    assert_close(model.covar_module.outputscale * base(x, x.flip(0), diag=True), expected.flip(1).diagonal(), 1e-8)
    assert_close(model.covar_module.outputscale * base(x).to_dense(), expected, 1e-8)


def test_missing_and_extra_rows(no_dense):
    x = torch.cat([GRID.points[:5], GRID.points[8:], rand(3, 3)])
    assert_is_dense(with_random_tables(GRID, MILD_KINDS[1:4], x))


@pytest.mark.parametrize("noise", [0.0, 1e-3])
@pytest.mark.parametrize("grid", [GRID, SparseGrid.regular(3, 2, nodes="leja")], ids=["own nodes", "other nodes"])
def test_in_a_stock_model(noise, grid):
    base = with_random_tables(GRID, MILD_KINDS[2:5]).covar_module.base_kernel.base_kernel
    kernel = gpytorch.kernels.ScaleKernel(SparseGridKernel(base, grid, normalize=True))
    likelihood = gaussian_likelihood(noise) if noise else NoiselessLikelihood()
    assert_is_dense(TutorialModel(grid.points, response(grid.points), likelihood, kernel).double(), noise)


def test_products_with_the_design(no_dense):
    model, x, vectors = with_random_tables(GRID, MILD_KINDS), rand(3, 3), rand(len(GRID), 2)
    matrix = dense_matrix(model, torch.cat([x, GRID.points]))
    assert_close(model.covar_module(x, GRID.points) @ vectors, matrix[:3, 3:] @ vectors)
    assert_close(model.covar_module(GRID.points) @ vectors, matrix[3:, 3:] @ vectors)


def test_derivatives_in_the_points_and_the_lengthscales():
    model = with_random_tables(GRID, [KINDS[1], Kind(3, 0.3), KINDS[0]]).eval()
    x = torch.cat([rand(1, 3), GRID.points[20:21]]).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda points: model(points).mean, x, atol=1e-3)
    assert torch.autograd.gradcheck(lambda points: model(points).variance, x)
    raw = model.covar_module.base_kernel.raw_lengthscale
    (slopes,), before = torch.autograd.grad(log_likelihood(model), raw), log_likelihood(model)
    raw.data[0, 1] += 1e-6
    assert ((log_likelihood(model) - before) / 1e-6).item() == pytest.approx(slopes[0, 1].item(), rel=1e-4)


def test_the_closed_forms():
    model = with_random_tables(GRID, MILD_KINDS[:2] + [Kind(3, 0.3)]).eval()
    precision, residuals = dense_matrix(model, GRID.points).inverse(), model.train_targets - model.mean_module.constant
    assert_close(model.train_targets - leave_one_out(model).mean, precision @ residuals / precision.diagonal(), 1e-7)
    points, weights = (torch.tensor(array) / 2 for array in np.polynomial.legendre.leggauss(24))
    means = model(torch.cartesian_prod(*[points + 0.5] * 3)).mean
    weights = torch.cartesian_prod(*[weights] * 3).prod(1)
    assert_close(integrate(model).mean, means @ weights, 1e-4)
    assert_close(sobol_indices(model).variance, (means - means @ weights).square() @ weights, 1e-3)


@pytest.fixture
def fitted():
    model = SparseGridGP(GRID.points, torch.stack([response(GRID.points), (GRID.points - 0.3).abs().prod(1)], 1))
    fit(model)
    return model


def test_every_way_of_storing_it(fitted, tmp_path):
    fresh, x = SparseGridGP(GRID.points, fitted.train_targets), rand(5, 3)
    fresh.load_state_dict(fitted.state_dict())
    fitted.save(tmp_path / "model")
    for other in (fresh, SparseGridGP.load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted))):
        assert torch.equal(other.eval()(x).mean, fitted(x).mean) and torch.equal(other(x).variance, fitted(x).variance)
    fresh.covar_module.float().double()
    assert_close(fresh(x).mean, fitted(x).mean, 1e-6)
    assert_close(fitted.covar_module[1](x).to_dense(), fitted.covar_module(x).to_dense()[1])


@pytest.mark.parametrize("how", ["assignment", "state dict", "maximum likelihood"])
def test_the_ways_back_to_a_matern_kernel(how):
    model, x = SparseGridGP(GRID.points, (5 * GRID.points.sum(1)).sin()), rand(4, 3)
    state, kernel = copy.deepcopy(model.state_dict()), model.covar_module.base_kernel
    fit(model)
    before, kernel.lengthscale = model(x).mean, kernel.lengthscale.detach()
    assert_close(model(x).mean, before)
    if how == "assignment":
        kernel.base_kernel.lengthscale = 0.4
    elif how == "state dict":
        model.load_state_dict(state)
    else:
        fit(model, predictive=False)
    assert model.state_dict().keys() == state.keys()
    assert_close(model(x).mean, DenseGP(model).predict(x)[0], 1e-7)


def test_it_refuses_to_be_a_part_of_another_base_kernel(fitted):
    with pytest.raises(ValueError, match="needs all its 3 inputs at once"):
        SparseGridKernel(gpytorch.kernels.ScaleKernel(fitted.covar_module.base_kernel.base_kernel), GRID)
