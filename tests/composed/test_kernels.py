"""Sums and products of kernels, against dense algebra."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.kernels import ConstantKernel, LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from hypothesis import given, strategies
from linear_operator.utils.errors import NanError
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_sparsegrid import ComposedKernel, NoiselessLikelihood, SparseGrid, fit, settings

from ..helpers import assert_close, gaussian_likelihood, grids, log_likelihood, rand, response
from .reference import Dense, Model, assert_predicts_like, assert_trains_like, twins

GRID, LARGER = SparseGrid.regular(3, 4), SparseGrid.regular(5, 4)


def rbf(lengthscale=0.5, **options):
    kernel = RBFKernel(**options)
    kernel.lengthscale = lengthscale
    return kernel


PRODUCTS = {
    "RBF times ours": lambda ours: rbf() * ours(),
    "ours times ours": lambda ours: ours(0.8) * ours(0.6, 0.5),
    "ours times some inputs": lambda ours: ours() * rbf(active_dims=[2, 0], ard_num_dims=2),
    "one input times ours": lambda ours: ScaleKernel(PeriodicKernel(active_dims=[1])) * ours(),
    "bare": lambda ours: ScaleKernel(ours(scale=None) * ConstantKernel() * rbf()),
}
LOW_RANK = {
    "linear plus ours": lambda ours: ScaleKernel(LinearKernel(active_dims=[0, 2])) + ours(),
    "constant, ours, linear": lambda ours: ConstantKernel() + ours() + LinearKernel(),
    "polynomial": lambda ours: kernels.PolynomialKernel(2) + ours(),
    "Fourier features": lambda ours: ours() + kernels.RFFKernel(3, num_dims=3) * LinearKernel(),
}
SUMS = {
    "ours plus ours": lambda ours: ours(1.0) + ours(0.3, 0.2),
    "RBF plus ours": lambda ours: ScaleKernel(rbf()) + ours(),
    "three kinds": lambda ours: LinearKernel() + PeriodicKernel(active_dims=[0]) + ours() * (rbf() + ConstantKernel()),
}
DENSE = {
    "isotropic Matérn": lambda ours: ScaleKernel(MaternKernel()) + ours(),
    "rational quadratic": lambda ours: kernels.RQKernel() * ours(),
    "linear times ours": lambda ours: (LinearKernel() + ConstantKernel()) * ours(),
}
TREES = PRODUCTS | LOW_RANK | SUMS | DENSE


def build(tree, grid=GRID, noise=1e-2, x=None, wrap=ComposedKernel):
    (kernel, twin), x = twins(tree, grid), grid.points if x is None else x
    y = response(x) + (0.1 * torch.randn_like(x[..., 0]) if noise else 0)
    model = Model(x, y, gaussian_likelihood(noise) if noise else NoiselessLikelihood(), wrap(kernel))
    return model, Dense(model, twin)


def irregular(grid):
    return torch.cat([grid.points[3:].flip(0), rand(3, grid.dim)])


@pytest.mark.parametrize("tree", TREES.values(), ids=TREES)
@pytest.mark.parametrize("noise", [None, 1e-2])
@pytest.mark.parametrize("whole", [True, False])
def test_small_compositions_are_exact_whatever_the_settings(tree, noise, whole):
    model, dense = build(tree, noise=noise, x=None if whole else irregular(GRID))
    with gpytorch.settings.max_cholesky_size(0), gpytorch.settings.fast_pred_var():
        assert_trains_like(model, dense)
        assert_predicts_like(model, dense, rand(2, 4, 3))


@pytest.mark.parametrize("tree", (PRODUCTS | LOW_RANK).values(), ids=PRODUCTS | LOW_RANK)
def test_products_and_low_rank_sums_form_no_matrix(tree, no_dense):
    with settings.max_fallback_rows(0):
        assert_trains_like(*(pair := build(tree, noise=None, x=irregular(GRID))))
        assert_predicts_like(*pair, rand(4, 3))


ITERATED = SUMS | {"linear times ours": DENSE["linear times ours"], "low rank": LOW_RANK["polynomial"]}


@pytest.mark.slow
@pytest.mark.parametrize("name", ITERATED)
@pytest.mark.parametrize("noise", [None, 1e-2])
def test_sums_are_iterated_to_tolerance(name, noise, no_dense):
    if name == "linear times ours" and noise is None:
        with settings.max_fallback_rows(100), pytest.raises(RuntimeError, match="without noise.*Allow some noise"):
            log_likelihood(build(ITERATED[name], noise=None)[0])
        return
    x = LARGER.points if noise is None else torch.cat([irregular(LARGER), LARGER.points[5:9]])
    model, dense = build(ITERATED[name], LARGER, noise, x)
    with settings.max_dense_noisy_size(0), settings.max_fallback_rows(0):
        assert_trains_like(model, dense, 1e-3, 0.05)
        assert_predicts_like(model, dense, rand(4, 5))


@pytest.mark.slow
def test_a_poor_estimate_is_announced(no_dense):
    model, _ = build(SUMS["RBF plus ours"], LARGER, 1e-4)
    with settings.max_dense_noisy_size(0), settings.max_dense_entries(2**18):
        with pytest.warns(NumericalWarning, match="estimated only to about"):
            log_likelihood(model)
        with settings.max_cg_iterations(2), pytest.warns(NumericalWarning, match="CG stopped"):
            model.eval()(rand(2, 5))


def test_fast_variances_of_a_sum_are_close_and_never_too_small(no_dense):
    (model, dense), x = build(SUMS["RBF plus ours"], LARGER), rand(30, 5)
    with settings.max_dense_noisy_size(0), gpytorch.settings.fast_pred_var(), torch.no_grad():
        ratio = model.eval()(x).variance / dense.predict(x)[1].diagonal()
    assert ratio.min() >= 1 - 1e-9 and ratio.max() <= 1.1


@pytest.mark.slow
@given(grids(max_dim=3), strategies.sampled_from(sorted(SUMS)[:2]), strategies.sampled_from([None, 1e-2]))
def test_a_sum_on_any_design(grid, name, noise):
    model, dense = build(SUMS[name], grid, noise)
    assert_trains_like(model, dense, 1e-6, 1e-4)
    assert_predicts_like(model, dense, rand(3, grid.dim))


def test_an_additive_model_of_two_designs():
    first, second = SparseGrid.regular(2, 3), SparseGrid.regular(1, 3)
    x = torch.cat([first.points.repeat(len(second), 1), second.points.repeat_interleave(len(first), 0)], 1)
    model, dense = build(lambda ours: ours(grid=second, active_dims=[2]) + ours(active_dims=[0, 1]), first, x=x)
    assert_trains_like(model, dense)
    assert_predicts_like(model, dense, rand(4, 3))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, 1e-2])
@pytest.mark.parametrize("most_dense", [0, 1500])
@pytest.mark.parametrize("batched", range(3))
def test_batches(noise, most_dense, batched, monkeypatch):
    monkeypatch.setattr("gpytorch_sparsegrid.solvers.sum_backend.SumBackend._dense_cost", lambda self: torch.inf)

    def tree(ours):
        shapes = [torch.Size([2] * (number == batched)) for number in range(3)]
        return rbf(batch_shape=shapes[0]) + ours(batch_shape=shapes[1]) + LinearKernel(batch_shape=shapes[2])

    model, dense = build(tree, noise=noise)
    with settings.max_dense_noisy_size(most_dense):
        assert_trains_like(model, dense, *(() if most_dense else (1e-3, 0.05)))
        assert_predicts_like(model, dense, rand(3, 1, 4, 3))
    assert_close(model.covar_module[1](GRID.points).to_dense(), dense.kernel(GRID.points).to_dense()[1], 1e-7)


@pytest.mark.parametrize(
    "tree", [lambda ours: ours(scale=None) + rbf() + LinearKernel(), lambda ours: ScaleKernel(ours(scale=None) * rbf())]
)
def test_a_bare_kernel_in_front_needs_no_wrapper(tree):
    model, dense = build(tree, wrap=lambda kernel: kernel)
    with gpytorch.settings.max_cholesky_size(0), settings.max_fallback_rows(0):
        assert_trains_like(model, dense)
        assert_predicts_like(model, dense, rand(4, 3))
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_predicts_like(other, dense, rand(4, 3))
    assert any(name.endswith("kernels.1.raw_lengthscale") for name in model.state_dict())


@pytest.mark.parametrize("name", ["RBF plus ours", "linear plus ours", "RBF times ours"])
def test_without_noise_no_order_needs_the_wrapper(name):
    model, dense = build(TREES[name], noise=None, wrap=lambda kernel: kernel)
    with gpytorch.settings.max_cholesky_size(0), settings.max_fallback_rows(0):
        assert_trains_like(model, dense)
        assert_predicts_like(model, dense, rand(4, 3))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RBF plus ours", "linear plus ours", "RBF times ours"])
def test_fit_takes_any_order_and_is_deterministic(name):
    results = []
    for seed in range(2):
        model, _ = build(TREES[name], wrap=lambda kernel: kernel)
        torch.manual_seed(seed)
        with gpytorch.settings.max_cholesky_size(0), settings.max_fallback_rows(0):
            results.append(fit(model))
    assert results[0] == results[1] and results[0].converged
    twin = twins(TREES[name], GRID)[1]
    for fitted, parameter in zip(model.covar_module.parameters(), twin.parameters(), strict=True):
        parameter.data = fitted.data
    assert abs(results[0].log_likelihood - Dense(model, twin).log_likelihood() * len(GRID)) < 1e-5


def test_what_has_no_structure_is_refused_by_name():
    grid = SparseGrid.regular(10, 4)
    kernel = ComposedKernel(twins(DENSE["rational quadratic"], grid)[0])
    with pytest.raises(RuntimeError, match="Refusing 8,361 rows.*RQKernel is neither"):
        log_likelihood(Model(grid.points, response(grid.points), gaussian_likelihood(0.1), kernel))
    with pytest.raises(TypeError, match="holds a SparseGridKernel"):
        ComposedKernel(RBFKernel())


@pytest.mark.parametrize("name", ["RBF plus ours", "linear plus ours", "isotropic Matérn"])
def test_fantasies_caches_and_failed_runs(name):
    (model, dense), x, new = build(TREES[name]), rand(4, 3), rand(2, 3).requires_grad_()
    twin = dense.kernel
    model.eval()(x)
    fantasy = model.get_fantasy_model(new, response(new).detach())
    found, expected = fantasy(x).mean, Dense(fantasy, twin).predict(x)[0]
    assert_close(found, expected, 1e-7)
    assert_close(*(torch.autograd.grad(part.sum(), new, retain_graph=True)[0] for part in (found, expected)), 1e-5)
    for kernel in (model.covar_module, twin):
        next(kernel.parameters()).data += 1
    assert_predicts_like(model, Dense(model, twin), x)
    model.train_targets[7] = torch.nan
    with pytest.raises(NanError, match="Drop the rows"):
        model(x)
    kept = ~model.train_targets.isnan()
    without = Model(GRID.points[kept], model.train_targets[kept], model.likelihood, twin)
    with gpytorch.settings.observation_nan_policy("mask"):
        assert_predicts_like(model, Dense(without, twin), x)


def test_float32_and_inference_mode():
    (model, dense), x = build(SUMS["three kinds"]), rand(4, 3)
    model.set_train_data(GRID.points.float(), model.train_targets.float(), strict=False)
    assert_close(log_likelihood(model.float()), dense.log_likelihood().float(), 1e-5)
    with torch.inference_mode():
        assert_close(model.eval()(x.float()).variance, dense.predict(x)[1].diagonal().float(), 1e-4)
    point = x.float().requires_grad_()
    assert torch.autograd.grad(model(point).variance.sum(), point)[0].abs().min() > 0


def test_a_sum_without_noise_that_its_preconditioner_cannot_hold_is_refused(no_dense, monkeypatch):
    monkeypatch.setattr("gpytorch_sparsegrid.solvers.sum_backend._SLOW_STEP", 0)
    monkeypatch.setattr("gpytorch_sparsegrid.solvers.root_cg.MOST_RANK", 4)
    model, _ = build(lambda ours: rbf() + ours(1.0, 1e-3), LARGER, None)
    with (
        settings.max_dense_noisy_size(0),
        settings.max_fallback_rows(100),
        pytest.raises(RuntimeError, match="max_fallback_rows.*Use a GaussianLikelihood"),
    ):
        log_likelihood(model)
