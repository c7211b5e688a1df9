"""Mistakes that would otherwise give a plausible wrong number."""

import itertools
import warnings

import gpytorch
import pytest
import torch
from gpytorch.utils.warnings import GPInputWarning
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit

from ..helpers import rand, response


def test_the_prior_of_training_mode_warns_at_new_points_only():
    x = SparseGrid.regular(2, 3).points
    model = SparseGridGP(x, response(x))
    for points in (rand(3, 2), rand(*x.shape)):
        with pytest.warns(GPInputWarning, match="training mode, so this is its prior"):
            model(points)
    with warnings.catch_warnings(action="error"):
        model(x.numpy())
        with gpytorch.settings.prior_mode():
            model(rand(3, 2))


@pytest.mark.parametrize("bounds", [[(0, 1), (300, 400)], [(0.05, 0.15), (100, 5e4)], [(-5, -4), (10, 12)]])
def test_bounds_typed_as_pairs_warn(bounds):
    with pytest.warns(UserWarning, match="read as a row of lower and a row of upper bounds") as record:
        grid = SparseGrid.regular(2, 2, bounds=bounds)
    assert grid.bounds.tolist() == list(map(list, bounds)) and record[0].filename == __file__


@pytest.mark.parametrize("bounds", [[[0, 300], [1, 400]], [[0, 0], [1, 1]], [[1, 2], [5, 10]], [[0, 1], [2, 3]]])
def test_plausible_bounds_do_not(bounds):
    with warnings.catch_warnings(action="error"):
        assert SparseGrid.regular(2, 2, bounds=bounds).bounds.tolist() == bounds


@pytest.mark.slow
def test_a_fit_warns_if_and_only_if_it_misses_its_small_runs():
    x, outcomes = SparseGrid.regular(3, 6).points, set()
    columns = (10 ** (2 * x[:, 0]), 10 ** (7 * x[:, 0]) * (1 + x[:, 1]), (x[:, 0] + 0.01) ** 4 * (1 + x[:, 1]))
    for y, kernel in itertools.product(columns, (None, gpytorch.kernels.MaternKernel(ard_num_dims=3))):
        model = SparseGridGP(x, torch.stack([response(x), y], 1), kernel=kernel)
        with warnings.catch_warnings(record=True, action="always", category=NumericalWarning) as record:
            fit(model)
        missed = bool(((model(x).mean[:, 1] - y).abs() > 0.1 * y).any())
        assert any("misses its smallest runs" in str(warning.message) for warning in record) == missed
        outcomes.add(missed)
    assert outcomes == {False, True}
