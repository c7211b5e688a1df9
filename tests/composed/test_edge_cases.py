"""Compositions and data at the edges of what the structures take."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import IndexKernel, LinearKernel, MultitaskKernel, RBFKernel, RFFKernel
from gpytorch.likelihoods import HadamardGaussianLikelihood, MultitaskGaussianLikelihood
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_sparsegrid import ComposedKernel, NoiselessLikelihood, SparseGrid, SparseGridKernel, fit

from ..helpers import assert_close, gradient, log_likelihood, rand, response
from .reference import Model, assert_predicts_like, assert_trains_like, twins
from .test_kernels import GRID, build, rbf
from .test_tasks import hadamard, levels, multitask


@pytest.mark.parametrize(
    "tree",
    [
        lambda ours: ours() * rbf(active_dims=[0, 0]),
        lambda ours: ours() * LinearKernel(active_dims=[1]),
        lambda ours: LinearKernel(active_dims=[0]) * rbf(active_dims=[1]) + ours(),
    ],
    ids=["a column twice", "a factor that vanishes at a node", "the same without ours"],
)
def test_factors_that_the_design_cannot_hold(tree):
    model, dense = build(tree)
    assert_trains_like(model, dense)
    assert_predicts_like(model, dense, rand(4, 3))


@pytest.mark.parametrize("likelihood", [NoiselessLikelihood, lambda: MultitaskGaussianLikelihood(3)])
def test_a_product_of_two_multitask_kernels(likelihood):
    model, dense = multitask(lambda ours: MultitaskKernel(ours(), 3) * MultitaskKernel(rbf(), 3), likelihood())
    x, y = model.train_inputs[0], model.train_targets.flatten()
    matrix = dense.kernel.kernels[0](x).to_dense() * dense.kernel.kernels[1](x).to_dense()
    if not isinstance(model.likelihood, NoiselessLikelihood):
        matrix = matrix + model.likelihood._shaped_noise_covar(model.train_targets.shape).to_dense()
    assert_close(
        log_likelihood(model), torch.distributions.MultivariateNormal(0 * y, matrix).log_prob(y) / len(y), 1e-7
    )


def test_a_single_task():
    kernel, twin = twins(lambda ours: MultitaskKernel(ours(), 1), GRID)
    assert_close(ComposedKernel(kernel)(GRID.points).to_dense(), twin(GRID.points).to_dense())


def test_a_small_noisy_multitask_model_has_second_derivatives():
    model, _ = multitask(lambda ours: MultitaskKernel(ours(), 3), MultitaskGaussianLikelihood(3))
    slopes = torch.autograd.grad(log_likelihood(model), list(model.parameters()), create_graph=True)
    found, shifted = gradient(sum(slope.sum() for slope in slopes), model), []
    for step in (1e-5, -2e-5):
        for parameter in model.parameters():
            parameter.data += step
        shifted.append(gradient(log_likelihood(model), model))
    assert_close(found, (shifted[0] - shifted[1]) / 2e-5, 1e-6)


def test_batches_of_joined_covariances_are_indexed():
    (ours, twin), x = twins(lambda ours: ours(scale=None, batch_shape=[2]), GRID), GRID.points
    other, tasks = RBFKernel(batch_shape=torch.Size([2])).double(), IndexKernel(2, batch_shape=torch.Size([2])).double()
    other.lengthscale, i = rand(2, 1, 1) + 0.2, (x[:, :1] > 0.5).long()
    assert_close((ours(x) + other(x))[1].to_dense(), (twin(x).to_dense() + other(x).to_dense())[1], 1e-7)
    assert_close(ours(x).mul(tasks(i))[1].to_dense(), (twin(x).to_dense() * tasks(i).to_dense())[1], 1e-7)


def test_a_negative_multiple_has_products():
    model, dense = build(lambda ours: ours() + LinearKernel(), noise=None)
    operator = model.covar_module(GRID.points).evaluate_kernel().mul(-2.0)
    assert_close(operator @ model.train_targets, -2 * dense.matrix @ model.train_targets, 1e-7)
    assert_close(operator.diagonal(), -2 * dense.matrix.diagonal(), 1e-7)


def test_random_features_are_drawn_once_and_keywords_are_passed_on():
    kernel, x = twins(lambda ours: ours(scale=None) + RFFKernel(5), GRID)[0], rand(4, 3)
    matrix = kernel(x).to_dense()
    assert_close(matrix, sum(part(x).to_dense() for part in kernel.kernels))
    assert_close(kernel(x, unused=1).to_dense(), matrix)
    assert_close(ComposedKernel(kernel)(x, unused=1).to_dense(), matrix)


def test_rounding_is_announced_with_a_low_rank_term():
    grid = SparseGrid.regular(1, 8)
    kernel = SparseGridKernel(rbf(0.7), grid) + LinearKernel()
    with pytest.warns(NumericalWarning, match="Rounding has taken over"):
        log_likelihood(Model(grid.points, (grid.points[:, 0] - 0.3).abs(), NoiselessLikelihood(), kernel.double()))


def test_the_dense_fallback_counts_repeats_once_and_says_what_it_cannot_interpolate():
    model, dense = build(lambda ours: ours() + rbf(), noise=None)
    x = torch.cat([GRID.points, GRID.points[:3]])
    model.set_train_data(x, response(x), strict=False)
    assert_close(log_likelihood(model) * len(x), dense.log_likelihood() * len(GRID), 1e-7)
    assert_predicts_like(model, dense, rand(3, 3))
    model.train_targets[-1] += 0.1
    with pytest.raises(ValueError, match="conflicting values"):
        log_likelihood(model)
    additive, _ = build(
        lambda ours: ours(grid=SparseGrid.regular(2, 4), active_dims=[0, 1]) + rbf(active_dims=[2]), noise=None
    )
    with pytest.warns(NumericalWarning, match="smooths the data"):
        log_likelihood(additive)


def test_fit_honours_the_nan_policy_and_noise_by_task():
    model, _ = build(lambda ours: LinearKernel() + ours())
    without, _ = build(lambda ours: LinearKernel() + ours())
    without.set_train_data(GRID.points[1:], model.train_targets[1:].clone(), strict=False)
    model.train_targets[0] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"):
        assert abs(fit(model).log_likelihood - fit(without).log_likelihood) < 1e-2
    model, dense = hadamard(levels(3, 3, 2), HadamardGaussianLikelihood(2, task_feature_index=3))
    assert fit(model).log_likelihood > dense.log_likelihood() * len(dense.y) + 50
