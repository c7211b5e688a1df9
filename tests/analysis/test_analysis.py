import math

import gpytorch
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from linear_operator.utils.warnings import NumericalWarning
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample
from torch.distributions import Beta, Gamma, LogNormal, Normal, Uniform

from benchmarks.functions import PROBLEMS
from gpytorch_sparsegrid import (
    SparseGrid,
    SparseGridGP,
    fit,
    integrate,
    leave_one_out,
    main_effects,
    settings,
    sobol_indices,
    validate,
)
from gpytorch_sparsegrid.emulator.analysis.sampling import Sampler

from ..helpers import DenseGP, assert_close, gaussian_likelihood, rand, response, tutorial_model

GRID = SparseGrid.regular(2, 4)


def variant(name):
    x = GRID.points if name == "whole" else torch.cat([GRID.points[3:], rand(4, 2)])
    if "noise" in name:
        x = torch.cat([x, x[-6:]])
    model = tutorial_model(
        GRID,
        x,
        response(x) + 0.1 * ("noise" in name) * rand(len(x)),
        gaussian_likelihood(0.01) if "noise" in name else None,
    )
    if "linear" in name:
        model.mean_module = gpytorch.means.LinearMean(2).double()
    return model


@pytest.fixture(params=["whole", "imperfect", "imperfect, linear mean", "noise", "noise by cg"])
def model(request):
    with settings.max_dense_noisy_size(0 if "cg" in request.param else 1000), torch.no_grad():
        yield variant(request.param)


def tensor_rule():
    points, weights = np.polynomial.legendre.leggauss(3)
    points = (torch.arange(16)[:, None] + (torch.tensor(points) + 1) / 2).flatten() / 16
    return points, torch.tensor(weights).repeat(16) / 32


def test_leave_one_out(model):
    found, (x, y) = leave_one_out(model), (model.train_inputs[0], model.train_targets)
    for row in range(len(x)):
        others = torch.arange(len(x)) != row
        mean, covariance = DenseGP(model, x[others], y[others]).predict(x[[row]])
        assert found.mean[row].item() == pytest.approx(mean.item(), rel=1e-7)
        assert found.variance[row].item() == pytest.approx((covariance + model.likelihood.noise).item(), rel=1e-7)


@pytest.mark.slow
def test_integrals_and_indices_against_dense_quadrature(model):
    points, weights = tensor_rule()
    mean, covariance = DenseGP(model).predict(torch.cartesian_prod(points, points))
    joint, values = torch.outer(weights, weights).flatten(), mean.view(len(points), -1)
    integral = integrate(model)
    assert_close(integral.mean, joint @ mean, 1e-7)
    assert_close(integral.variance, joint @ covariance @ joint, 1e-4)

    variance = joint @ (mean - joint @ mean).square()
    effects = torch.stack([values @ weights, weights @ values]) - joint @ mean
    first, indices = effects.square() @ weights / variance, sobol_indices(model, pairs=True)
    assert_close(indices.variance, variance, 1e-6)
    assert_close(indices.first, first, 1e-6)
    assert_close(indices.total, 1 - first.flip(0), 1e-6)
    assert_close(indices.pairs, (1 - first.sum()) * (1 - torch.eye(2)), 1e-4)

    curves = main_effects(model, count=3)
    lines = DenseGP(model).predict(torch.cartesian_prod(curves.inputs[0], points))[0].view(3, -1)
    assert_close(curves.effects[0], lines @ weights - joint @ mean, 1e-6)


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        (Normal(0.4, 0.01), scipy.stats.norm(0.4, 0.01)),
        (Normal(0.5, 2.0), scipy.stats.norm(0.5, 2)),
        (Uniform(0.25, 0.5), scipy.stats.uniform(0.25, 0.25)),
        (Beta(0.5, 3.0), scipy.stats.beta(0.5, 3)),
        (Gamma(4.0, 8.0), scipy.stats.gamma(4, scale=1 / 8)),
        (LogNormal(-1.0, 0.5), scipy.stats.lognorm(0.5, scale=math.exp(-1))),
    ],
)
def test_input_distributions(distribution, reference):
    model = tutorial_model(SparseGrid.regular(1, 4))
    with torch.no_grad():
        dense = DenseGP(model)
        x = torch.tensor(reference.ppf((np.arange(20000) + 0.5) / 20000))[:, None]
        expected = torch.cat([dense.predict(part)[0] for part in x.split(200)]).mean()
    assert_close(integrate(model, distribution).mean, expected, 1e-5)


def test_ishigami(no_dense):
    grid = SparseGrid.regular(3, 12, bounds=[[-math.pi] * 3, [math.pi] * 3])
    x = grid.points.T
    model = SparseGridGP(grid.points, x[0].sin() + 7 * x[1].sin() ** 2 + 0.1 * x[2] ** 4 * x[0].sin())
    fit(model)
    v1, v2, v13 = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    indices, integral = sobol_indices(model, pairs=True), integrate(model)
    np.testing.assert_allclose(indices.first * (v1 + v2 + v13), [v1, v2, 0], atol=5e-3)
    np.testing.assert_allclose(indices.total * (v1 + v2 + v13), [v1 + v13, v2, v13], atol=5e-3)
    np.testing.assert_allclose(indices.pairs[0] * (v1 + v2 + v13), [0, 0, v13], atol=5e-3)
    assert abs(integral.mean - 3.5) < min(3 * integral.stddev, 1e-3)


