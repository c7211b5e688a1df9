"""Stock Gaussian likelihoods: dense Cholesky for few rows, preconditioned CG for many."""

from unittest import mock

import gpytorch
import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, SparseGridKernel, fit, leave_one_out, settings
from gpytorch_sparsegrid.emulator.view import ModelView
from gpytorch_sparsegrid.solvers.backends.subspace import SubspaceBackend

from ..helpers import (
    DenseGP,
    assert_close,
    assert_matches_dense,
    assert_predicts_like,
    gaussian_likelihood,
    gradient,
    log_likelihood,
    matern_kernel,
    rand,
    response,
    tutorial_model,
)

GRID = SparseGrid.regular(6, 4)  # 1,289 points


@pytest.fixture(params=["SubspaceBackend", "TriangularBackend"])
def iterative(request, no_dense, only_solver):
    only_solver(request.param)
    with settings.max_dense_noisy_size(0):
        yield request.param


def solver_of(model, count=None):
    solver = ModelView(model).solver_and_residuals()[0]
    return type(solver.likelihood_backend if count is None else solver.variance_backend(count)).__name__


def noisy_model(grid, noise, x=None, **kwargs):
    x = grid.points if x is None else x
    if noise == "fixed":
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(
            10 ** (-3 * rand(len(x)) - 1), learn_additional_noise=True
        ).double()
        likelihood.second_noise = 2e-4
    else:
        likelihood = gaussian_likelihood(noise)
    y = response(x) + likelihood.noise.detach().sqrt() * torch.randn(len(x))
    return tutorial_model(grid, x, y, likelihood, **kwargs)


def messy_rows(grid):
    extra = rand(6, grid.dim)
    x = torch.cat([grid.points[9:], extra, extra[:2], grid.points[20:60]])
    return x[torch.randperm(len(x))]


def assert_estimates_dense(model):
    found, dense = log_likelihood(model), DenseGP(model)
    assert (found - (exact := dense.log_likelihood())).abs().max() < 5e-3
    expected = gradient(exact, model)
    assert (gradient(found, model) - expected).norm() < 0.05 * expected.norm()
    assert_predicts_like(model, dense, tolerance=1e-6)


@pytest.mark.parametrize("noise", [0.3, 1e-5, "fixed"])
@pytest.mark.parametrize("messy", [False, True])
def test_few_rows_are_exact(noise, messy):
    grid = SparseGrid.regular(3, 4)
    assert_matches_dense(noisy_model(grid, noise, messy_rows(grid) if messy else None))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.5, 1e-2, 1e-4, 1e-6, "fixed"])
@pytest.mark.parametrize("lengthscale", [0.7, 3.0])
def test_many_rows_are_solved_by_cg(noise, lengthscale, iterative):
    model = noisy_model(GRID, noise, lengthscale=lengthscale)
    assert solver_of(model) == iterative
    assert_estimates_dense(model)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.1, 1e-5, "fixed"])
def test_cg_with_missing_extra_and_repeated_rows(noise, iterative):
    assert_estimates_dense(noisy_model(GRID, noise, messy_rows(GRID), lengthscale=0.7))


@pytest.mark.slow
def test_cg_on_long_fibres(iterative):
    assert_estimates_dense(noisy_model(SparseGrid.regular(2, 24), 1e-5))


@pytest.mark.slow
def test_cg_with_a_batch_of_noises(iterative):
    likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=torch.Size([2])).double()
    likelihood.noise = torch.tensor([[0.1], [1e-3]])
    model = tutorial_model(GRID, y=response(GRID.points) + 0.03 * torch.randn(2, len(GRID)), likelihood=likelihood)
    model.mean_module = gpytorch.means.ConstantMean(batch_shape=torch.Size([2])).double()
    assert_estimates_dense(model)


def test_the_solver_is_chosen_by_cost():
    large = SparseGrid.regular(10, 5)
    assert solver_of(noisy_model(GRID, 1e-2)) == "DenseBackend"
    assert solver_of(noisy_model(large, 1e-2, lengthscale=2.0)) == "SubspaceBackend"
    assert solver_of(noisy_model(large, 1e-7, lengthscale=0.7)) == "TriangularBackend"
    assert solver_of(noisy_model(SparseGrid.with_size(6, 5000), 1e-7, lengthscale=0.7), 5000) == "DenseBackend"


