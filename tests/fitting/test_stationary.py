"""The stationary model: its kernel, the noise floor, scattered runs and suspect ones."""

import math
import pickle
import warnings
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from tqdm import tqdm

from gpytorch_sparsegrid import (
    NoiselessLikelihood,
    SparseGrid,
    SparseGridGP,
    emulate,
    fit,
    freeze,
    sample_paths,
    sobol_indices,
    validate,
)
from gpytorch_sparsegrid.emulator.fitting.rival import TRIAL_EVALUATIONS
from gpytorch_sparsegrid.emulator.fitting.stationary import StationaryGP
from gpytorch_sparsegrid.emulator.fitting.stationary_kernel import StationaryKernel
from gpytorch_sparsegrid.emulator.fitting.suspects import failure_codes
from gpytorch_sparsegrid.emulator.learning.surpluses import KINDS
from gpytorch_sparsegrid.emulator.tuning import tuning

from ..helpers import assert_close, rand

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def smooth(x):
    return (1 + x[:, 0]) / (1 + x[:, 1]) + x[:, 2] ** 2


def jitter(x):
    return math.sqrt(2) * (1e8 * x @ torch.tensor([0.31, 0.57, 0.83], dtype=x.dtype) + 1).sin()


def dense_kernel(x, kinds):
    """Equation (8) of the page on the default model."""
    product = 1
    for column, (order, lengthscale, warp, _, roughness, tilt) in zip(x.T, kinds, strict=True):
        if order < 0:
            product = product * torch.where(column[:, None] == column, 1, (-1 / lengthscale).exp())
            continue
        u = (warp.abs().expm1() * (column if warp > 0 else 1 - column)).log1p() / warp.abs()
        u = u if warp > 0 else 1 - u
        r = 3 * (u[:, None] - u).abs() / lengthscale
        mixture = roughness * (1 + r) + (1 - roughness) * (1 + r + 3 * r**2 / 7 + 2 * r**3 / 21 + r**4 / 105)
        product = product * mixture * (tilt * (u[:, None] + u - 1) - r).exp()
    return product


def test_the_fused_kernel_and_its_gradient():
    kernel = StationaryKernel(np.array([False, True, False])).double()
    kernel.initialize(
        warp=torch.tensor([0.7, 0, -1.1]), tilt=torch.tensor([0.3, 0, -0.4]), lengthscale=0.4 + rand(1, 3)
    )
    x, weights = rand(40, 3), rand(40, 40)
    x[:, 1] = (3 * x[:, 1]).floor() / 2
    fused, plain = kernel._axes().among(x), kernel.forward(x, x)
    assert_close(fused, dense_kernel(x, kernel.kinds()))
    slopes = (torch.autograd.grad((each * weights).sum(), list(kernel.parameters())) for each in (fused, plain))
    for found, expected in zip(*slopes, strict=True):
        assert_close(found, expected)


@pytest.fixture(scope="module")
def noisy_and_exact():
    grid = SparseGrid.regular(3, 3)
    x = torch.cat([grid.points, torch.quasirandom.SobolEngine(3, True, 0).draw(60, dtype=torch.float64)])
    model = SparseGridGP(x, torch.stack([smooth(x) + 0.02 * jitter(x), x.prod(1)], 1), grid=grid)
    with pytest.warns(UserWarning, match="noise or fine roughness .* of output 0"):
        fit(model)
    return model


def test_only_the_noisy_output_is_smoothed_and_as_dense_algebra_would(noisy_and_exact):
    model, test = noisy_and_exact, rand(30, 3)
    assert 0.014 < model.noise_floor[0] < 0.04 and model.noise_floor[1] == 0
    found, size = model.predict(test), len(model.train_targets)
    assert_close(found.mean[:, 1], test.prod(1), 1e-8)
    assert (found.mean[:, 0] - smooth(test)).std() < 0.015

    kinds, level = model.covar_module.base_kernel.base_kernel.kinds[0], model.mean_module.constant[0]
    matrix = model.covar_module.outputscale[0] * dense_kernel(torch.cat([model.train_inputs[0], test]), kinds)
    matrix = matrix + model.noise_floor[0] ** 2 * torch.eye(len(matrix))
    weights = torch.linalg.solve(matrix[:size, :size], matrix[:size, size:])
    assert_close(found.mean[:, 0], level + weights.T @ (model.train_targets[:, 0] - level), 1e-6)
    assert_close(found.sd[:, 0] ** 2, (matrix[size:, size:] - matrix[size:, :size] @ weights).diagonal(), 1e-5)


