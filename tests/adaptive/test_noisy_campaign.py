"""Stochastic simulators."""

import pytest
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, MultitaskGaussianLikelihood

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, emulate, fit, propose

from ..helpers import rand

BOUNDS = [[0] * 3, [1] * 3]


def mean(x):
    return (4 * x[:, 0]).sin() * (1 + x[:, 1])


def noisy(x):
    return mean(x) + 0.05 * torch.randn(len(x), dtype=x.dtype)


@pytest.mark.slow
def test_the_noise_is_learned_and_averaged_away():
    likelihood, x = GaussianLikelihood(), rand(300, 3)
    model = emulate(noisy, BOUNDS, 2000, likelihood=likelihood, target_error=0.025)
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.05, rel=0.25) and not likelihood.raw_noise.any()
    assert len(model.grid) < 600 and (model(x).mean - mean(x)).square().mean().sqrt() < 0.035


@pytest.mark.slow
def test_several_outputs():
    likelihood = MultitaskGaussianLikelihood(2, has_global_noise=False)
    model = emulate(lambda x: torch.stack([noisy(x), 100 * noisy(x)], 1), BOUNDS, 100, likelihood=likelihood)
    assert model.likelihood.task_noises.sqrt().tolist() == pytest.approx([0.05, 5], rel=0.35)


def test_proposals_use_the_data():
    """With one shared lengthscale, only the coefficients can tell which input has the bump, and where."""
    grid = SparseGrid.regular(2, 6)
    x = grid.points
    y = x.sum(1) + (-200 * (x[:, 0] - 0.8).square()).exp() + 0.01 * torch.randn(len(grid))
    model = SparseGridGP(x, y, grid=grid, kernel=MaternKernel(), likelihood=GaussianLikelihood())
    fit(model)
    blind, informed = (propose(model, 30, use_data=use, explore=0).points[len(grid) :] for use in (False, True))
    near_bump = [((points[:, 0] - 0.8).abs() < 0.15).sum() for points in (blind, informed)]
    assert near_bump[1] > near_bump[0]


@pytest.mark.parametrize(
    "likelihood", ["gaussian", FixedNoiseGaussianLikelihood(torch.ones(7)), MultitaskGaussianLikelihood(2, rank=1)]
)
def test_an_unusable_likelihood_costs_no_run(likelihood):
    with pytest.raises((TypeError, ValueError), match="likelihood"):
        emulate(lambda x: pytest.fail("it ran"), BOUNDS, 20, likelihood=likelihood)
