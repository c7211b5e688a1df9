"""The distribution of the outputs, against exact values."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit, integrate, propagate, sobol_indices

pytestmark = pytest.mark.filterwarnings("ignore:The intervals may be far")
INPUTS = {"a": stats.norm(1, 3), "b": stats.norm(0, 4)}
FEW = {"samples": 2**16}


def modelled(function, inputs=INPUTS, level=3, **options):
    grid = SparseGrid.regular(inputs, level)
    fit(model := SparseGridGP(grid.named_points, function(pd.DataFrame(grid.named_points)), grid=grid, **options))
    return model


@pytest.fixture(scope="module")
def linear():
    return modelled(lambda x: pd.DataFrame({"sum": x.a + x.b, "first": x.a}))


def assert_holds(estimate, exact, width):
    value, lower, upper = estimate
    assert np.all((lower <= exact) & (exact <= upper) & (lower <= value) & (value <= upper))
    assert np.all(np.asarray(upper) - lower < width)


def test_moments_quantiles_and_a_small_chance(linear):
    state = torch.get_rng_state()
    found, exact = propagate(linear, level=0.99), stats.norm(1, np.array([5, 3]))
    assert_holds((found.mean, *found.mean_interval), 1, 1e-3)
    assert_holds((found.sd, *found.sd_interval), exact.std(), 1e-3)
    assert_holds(found.quantile(0.99), exact.ppf(0.99), 0.05)
    assert_holds(found.probability(above=exact.isf(1e-3)), 1e-3, 6e-5)
    assert_holds(found.probability(above=0, below=2), exact.cdf(2) - exact.cdf(0), 1e-3)
    assert torch.equal(state, torch.get_rng_state())


def test_the_yield_of_several_outputs(linear):
    exact = stats.multivariate_normal([1, 1], [[25, 9], [9, 9]]).cdf([6, 3])
    assert_holds(propagate(linear, level=0.99, **FEW).probability(below={"sum": 6, 1: 3}), exact, 5e-3)


def test_a_chance_that_is_too_small_says_so(linear):
    found = propagate(linear, samples=1024)
    with pytest.warns(UserWarning, match="too few to resolve"):
        assert_holds(found.probability(above={"sum": 24}), stats.norm.sf(4.6), 5e-3)
    with pytest.warns(UserWarning, match="too few to resolve"):
        assert np.isinf(found.quantile(1 - 1e-6).upper).all()


COVARIANCE = np.array([[9, 6], [6, 16.0]])
JOINT = stats.multivariate_normal([1, 0], COVARIANCE)


@pytest.mark.parametrize(
    "options",
    [
        {"correlations": {("a", "b"): 0.5}, **FEW},
        {"distributions": JOINT, **FEW},
        {"distributions": torch.distributions.MultivariateNormal(*map(torch.tensor, (JOINT.mean, COVARIANCE))), **FEW},
        {"distributions": pd.DataFrame(JOINT.rvs(50_000, random_state=1), columns=["a", "b"])[["b", "a"]]},
    ],
    ids=["copula", "scipy", "torch", "sample"],
)
def test_correlated_inputs(linear, options):
    found = propagate(linear, level=0.999, **options)
    assert_holds((found.sd, *found.sd_interval), np.sqrt([37, 9]), 0.25)


@pytest.mark.parametrize("analysis", [sobol_indices, integrate])
def test_closed_forms_refuse_correlated_inputs(linear, analysis):
    for given in (JOINT, JOINT.rvs(50)):
        with pytest.raises(ValueError, match="need independent inputs.*propagate"):
            analysis(linear, given)


def test_a_logged_output_with_labels_and_integers():
    inputs = {"z": stats.norm(), "kind": ["u", "v"], "n": range(1, 4)}
    model = modelled(lambda x: np.exp(x.z / 2) * 2.0**x.n * np.where(x.kind == "u", 1, 3), inputs, transform="log")
    found = propagate(model, {"kind": {"u": 0.9, "v": 0.1}}, level=0.999, **FEW)
    assert_holds((found.mean, *found.mean_interval), np.exp(1 / 8) * 14 / 3 * 1.2, 0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_interval_counts_the_emulators_error():
    def bump(x):
        return np.exp(-8 * (x.a - x.b) ** 2)

    inputs, sample = (
        dict.fromkeys("ab", (0, 1)),
        pd.DataFrame(np.random.default_rng(0).random((10**6, 2)), columns=[*"ab"]),
    )
    exact = (bump(sample) > 0.7).mean()
    rough, fine = (propagate(modelled(bump, inputs, level), **FEW).probability(above=0.7) for level in (3, 9))
    assert_holds(rough, exact, 1)
    assert abs(fine.value - exact) < 3e-3 and fine.upper - fine.lower < (rough.upper - rough.lower) / 5


@pytest.mark.parametrize(
    ("options", "limits", "message"),
    [
        ({"correlations": {("a", "c"): 0.5}}, {}, "two different inputs"),
        ({"correlations": {("a", "b"): 1}}, {}, "below 1"),
        ({"distributions": JOINT, "correlations": {("a", "b"): 0.1}}, {}, "its own correlations"),
        ({"distributions": stats.multivariate_normal(np.zeros(3))}, {}, "in that order"),
        ({}, {}, "Pass a limit"),
        ({}, {"above": 2, "below": 1}, "the smaller"),
        ({}, {"above": {"other": 1}}, "the outputs are"),
        ({}, {"above": {"sum": 1}, "below": 3}, "mappings on both sides"),
    ],
)
def test_bad_arguments(linear, options, limits, message):
    with pytest.raises(ValueError, match=message):
        propagate(linear, samples=64, **options).probability(**limits)


def test_a_frozen_distribution_that_lists_its_values(linear):
    listed = stats.rv_discrete(values=([0.1, 0.5, 0.9], [0.2, 0.3, 0.5]))
    assert propagate(linear, {"a": listed(loc=1)}, **FEW).mean == pytest.approx(1.62, abs=1e-3)
    assert integrate(linear, {"a": listed()}).mean.tolist() == pytest.approx([0.62, 0.62])


def test_correlations_as_a_matrix_are_refused(linear):
    with pytest.raises(TypeError, match="pairs of names"):
        propagate(linear, correlations=np.eye(2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_high_level_widens_the_emulators_share_as_integrate_does():
    model = modelled(lambda x: np.abs(x.a - x.b), {"a": (0, 1), "b": (0, 1)})
    lower, upper = propagate(model, level=0.99999, **FEW).mean_interval
    assert upper - lower == pytest.approx(2 * stats.norm.isf(5e-6) * integrate(model).stddev.item(), rel=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_constant_output_does_not_blur_anothers_quantile():
    model = modelled(lambda x: pd.DataFrame({"y": np.sin(x.a) + x.b, "c": 1.0}), {"a": (0, 3), "b": (0, 1)})
    found, picked = propagate(model, **FEW), []
    drawn = found._drawn
    found._drawn = lambda rows: picked.append(rows) or drawn(rows)
    value = found.quantile(0.999).value[0]
    distances = np.abs(found.values[:, 0] - value)
    assert np.mean(distances[picked[0]] < np.quantile(distances, 0.01)) > 0.2
