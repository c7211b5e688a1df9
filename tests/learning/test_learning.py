"""What a default fit learns."""

import itertools
import re
import warnings

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood
from hypothesis import given
from linear_operator.utils.warnings import NumericalWarning
from scipy.optimize import minimize

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit, leave_one_out, sobol_indices, validate
from gpytorch_sparsegrid.designs.grid import design_of
from gpytorch_sparsegrid.emulator.fitting.fit import fit_with_evidence
from gpytorch_sparsegrid.emulator.learning.absent_points import absent_share
from gpytorch_sparsegrid.emulator.learning.newton_basis import kind_field

from ..helpers import assert_close, grids, log_likelihood, rand, response


def fitted(function, x, **options):
    model = SparseGridGP(x, function(x), **options)
    fit(model)
    return model


def scores(model, function):
    """The relative RMSE, the claimed RMSE over the true one, and the coverage."""
    x = rand(500, model.grid.dim)
    rmse, coverage, _ = validate(model, x, function(x))
    return rmse / function(x).std(0), model(x).variance.mean(0).sqrt() / rmse, coverage


def base(model):
    return model.covar_module.base_kernel.base_kernel


def ridge(x):
    return (3 * x.sum(1) - 6).tanh()


def test_each_input_gets_its_own_basis():
    def function(x):
        return x[:, 0] ** 3 + (x[:, 1] - 0.25).abs() + (x[:, 2] + 0.1).log()

    orders, _, warps, *_ = base(fitted(function, SparseGrid.regular(3, 5).points)).kinds.T
    assert orders.tolist() == [0, 1, 0] and warps[0] == 0 and warps[2] > 1


def test_a_polynomial_is_exact_and_its_minimum_is_found(no_dense):
    best = torch.tensor([0.3, 0.6, 0.45], dtype=torch.float64)
    model = fitted(lambda x: (x - best).square().sum(1), SparseGrid.regular(3, 4).points)
    assert scores(model, lambda x: (x - best).square().sum(1))[0] < 1e-13
    found = minimize(lambda z: model(z[None]).mean.item(), [0.8, 0.2, 0.7], bounds=[(0, 1)] * 3)
    assert np.abs(found.x - best.numpy()).max() < 1e-6


def test_a_product_is_completed_from_its_axes():
    def function(x):
        return 40 + (1 + x * torch.arange(1, 8) / 4).prod(1)

    error, _, coverage = scores(fitted(function, SparseGrid.regular(7, 2).points), function)
    assert error < 1e-9 and coverage > 0.9


def test_a_sum_is_not_taken_for_a_product():
    assert not base(fitted(lambda x: (1 + x).log().sum(1), SparseGrid.regular(4, 3).points)).mixing.any()


@pytest.mark.parametrize(
    ("function", "grid"),
    [
        (lambda x: 10 * x[:, 0] * x[:, 1] + (7 * x[:, 0] - 3.5).tanh(), SparseGrid.regular(2, 6)),
        (response, SparseGrid.regular(4, 4)),
        (ridge, SparseGrid.regular(4, 4)),
    ],
)
def test_intervals_on_regular_designs(function, grid):
    assert scores(fitted(function, grid.points), function)[2] > 0.8


def test_runs_off_the_design_reveal_what_it_cannot_see():
    def function(x):
        return x.sum(1) + (x[:, :3] - 0.5).prod(1)

    _, ratio, coverage = scores(fitted(function, torch.cat([SparseGrid.regular(4, 2).points, rand(12, 4)])), function)
    assert 1 / 3 < ratio < 3 and coverage > 0.8