@pytest.mark.slow
@pytest.mark.parametrize("base", [gpytorch.kernels.RBFKernel, gpytorch.kernels.PiecewisePolynomialKernel])
def test_kernels_that_vanish_at_the_first_node_do_without_moments(base, only_solver):
    model = noisy_model(GRID, 1.0)
    model.covar_module = SparseGridKernel(base(), GRID).double()
    model.covar_module.lengthscale, x = 0.07, GRID.points[-5:] + 0.01
    expected, (mean, variance) = log_likelihood(model), (model.eval()(x).mean, model(x).variance)
    only_solver("SubspaceBackend")
    with settings.max_dense_noisy_size(0):
        found = log_likelihood(model)
        assert (found - expected).abs() < 1e-3
        assert_close(gradient(found, model), gradient(expected, model), 0.03)
        assert_close(model.eval()(x).mean, mean, 1e-7)
        assert_close(model(x).variance, variance, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("messy", [False, True])
@pytest.mark.parametrize(("noise", "lengthscale"), [(0.5, 0.7), (2.5e-3, 2.0), ("fixed", 3.0)])
def test_fast_pred_var_needs_no_solve_for_each_point(noise, lengthscale, messy, only_solver, monkeypatch):
    model, x = noisy_model(GRID, noise, messy_rows(GRID) if messy else None, lengthscale=lengthscale), rand(300, 6)
    only_solver("SubspaceBackend")
    monkeypatch.setattr("gpytorch_sparsegrid.solvers.backends.fast_variances._FIRST_RANK", 64)
    with settings.max_dense_noisy_size(0):
        with gpytorch.settings.fast_pred_var():
            model.eval()(x[:1]).variance  # noqa: B018
            prediction = model(x.requires_grad_())
        solve = mock.create_autospec(SubspaceBackend.solve_precision, side_effect=SubspaceBackend.solve_precision)
        monkeypatch.setattr(SubspaceBackend, "solve_precision", solve)
        ratios = (prediction.variance / DenseGP(model).predict(x)[1].diagonal()).sqrt()
    assert sum(call.args[1].shape[-1] for call in solve.call_args_list) < len(x) / 10
    assert 1e-6 < (ratios - 1).abs().max() < 0.1
    assert torch.autograd.grad(prediction.variance.sum(), x)[0].isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("messy", [False, True])
def test_fast_pred_var_at_the_training_rows_is_exact_or_announced(messy, only_solver, monkeypatch):
    only_solver("SubspaceBackend")
    monkeypatch.setattr("gpytorch_sparsegrid.solvers.backends.fast_variances.most_rank", lambda noise: 512)
    model = noisy_model(GRID, 1e-3, messy_rows(GRID) if messy else None, lengthscale=0.5).eval()
    x = model.train_inputs[0]
    some = torch.cat([x[::20], x[-5:], x[::30] + 0.002])
    with settings.max_dense_noisy_size(0), gpytorch.settings.fast_pred_var():
        ratios = (model(some).variance / DenseGP(model).predict(some)[1].diagonal()).sqrt()
        with pytest.warns(NumericalWarning, match="or more on and next to the design"):
            model(x[1:]).variance  # noqa: B018
    assert (ratios - 1).abs().max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("setting", [settings.cg_tolerance(0.1), settings.max_cg_iterations(1)])
@pytest.mark.filterwarnings("ignore:CG stopped")
def test_a_rough_solve_is_not_kept_for_later_predictions(setting, iterative):
    model, x = noisy_model(GRID, 1e-3).eval(), rand(5, 6)
    with setting:
        model(x)
    assert_close(model(x).mean, DenseGP(model).predict(x)[0], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("least", [0, 1e-16])
def test_some_rows_without_noise(least):
    with gpytorch.settings.min_fixed_noise(double_value=0), settings.max_dense_noisy_size(0):
        noise = (0.01 + 0 * rand(len(GRID))).index_fill(0, torch.arange(0, len(GRID), 50), least)
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
        model, x = tutorial_model(GRID, likelihood=likelihood), rand(5, 6)
        assert (log_likelihood(model) - DenseGP(model).log_likelihood()).abs() < 2e-3
        assert_close(model.eval()(x).mean, DenseGP(model).predict(x)[0], 1e-7)


def test_no_test_points(iterative):
    assert noisy_model(GRID, 1e-2, messy_rows(GRID)).eval()(rand(0, 6)).variance.shape == (0,)


def test_a_noisy_model_can_be_printed():
    model = SparseGridGP(GRID.points, response(GRID.points), likelihood=gpytorch.likelihoods.GaussianLikelihood())
    assert "GreaterThan" in repr(model)


@pytest.mark.parametrize("batch", [(), (1,)])
def test_a_state_dict_with_the_noise_floor_in_the_shape_of_the_noise_loads(batch):
    likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=torch.Size(batch))
    model = SparseGridGP(GRID.points, response(GRID.points).view(-1, *batch), likelihood=likelihood)
    floor = torch.full_like(likelihood.noise, 0.25)
    model.load_state_dict({**model.state_dict(), "likelihood.noise_covar.raw_noise_constraint.lower_bound": floor})
    assert likelihood.noise_covar.raw_noise_constraint.lower_bound.item() == 0.25


def test_one_noise_for_outputs_of_unlike_size_is_announced():
    y = torch.stack([response(GRID.points), 1000 * response(GRID.points)], 1)
    with pytest.warns(UserWarning, match="one noise for all outputs"):
        SparseGridGP(GRID.points, y, likelihood=gpytorch.likelihoods.GaussianLikelihood())


def test_fast_pred_var_says_when_it_is_far_off(only_solver, monkeypatch):
    only_solver("SubspaceBackend")
    monkeypatch.setattr("gpytorch_sparsegrid.solvers.backends.fast_variances.most_rank", lambda noise: 5)
    with (
        settings.max_dense_noisy_size(0),
        gpytorch.settings.fast_pred_var(),
        pytest.warns(NumericalWarning, match=r"deviations of this model are off by \d+%"),
    ):
        noisy_model(GRID, 1e-2, lengthscale=2.0).eval()(rand(2, 6)).variance  # noqa: B018


@pytest.mark.slow
def test_leave_one_out_is_estimated_where_dense_algebra_does_not_fit(iterative):
    model = noisy_model(GRID, 1e-2, messy_rows(GRID), lengthscale=2.0)
    precision = torch.linalg.inv(DenseGP(model).matrix).detach()
    with settings.max_dense_entries(10**6), pytest.warns(NumericalWarning, match="leave-one-out is estimated"):
        found = leave_one_out(model)
    errors = (found.variance * precision.diagonal() - 1).abs()
    assert errors.median() < 0.02 and errors.max() < 0.35
    expected = precision @ DenseGP(model).residual / precision.diagonal()
    assert (model.train_targets - found.mean - expected).norm() < 0.05 * expected.norm()


def test_posterior_samples_with_noise(iterative):
    model, x = noisy_model(GRID, 1e-2, messy_rows(GRID), lengthscale=2.0).eval(), rand(4, 6)
    mean, covariance = DenseGP(model).predict(x)
    root = (model(x).rsample(base_samples=torch.eye(4, dtype=torch.float64)) - mean).T
    assert_close(root @ root.T, covariance, 1e-5)


@pytest.mark.slow
def test_fit_reaches_the_exact_maximum(only_solver):
    y = response(GRID.points) + 0.05 * torch.randn(len(GRID))
    exact, estimated = (
        SparseGridGP(GRID.points, y, likelihood=gpytorch.likelihoods.GaussianLikelihood()) for _ in range(2)
    )
    only_solver("SubspaceBackend")
    with settings.max_dense_noisy_size(0):
        assert fit(estimated).converged
    exact.load_state_dict(estimated.state_dict())
    reached = log_likelihood(exact).item()
    assert fit(exact).log_likelihood / len(y) < reached + 1e-3


@pytest.mark.slow
def test_the_estimate_is_repeatable_and_leaves_the_random_state_alone(iterative):
    model = noisy_model(GRID, 1e-2)
    state = torch.get_rng_state()
    assert log_likelihood(model) == log_likelihood(model)
    assert torch.equal(state, torch.get_rng_state())


def test_an_unconverged_solve_warns_with_its_residual(iterative):
    with (
        settings.max_cg_iterations(2),
        pytest.warns(NumericalWarning, match=r"after 2 iterations at a relative residual of \d"),
    ):
        noisy_model(GRID, 1e-2).eval()(rand(1, 6))


@pytest.mark.slow
def test_derivatives_of_a_solve_and_of_predictions(iterative):
    model = noisy_model(GRID, 1e-2)
    operator = model.likelihood(model(GRID.points)).lazy_covariance_matrix.evaluate_kernel()
    rhs, x = rand(len(GRID), 2).requires_grad_(), rand(3, 6).requires_grad_()
    inputs = [rhs, *model.covar_module.parameters(), *model.likelihood.parameters()]
    solutions = operator.solve(rhs), torch.linalg.solve(DenseGP(model).matrix, rhs)
    for found, expected in zip(*(torch.autograd.grad(s.square().sum(), inputs) for s in solutions), strict=True):
        assert_close(found, expected, 1e-6)
    variances = model.eval()(x).variance, DenseGP(model).predict(x)[1].diagonal()
    assert_close(*(torch.autograd.grad(variance.sum(), x)[0] for variance in variances), 1e-6)


@pytest.mark.slow
def test_second_derivatives_raise(iterative):
    model = noisy_model(GRID, 1e-2)
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        torch.autograd.grad(log_likelihood(model), list(model.parameters()), create_graph=True)


@pytest.mark.slow
def test_the_mean_costs_no_variance(iterative, monkeypatch):
    monkeypatch.setattr("gpytorch_sparsegrid.solvers.posterior.Posterior.variance", None)
    model, x = noisy_model(GRID, 1e-2), rand(5, 6)
    assert_close(model.likelihood(model.eval()(x)).mean, DenseGP(model).predict(x)[0], 1e-7)


def test_per_point_noise_on_a_hundred_thousand_rows(no_dense):
    grid, x = SparseGrid.regular(10, 6), rand(20, 10)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.2 + rand(len(grid)))
    model = tutorial_model(grid, likelihood=likelihood, lengthscale=3.0)
    log_likelihood(model).backward()
    assert_close(model.eval()(x).mean, response(x), 5e-2)


