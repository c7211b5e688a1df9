"""Everything follows its inputs' device.

With the default device set to ``meta``, any tensor made without a device poisons the result or raises.
"""

import contextlib

import pytest
import torch

import gpytorch_sparsegrid as sg

from .helpers import assert_close, gaussian_likelihood, log_likelihood, rand, response, tutorial_model

DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)]


def assert_follows(device, prepare, compute, tolerance=1e-7):
    """``prepare(device)`` builds the user's side under the usual default; ``compute`` is the package's."""
    results = []
    for place, context in [("cpu", contextlib.nullcontext()), (device, torch.device("meta"))]:
        torch.manual_seed(0)
        arguments = prepare(place)
        with context:
            results.append(compute(*arguments))
    for expected, found in zip(*results, strict=True):
        assert found.device.type == device
        assert_close(found.cpu(), expected, tolerance)


def unit_bounds(device, dim=3):
    return torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64, device=device)


@pytest.mark.parametrize("device", DEVICES)
def test_designs_and_operators(device):
    def compute(bounds, kernel):
        grid = sg.SparseGrid.from_points(sg.SparseGrid.regular(3, 3, bounds=bounds).points)
        operator, y = kernel(grid.points).evaluate_kernel(), response(grid.points)
        assert operator.zero_mean_mvn_samples(2).device == y.device
        roots = operator.root_decomposition() @ y, operator.root_inv_decomposition() @ y
        return (
            grid.indices,
            operator @ y,
            operator.solve(y),
            operator.logdet(),
            operator.diagonal(),
            operator[2:5].to_dense(),
            *roots,
        )

    assert_follows(
        device,
        lambda place: (unit_bounds(place), tutorial_model(sg.SparseGrid.regular(3, 3)).covar_module.to(place)),
        compute,
    )


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("solver", ["exact", "dense", "iterative"])
def test_training_and_prediction(device, solver):
    def prepare(place):
        grid = sg.SparseGrid.regular(4, 4)
        x = torch.cat([grid.points[2:], rand(2, 4), grid.points[-2:]])
        model = tutorial_model(grid, x, likelihood=None if solver == "exact" else gaussian_likelihood(1e-4))
        return model.to(place), rand(5, 4).to(place)

    def compute(model, x):
        with sg.settings.max_dense_noisy_size(0 if solver == "iterative" else 1000):
            value = log_likelihood(model)
            gradients = torch.autograd.grad(value, list(model.parameters()))
            prediction = model.eval()(x)
            return value, *gradients, prediction.mean, prediction.variance, prediction.covariance_matrix

    assert_follows(device, prepare, compute, 1e-3 if solver == "iterative" else 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("device", DEVICES)
def test_runs_off_the_grid_and_gaps(device):
    def compute(bounds, x):
        def simulator(points):
            return (9 * points.sum(1)).sin().masked_fill(points[:, 0] > 0.97, torch.nan)

        with pytest.warns(UserWarning, match="runs failed"):
            prediction = sg.emulate(simulator, bounds, 70)(x)
        return prediction.mean, prediction.variance

    assert_follows(device, lambda place: (unit_bounds(place), rand(4, 3).to(place)), compute, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("device", DEVICES)
def test_emulation_and_analysis(device):
    def compute(bounds, x):
        model = sg.emulate(response, bounds, 30, kernel=None)
        other = sg.SparseGridGP(model.grid.points, model.train_targets, mean="linear", mean_uncertainty=True)
        sg.fit(other, reml=True)
        analyses = (
            sg.leave_one_out(model).mean,
            sg.integrate(other).mean,
            sg.sobol_indices(other, pairs=True).total,
            sg.main_effects(model).effects,
        )
        return (
            model(x).mean,
            other(x).mean,
            *analyses,
            sg.validate(model, x, response(x)).rmse,
            sg.candidates(model).points,
        )

    assert_follows(device, lambda place: (unit_bounds(place), rand(4, 3).to(place)), compute, 1e-3)
