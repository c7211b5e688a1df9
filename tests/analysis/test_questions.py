"""Analysis answers the question that was asked, or says that it cannot."""

import itertools
import warnings

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from matplotlib import pyplot
from torch.distributions import LogNormal, Normal, Uniform

import gpytorch_sparsegrid as sg
from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, SparseGridGP, fit, plots

from ..helpers import assert_close, matern_kernel, rand, response, tutorial_model
from ..models.test_outputs import MultitaskModel, two_responses

GRID = SparseGrid.regular(2, 4)
X, Y = GRID.points.clone(), response(GRID.points)
in_each_mode = pytest.mark.parametrize("training", [False, True])


def single_task(x, y, **transforms):
    return SingleTaskGP(x, y, covar_module=matern_kernel(GRID), likelihood=NoiselessLikelihood(), **transforms)


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.0, 9.81])
def test_a_column_that_never_varies(value, tmp_path):
    fixed, plain = SparseGridGP(torch.cat([X, X.new_full((len(X), 1), value)], 1), Y), SparseGridGP(X, Y)
    fixed.save(tmp_path / "model")
    for model in (fixed, SparseGridGP.load(tmp_path / "model")):
        indices = sg.sobol_indices(model, pairs=True)
        assert model.grid.bounds[:, 2].tolist() == [value, value]
        assert indices.total[2] == indices.first[2] == 0 and not indices.pairs[2].any()
        assert_close(indices.total[:2], sg.sobol_indices(plain).total)
        assert_close(sg.integrate(model).mean, sg.integrate(plain).mean)
        assert sg.main_effects(model).effects[2].abs().max() < 1e-12
        assert (sg.propose(model, 30).points[:, 2] == value).all()
    assert fit(fixed).converged


def test_an_input_with_a_range_that_no_run_explored_warns():
    grid = SparseGrid.with_size(3, 5)
    with pytest.warns(UserWarning, match="Input 2 has a range but the same value in every run"):
        sg.sobol_indices(SparseGridGP(grid.points, response(grid.points), grid=grid))


@pytest.mark.slow
@in_each_mode
@pytest.mark.parametrize("outputs", [1, 2])
def test_a_linear_outcome_transform_is_applied(training, outputs):
    scales, x = torch.tensor([50.0, -3.0][:outputs], dtype=torch.float64), rand(30, 2)
    model = single_task(X, 7 + Y[:, None] * scales).train(training)
    plain = tutorial_model(GRID, outputscale=1.7 * Y.var().item())
    plain.mean_module.constant = Y.mean()
    scales = scales.squeeze()
    assert_close(sg.integrate(model).mean, 7 + scales * sg.integrate(plain).mean)
    assert_close(sg.integrate(model).stddev, scales.abs() * sg.integrate(plain).stddev, 1e-6)
    assert_close(sg.sobol_indices(model).variance, scales**2 * sg.sobol_indices(plain).variance)
    assert_close(sg.main_effects(model).effects, scales[..., None, None] * sg.main_effects(plain).effects)
    assert_close(sg.leave_one_out(model).mean, 7 + scales[..., None] * sg.leave_one_out(plain).mean)
    crps = sg.validate(model, x, 7 + response(x)[:, None] * scales).crps
    assert_close(crps, scales.abs() * sg.validate(plain, x, response(x)).crps, 1e-6)


@in_each_mode
@pytest.mark.parametrize("answer", [sg.integrate, sg.sobol_indices, sg.leave_one_out, plots.slices])
def test_another_outcome_transform_is_refused(training, answer):
    with pytest.raises(ValueError, match="outcome transform Log is not linear"):
        answer(single_task(X, Y[:, None].exp(), outcome_transform=Log()).train(training))


@in_each_mode
def test_an_input_transform_is_applied_or_refused(training):
    bounds, x = torch.tensor([[10.0, 0], [20, 5]], dtype=torch.float64), rand(30, 2)
    model = single_task(bounds[0].lerp(bounds[1], X), Y[:, None], input_transform=Normalize(2, bounds=bounds))
    found = sg.validate(model.train(training), bounds[0].lerp(bounds[1], x), response(x))
    assert_close(found.rmse, sg.validate(single_task(X, Y[:, None]), x, response(x)).rmse, 1e-6)
    for answer in (sg.integrate, sg.main_effects, sg.sobol_indices, sg.candidates, plots.slices):
        with pytest.raises(ValueError, match="transforms its inputs"):
            answer(model)


def test_validate_counts_learned_extra_noise():
    likelihood = FixedNoiseGaussianLikelihood(torch.full((len(X),), 1e-4), learn_additional_noise=True)
    model, x = SparseGridGP(X, Y, likelihood=likelihood).eval(), rand(200, 2)
    likelihood.second_noise, y = 0.04, response(x) + 0.2 * torch.randn(200)
    inside = (y - model(x).mean).abs() < 1.959964 * (model(x).variance + 0.04).sqrt()
    assert sg.validate(model, x, y).coverage == inside.double().mean() > 0.9


def test_validate_scores_each_task_of_a_multitask_model():
    model, x = MultitaskModel(GRID), rand(9, 2)
    expected = (model.eval()(x).mean - two_responses(x)).square().mean(0).sqrt()
    assert_close(sg.validate(model, x, two_responses(x)).rmse, expected)


@pytest.mark.parametrize("answer", [sg.integrate, sg.main_effects, sg.sobol_indices])
def test_mass_outside_the_design_warns(answer):
    model = SparseGridGP(X, Y, grid=GRID)
    for distribution, share in [(LogNormal(2.3, 1.0), "99%"), (Uniform(0.0, 1.25), "20%")]:
        with pytest.warns(UserWarning, match=f"{share} of the distribution of input 1 lies outside"):
            answer(model, [None, distribution])
    with warnings.catch_warnings(action="error"):
        answer(model, [Normal(0.5, 0.15), Uniform(0.0, 1.0)])


@pytest.mark.parametrize(("name", "slanted"), [("x", False), ("damping_Ns_per_m_", True)])
def test_long_names_of_sobol_bars_are_slanted(name, slanted):
    x = SparseGrid.regular(6, 2).points
    figure = plots.sobol(sg.sobol_indices(SparseGridGP(x, x.sum(1))), names=[f"{name}{i}" for i in range(6)])
    figure.canvas.draw()
    labels = figure.axes[0].get_xticklabels()
    assert (labels[0].get_rotation() != 0) == slanted
    assert slanted or not any(
        a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.pairwise(labels)
    )
    pyplot.close(figure)