def test_a_wrong_number_of_fixed_noises_is_an_error():
    model = tutorial_model(GRID, likelihood=gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.1 + rand(5)))
    with pytest.raises(ValueError, match="one variance per row"):
        model.eval()(rand(2, 6))


def test_bypassing_the_solver_is_announced():
    model = noisy_model(GRID, 1e-1)
    hidden = model.likelihood(model(GRID.points)).lazy_covariance_matrix
    with gpytorch.settings.min_preconditioning_size(10), pytest.warns(PerformanceWarning, match="approximate solver"):
        hidden.solve(model.train_targets)


def test_long_work_shows_its_progress(iterative, monkeypatch, capsys):
    model, x = noisy_model(GRID, 1e-2).eval(), rand(5, 6)
    expected = model(x).variance
    assert not capsys.readouterr().err
    monkeypatch.setattr("gpytorch_sparsegrid._progress.QUIET_SECONDS", -1)
    assert torch.equal(model(x).variance, expected)
    assert "CG iterations" in capsys.readouterr().err


@pytest.mark.parametrize("noise", [1e-9, 1e-12])
def test_the_least_noise_with_missing_and_extra_rows(noise, only_solver, no_dense):
    only_solver("TriangularBackend")
    with settings.max_dense_noisy_size(0):
        assert_estimates_dense(noisy_model(GRID, noise, messy_rows(GRID).unique(dim=0), lengthscale=0.7))


def test_repeats_with_tiny_noise_keep_their_digits():
    grid = SparseGrid.regular(3, 3)
    x = torch.cat([grid.points, grid.points[5:12]])
    operator = matern_kernel(grid)(x).evaluate_kernel().add_jitter(1e-14)
    assert_close(operator @ operator.solve(response(x)), response(x), 1e-10)


def test_a_fit_without_progress_shows_none(iterative, monkeypatch, capsys):
    monkeypatch.setattr("gpytorch_sparsegrid._progress.QUIET_SECONDS", -1)
    with pytest.warns(NumericalWarning, match="did not converge"):
        fit(noisy_model(GRID, 0.1), max_evaluations=2, progress=False)
    assert not capsys.readouterr().err
