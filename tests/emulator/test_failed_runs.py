"""Missing values, and the rules of one output applied to several."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from linear_operator.utils.warnings import NumericalWarning

import gpytorch_sparsegrid as sg
from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit, plots

from ..helpers import DenseGP, assert_close, log_likelihood, rand, response

GRID = SparseGrid.regular(3, 4)
X = GRID.points.clone()
MASKS = {
    "masked array": lambda y, bad: np.ma.masked_array(y.numpy(), bad.numpy()),
    "masked integers": lambda y, bad: np.ma.masked_array(y.long().numpy(), bad.numpy()),
    "list": lambda y, bad: list(np.ma.masked_array(y.numpy(), bad.numpy())),
    "masked tensor": lambda y, bad: torch.masked.masked_tensor(y, ~bad),
    "pandas": lambda y, bad: pd.Series(y.numpy(), dtype="Float64").mask(bad.numpy()),
}


def two_responses(x):
    return torch.stack([response(x), 1e3 * response(1 - x).exp()], -1)


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_masked_entries_are_failed_runs_wherever_they_come_in(mask):
    y, bad = (8 * X.sum(1)).round(), torch.arange(len(X)) == 3
    masked = mask(y.masked_fill(bad, -9999), bad)
    with pytest.warns(UserWarning, match="1 of 129 runs"):
        model = SparseGridGP(X, masked).eval()
    assert torch.equal(model.train_targets, y[~bad])
    with pytest.warns(UserWarning, match="1 of 129 held-out values are NaN and are left out"):
        assert sg.validate(model, X, masked).rmse < 1e-6
    with pytest.warns(UserWarning, match="runs have NaN targets"):
        assert model.get_fantasy_model(X, masked).train_targets.min() >= 0
    with pytest.warns(UserWarning, match="1 of 129 runs"):
        model.set_train_data(X, masked)
    with pytest.raises(ValueError, match="must be finite"):
        model(np.ma.masked_equal(X.numpy(), 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("shared", [False, True])
def test_a_nan_costs_only_its_own_output_a_row(noisy, shared):
    x, test_x = torch.cat([X[2:], rand(3, 3), X[10:20][: 10 * noisy]]), rand(5, 3)
    y = two_responses(x) / torch.tensor([1, 1e3])
    y[[4, 9, -1], 0] = y[[8, 50, 51, 128], 1] = torch.nan
    likelihood = MultitaskGaussianLikelihood(2, has_global_noise=False) if noisy else None
    with pytest.warns(UserWarning, match="7 of 1.. runs have NaN targets in some outputs"):
        model = SparseGridGP(x, y, grid=GRID, likelihood=likelihood, share_lengthscales=shared)
    found, prediction, held_out = log_likelihood(model) * y.numel(), model.eval()(test_x), sg.leave_one_out(model)
    for output, kept in enumerate(~y.isnan().T):
        alone = SparseGridGP(
            x[kept], y[kept, output], grid=GRID, likelihood=gpytorch.likelihoods.GaussianLikelihood() if noisy else None
        )
        dense = DenseGP(alone)
        found = found - dense.log_likelihood() * kept.sum()
        mean, covariance = dense.predict(test_x)
        assert_close(prediction.mean[:, output], mean, 1e-8)
        assert_close(prediction.variance[:, output], covariance.diagonal(), 1e-6)
        assert_close(held_out.mean[kept, output], sg.leave_one_out(alone).mean, 1e-7)
        assert_close(held_out.mean[~kept, output], dense.predict(x[~kept])[0], 1e-7)
        assert_close(sg.integrate(model).stddev[output], sg.integrate(alone).stddev, 1e-5)
    assert found.abs() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"mean": "linear", "mean_uncertainty": True}])
def test_an_output_with_many_failures_spoils_no_other(options):
    y, test_x = two_responses(X), rand(100, 3)
    y[X[:, 0] > 0.6, 1] = torch.nan
    with pytest.warns(UserWarning, match="in some outputs"):
        both = SparseGridGP(X, y, **options)
    alone = SparseGridGP(X, y[:, 0], **options)
    for model in (both, alone):
        fit(model, reml=bool(options))
    errors = sg.validate(both, test_x, two_responses(test_x)).rmse
    assert errors[0] < 1.1 * sg.validate(alone, test_x, response(test_x)).rmse and errors[1] < 0.3 * y[:, 1].nanmean()
    assert_close(sg.sobol_indices(both).total[0], sg.sobol_indices(alone).total, 1e-3)
    assert len(sg.propose(both, 5)) == len(GRID) + 5
    assert len(plots.leave_one_out(both, output=1).axes[0].collections[0].get_offsets()) == (X[:, 0] <= 0.6).sum()


@pytest.mark.slow
def test_single_failures_survive_a_file_and_a_campaign(tmp_path):
    def simulator(x):
        return torch.stack([response(x), response(1 - x).masked_fill(x[:, 0] > 0.8, torch.nan)], 1)

    with pytest.warns(UserWarning, match="some"):
        model = sg.emulate(simulator, [[0, 0], [1, 1]], 300, target_error=1e-2)
        model.save(tmp_path / "model")
        loaded = SparseGridGP.load(tmp_path / "model")
    x = 0.7 * rand(50, 2)
    assert len(model.grid) <= len(model.train_targets) < 300 and loaded.train_targets[:, 1].isnan().any()
    assert torch.equal(loaded(x).mean, model(x).mean) and (sg.validate(loaded, x, simulator(x)).rmse < 1e-2).all()


def test_an_output_without_any_value_is_named():
    with pytest.raises(ValueError, match="NaN in column 1, so there is nothing to fit"):
        SparseGridGP(X, two_responses(X) * torch.tensor([1, torch.nan]))


def test_validate_scores_each_output_on_its_own_values():
    model, x = SparseGridGP(X, two_responses(X)), rand(20, 3)
    y = two_responses(x)
    expected = sg.validate(model, x, y), sg.validate(model, x[5:], y[5:])
    y[:5, 1] = torch.nan
    with pytest.warns(UserWarning, match="5 of 40 held-out values"):
        found = torch.stack(sg.validate(model, x, y))
    for output in range(2):
        assert_close(found[:, output], torch.stack(expected[output])[:, output])


def test_repeats_count_once_for_several_outputs():
    x = torch.cat([X, X[:40]])
    repeated, distinct = (SparseGridGP(rows, two_responses(rows)) for rows in (x, X))
    repeated.load_state_dict(distinct.state_dict())
    assert_close(log_likelihood(repeated) * len(x), log_likelihood(distinct) * len(X))


def test_a_small_output_is_warned_about_beside_a_large_one():
    grid = SparseGrid.regular(2, 8)
    y = torch.stack([1e9 * grid.points[:, 0], (grid.points[:, 1] - 0.3).abs()], 1)
    model = SparseGridGP(grid.points, y, kernel=gpytorch.kernels.RBFKernel())
    with pytest.warns(NumericalWarning, match="Rounding has taken over in dimension 1"):
        model.eval()(rand(1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_the_number_of_operations_does_not_grow_with_the_outputs(shared):
    grid, counts = SparseGrid.regular(2, 3), []
    for outputs in (2, 3, 40):
        model = SparseGridGP(grid.points, rand(len(grid), outputs), grid=grid, share_lengthscales=shared)
        with torch.profiler.profile() as profile:
            log_likelihood(model).backward()
            model.eval()(rand(5, 2)).variance  # noqa: B018
        counts.append(sum(event.cpu_parent is None for event in profile.events()))
    assert counts[2] <= 1.05 * counts[1]


@pytest.mark.filterwarnings("ignore:1 of 129 runs")
def test_fixed_noise_never_shifts_to_other_rows():
    noise, (first, second) = (
        0.01 + rand(len(X)),
        (response(X).index_fill(0, torch.tensor(i), torch.nan) for i in (3, 30)),
    )
    model = SparseGridGP(X, first, likelihood=gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
    model.set_train_data(X, 2 * first)
    with pytest.raises(ValueError, match="First set model.likelihood.noise"):
        model.set_train_data(X, second)
    model.likelihood.noise = noise
    model.set_train_data(X, second)
    assert torch.equal(model.likelihood.noise, noise[~second.isnan()])
