"""Where a campaign with the default model spends its runs."""

import shutil
from pathlib import Path

import pytest
import torch
from gpytorch.kernels import MaternKernel

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, candidates, emulate, fit, propose, validate
from gpytorch_sparsegrid.emulator.proposals import propose as proposals
from gpytorch_sparsegrid.emulator.proposals.failures import Failures

from ..helpers import rand, response
from .test_proposals import assert_extends


def run(function, dim, budget, **options):
    return emulate(function, [[0] * dim, [1] * dim], budget, progress=False, **options)


def relative_error(model, function, x):
    return validate(model, x, function(x)).rmse / function(x).std()


def ridge(x):
    return (3 * x.sum(1) - 7.2).tanh()


def test_a_multilinear_function_is_found_exactly_with_few_nodes():
    model = run(lambda x: (1 + x).prod(1), 7, 120)
    assert relative_error(model, lambda x: (1 + x).prod(1), rand(200, 7)) < 1e-10
    assert 6 <= 120 - len(model.grid) <= 12


def test_a_chain_of_pairs_is_followed():
    def function(x):
        return ((x[:, 1:] - 0.5) * (x[:, :-1] - 0.5)).sum(1)

    assert relative_error(run(function, 16, 150), function, rand(200, 16)) < 1e-10


def test_a_ridge_moves_the_runs_off_the_grid():
    model, x = run(ridge, 5, 200), rand(500, 5)
    assert len(model.grid) < 100 and len(model.train_targets) == 200
    assert relative_error(model, ridge, x) < 0.3 and validate(model, x, ridge(x)).coverage > 0.8


@pytest.mark.slow
def test_a_users_kernel_keeps_all_runs_on_the_grid():
    assert len(run(response, 2, 50, kernel=MaternKernel()).grid) == 50


@pytest.mark.slow
def test_a_region_that_fails_is_avoided(monkeypatch):
    def campaign():
        with pytest.warns(UserWarning, match="runs failed"):
            return run(lambda x: response(x).masked_fill(x[:, 0] > 0.75, torch.nan), 3, 150)

    model = campaign()
    monkeypatch.setattr(proposals, "Failures", lambda design, failed: Failures(design, failed & False))
    assert 150 - len(model.train_targets) < 2 / 3 * (150 - len(campaign().train_targets))
    assert relative_error(model, response, rand(200, 3) * torch.tensor([0.75, 1, 1])) < 1e-3


@pytest.mark.slow
def test_runs_off_the_grid_survive_an_interrupt(tmp_path):
    seen = []

    def function(x):
        if len(seen) == 50 and stop:
            raise KeyboardInterrupt
        seen.append(x)
        return response(x)

    stop = True
    with pytest.raises(KeyboardInterrupt):
        run(function, 2, 70, vectorized=False, checkpoint=tmp_path / "runs")
    stop = False
    model, whole = run(function, 2, 70, vectorized=False, checkpoint=tmp_path / "runs"), run(response, 2, 70)
    assert len(model.grid) < 70 and torch.equal(torch.stack(seen), whole.train_inputs[0])
    assert torch.equal(model.train_inputs[0], whole.train_inputs[0])


def test_the_stored_files_with_runs_off_the_grid(tmp_path):
    fixtures = Path(__file__).parents[1] / "fixtures"
    path = shutil.copy(fixtures / "checkpoint-v2-off-grid.sqlite", tmp_path / "runs")
    resumed, stored = run(pytest.fail, 2, 48, checkpoint=path), SparseGridGP.load(fixtures / "model-v2-learned.npz")
    for model in (resumed, stored):
        assert len(model.grid) < len(model.train_targets) == 48
        assert relative_error(model, response, rand(100, 2)) < 1e-6


def test_proposals_for_a_learned_kernel(monkeypatch):
    grid = SparseGrid.regular(6, 3, bounds=[[1] * 6, [3] * 6])
    model = SparseGridGP(grid.points, grid.points[:, :3].sum(1).log() + grid.points[:, 3:].sum(1), grid=grid)
    fit(model)
    found, whole = candidates(model), propose(model, 8, explore=0)
    assert_extends(whole, grid, 8)
    assert torch.equal(whole.points[len(grid)], found.points[0]) and (found.gains > 0).all()
    assert not whole.indices[len(grid) :, 3:].any()
    monkeypatch.setattr(proposals, "_SEARCHED", 1000)  # as for a large design
    assert_extends(partial := propose(model, 8, explore=0), grid, 8)
    assert not partial.indices[len(grid) :, 3:].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "step", [lambda x: (4 * x[:, 0]).floor() * (1 + x[:, 1]), lambda x: (x[:, 0] > 0.37) + x[:, 1]]
)
def test_checks_that_miss_a_jump_do_not_end_the_campaign(step):
    assert len(emulate(step, [[0] * 3, [1] * 3], 120, target_error=1e-4, progress=False).train_targets) == 120


@pytest.mark.slow
def test_a_sum_of_pairs_stays_on_the_grid():
    def quartic(x):
        return ((6 * x[:, :-1:2] - 4 * x[:, 1::2]) ** 4).sum(1) + ((x[:, 1:-1:2] - 3 * x[:, 2::2]) ** 4).sum(1)

    model = emulate(quartic, [[-1] * 12, [1] * 12], 600, progress=False)
    x = 2 * torch.rand(100, 12, dtype=torch.float64) - 1
    assert len(model.grid) > 570 and (model(x).mean - quartic(x)).abs().max() < 1e-6


@pytest.mark.slow
def test_a_kink_is_not_passed_off_as_noise():
    def roof(x):
        return torch.minimum(3 - 4 * (x[:, 0] - x[:, 1]).abs(), 4 - 5 * (x.sum(1) - 1).abs() + x[:, 0] ** 2)

    for budget in (120, 200):
        model = emulate(roof, [[0, 0], [1, 1]], budget, progress=False)
        assert (model(model.train_inputs[0]).mean - model.train_targets).abs().max() < 1e-3