@pytest.mark.parametrize(("function", "is_stationary"), [(ridge, True), (lambda x: (1 + x).log().sum(1), False)])
def test_the_held_out_errors_are_the_models_own_and_choose_the_kernel(function, is_stationary):
    grid = SparseGrid.regular(4, 2)
    x = torch.cat([grid.points, rand(60, 4)])
    model = SparseGridGP(x, function(x), grid=grid)
    result, evidence = fit_with_evidence(model)
    errors = (leave_one_out(model).mean - function(x))[len(grid) :] / function(x).std(correction=0)
    assert errors.square().mean().sqrt().item() == pytest.approx(evidence.errors[0], 1e-4)
    assert bool(kind_field(base(model).kinds, "stationary").all()) == is_stationary
    assert result.log_likelihood == pytest.approx(log_likelihood(model).item() * len(x))


@given(grids())
def test_the_absent_share_is_the_sum_over_the_lattice(grid):
    index_set, members = design_of(grid).index_set, set(map(tuple, grid.indices.tolist()))
    logs = -np.random.default_rng(0).random((2, grid.dim, index_set.width)) * np.arange(index_set.width)
    absent = [k for k in itertools.product(*map(range, index_set.node_counts)) if k not in members]
    expected = sum((np.exp(logs[:, range(grid.dim), k].sum(1)) for k in absent), np.zeros(2))
    np.testing.assert_allclose(absent_share(index_set, np.where(index_set.occurrences > 0, logs, -np.inf)), expected)


@pytest.mark.slow
@given(grids())
def test_any_design_is_interpolated(grid):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The intervals may be far")
        model = fitted(response, grid.points, grid=grid)
    variance = model(0.01 + 0.98 * rand(5, grid.dim)).variance
    assert base(model).is_learned and (variance > 0).all() and variance.max() < 1e4
    if kind_field(base(model).kinds, "stationary").any():  # Matérn was kept. Unlike a learned kernel it has a jitter.
        assert (model(grid.points).mean - response(grid.points)).abs().max() <= 1e-5 * response(grid.points).std()
    else:
        assert_close(model(grid.points).mean, response(grid.points), 1e-9)


def test_outputs_are_learned_as_if_alone():
    x, test_x = torch.cat([SparseGrid.regular(4, 3).points, rand(10, 4)]), rand(20, 4)
    functions = (lambda x: 1e9 * (1 + x.sum(1)).log(), lambda x: x.mean(1).exp() + x[:, 0] * x[:, 1].sin())
    together = fitted(lambda x: torch.stack([each(x) for each in functions], 1), x)(test_x)
    for column, function in enumerate(functions):
        alone = fitted(function, x)(test_x)
        assert_close(together.mean[:, column], alone.mean, 1e-8)
        assert_close(together.variance[:, column], alone.variance, 1e-2)


def test_failed_runs_cost_little(no_dense):
    x = SparseGrid.regular(3, 5).points
    whole = scores(fitted(response, x), response)[0]
    with pytest.warns(UserWarning, match="3 of 231 runs"):
        model = fitted(lambda x: response(x).index_fill(0, torch.tensor([2, 30, 100]), torch.nan), x)
    error, _, coverage = scores(model, response)
    assert error < 30 * whole and coverage > 0.8