def test_the_noise_floor_survives_storing_and_freezing(noisy_and_exact, tmp_path):
    model, test = noisy_and_exact, rand(9, 3)
    model.save(tmp_path / "model.npz")
    fresh = SparseGridGP(model.train_inputs[0], model.train_targets, grid=model.grid)
    fresh.load_state_dict(model.state_dict())
    expected = model.predict(test)
    for other in (SparseGridGP.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)), fresh.eval()):
        assert_close(other.predict(test).mean, expected.mean)
        assert_close(other.predict(test).sd, expected.sd)
    assert_close(freeze(model, deviation=True)(test)[1][:, 0], expected.sd[:, 0], 1e-4)


def test_a_noiseless_likelihood_keeps_interpolating():
    x = rand(40, 3)
    fit(model := SparseGridGP(x, y := smooth(x) + 0.02 * jitter(x), likelihood=NoiselessLikelihood()))
    assert model.noise_floor == 0
    assert_close(model.predict(x).mean, y, 1e-5)


def test_scattered_runs_get_one_notice_and_the_analysis():
    x = rand(50, 3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(model := SparseGridGP(x, x[:, 0] + 2 * x[:, 1], inputs=dict.fromkeys("abc", (0, 1))))
    assert ["no sparse grid" in str(note.message) for note in caught] == [True]
    assert_close(sobol_indices(model).total, torch.tensor([0.2, 0.8, 0], dtype=torch.float64), 1e-3)


@pytest.mark.slow
def test_a_campaign_gets_below_the_jitter_and_says_that_the_grid_lost():
    with pytest.warns(UserWarning, match="A dense GP predicts these runs better"):
        model = emulate(lambda x: smooth(x) + 0.01 * jitter(x), [[0] * 3, [1] * 3], 130, progress=False)
    test = rand(300, 3)
    assert (model.predict(test).mean - smooth(test)).std() < 0.007


def test_a_wild_run_is_named_and_kept():
    y = smooth(x := rand(60, 3))
    y[17] += 2
    with pytest.warns(UserWarning, match="possible outlier: in run 17 "):
        fit(model := SparseGridGP(x, y))
    assert len(model.train_targets) == 60


@pytest.mark.slow
@pytest.mark.parametrize("row", [0, 5, 30])
def test_a_wild_run_of_a_campaign_does_not_spoil_the_predictions(row):
    seen = []

    def simulator(x):
        first = len(seen)
        seen.extend(x)
        return smooth(x) + 1.5 * (torch.arange(first, len(seen)) == row)

    with pytest.warns(UserWarning, match=f"possible outlier: in run {row} "):
        model = emulate(simulator, [[0] * 3, [1] * 3], 70, arrays=False, progress=False)
    found = validate(model, test := rand(300, 3), smooth(test))
    assert model.noise_floor > 0 and found.rmse < 0.2 and found.coverage > 0.8


@pytest.mark.parametrize(
    ("value", "count", "is_code"), [(-1, 1, True), (9999, 3, True), (2, 3, False), (-1.5, 3, False)]
)
def test_failure_codes(value, count, is_code):
    values = 2 + rand(40, 1)
    values[:count] = value
    assert failure_codes(values)[:, 0].tolist() == [is_code] * count + [False] * (40 - count)


def test_scatter_in_the_last_digits_changes_little():
    x, test = SparseGrid.regular(4, 3).points, rand(100, 4)

    def error(size):
        def product(x):
            return (1 + x[:, 0]) / (1 + x[:, 1]) ** 3 * (2 + x[:, 2]).log()

        fit(model := SparseGridGP(x, product(x) * (1 + size * jitter(x[:, 1:] + 0.1 * x[:, :1]))))
        return (model.predict(test).mean - product(test)).norm()

    assert error(1e-12) < 3 * error(0)


def test_the_order_of_labels_changes_nothing():
    def function(x):
        return np.sin(x["q"] * np.array([{"a": 1, "b": 5, "c": 2, "d": 3}[label] for label in x["m"]]))

    test, means = {"m": list("abcd") * 5, "q": np.linspace(0, 1, 20)}, []
    for order in ("abcd", "acdb"):
        grid = SparseGrid.regular({"m": list(order), "q": (0, 1)}, 4)
        fit(model := SparseGridGP(grid.named_points, function(grid.named_points), grid=grid))
        means.append(model.predict(test).mean)
    np.testing.assert_allclose(*means, atol=1e-6)


def test_a_long_lengthscale_switches_a_label_off_as_fast_as_any_input():
    kernel = StationaryKernel(np.array([True, False])).double()
    kernel.lengthscale = 20.0
    corners = torch.tensor([[0.0, 0], [1, 0], [0, 1]], dtype=torch.float64)
    _, by_label, by_input = 1 - kernel.forward(corners[:1], corners)[0]
    assert by_label.item() == pytest.approx(-math.expm1(-1 / 400)) and by_label < 2 * by_input


@pytest.mark.parametrize("size", [2e-310, 1e-200, 1e-140, 1e100, 1e140])
def test_an_output_of_extreme_size_spoils_nothing(size):
    x, test = SparseGrid.regular(3, 2).points, rand(20, 3)
    fit(usual := SparseGridGP(x, smooth(x)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(model := SparseGridGP(x, torch.stack([smooth(x), size * smooth(x), 0 * smooth(x) + size], 1)))
    assert any("would underflow" in str(each.message) for each in caught) == (size < 1)
    found = model.predict(test)
    assert_close(found.mean[:, 0], usual.predict(test).mean, 1e-3)
    assert (found.mean[:, 1] / size - smooth(test)).abs().max() < 0.1 and found.sd.isfinite().all()


def test_an_output_whose_variance_overflows_is_refused():
    x = SparseGrid.regular(3, 2).points
    with pytest.raises(ValueError, match=r"reaches 1e\+300.*give NaN"):
        SparseGridGP(x, smooth(x).index_fill(0, torch.tensor(3), 1e300))


@pytest.mark.parametrize("points", [rand(12, 3), SparseGrid.regular(3, 2).points], ids=["scattered", "grid"])
def test_repeats_measure_the_noise(points):
    x = points.repeat(6, 1)
    fit(model := SparseGridGP(x, smooth(x) + 0.1 * torch.randn(len(x), dtype=x.dtype)))
    assert 0.075 < model.noise_floor < 0.16


def test_paths_and_the_frozen_deviation_of_an_accurate_scattered_model():
    x, test = rand(100, 2), rand(200, 2)
    fit(model := SparseGridGP(x, (3 * x[:, 0]).sin() + x[:, 1] ** 2))
    sd = model.predict(test).sd
    assert 0.5 < (sample_paths(model, 200)(test).std(0) / sd).median() < 2
    assert (freeze(model, deviation=True)(test)[1] / sd).quantile(0.1) > 0.3


def test_the_prior_counts_once():
    model = StationaryGP(rand(9, 2), rand(9, 1)[:, 0], np.zeros(2, bool))
    assert len(list(model.named_priors())) == 1


def test_the_order_of_rows_with_repeats_changes_nothing():
    grid, extra, test = SparseGrid.regular(2, 3), rand(20, 2), rand(30, 2) * 0.9
    x = torch.cat([grid.points, extra, extra[:2]])
    y = (9 * x[:, 0] * x[:, 1]).sin() + 1e-3 * torch.randn(len(x))
    found = []
    for shift in (0, 22):
        fit(model := SparseGridGP(x.roll(shift, 0), y.roll(shift), grid=grid))
        found.append(model.predict(test).sd)
    assert_close(*found, 0.02)


@pytest.mark.slow
def test_a_campaign_and_a_fit_in_inference_mode():
    def rough(x):
        return (12 * (x[:, 0] - x[:, 1]).abs()).exp()

    test = rand(4, 2)

    def predictions():
        x = SparseGrid.regular(2, 3).points
        fit(model := SparseGridGP(x, rough(x)))
        return model.predict(test).mean, emulate(rough, [[0, 0], [1, 1]], 45).predict(test).mean

    with torch.inference_mode():
        found = predictions()
    assert_close(torch.stack(found), torch.stack(predictions()))


def test_a_fit_without_progress_makes_no_bar(monkeypatch):
    """Any bar, even a hidden one, would fix the start method of multiprocessing."""
    monkeypatch.setattr(tqdm, "__new__", lambda *_, **__: pytest.fail("a bar was made"))
    x = rand(12, 3)
    assert fit(SparseGridGP(x, smooth(x)), progress=False).converged


def test_a_long_fit_of_one_output_shows_progress(monkeypatch):
    bar = Mock()
    monkeypatch.setattr("gpytorch_sparsegrid._progress.QUIET_SECONDS", -1)
    monkeypatch.setattr("gpytorch_sparsegrid._progress.tqdm", bar)
    x = rand(12, 3)
    result = fit(SparseGridGP(x, smooth(x)))
    assert "fit, stationary model" in [call.kwargs["desc"] for call in bar.call_args_list]
    assert bar.return_value.update.call_count >= result.evaluations - len(KINDS) > 1


@pytest.mark.slow
def test_mostly_scattered_runs_get_a_full_fit_even_if_the_grid_leads_at_first(monkeypatch):
    monkeypatch.setattr(tuning, "handicap", 0)  # so that any rough fit counts as far behind
    grid = SparseGrid.regular(3, 2)

    limits, own_fit = [], StationaryGP.fit
    monkeypatch.setattr(StationaryGP, "fit", lambda *given: limits.append(given[3]) or own_fit(*given))

    def longest_fit(scattered):
        limits.clear()
        x = torch.cat([grid.points, rand(scattered, 3)])
        fit(SparseGridGP(x, (4 * x.prod(1)).sin() + smooth(x), grid=grid))
        return max(limits)

    assert longest_fit(10) == TRIAL_EVALUATIONS < longest_fit(40)
