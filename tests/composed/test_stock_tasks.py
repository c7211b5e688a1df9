"""Several tasks: stock wrappers around our kernel say what they cost, and correlated noise is scored."""

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import LCMKernel, MaternKernel, MultitaskKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from linear_operator.utils.warnings import PerformanceWarning

from gpytorch_sparsegrid import ComposedKernel, SparseGrid, SparseGridKernel, validate

from ..helpers import assert_close, rand

WRAPPERS = {"multitask": lambda ours: MultitaskKernel(ours(), 2), "lcm": lambda ours: LCMKernel([ours(), ours()], 2)}


def simulator(x):
    return torch.stack([x.sum(1).sin(), x.sum(1).cos()], 1)


class TaskCovariance(gpytorch.models.ExactGP):
    def __init__(self, grid, wrap, likelihood):
        super().__init__(grid.points, simulator(grid.points), likelihood)
        self.covar_module = wrap(lambda: SparseGridKernel(MaternKernel(1.5), grid))
        self.double()

    def forward(self, x):
        return MultitaskMultivariateNormal(x.new_zeros(len(x), 2), self.covar_module(x))

    def log_prob(self):
        return self.likelihood(self(*self.train_inputs)).log_prob(self.train_targets)


@pytest.mark.parametrize("name, fast", [("multitask", True), ("multitask", False), ("lcm", False)])
def test_dense_algebra_of_a_stock_wrapper_warns(name, fast, monkeypatch):
    model = TaskCovariance(SparseGrid.regular(2, 3), WRAPPERS[name], MultitaskGaussianLikelihood(2))
    with gpytorch.settings.fast_computations(fast, fast, fast):
        quiet = model.log_prob()
        monkeypatch.setattr("gpytorch_sparsegrid.operators.fallbacks._QUIET_WRAPPED_ROWS", 10)
        with pytest.warns(PerformanceWarning, match="dense algebra on 25 .*ComposedKernel"):
            assert_close(model.log_prob(), quiet)
        model.covar_module = ComposedKernel(model.covar_module)
        with gpytorch.settings.fast_computations(True, True, True):
            assert_close(model.log_prob(), quiet, 1e-7)


def test_tasks_that_take_few_rows_past_the_limit_of_cholesky_warn():
    model = TaskCovariance(SparseGrid.regular(4, 5), WRAPPERS["lcm"], MultitaskGaussianLikelihood(2))
    assert len(model.train_targets) < 800 < model.train_targets.numel()
    with torch.no_grad(), pytest.warns(PerformanceWarning, match="approximate solver"):
        model.log_prob()


def test_a_product_with_the_identity_is_no_wrapper(monkeypatch):
    monkeypatch.setattr("gpytorch_sparsegrid.operators.fallbacks._QUIET_WRAPPED_ROWS", 10)
    grid = SparseGrid.regular(2, 3)
    operator = SparseGridKernel(MaternKernel(), grid).double()(grid.points).evaluate_kernel()
    assert_close(operator @ torch.eye(len(grid), dtype=torch.float64), operator.to_dense())


@pytest.mark.parametrize("rank, has_global_noise", [(0, True), (1, True), (2, True), (2, False)])
def test_validate_counts_each_task_s_own_noise(rank, has_global_noise):
    likelihood = MultitaskGaussianLikelihood(2, rank=rank, has_global_noise=has_global_noise)
    model = TaskCovariance(
        SparseGrid.regular(2, 3), lambda ours: ComposedKernel(MultitaskKernel(ours(), 2)), likelihood
    ).eval()
    x = rand(20, 2)
    y, noisy = simulator(x) + 3 * rand(20, 2), likelihood(model(x))
    z = (y - noisy.mean) / noisy.stddev
    normal = torch.distributions.Normal(0.0, 1.0)
    crps = noisy.stddev * (z * (2 * normal.cdf(z) - 1) + 2 * normal.log_prob(z).exp() - torch.pi**-0.5)
    assert_close(validate(model, x, y).crps, crps.mean(0), 1e-7)
