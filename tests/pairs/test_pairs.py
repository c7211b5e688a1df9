"""Every public operation on models that have every pair of options, against dense algebra or sampling.

The usual run takes enough of the models to have each option. ``--all-pairs`` takes all of them.
"""

import copy
import itertools
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from scipy.stats import qmc

import gpytorch_sparsegrid as sg
from gpytorch_sparsegrid.botorch import SparseGridModel

from ..helpers import TutorialModel
from .options import OPTIONS, covering_cases, pairs, with_every_option
from .problem import FIXED_NOISE, DenseModel, Problem, own_basis

CASES = covering_cases(seed=0)
QUICK_CASES = with_every_option(CASES)

# These models are small and rough on purpose, so they warn of it. Other tests are about those warnings.
pytestmark = pytest.mark.filterwarnings("ignore")


def pytest_generate_tests(metafunc):
    if "problem" in metafunc.fixturenames:
        cases = CASES if metafunc.config.getoption("--all-pairs") else QUICK_CASES
        metafunc.parametrize("problem", cases, indirect=True, scope="module", ids=lambda case: "-".join(case.values()))


@pytest.fixture(scope="module")
def problem(request):
    return Problem(request.param)


@pytest.fixture(scope="module")
def dense(problem):
    return DenseModel(problem)


def assert_near(problem, found, expected, tolerance=1e-5):
    """In the units of the outputs, which vary by about 1."""
    tolerance = max(tolerance, 1e-3 if problem.dtype == torch.float32 else 0)
    found = torch.as_tensor(found).detach().double().reshape(expected.shape)
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


def assert_predicts(problem, model, dense):
    x = problem.random_points(6)
    found = model.predict(x)
    assert found.mean.shape == (6, *problem.y.shape[1:]) and found.mean.dtype == found.sd.dtype == problem.dtype
    assert_near(problem, found.mean, dense.mean(x))
    assert_near(problem, found.sd, dense.sd(x), 1e-4)


def sample_of_inputs(problem, count=2048):
    unit = qmc.Sobol(6, seed=0).random(count)
    return problem.points_at(unit[:, :3]), problem.points_at(unit[:, 3:])


def refuses_basis(problem, operation):
    """A mean of the user's own has no closed form, and the operation must say so."""
    if problem.case["mean"] != "basis":
        return False
    with pytest.raises(ValueError, match="constant or linear mean"):
        operation(problem.model)
    return True


def test_the_cases_hold_every_pair_and_the_quick_ones_every_option():
    sizes = [len(values) for values in OPTIONS.values()]
    assert len(set().union(*map(pairs, CASES))) == sum(a * b for a, b in itertools.combinations(sizes, 2))
    assert all({case[name] for case in QUICK_CASES} == set(OPTIONS[name]) for name in OPTIONS)


def test_predict(problem, dense):
    assert_predicts(problem, problem.model, dense)


def test_joint_covariance(problem, dense):
    x, count = problem.random_points(4), len(dense.outputs)
    found = problem.model(x).covariance_matrix
    for number, output in enumerate(dense.outputs):
        assert_near(problem, found[number::count, number::count], torch.from_numpy(output.covariance(x.double())))


def test_derivatives(problem, dense):
    x = problem.random_points(3).double().requires_grad_()
    found = problem.model.predict(x)
    for name, reference in (("mean", dense.mean), ("sd", dense.sd)):
        (slopes,) = torch.autograd.grad(getattr(found, name).sum(), x, retain_graph=True)
        for axis in (1, 2) if problem.case["inputs"] in ("labels", "fixed") else (0, 1, 2):
            step = 1e-4 * torch.eye(3, dtype=torch.float64)[axis]
            change = reference(x.detach() + step) - reference(x.detach() - step)
            assert_near(problem, slopes[:, axis], change.sum(1) / 2e-4, 5e-3)


