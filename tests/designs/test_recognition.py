import chaospy
import numpy as np
import pytest
import torch
from hypothesis import given

from gpytorch_sparsegrid import SparseGrid

from ..helpers import assert_matches_dense, grids, rand, response, tutorial_model


@given(grids())
def test_any_design_in_any_order_and_units(grid):
    x = grid.points * torch.logspace(-6, 9, grid.dim) - 3 * torch.logspace(-6, 9, grid.dim)
    assert torch.equal(SparseGrid.from_points(x).points, x)
    assert torch.equal(SparseGrid.from_points(x.numpy()).points, x)


@pytest.mark.parametrize(
    ("rule", "order", "growth"),
    [("clenshaw_curtis", 3, True), ("fejer_2", 2, True), ("patterson", 2, None), ("newton_cotes", 3, True)],
)
def test_designs_from_chaospy(rule, order, growth, no_dense):
    box = chaospy.J(chaospy.Uniform(-1, 1), chaospy.Uniform(0, 5), chaospy.Uniform(290, 296))
    x = torch.tensor(chaospy.generate_quadrature(order, box, rule=rule, sparse=True, growth=growth)[0].T.copy())
    grid = SparseGrid.from_points(x)
    torch.testing.assert_close(grid.points, x, rtol=1e-12, atol=1e-12)
    assert_matches_dense(
        tutorial_model(grid, x, response(x - x.mean(0)), lengthscale=0.15, normalize=True), x[:5] + 0.1, 1e-8
    )


def test_one_node_spelled_two_ways():
    grid = SparseGrid.regular(3, 3, bounds=[[-1] * 3, [1] * 3])
    x = grid.points.clone()
    x[::3] += 6e-17
    x[1::3] = (x[1::3] * (1 + 2e-7)).float().double()
    found = SparseGrid.from_points(x)
    assert [len(nodes) for nodes in found.nodes] == [7, 7, 7]
    torch.testing.assert_close(found.points, grid.points, rtol=1e-6, atol=1e-15)


def test_close_nodes_are_not_merged():
    x = SparseGrid.regular(2, 10, nodes="clenshaw-curtis").points
    assert torch.equal(SparseGrid.from_points(x).points, x)


def test_a_few_missing_and_extra_rows():
    grid = SparseGrid.regular(4, 4)
    kept = grid.points[3:]
    extra = torch.cat([rand(5, 4), torch.zeros(1, 4)])
    with pytest.warns(UserWarning, match="3 missing points were added at the end and 6 rows off the design"):
        found = SparseGrid.from_points(torch.cat([extra, kept]))
    assert torch.equal(found.points[:-3], kept)
    assert set(map(tuple, found.points.tolist())) == set(map(tuple, grid.points.tolist()))


def test_one_dimensional_points_may_be_a_vector():
    assert SparseGrid.from_points([0.3, 0.1, 0.9]).points.tolist() == [[0.3], [0.1], [0.9]]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.random.default_rng(0).random((5000, 3)), "not a sparse grid"),
        (np.random.default_rng(0).random((6, 2)), "not a sparse grid"),
        (np.unique(np.random.default_rng(0).integers(5, size=(300, 8)), axis=0), "not a sparse grid"),
        ([[0, 0], [1, 1]], "not a sparse grid"),
        ([[0, 0], [1, 0], [0, 0]], "Rows 0 and 2 are duplicate"),
        ([[0, 0], [1, np.nan]], "row 1 has NaN or infinity in column 1"),
        (np.zeros((2, 3, 4)), "N x d"),
        (np.zeros((0, 3)), "N x d"),
        ([[0, 0], [1]], "rectangular array of numbers"),
    ],
)
def test_bad_points(x, message):
    with pytest.raises(ValueError, match=message):
        SparseGrid.from_points(x)