def test_tiny_errors_off_the_design_leave_the_sobol_indices():
    grid = SparseGrid.regular(3, 5, nodes="leja", growth="pairs")
    models = [fitted(response, x, grid=grid) for x in (grid.points, torch.cat([grid.points, rand(20, 3)]))]
    assert_close(*(sobol_indices(model).total for model in models), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        (SparseGrid.regular(4, 1), r"never been varied together \(6 to go\)"),
        (SparseGrid.lattice([5, 3]), r"inputs 1 have under 4 values"),
        (SparseGrid.regular(3, 2), "no run varies three inputs"),
    ],
)
def test_intervals_without_ground_are_announced_and_the_remedy_works(grid, cause):
    with pytest.warns(UserWarning, match=f"far too narrow.*{cause}.*12 runs at random") as record:
        fitted(response, grid.points, grid=grid)
    assert record[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        fitted(response, torch.cat([grid.points, rand(12, grid.dim)]), grid=grid)


def test_a_users_choices_keep_the_matern_kernel():
    x = SparseGrid.regular(2, 3).points
    frozen, own = SparseGridGP(x, response(x)), SparseGridGP(x, response(x), kernel=MaternKernel(ard_num_dims=2))
    for model in (frozen, own):
        base(model).lengthscale = 0.4
        base(model).raw_lengthscale.requires_grad_(False)
        fit(model, predictive=True)
    assert_close(frozen.covar_module.outputscale, own.covar_module.outputscale)
    assert not any(base(model).is_learned for model in (frozen, fitted(response, x, mean="linear")))


@pytest.mark.parametrize("other", [{"fixed": None}, {"kind": ["u", "v", "w"]}], ids=["constant", "label"])
def test_an_input_with_no_further_values_adds_no_doubt(other):
    x = SparseGrid.regular({"a": (0, 1), "kind": ["u", "v", "w"]}, 4).points
    x = x if "kind" in other else x[x[:, 1] == x[0, 1]]
    inputs = {"inputs": {"a": (0, 1), **other}} if "kind" in other else {}
    fit(model := SparseGridGP(x, (5 * x[:, 0]).sin() + 10 * x[:, 1], **inputs))
    fresh = torch.stack([torch.linspace(0, 1, 50).double(), x[:1, 1].expand(50)], 1)
    assert model.predict(fresh).sd.median() < 0.1


def smooth(x):
    return (3 * x[:, 0] + x[:, 1]).sin() * (x[:, -1] * x[:, 0]).exp() + x[:, 1] ** 2


def worst_miss(model, function):
    x = torch.rand(200, model.grid.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return (model(x).mean - function(x)).abs().max()


@pytest.mark.parametrize(("dim", "level", "row"), [(2, 8, 72), (2, 8, 144), (3, 5, 115), (5, 5, 700)])
def test_one_missing_row_costs_little(dim, level, row):
    x = SparseGrid.regular(dim, level).points
    fit(model := SparseGridGP(x, smooth(x)))
    whole, kept = worst_miss(model, smooth), torch.arange(len(x)) != row
    model.set_train_data(x[kept], smooth(x[kept]), strict=False)
    assert worst_miss(model, smooth) < 10 * whole + 1e-6
    fit(model := SparseGridGP(x, smooth(x).where(kept, torch.nan)))
    assert worst_miss(model, smooth) < 10 * whole + 1e-6


def test_a_run_that_contradicts_the_design_is_fitted_or_announced():
    grid, point = SparseGrid.regular(3, 7), torch.tensor([[0.33, 0.68, 0.41]], dtype=torch.float64)
    y = torch.cat([smooth(grid.points), smooth(point) + 0.5])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(model := SparseGridGP(torch.cat([grid.points, point]), y, grid=grid))
        assert (model(point).mean - y[-1]).abs() < 1e-3
    assert any(re.search(rf"outlier: in runs? {len(grid)}\b", str(note.message)) for note in caught)
    fit(model := SparseGridGP(grid.points, y[:-1]))
    with pytest.warns(NumericalWarning, match="misses a run off the design"):
        model.get_fantasy_model(point, y[-1:])(point).mean.item()


def test_uses_that_do_not_suit_a_learned_kernel_are_announced():
    x = SparseGrid.regular(3, 8).points
    fit(model := SparseGridGP(x, smooth(x)))
    noisy = SparseGridGP(x, smooth(x), likelihood=GaussianLikelihood())
    noisy.load_state_dict(model.state_dict(), strict=False)
    noisy.likelihood.noise = 2e-4
    with pytest.warns(NumericalWarning, match="far more than their noise"):
        noisy.eval()(x[:2] + 0.01).mean.sum()
    with pytest.warns(UserWarning, match="back into Matérn"):
        model.covar_module.base_kernel.lengthscale = 0.5
    with pytest.warns(UserWarning, match="far too narrow.*failed runs had to be guessed"):
        fit(SparseGridGP(x, smooth(x).where(x[:, :2].amin(1) < 0.7, torch.nan)))