@pytest.mark.slow
def test_borehole_against_salib():
    grid, function = SparseGrid.regular(8, 3), PROBLEMS["borehole"].function
    model = SparseGridGP(grid.points, function(grid.points))
    fit(model)
    problem = {"num_vars": 8, "names": list("abcdefgh"), "bounds": [[0, 1]] * 8}
    values = function(torch.tensor(salib_sample.sample(problem, 2**17, calc_second_order=False, seed=0)))
    expected = salib_analyze.analyze(problem, values.numpy(), calc_second_order=False, num_resamples=2, seed=1)
    indices = sobol_indices(model)
    np.testing.assert_allclose(indices.first, expected["S1"], atol=1e-3)
    np.testing.assert_allclose(indices.total, expected["ST"], atol=1e-3)


@pytest.mark.parametrize("shared", [False, True])
def test_several_outputs(shared):
    y = torch.stack([response(GRID.points), GRID.points[:, 1].exp(), GRID.points.prod(1)], 1)
    together, alone = (SparseGridGP(GRID.points, y, share_lengthscales=shared), SparseGridGP(GRID.points, y[:, 2]))
    x = rand(9, 2)
    assert_close(leave_one_out(together).stddev[:, 2], leave_one_out(alone).stddev)
    assert_close(integrate(together).stddev[2], integrate(alone).stddev, 1e-6)
    assert_close(sobol_indices(together, pairs=True).total[2], sobol_indices(alone).total)
    assert_close(main_effects(together).effects[2], main_effects(alone).effects)
    assert_close(validate(together, x, x[:, [0, 1, 1]]).crps[2], validate(alone, x, x[:, 1]).crps, 1e-6)


def test_validation_scores():
    model, x = variant("noise"), rand(6, 2)
    y = response(x) + torch.tensor([0, 0, 0, 0.1, -0.5, 3])
    with torch.no_grad():
        mean, covariance = DenseGP(model).predict(x)
        deviation = (covariance.diagonal() + 0.01).sqrt()
    scores = validate(model, x.numpy(), y.numpy())

    def crps(value, law):
        return (
            scipy.integrate.quad(lambda t: law.cdf(t) ** 2, -9, value)[0]
            + scipy.integrate.quad(lambda t: law.sf(t) ** 2, value, 9)[0]
        )

    assert model.training
    assert_close(scores.rmse, (y - mean).square().mean().sqrt())
    assert scores.coverage.item() == pytest.approx(4 / 6)
    assert scores.crps.item() == pytest.approx(
        np.mean(
            [
                crps(v, scipy.stats.norm(m, s))
                for v, m, s in zip(y.tolist(), mean.tolist(), deviation.tolist(), strict=True)
            ]
        )
    )
    with pytest.raises(ValueError, match=r"of shape \(6,\)"):
        validate(model, x, y[:, None])


def test_refusals():
    y = response(GRID.points)
    model = SparseGridGP(GRID.points, y, mean=torch.square)
    model.mean_module.weights.data += 1
    with pytest.raises(ValueError, match="constant or linear mean"):
        integrate(model)
    for distributions, message in [
        ([None] * 3, "each of the 2 inputs"),
        (torch.distributions.Poisson(1.0), "quadrature can resolve"),
        (torch.distributions.Cauchy(0.0, 1.0), "quadrature can resolve"),
    ]:
        with pytest.raises(ValueError, match=message):
            integrate(tutorial_model(GRID), distributions)
    with pytest.raises(ValueError, match="selects or transforms its inputs"):
        sobol_indices(tutorial_model(GRID, active_dims=[1, 0]))
    with pytest.warns(NumericalWarning, match="constant to rounding"):
        assert sobol_indices(SparseGridGP(GRID.points, 0 * y + 2)).first.isnan().all()


@pytest.mark.filterwarnings("ignore:The emulator is inaccurate")
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
def test_indices_are_sampled_where_the_closed_form_would_cancel(monkeypatch):
    x = torch.cat([GRID.points, rand(30, 2)])
    y = response(torch.cat([GRID.points, rand(30, 2)]))  # values that do not belong to their points need huge weights
    model = tutorial_model(GRID, x, y, lengthscale=2.0).eval()
    calls, variances = [], Sampler.variances
    monkeypatch.setattr(Sampler, "variances", lambda *given: calls.append(1) or variances(*given))
    found = sobol_indices(model, pairs=True)
    line = (torch.arange(200, dtype=torch.float64) + 0.5) / 200
    with torch.no_grad():
        means = model(torch.cartesian_prod(line, line)).mean.view(200, 200)
    first = torch.stack([means.mean(1).var(correction=0), means.mean(0).var(correction=0)]) / means.var()
    assert calls and found.variance.item() == pytest.approx(means.var().item(), rel=0.02)
    assert found.first.tolist() == pytest.approx(first.tolist(), abs=0.01)
    assert found.pairs[0, 1].item() == pytest.approx(1 - first.sum().item(), abs=0.02)
