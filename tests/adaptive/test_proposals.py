import numpy as np
import pytest
import torch
from hypothesis import given, strategies

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, candidates, fit, propose

from ..helpers import DenseGP, assert_close, gaussian_likelihood, grids, response, tutorial_model

GRID = SparseGrid.regular(2, 2)


def assert_extends(larger, grid, count):
    assert len(larger) == len(grid) + count == len(larger.points.unique(dim=0))
    assert torch.equal(larger.points[: len(grid)], grid.points) and torch.equal(larger.bounds, grid.bounds)
    assert ((larger.points >= grid.bounds[0]) & (larger.points <= grid.bounds[1])).all()
    assert len(SparseGrid.from_indices(larger.indices)) == len(larger)


@pytest.mark.slow
@given(grids(), strategies.integers(0, 60), strategies.sampled_from(["variance", "entropy", lambda x: x.sum(1)]))
def test_exactly_n_more_points_after_the_old_ones(grid, count, criterion):
    assert_extends(propose(tutorial_model(grid), count, criterion=criterion), grid, count)


@given(grids(max_dim=3))
def test_the_candidates_are_all_admissible_points(grid):
    members, steps = set(map(tuple, grid.indices.tolist())), np.eye(grid.dim, dtype=int)
    above = {tuple((k + step).tolist()) for k in members for step in steps} - members
    expected = [k for k in above if all(tuple(k - step) in members for i, step in enumerate(steps) if k[i])]
    assert sorted(map(tuple, candidates(tutorial_model(grid)).indices.tolist())) == sorted(expected)


@torch.no_grad()
def test_the_gains_are_the_dense_criteria():
    model = tutorial_model(GRID)
    points, weights = (torch.tensor(array) for array in np.polynomial.legendre.leggauss(40))
    mesh, weights = (torch.cartesian_prod(points, points) / 2 + 0.5, torch.outer(weights, weights).flatten() / 4)
    for criterion in ("variance", "entropy"):
        found = candidates(model, criterion=criterion)
        covariance = DenseGP(model).predict(torch.cat([found.points, mesh]))[1][: len(found.points)]
        own = covariance.diagonal()
        expected = own.log() if criterion == "entropy" else covariance[:, len(own) :].square() @ weights / own
        assert_close(found.gains, expected, 1e-4)
        assert torch.equal(found.scores, found.scores.sort(descending=True).values)
        assert torch.equal(propose(model, 1, criterion=criterion).points[-1], found.points[0])


def test_a_weak_node_does_not_block_a_strong_one():
    grid = SparseGrid.from_indices(
        [[0, 0], [1, 0], [2, 0], [0, 1], [0, 2]], nodes=[[0.5, 0.501, 0.1], [0.5, 0.1, 0.9]], bounds=[[0, 0], [1, 1]]
    )
    found = candidates(tutorial_model(grid), criterion="entropy")
    row = found.indices.tolist().index([1, 1])
    assert found.scores[row] > found.gains[row] + 5


def test_the_users_own_score():
    larger = propose(tutorial_model(GRID), 3, criterion=lambda x: -(x[:, 1] - 0.5).abs(), explore=0)
    assert (larger.points[-3:, 1] == 0.5).all()
    with pytest.raises(ValueError, match="one finite score for each"):
        propose(tutorial_model(GRID), 3, criterion=lambda x: x)


def test_points_go_to_the_inputs_that_matter_to_any_output():
    grid = SparseGrid.regular(4, 2)
    x = grid.points
    model = SparseGridGP(x, torch.stack([1e6 * (6 * x[:, 0]).sin(), 1e-6 * (6 * x[:, 3]).sin()], 1))
    fit(model)
    counts = [len(nodes) for nodes in propose(model, 30).nodes]
    assert min(counts[0], counts[3]) > 2 * max(counts[1], counts[2])


def test_nodes_go_where_the_function_is_rough():
    grid = SparseGrid.regular(1, 8)
    model = SparseGridGP(grid.points, (grid.points[:, 0] - 0.3).abs())
    assert ((propose(model, 4).points[-4:] - 0.3).abs() < 0.15).all()


def test_recognised_designs_with_failed_runs_and_noise():
    x = SparseGrid.regular(3, 3, bounds=[[5, -1, 0], [6, 1, 1e5]], nodes="clenshaw-curtis").points
    x, y = x[torch.randperm(len(x))], torch.linspace(0, 1, len(x)).double()
    y[[3, 9]] = torch.nan
    for likelihood in (None, gaussian_likelihood(0.1)):
        with pytest.warns(UserWarning, match="2 of 69 runs"):
            model = SparseGridGP(x, y, likelihood=likelihood)
        assert_extends(propose(model, 50), SparseGrid.from_points(x), 50)


def test_an_interaction_that_vanishes_on_the_axes_is_explored():
    grid = SparseGrid.regular(5, 1)

    def function(x):
        return (3 * x[:, 0]).sin() + (x[:, 3] - 0.5) * (x[:, 4] - 0.5)

    model = SparseGridGP(grid.points, function(grid.points))
    fit(model)
    assert (propose(model, 40).points[:, 3:] != 0.5).all(1).any()


def test_fixed_nodes():
    model = SparseGridGP(GRID.points, response(GRID.points))
    assert [len(nodes) for nodes in propose(model, 12, add_nodes=False).nodes] == [5, 5]
    with pytest.raises(ValueError, match="only 12 more points"):
        propose(model, 13, add_nodes=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": -1}, "at least 0"),
        ({"n": 10**12}, "too large"),
        ({"n": 1, "criterion": "best"}, "criterion must be"),
        ({"n": 1, "explore": 2}, "explore must"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        propose(tutorial_model(GRID), **options)
