"""Everything follows its inputs' device.

With the default device set to ``meta``, any tensor made without a device poisons the result or raises. The stand-in of
``benchmarks/device`` also refuses what CUDA would, such as ``.numpy()`` or a table that was left on the CPU.
"""

import contextlib
import copy

import gpytorch
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from scipy import stats

import gpytorch_sparsegrid as sg
from benchmarks import device as standin
from benchmarks import notebooks, stock
from gpytorch_sparsegrid.botorch import SparseGridModel

from .helpers import assert_close, gaussian_likelihood, log_likelihood, rand, response, tutorial_model

ON_STANDIN = pytest.param(standin.NAME, marks=pytest.mark.standin)
OTHER_DEVICES = [ON_STANDIN, pytest.param("cuda", marks=pytest.mark.cuda)]
DEVICES = ["cpu", *OTHER_DEVICES]


def assert_follows(device, prepare, compute, tolerance=1e-7, default="meta"):
    """``prepare(device)`` builds the user's side under the usual default; ``compute`` is the package's."""
    results = []
    for place, context in [("cpu", contextlib.nullcontext()), (device, torch.device(default))]:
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
@pytest.mark.parametrize("solver", ["exact", "dense", "SubspaceBackend", "TriangularBackend"])
def test_training_and_prediction(device, solver, only_solver):
    is_iterative = solver.endswith("Backend")
    if is_iterative:
        only_solver(solver)

    def prepare(place):
        grid = sg.SparseGrid.regular(4, 4)
        x = torch.cat([grid.points[2:], rand(2, 4), grid.points[-2:]])
        model = tutorial_model(grid, x, likelihood=None if solver == "exact" else gaussian_likelihood(1e-4))
        return model.to(place), rand(5, 4).to(place)

    def compute(model, x):
        with sg.settings.max_dense_noisy_size(0 if is_iterative else 1000):
            value = log_likelihood(model)
            gradients = torch.autograd.grad(value, list(model.parameters()))
            prediction = model.eval()(x)
            return value, *gradients, prediction.mean, prediction.variance, prediction.covariance_matrix

    assert_follows(device, prepare, compute, 1e-3 if is_iterative else 1e-7)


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


@pytest.mark.standin
def test_the_stand_in_refuses_what_cuda_does():
    x = torch.ones(3, device=standin.NAME)
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    with pytest.raises(RuntimeError, match="mixes tensors|same device"):
        x.dot(torch.ones(3))
    with pytest.raises(RuntimeError, match="generator of the CPU"):
        x.normal_(generator=torch.Generator("cpu"))
    assert standin.count(lambda: (x * x).sum().item()) == (3, 1)


@pytest.mark.standin
def test_a_noisy_step_has_few_operations_and_waits():
    step = stock.training_step(stock.tutorial(sg.SparseGrid.regular(10, 4, bounds=unit_bounds(standin.NAME, 10))))
    step()  # copies the design's tables to the device
    counts = standin.count(step)
    assert counts.operations <= 1000 and counts.waits <= 20


@pytest.mark.parametrize("device", OTHER_DEVICES)
@pytest.mark.parametrize("name", notebooks.MODELS)
@pytest.mark.parametrize("dense_size", [1000, 0], ids=["dense", "iterated"])
def test_the_models_of_the_notebooks(device, name, dense_size, only_solver, request):
    if not dense_size:
        only_solver("SubspaceBackend")
        request.getfixturevalue("no_dense")

    def prepare(place):
        model = notebooks.MODELS[name][1](sg.SparseGrid.regular(3, 3))
        return model.double().to(place), rand(4, 3).to(place)

    def compute(model, x):
        with sg.settings.max_dense_noisy_size(dense_size):
            loss = notebooks.loss(model)
            gradients = torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)
            mean, variance = notebooks.predict(name, model, x)
        return loss, torch.cat([part.flatten() for part in gradients]), mean, variance

    # GPyTorch's own multitask and fixed-noise modules make tensors on the default device.
    assert_follows(device, prepare, compute, 1e-7 if dense_size else 0.02, default="cpu")


@pytest.mark.parametrize("device", DEVICES)
def test_an_operator_from_functions(device):
    def compute(bounds, rate):
        grid = sg.SparseGrid.regular(3, 3, bounds=bounds)
        kernels = [lambda a, b: (-rate * (a[:, None] - b).abs()).exp()] * 3
        operator = sg.SparseGridLinearOperator.from_kernels(grid, kernels).add_diagonal(rate.detach() / 100)
        value = sum(operator.inv_quad_logdet(response(grid.points)[:, None], logdet=True))
        return value, *torch.autograd.grad(value, rate)

    assert_follows(device, lambda place: (unit_bounds(place), rand(()).to(place).requires_grad_()), compute)


@pytest.mark.parametrize("device", OTHER_DEVICES)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.filterwarnings("ignore::UserWarning")
# The fantasy's upper bound is mostly the dropped component's error, so the kept ones find it impossible.
@pytest.mark.filterwarnings("ignore:The model misses a run off the design")
def test_what_is_done_with_a_fitted_model(device, noisy, tmp_path):
    inputs = {"a": (0, 1), "b": stats.loguniform(0.1, 1), "c": ["x", "y"]}
    grid = sg.SparseGrid.regular(inputs, 4)

    def prepare(place):
        x = torch.cat([grid.points[1:], grid.points[-3:] * torch.tensor([0.9, 1, 1])])
        y = torch.stack([response(x).exp(), 2 + x.sum(1), x[:, 0].cos()], 1)
        return x.to(place), y.to(place), x[:4].lerp(x[4:8], torch.tensor([0.3, 0.3, 0]).double()).to(place)

    def compute(x, y, new):
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, has_global_noise=False) if noisy else None
        model = sg.SparseGridGP(x, y, grid=grid, transform="log", components=2, likelihood=likelihood)
        sg.fit(model)
        model.save(tmp_path / "model.npz")
        copies = sg.SparseGridGP.load(tmp_path / "model.npz").to(x.device), copy.deepcopy(model)
        paths = sg.sample_paths(model, 2)
        assert paths(new).device == x.device and model(new).rsample().device == x.device
        assert len(sg.propose(model, 3)) == len(grid) + 3
        return (
            *model.predict(new),
            *(each(new).mean for each in copies),
            *sg.freeze(model, deviation=True)(new),
            model.get_fantasy_model(new[:1], model.predict(new[:1]).upper).predict(new).mean,
            sg.integrate(model).mean,
            sg.sobol_indices(model).total,
            sg.leave_one_out(model).mean,
        )

    assert_follows(device, prepare, compute, 1e-2, default="cpu")


@pytest.mark.parametrize("device", OTHER_DEVICES)
def test_an_acquisition_function(device):
    def compute(bounds, x):
        points = sg.SparseGrid.regular(3, 3, bounds=bounds).points
        value = LogExpectedImprovement(SparseGridModel(points, response(points)[:, None]), 1.0)(x.requires_grad_())
        return value, *torch.autograd.grad(value.sum(), x)

    assert_follows(device, lambda place: (unit_bounds(place), rand(4, 1, 3).to(place)), compute, default="cpu")