@pytest.mark.parametrize("shape", [(0, 3), (2, 0, 3), (0, 2, 3)])
def test_no_points(problem, shape):
    x, expected = torch.zeros(shape, dtype=problem.dtype), (*shape[:-1], *problem.y.shape[1:])
    assert [part.shape for part in problem.model.predict(x)] == [expected] * 4
    assert problem.model.predict(x.numpy()).mean.shape == expected
    if problem.case["mean"] not in ("basis", "uncertain"):
        assert sg.sample_paths(problem.model, 2, terms=16)(x).shape == (2, *expected)
        assert sg.freeze(problem.model)(x).shape == expected


def test_batches_of_points(problem, dense):
    x = problem.random_points(6)
    found = problem.model.predict(x.view(2, 3, 3))
    assert_near(problem, found.mean, dense.mean(x))
    assert_near(problem, found.sd, dense.sd(x), 1e-4)


def test_printing_copying_and_saving(problem, dense, tmp_path):
    assert "SparseGridKernel" in repr(problem.model)
    problem.model.save(tmp_path / "model.npz")
    loaded = sg.SparseGridGP.load(tmp_path / "model.npz", mean=own_basis if problem.case["mean"] == "basis" else None)
    for model in (loaded, pickle.loads(pickle.dumps(problem.model)), copy.deepcopy(problem.model)):
        assert_predicts(problem, model, dense)
        assert len(model.failed_points) == (2 if problem.case["rows"] == "failed" else 0)


def test_new_runs(problem):
    new_x = problem.random_points(3)
    x, y = torch.cat([problem.x, new_x]), torch.cat([problem.y, problem.simulator(new_x)])
    is_fixed = problem.case["noise"] == "fixed"
    noise = {"noise": torch.full((3,), FIXED_NOISE, dtype=problem.dtype)} if is_fixed else {}
    fantasy = problem.model.get_fantasy_model(new_x, y[-3:], **noise)
    replaced = copy.deepcopy(problem.model)
    if is_fixed:
        replaced.likelihood = problem.likelihood(len(x))
    replaced.set_train_data(x, y)
    for model in (fantasy, replaced):
        dense = DenseModel(problem, x, y)
        if problem.case["outputs"] == "components":
            assert (model.response.discarded >= dense.discarded).all()
            dense.discarded = model.response.discarded
        assert_predicts(problem, model, dense)


def test_the_kernel_and_the_mean_in_an_exact_gp_of_ones_own(problem, dense):
    model, x = problem.model, problem.random_points(5).double()
    known = ~model.train_targets.isnan().reshape(len(model.train_targets), -1).any(1)
    train_x, targets = model.train_inputs[0][known], model.train_targets[known].double()
    targets = targets.T if targets.dim() == 2 else targets
    likelihood = copy.deepcopy(model.likelihood)
    if problem.case["noise"] == "fixed":
        likelihood = problem.likelihood(len(train_x))
    own = TutorialModel(train_x.double(), targets, likelihood, model.covar_module, model.mean_module).eval()
    if problem.case["outputs"] == "gappy":
        y = problem.y.masked_fill(problem.y.isnan().any(1, keepdim=True), torch.nan)
        dense = DenseModel(problem, problem.x, y)
    with gpytorch.settings.debug(False):
        assert_near(problem, own(x).mean.reshape(-1, 5).T, dense.modelled_mean(x))
    assert_near(
        problem, model.covar_module(x).to_dense().reshape(-1, 5, 5)[0], torch.from_numpy(dense.outputs[0].kernel(x, x))
    )


def test_leave_one_out(problem, dense):
    found = sg.leave_one_out(problem.model).mean
    assert found.shape == problem.model.train_targets.shape
    expected = torch.from_numpy(dense.outputs[0].left_out_means())
    assert_near(problem, found.reshape(len(found), -1)[: len(expected), 0], expected, 1e-4)


def test_validate(problem, dense):
    x = problem.random_points(10)
    y = problem.simulator(x)
    if problem.case["outputs"] == "log" and problem.case["noise"] == "learned":  # the noise raises a log-normal mean
        expected = dense.mean(x) * np.exp(dense.outputs[0].noise / 2)
    else:
        expected = dense.mean(x)
    assert_near(problem, sg.validate(problem.model, x, y).rmse, (expected - y.view(10, -1)).square().mean(0).sqrt())


