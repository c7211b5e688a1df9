"""Runs that join a fitted model, or that lie off its design."""

import copy

import pytest
import torch
from gpytorch.kernels import MaternKernel

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, candidates, fit, propose

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIMES = torch.linspace(0, 1, 20, dtype=torch.float64)


def field(x):
    return x[:, :1] * TIMES + x[:, 1:] * TIMES**2 + (x - 0.5).prod(1, keepdim=True) * (9 * TIMES).sin()


def test_what_components_discard_of_new_runs_counts_in_the_variance():
    grid = SparseGrid.regular(2, 3)
    x, on_axes = grid.points, (grid.points == 0.5).any(1)
    fit(model := SparseGridGP(x[on_axes], field(x[on_axes]), grid=grid, components=2, kernel=MaternKernel()))
    fantasy, replaced = model.get_fantasy_model(x[~on_axes], field(x[~on_axes])), copy.deepcopy(model)
    replaced.set_train_data(x, field(x))
    for each in (fantasy, replaced):
        found = each.predict(x)
        expected = (found.mean - field(x)).square().mean(0)
        torch.testing.assert_close(found.sd.square().mean(0), expected, rtol=1e-3, atol=1e-8)
    assert model.response.discarded.max() < 1e-20


def with_runs_off_the_design(extra, failed=False):
    grid = SparseGrid.regular({"a": range(9), "b": range(9)}, 2)
    fit(model := SparseGridGP(grid.points, (grid.points.sum(1) / 3).sin(), grid=grid))
    extra = extra(model)
    x = torch.cat([grid.points, extra])
    y = (x.sum(1) / 3).sin()
    if failed:
        y[len(grid) :] = torch.nan
    fit(model := SparseGridGP(x, y, grid=grid))
    return model, extra


@pytest.mark.parametrize("failed", [False, True])
def test_a_run_off_the_design_is_not_proposed(failed):
    model, extra = with_runs_off_the_design(lambda model: candidates(model).points[:2], failed)
    new = propose(model, 4).points[len(model.grid) :]
    assert len(new) == 4 and torch.cdist(torch.cat([new, candidates(model).points]), extra).min() > 0.5


def test_a_design_that_can_grow_only_by_earlier_runs_says_which_they_are():
    model, extra = with_runs_off_the_design(lambda model: candidates(model, add_nodes=False).points)
    with pytest.warns(UserWarning, match=r"only by points that have been run off it. They are its rows \[13\]"):
        new = propose(model, 1, add_nodes=False).points[13:]
    assert torch.cdist(new, extra).min() < 1e-6
