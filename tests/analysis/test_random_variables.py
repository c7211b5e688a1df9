"""The random variables of SciPy 1.15 and later, against their classic equivalents."""

import pytest
import torch
from scipy import stats

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, integrate, sobol_indices

from ..helpers import assert_close

pytestmark = pytest.mark.skipif(not hasattr(stats, "Logistic"), reason="this SciPy lacks some of the random variables")

NAMED = {
    "uniform": (lambda: stats.Uniform(a=1, b=3), stats.uniform(1, 2)),
    "normal": (lambda: stats.Normal(mu=4, sigma=0.5), stats.norm(4, 0.5)),
    "standard normal": (lambda: stats.Normal(), stats.norm(0, 1)),
    "logistic": (lambda: stats.Logistic(), stats.logistic()),
    "binomial": (lambda: stats.Binomial(n=6, p=0.3), stats.binom(6, 0.3)),
}
DERIVED = {
    "shifted": (lambda: 0.5 * stats.Normal() + 4, stats.norm(4, 0.5)),
    "truncated": (lambda: stats.truncate(stats.Normal(), 1, 2), stats.truncnorm(1, 2)),
    "exponential of normal": (lambda: stats.exp(stats.Normal(sigma=0.3)), stats.lognorm(0.3)),
    "gamma": (lambda: stats.make_distribution(stats.gamma)(a=2), stats.gamma(2)),
    "symmetric beta": (lambda: stats.make_distribution(stats.rdist)(c=3), stats.rdist(3)),
    "geometric": (lambda: stats.make_distribution(stats.geom)(p=0.5), stats.geom(0.5)),
    "poisson": (lambda: stats.make_distribution(stats.poisson)(mu=2), stats.poisson(2)),
    "mixture": (lambda: stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=2)]), stats.uniform(0, 2)),
}


def model_of(distribution):
    grid = SparseGrid.regular({"a": distribution, "b": (0, 1)}, 3)
    return SparseGridGP(grid.points, (grid.points[:, 0] / 5).sin() + grid.points[:, 1], grid=grid).eval()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED | DERIVED)
def test_in_the_analysis(name):
    build, classic = (NAMED | DERIVED)[name]
    model = model_of((-10, 20))
    assert_close(integrate(model, {"a": build()}).mean, integrate(model, {"a": classic}).mean, 1e-7)


def test_one_for_all_inputs():
    model = model_of((0, 1))
    found, expected = (sobol_indices(model, each).total for each in (stats.Uniform(a=0, b=0.5), stats.uniform(0, 0.5)))
    assert_close(found, expected)


@pytest.mark.parametrize("name", NAMED)
def test_as_a_named_input_and_in_its_file(name, tmp_path):
    build, classic = NAMED[name]
    model_of(build()).save(tmp_path / "model.npz")
    loaded, expected = SparseGridGP.load(tmp_path / "model.npz"), model_of(classic)
    assert torch.equal(loaded.grid.points, expected.grid.points)
    assert_close(integrate(loaded).mean, integrate(expected).mean)


@pytest.mark.parametrize("name", DERIVED)
def test_one_that_no_file_could_rebuild_is_no_named_input(name):
    with pytest.raises(ValueError, match="classic equivalent"):
        model_of(DERIVED[name][0]())


def test_bad_parameters():
    for variable, message in [(stats.Normal(mu=[0, 1]), "scalar parameters"), (stats.Normal(sigma=-1), "invalid")]:
        with pytest.raises(ValueError, match=message):
            integrate(model_of((0, 1)), {"a": variable})
        with pytest.raises(ValueError, match=message):
            model_of(variable)
