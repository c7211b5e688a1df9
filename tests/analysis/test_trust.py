"""An answer says when it cannot be trusted, and is silent when it can."""

import re
import warnings

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from scipy import stats

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, emulate, fit, integrate, main_effects, sobol_indices

from ..helpers import assert_close, rand

ANSWERS = [integrate, main_effects, sobol_indices]


def fitted(x, y, **options):
    with warnings.catch_warnings(action="ignore"):
        fit(model := SparseGridGP(x, y, **options))
    return model


def percentage(record, phrase):
    (message,) = [str(each.message) for each in record if phrase in str(each.message)]
    return int(re.search(r"(\d+)%", message)[1])


def unseen_product(x):
    return x[:, 0] / 20 + 8 * (x[:, 1:] - 0.5).prod(1)


@pytest.mark.parametrize("kernel", [None, MaternKernel()], ids=["default", "own"])
@pytest.mark.parametrize("answer", ANSWERS)
def test_a_large_error_is_stated_with_its_size(answer, kernel):
    grid, test = SparseGrid.regular(4, 2), rand(2000, 4)
    x = torch.cat([grid.points, rand(12, 4)])
    model = fitted(x, unseen_product(x), grid=grid, kernel=kernel)
    error = (model.predict(test).mean - unseen_product(test)).square().mean().sqrt() / unseen_product(test).std()
    with pytest.warns(UserWarning, match="inaccurate.*Add runs") as record:
        answer(model)
    assert error > 0.5 and 50 < percentage(record, "inaccurate") <= 100


def test_the_inaccurate_output_is_named():
    x = torch.cat([SparseGrid.regular(4, 2).points, rand(12, 4)])
    model = fitted(x, {"good": x.sum(1), "bad": unseen_product(x)}, grid=SparseGrid.regular(4, 2))
    with pytest.warns(UserWarning, match="of the output 'bad'. Its"):
        integrate(model)


@pytest.mark.slow
def test_emulate_states_a_large_error():
    with pytest.warns(UserWarning, match="emulator is inaccurate"):
        emulate(lambda x: (40 * x.sum(1)).sin(), [[0] * 3, [1] * 3], 45, progress=False)


@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize("failed", [[], [9, 40]], ids=["whole", "isolated failures"])
def test_an_accurate_model_is_silent(answer, failed):
    x = SparseGrid.regular(3, 4).points
    model = fitted(x, x.sum(1).sin().index_fill(0, torch.tensor(failed, dtype=torch.long), torch.nan))
    with warnings.catch_warnings(action="error"):
        assert answer(model) is not None


def test_a_constant_output_is_not_called_inaccurate():
    x = SparseGrid.regular(2, 3).points
    with warnings.catch_warnings(action="error"):
        found = integrate(fitted(x, torch.stack([x.sum(1), 0 * x[:, 0]], 1))).mean
    assert_close(found, torch.tensor([1.0, 0.0]).double())


@pytest.mark.slow
@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize("outputs", [1, 2])
def test_an_average_over_failed_runs_is_stated_and_the_remedy_works(answer, outputs):
    x = SparseGrid.regular(2, 5).points
    y = x.sum(1).masked_fill(x[:, 0] > 0.7, torch.nan)
    model = fitted(x, y if outputs == 1 else torch.stack([x[:, 0], y], 1))
    with pytest.warns(UserWarning, match="where runs failed") as record:
        answer(model)
    assert 20 < percentage(record, "where runs failed") < 40
    with warnings.catch_warnings(action="error"):
        answer(model, [stats.uniform(0, 0.6), None])


def test_failed_runs_off_the_design_count_also_after_saving(tmp_path):
    grid = SparseGrid.regular(3, 2)
    x = torch.cat([grid.points, rand(80, 3)])
    fitted(x, x.sum(1).masked_fill(x.amin(1) > 0.51, torch.nan), grid=grid).save(tmp_path / "model.npz")
    with pytest.warns(UserWarning, match="where runs failed"):
        integrate(SparseGridGP.load(tmp_path / "model.npz"))


@pytest.mark.slow
def test_a_campaigns_model_knows_its_failed_runs():
    with warnings.catch_warnings(action="ignore"):
        model = emulate(lambda x: np.where(x["a"] < 0.7, x["a"] + x["b"], np.nan), {"a": (0, 1), "b": (0, 1)}, 20)
    assert len(model.failed_points) == 20 - len(model.train_targets) > 0 and (model.failed_points[:, 0] >= 0.7).all()


@pytest.fixture(scope="module")
def uncertain_logarithm():
    grid = SparseGrid.regular(3, 2)
    y = (3 * (5 * grid.points.sum(1)).sin()).exp()
    return fitted(grid.points, y, grid=grid, transform="log", kernel=MaternKernel(1.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_averages_of_a_logged_output_are_those_of_its_mean(uncertain_logarithm):
    x = torch.quasirandom.SobolEngine(3, True, 0).draw(8192, dtype=torch.float64)
    mean = uncertain_logarithm.predict(x).mean.mean()
    assert mean > 1.3 * uncertain_logarithm(x).mean.exp().mean()
    assert_close(integrate(uncertain_logarithm).mean, mean.detach(), 0.02)
    x[:, 1] = 0
    expected = uncertain_logarithm.predict(x).mean.mean() - mean
    assert_close(main_effects(uncertain_logarithm, count=2).effects[1, 0], expected.detach(), 0.03)


def test_a_mean_far_above_the_median_is_stated(uncertain_logarithm):
    with pytest.warns(UserWarning, match="in 1 of 2 predictions that their mean is up to .* times their median"):
        uncertain_logarithm.predict([[0.0, 0.0, 0.0], [0.5, 0.5, 0.5]])


def test_the_mean_of_a_logged_output_is_of_the_functions_size():
    def function(x):
        return 0.1 + 20 * x.prod(1) + (x[:, 0] - x[:, 1]).square()

    x, test = SparseGrid.regular(6, 3).points, rand(1000, 6)
    with warnings.catch_warnings(action="ignore"):
        found = fitted(x, function(x), transform="log").predict(test).mean
    assert (found - function(test)).square().mean().sqrt() < function(test).std()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The emulator is inaccurate")
def test_errors_of_the_whole_box_do_not_count_against_a_narrow_distribution():
    model = emulate(lambda x: 1 / (0.1 + x.sum(1)), [[0] * 3, [1] * 3], 100, progress=False)
    assert (sobol_indices(model, stats.norm(0.5, 0.01)).total - 1 / 3).abs().max() < 0.02
