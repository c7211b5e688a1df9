"""Several outputs in stock GPyTorch models."""

import gpytorch
import pytest
import torch

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid

from ..helpers import (
    DenseGP,
    assert_close,
    dense_kernel,
    gradient,
    log_likelihood,
    matern_kernel,
    rand,
    response,
    tutorial_model,
)

GRID = SparseGrid.regular(3, 4)


def two_responses(x):
    return torch.stack([response(x), response(1 - x)], -1)


class MultitaskModel(gpytorch.models.ExactGP):
    def __init__(self, grid, likelihood=None, **kwargs):
        super().__init__(grid.points, two_responses(grid.points), likelihood or NoiselessLikelihood())
        self.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), num_tasks=2)
        self.covar_module = gpytorch.kernels.MultitaskKernel(matern_kernel(grid, **kwargs), num_tasks=2)
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))

    def dense(self, x1, x2):
        tasks = self.covar_module.task_covar_module.covar_matrix.to_dense()
        return torch.kron(dense_kernel(self.covar_module.data_covar_module, x1, x2), tasks)


def test_multitask_kernel_is_exact(no_dense):
    model, x, test_x = MultitaskModel(GRID), GRID.points, rand(5, 3)
    y, matrix = model.train_targets.flatten(), model.dense(x, x)
    expected = torch.distributions.MultivariateNormal(model.mean_module(x).flatten(), matrix).log_prob(y) / len(y)
    with gpytorch.settings.max_cholesky_size(0):
        found, prediction = log_likelihood(model), model.eval()(test_x)
    assert_close(found, expected)
    assert_close(gradient(found, model), gradient(expected, model), 1e-7)
    weights = torch.linalg.solve(matrix, model.dense(x, test_x)).T
    assert_close(prediction.mean, (weights @ y).view(5, 2))
    assert_close(prediction.covariance_matrix, model.dense(test_x, test_x) - weights @ model.dense(x, test_x), 1e-7)


def test_repeats_count_once_with_a_multitask_kernel():
    model, x = MultitaskModel(GRID), torch.cat([GRID.points, GRID.points[:9]])
    expected = log_likelihood(model) * len(GRID)
    model.set_train_data(x, two_responses(x), strict=False)
    assert_close(log_likelihood(model) * len(x), expected)


def test_multitask_kernel_on_a_hundred_thousand_rows(no_dense):
    model, test_x = MultitaskModel(SparseGrid.regular(10, 6), lengthscale=1.0), rand(3, 10)
    log_likelihood(model).backward()
    with torch.no_grad():
        prediction = model.eval()(test_x)
        assert_close(prediction.mean, two_responses(test_x), 1e-2)
        assert (prediction.variance < 1e-2).all()
        with gpytorch.settings.fast_pred_var(), pytest.raises(RuntimeError, match="Turn .*fast_pred_var off"):
            model(test_x)


def test_multitask_kernel_with_noise_is_refused_at_size():
    model = MultitaskModel(SparseGrid.regular(10, 5), gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
    with pytest.raises(RuntimeError, match="Refusing 36,365 rows.*ComposedKernel"):
        log_likelihood(model)


@pytest.mark.parametrize("grid", [GRID, SparseGrid.regular(10, 6)], ids=repr)
def test_model_lists_and_batches_agree(grid, no_dense):
    y, test_x = two_responses(grid.points).T, rand(4, grid.dim)
    members = [tutorial_model(grid, y=column) for column in y]
    models, batched = gpytorch.models.IndependentModelList(*members), tutorial_model(grid, y=y)
    batched.mean_module = gpytorch.means.ConstantMean(batch_shape=torch.Size([2])).double()
    batched.mean_module.constant = torch.full((2,), 0.4)
    mll = gpytorch.mlls.SumMarginalLogLikelihood(models.likelihood, models)
    assert_close(mll(models(*models.train_inputs), models.train_targets), log_likelihood(batched).mean(), 1e-7)
    means = torch.stack([prediction.mean for prediction in models.eval()(test_x, test_x)])
    assert_close(means, batched.eval()(test_x).mean, 1e-7)
    if grid is GRID:
        assert_close(means[1], DenseGP(members[1]).predict(test_x)[0])
