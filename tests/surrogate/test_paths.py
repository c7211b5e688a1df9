"""Sample paths have the posterior's mean and covariance."""

import numpy as np
import pytest
import torch
from hypothesis import given
from linear_operator.utils.warnings import NumericalWarning
from scipy import stats

from gpytorch_sparsegrid import SparseGrid, sample_paths, settings, sobol_indices
from gpytorch_sparsegrid.designs.grid import design_of
from gpytorch_sparsegrid.designs.index_set import expand_indices
from gpytorch_sparsegrid.emulator.surrogate.remainder import _sampled_indices

from ..helpers import DenseGP, assert_close, gaussian_likelihood, grids, rand, tutorial_model
from .models import READY_MADE, STOCK, points_for


@pytest.mark.slow
@pytest.mark.parametrize("build", STOCK.values(), ids=STOCK)
def test_against_dense_algebra(build):
    model, x = build(), rand(6, 3)
    x[1] = x[0] + 0.03
    (mean, covariance), paths = DenseGP(model).predict(x), sample_paths(model, 6000)
    values, sd = paths(x), covariance.diagonal().sqrt()
    assert ((values.mean(0) - mean) / sd).abs().max() < 0.05 and paths.error < 0.05
    assert ((values.T.cov() - covariance) / sd / sd[:, None]).abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("build", READY_MADE.values(), ids=READY_MADE)
def test_against_the_model_in_the_user_s_units(build):
    model = build()
    x = points_for(model, 8)
    expected, values = model.predict(x), sample_paths(model, 2000)(x)
    assert values.shape == (2000, *expected.mean.shape)
    assert ((values.mean(0) - expected.mean) / expected.sd).abs().max() < 0.12
    assert (values.std(0) / expected.sd - 1).abs().max() < 0.2


def test_paths_are_fixed_functions_through_the_runs_with_derivatives():
    model, x = STOCK["irregular"](), rand(2, 3, 3)
    paths = sample_paths(model, 4)
    assert_close(paths(model.train_inputs[0]), model.train_targets.expand(4, -1), 1e-6)
    before = paths(x)
    model.covar_module.outputscale, model.mean_module.constant = 9.0, 5.0
    assert torch.equal(paths(x), before) and np.allclose(paths(x[1].numpy()), before[:, 1])
    assert torch.autograd.gradcheck(paths, x[0].requires_grad_(), atol=1e-4)


def test_with_iterated_noise(no_dense):
    grid, x = SparseGrid.regular(6, 4), rand(5, 6)
    model = tutorial_model(grid, likelihood=gaussian_likelihood(0.1), lengthscale=2.0)
    with settings.max_dense_noisy_size(0), pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpytorch_sparsegrid.solvers.backends.costs.Costs.dense", lambda self: np.inf)
        values = sample_paths(model, 500)(x)
    assert (values.var(0) / DenseGP(model).predict(x)[1].diagonal() - 1).abs().max() < 0.2


def test_too_few_terms_are_announced():
    with pytest.warns(NumericalWarning, match="variance of these paths is off"):
        sample_paths(STOCK["whole"](), 1, terms=4)


@given(grids(max_dim=3))
def test_the_sampled_terms_lie_outside_the_design_and_have_its_missing_energy(grid):
    index_set = design_of(grid).index_set
    energies = np.tile(0.4 ** np.arange(12.0), (grid.dim, 1))
    members = expand_indices(index_set.paths(), grid.dim)
    indices, weights = _sampled_indices(index_set, energies, 1024, 0.75, 0)
    assert not {*map(tuple, indices)} & {*map(tuple, members)}
    missing = energies.sum(1).prod() - (0.4 ** members.sum(1)).sum()
    assert (weights**2 * 0.4 ** indices.sum(1)).sum() == pytest.approx(missing, rel=0.02)


@pytest.mark.slow
def test_intervals_on_sobol_indices_are_those_of_the_paths():
    model = tutorial_model(SparseGrid.regular(3, 2), lengthscale=1.0)
    torch.manual_seed(0)
    found = sobol_indices(model, draws=40)
    torch.manual_seed(0)
    paths = sample_paths(model, 40)
    each = stats.sobol_indices(func=lambda x: paths(x.T), n=4096, dists=[stats.uniform()] * 3, random_state=0)
    for interval, indices in ((found.first_interval, each.first_order), (found.total_interval, each.total_order)):
        expected = np.quantile(indices, [0.025, 0.975], 0).clip(0, 1)
        np.testing.assert_allclose(interval, expected, atol=0.01)
        np.testing.assert_allclose(interval.diff(dim=0), np.diff(expected, axis=0), rtol=0.15)