def test_integrate(problem, dense):
    if not refuses_basis(problem, sg.integrate):
        found = sg.integrate(problem.model).mean
        assert found.shape == problem.y.shape[1:]
        assert_near(problem, found, dense.mean(sample_of_inputs(problem, 1024)[0]).mean(0), 5e-3)


@pytest.mark.slow
def test_main_effects(problem, dense):
    if refuses_basis(problem, sg.main_effects):
        return
    found, x = sg.main_effects(problem.model, count=3), sample_of_inputs(problem, 512)[0]
    held = x.clone()
    held[:, 0] = found.inputs[0, 1]
    assert_near(problem, found.effects[..., 0, 1], dense.mean(held).mean(0) - dense.mean(x).mean(0), 2e-2)


def test_sobol_indices(problem, dense):
    if refuses_basis(problem, sg.sobol_indices):
        return
    one, other = sample_of_inputs(problem, 1024)
    values = dense.median(one)
    mixtures = [torch.where(torch.arange(3) == axis, other, one) for axis in range(3)]
    totals = torch.stack([(dense.median(x) - values).square().mean(0) / 2 for x in mixtures], 1)
    assert_near(problem, sg.sobol_indices(problem.model).total, totals / values.var(0)[:, None], 3e-2)


def test_freeze(problem, dense):
    if refuses_basis(problem, sg.freeze):
        return
    x = problem.random_points(6)
    assert_near(problem, sg.freeze(problem.model)(x), dense.median(x))
    if problem.case["mean"] == "uncertain":
        with pytest.raises(ValueError, match="uncertainty of the mean"):
            sg.freeze(problem.model, deviation=True)
    else:
        mean, sd = sg.freeze(problem.model, deviation=True)(x)
        assert_near(problem, mean, dense.mean(x))
        assert_near(problem, sd, dense.sd(x), 1e-4)


def test_sample_paths(problem, dense):
    if problem.case["mean"] == "uncertain":
        with pytest.raises(ValueError, match="uncertainty of the mean"):
            sg.sample_paths(problem.model, 2)
        return
    x = problem.random_points(4)
    draws = sg.sample_paths(problem.model, 1000, terms=1024)(x).double().reshape(1000, 4, -1)
    if problem.case["outputs"] == "log":
        draws = draws.abs().log()
    if problem.case["outputs"] == "components":
        draws = (draws - dense.centre) @ dense.loadings
    sd = dense.modelled_variance(x).sqrt()
    assert ((draws.mean(0) - dense.modelled_mean(x)).abs() < 0.15 * sd + 1e-4).all()
    assert ((draws.std(0) - sd).abs() < 0.3 * sd + 1e-4).all()


def test_propose(problem):
    grid = problem.model.grid
    larger = sg.propose(problem.model, 5).points
    assert larger.shape == (len(grid) + 5, 3) and larger[: len(grid)].equal(grid.points)
    for new in (larger[len(grid) :], sg.candidates(problem.model).points):
        assert torch.cdist(new, problem.x.double()).min() > 1e-4
        assert ((new >= grid.bounds[0]) & (new <= grid.bounds[1])).all()


def test_botorch(problem, dense, tmp_path):
    problem.model.save(tmp_path / "model.npz")
    model = SparseGridModel.load(tmp_path / "model.npz", mean=own_basis if problem.case["mean"] == "basis" else None)
    x = problem.random_points(4)
    if problem.case["outputs"] in ("log", "components"):
        with pytest.raises(ValueError, match="transformed outputs"):
            model.posterior(x)
        return
    found = model.to(problem.dtype).posterior(x.view(2, 2, 3))  # an acquisition function casts its model
    assert found.mean.shape == (2, 2, len(dense.outputs))
    assert_near(problem, found.mean, dense.mean(x))
    assert_near(problem, found.variance.sqrt(), dense.sd(x), 1e-4)
