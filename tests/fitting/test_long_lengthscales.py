"""Smooth responses make the one-dimensional matrices numerically singular. That is the normal case."""

import mpmath
import numpy as np
import pytest
from gpytorch.kernels import MaternKernel, RBFKernel
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit, validate
from gpytorch_sparsegrid.emulator.fitting.objectives import ProfileLikelihood
from gpytorch_sparsegrid.emulator.fitting.parameters import SearchSpace
from gpytorch_sparsegrid.emulator.view import ModelView

from ..helpers import assert_close, log_likelihood, rand, response, tutorial_model

RESPONSES = {
    "zero": (lambda x: 0 * x[:, 0], 1e-12),
    "constant": (lambda x: 0 * x[:, 0] + 7.3, 1e-12),
    "linear": (lambda x: x[:, 0] - 2 * x[:, 3] + 5, 1e-5),
    "additive": (lambda x: (3 * x).sin().sum(1), 5e-3),
    "polynomial": (lambda x: x[:, 0] ** 3 * x[:, 1] + x[:, 2] ** 2 - x[:, 3], 1e-3),
    "inert inputs": (lambda x: (x[:, 1] * x[:, 2]).exp(), 1e-3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RESPONSES)
@pytest.mark.parametrize("kernel", [lambda: None, lambda: RBFKernel(ard_num_dims=4)], ids=["default", "rbf"])
def test_simple_responses(name, kernel, no_dense):
    (function, tolerance), grid, x = RESPONSES[name], SparseGrid.regular(4, 5), rand(300, 4)
    model = SparseGridGP(grid.points, function(grid.points), kernel=kernel())
    assert fit(model).converged
    prediction = model(x)
    errors = (prediction.mean - function(x)).abs()
    assert errors.max() < tolerance
    assert (prediction.variance > 0).all() and prediction.stddev.max() < 1e-2 * function(x).std() + 1e-12
    assert (errors < 3 * prediction.stddev + 1e-14).double().mean() > 0.8


def test_a_response_in_the_span_of_the_mean():
    grid, x, (function, _) = SparseGrid.regular(4, 3), 3 * rand(20, 4), RESPONSES["linear"]
    model = SparseGridGP(grid.points, function(grid.points), mean="linear")
    fit(model)
    assert_close(model(x).mean, function(x), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [MaternKernel, RBFKernel])
@pytest.mark.parametrize("grid", [SparseGrid.regular(1, 200), SparseGrid.regular(2, 120, weights=[1, 8])], ids=repr)
def test_hundreds_of_nodes(kernel, grid, no_dense):
    model, x = (
        SparseGridGP(grid.points, response(grid.points), kernel=kernel(ard_num_dims=grid.dim)),
        rand(200, grid.dim),
    )
    assert fit(model).converged
    assert validate(model, x, response(x)).rmse < 2e-6


def test_the_objective_is_smooth_where_rounding_decides_the_quadratic_form():
    grid = SparseGrid.regular(6, 5)
    process = ModelView(SparseGridGP(grid.points, RESPONSES["linear"][0](grid.points), kernel=MaternKernel()))
    objective = ProfileLikelihood(process, reml=False)
    space, values = SearchSpace(process, objective.profiled), []
    for step in range(9):
        space.assign(np.array([np.log(12) + 1e-2 * step]))
        values.append(objective().item())
    assert np.abs(np.diff(values, 2)).max() < 0.1 * np.abs(np.diff(values)).mean()


@pytest.mark.slow
def test_a_hard_case_against_mpmath():
    """The covariance has a condition number near 1e19, beyond dense float64."""
    grid, test_x = SparseGrid.regular(3, 3), rand(3, 3)
    model = tutorial_model(grid, lengthscale=15.0, outputscale=1e4)
    with mpmath.workdps(60):
        lengthscale = mpmath.mpf(model.covar_module.base_kernel.base_kernel.lengthscale[0, 0].item())

        def covariance(first, second, jitter):
            distances = [
                mpmath.sqrt(5) * abs(mpmath.mpf(a) - b) / lengthscale for a, b in zip(first, second, strict=True)
            ]
            return 10**4 * mpmath.fprod((1 + r + r**2 / 3) * mpmath.exp(-r) + jitter * (r == 0) for r in distances)

        points = grid.points.tolist()
        matrix = mpmath.matrix([[covariance(a, b, mpmath.mpf(1e-14)) for a in points] for b in points])
        inverse, y = matrix**-1, mpmath.matrix((model.train_targets - model.mean_module.constant).tolist())
        expected = (
            -((y.T * inverse * y)[0] + mpmath.log(mpmath.det(matrix))) / (2 * len(grid)) - mpmath.log(2 * mpmath.pi) / 2
        )
        crosses = [mpmath.matrix([covariance(a, b, 0) for a in points]) for b in test_x.tolist()]
        means = [float((cross.T * inverse * y)[0]) for cross in crosses]
        variances = [float(10**4 - (cross.T * inverse * cross)[0]) for cross in crosses]
        assert mpmath.mnorm(matrix, 1) * mpmath.mnorm(inverse, 1) > 1e16
    assert log_likelihood(model).item() == pytest.approx(float(expected), rel=1e-3)
    prediction = model.eval()(test_x)
    np.testing.assert_allclose((prediction.mean - model.mean_module.constant).detach(), means, atol=1e-6)
    np.testing.assert_allclose(prediction.variance, variances, rtol=1e-2)


def test_a_fit_that_misses_its_data_names_the_dimension():
    grid, base = SparseGrid.regular(3, 8), RBFKernel(ard_num_dims=3)
    base.raw_lengthscale.requires_grad_(False)
    model = SparseGridGP(grid.points, (grid.points[:, 2] - 0.3).abs() + grid.points[:, 0], kernel=base)
    with pytest.warns(NumericalWarning, match="Rounding has taken over in dimension 2"):
        fit(model)
