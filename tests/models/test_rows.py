"""Training on the rows that users really have."""

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given, strategies
from linear_operator.utils.errors import NanError
from linear_operator.utils.warnings import PerformanceWarning

from gpytorch_sparsegrid import SparseGrid, fit, settings

from ..helpers import (
    DenseGP,
    assert_close,
    assert_matches_dense,
    assert_predicts_like,
    gaussian_likelihood,
    grids,
    log_likelihood,
    rand,
    response,
    tutorial_model,
)

GRID = SparseGrid.regular(3, 4)


def imperfect(grid, missing, extra):
    x = torch.cat([grid.points[missing:], rand(extra, grid.dim)])
    return x[torch.randperm(len(x))]


@pytest.mark.slow
@pytest.mark.parametrize("grid", [GRID, SparseGrid.with_size(4, 150), SparseGrid.regular(10, 3)], ids=repr)
@pytest.mark.parametrize(("missing", "extra"), [(0, 0), (1, 0), (12, 0), (0, 9), (12, 9)])
def test_any_order_with_missing_and_extra_rows(grid, missing, extra, no_dense):
    assert_matches_dense(tutorial_model(grid, imperfect(grid, missing, extra)))


@given(grids(), strategies.integers(0, 4), strategies.integers(0, 3))
def test_any_design_with_missing_and_extra_rows(grid, missing, extra):
    torch.manual_seed(1)
    model = tutorial_model(grid, imperfect(grid, min(missing, len(grid) // 2), extra), lengthscale=0.15)
    assert_matches_dense(model, tolerance=1e-7)


def test_a_node_combination_outside_the_design_is_an_extra_row(no_dense):
    assert_matches_dense(tutorial_model(GRID, torch.cat([GRID.points, torch.zeros(1, 3)])))


def test_missing_rows_at_long_lengthscales_keep_the_accuracy_of_the_whole_design():
    grid, test_x = SparseGrid.regular(6, 5), rand(200, 6)
    errors = []
    for x in (grid.points, grid.points[torch.arange(len(grid)) % 200 != 0]):
        model = tutorial_model(grid, x, lengthscale=10.0).eval()
        errors.append((model(test_x).mean - response(test_x)).abs().max())
    assert errors[0] < 1e-3
    assert errors[1] < 2 * errors[0]


@pytest.mark.parametrize("noise", [None, 1e-2])
def test_a_hundred_thousand_imperfect_rows_form_no_dense_matrix(noise, no_dense):
    grid = SparseGrid.regular(10, 6)
    x = imperfect(grid, 5, 5)
    model = tutorial_model(grid, x, likelihood=noise and gaussian_likelihood(noise), lengthscale=8.0 if noise else 1.0)
    log_likelihood(model).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    test_x = rand(2, 10)
    prediction = model.likelihood(model.eval()(test_x))
    assert_close(prediction.mean, response(test_x), 2e-2)
    assert (prediction.variance < 0.02).all()


def test_too_many_irregular_rows_are_refused():
    with settings.max_irregular_rows(10):
        for missing, extra in [(11, 0), (0, 11), (6, 6)]:
            with pytest.raises(ValueError, match="too far from the kernel's design.*max_irregular_rows"):
                log_likelihood(tutorial_model(GRID, imperfect(GRID, missing, extra)))
            with pytest.raises(ValueError, match="too far from the kernel's design"):
                tutorial_model(GRID, imperfect(GRID, missing, extra)).eval()(rand(2, 3))


def test_rows_in_other_units_are_solved_densely_with_a_warning():
    with pytest.warns(PerformanceWarning, match="hold only 0 of the design's 129 points"):
        assert_matches_dense(tutorial_model(GRID, GRID.points * 3 + 0.01))


@pytest.mark.parametrize(
    "rounding", [lambda x: x.float().double(), lambda x: torch.tensor(np.char.mod("%.6g", x.numpy()).astype(float))]
)
def test_rounded_coordinates_are_matched_to_their_nodes(rounding, no_dense):
    bounds = torch.tensor([[290.0, 1e-6 / 3, -1e9], [296.1, 1e-6, 1e9 / 7]], dtype=torch.float64)
    grid = SparseGrid.regular(3, 4, bounds=bounds, nodes="leja", growth="pairs")
    y = response(GRID.points)
    assert not torch.equal(rounding(grid.points), grid.points)
    found, expected = (
        log_likelihood(tutorial_model(grid, x, y, normalize=True)) for x in (rounding(grid.points), grid.points)
    )
    assert_close(found, expected, 1e-14)


def test_an_ambiguous_match_is_an_error():
    grid = SparseGrid.regular(2, 4, bounds=[[0, 1e6], [1, 1e6 + 0.9]])
    with pytest.raises(ValueError, match="Ambiguous match: row .* column 1"):
        log_likelihood(tutorial_model(grid, grid.points.float().double()))


def test_non_finite_rows_are_named():
    x = GRID.points.clone()
    x[17, 2] = torch.nan
    with pytest.raises(ValueError, match="row 17 has NaN or infinity in column 2"):
        tutorial_model(GRID, x, response(GRID.points)).eval()(rand(1, 3))
    with pytest.raises(ValueError, match="test points must be finite"):
        tutorial_model(GRID).eval()(x[16:19])


def test_repeats_without_noise_count_once(no_dense):
    distinct = imperfect(GRID, 2, 3)
    x = torch.cat([distinct, distinct])
    model, dense = tutorial_model(GRID, x), DenseGP(tutorial_model(GRID, distinct))
    assert_close(2 * log_likelihood(model), dense.log_likelihood())
    assert_predicts_like(model, dense)


def test_conflicting_repeats_without_noise_name_the_rows():
    x = torch.cat([GRID.points, GRID.points[5:6]])
    y = response(x)
    y[-1] += 1e-3
    with pytest.raises(ValueError, match=r"Rows \[5, 129\] are the same point with conflicting values"):
        log_likelihood(tutorial_model(GRID, x, y))


def test_nan_targets_say_to_drop_the_rows():
    y = response(GRID.points)
    y[[3, 8]] = torch.nan
    model = tutorial_model(GRID, y=y)
    with pytest.raises(NanError, match=r"2 rows, such as \[3, 8\]. Drop the rows"):
        log_likelihood(model)
    with pytest.raises(NanError, match="Drop the rows"):
        model.eval()(rand(2, 3))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, 0.1])
@pytest.mark.parametrize("policy", ["mask", "fill"])
def test_predictions_and_fit_honour_the_nan_policy(noise, policy):
    y, kept = response(GRID.points), torch.arange(len(GRID)) % 20 != 3
    masked = tutorial_model(GRID, y=y.masked_fill(~kept, torch.nan), likelihood=noise and gaussian_likelihood(noise))
    dropped = tutorial_model(GRID, GRID.points[kept], y[kept], likelihood=noise and gaussian_likelihood(noise))
    with gpytorch.settings.observation_nan_policy(policy):
        assert_predicts_like(masked, DenseGP(dropped))
        for model in (masked, dropped):
            model.likelihood.requires_grad_(False)
        found = fit(masked).log_likelihood
    assert found == pytest.approx(fit(dropped).log_likelihood, rel=1e-3)


@pytest.mark.parametrize("noise", [None, 0.1])
def test_the_mask_policy_says_to_drop_the_rows(noise):
    model = tutorial_model(GRID, likelihood=noise and gaussian_likelihood(noise))
    model.train_targets[3] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"), pytest.raises(ValueError, match="Drop the rows"):
        log_likelihood(model)


@pytest.mark.parametrize("noise", [None, 0.1])
def test_fantasies_agree_with_set_train_data(noise):
    model = tutorial_model(GRID, GRID.points[3:], likelihood=noise and gaussian_likelihood(noise)).eval()
    model(rand(1, 3))
    new_x = torch.cat([rand(3, 3), GRID.points[:1]])
    fantasy = model.get_fantasy_model(new_x, response(new_x))
    x = torch.cat([GRID.points[3:], new_x])
    model.set_train_data(x, response(x), strict=False)
    for candidate in (model, fantasy):
        assert_predicts_like(candidate, DenseGP(model))


def test_batches_of_fantasies_and_their_derivatives(no_dense):
    model, test_x = tutorial_model(GRID).eval(), rand(4, 3)
    model(test_x)
    new_x, new_y = rand(2, 3, 3).requires_grad_(), rand(5, 2, 3)
    prediction = model.get_fantasy_model(new_x, new_y)(test_x)
    x = torch.cat([GRID.points.expand(2, -1, -1), new_x], -2)
    mean, covariance = DenseGP(model, x, torch.cat([model.train_targets.expand(5, 2, -1), new_y], -1)).predict(test_x)
    assert_close(prediction.mean, mean)
    assert_close(prediction.variance, covariance.diagonal(dim1=-2, dim2=-1).expand(5, 2, 4), 1e-7)
    assert_close(*(torch.autograd.grad(value.square().sum(), new_x)[0] for value in (prediction.mean, mean)), 1e-7)


def test_inputs_changed_in_place_are_matched_again():
    model = tutorial_model(GRID, GRID.points.clone())
    log_likelihood(model)
    model.train_inputs[0][7] = rand(3)
    assert_matches_dense(model)


def test_training_does_not_match_the_same_rows_twice(monkeypatch):
    model = tutorial_model(GRID, imperfect(GRID, 1, 1))
    first = log_likelihood(model)
    monkeypatch.setattr("gpytorch_sparsegrid.designs.rows.match_rows", None)
    assert log_likelihood(model) == first


def test_derivatives_with_respect_to_training_inputs_are_right_or_refused():
    model = tutorial_model(GRID, GRID.points.clone().requires_grad_(), response(GRID.points))
    x = model.train_inputs[0]
    assert_close(
        *(torch.autograd.grad(value, x)[0] for value in (log_likelihood(model), DenseGP(model).log_likelihood())), 1e-7
    )
    with settings.max_irregular_rows(10), pytest.raises(ValueError, match="Detach the inputs"):
        log_likelihood(model)
