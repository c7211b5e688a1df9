import itertools
from math import comb

import numpy as np
import pytest
import torch
from hypothesis import given, strategies

from gpytorch_sparsegrid import SparseGrid, settings

from ..helpers import index_sets

FAMILIES = ["plumlee", "boundary-first", "hyperbolic-cross", "clenshaw-curtis", "leja"]


def as_set(rows):
    return set(map(tuple, rows.tolist()))


@pytest.mark.parametrize(
    ("dim", "level", "size"), [(2, 4, 41), (10, 4, 8361), (70, 3, 467321), (1, 0, 1), (1000, 2, 2002001)]
)
def test_published_sizes(dim, level, size):
    assert SparseGrid.regular_size(dim, level) == size
    with settings.max_design_entries(size * dim):
        assert len(SparseGrid.regular(dim, level)) == size


@pytest.mark.parametrize(("dim", "level", "c"), list(itertools.product([1, 3, 40], [0, 2, 25], [2, 3])))
def test_the_formulas_of_table_1(dim, level, c):
    def size(count):  # the paper counts levels from 1
        return SparseGrid.regular_size(dim, level, growth=lambda j: count(j + 1))

    assert size(lambda j: c * j) == c**dim * comb(level + dim, dim)
    assert size(lambda j: c * (j - 1) + 1) == sum(
        c**k * comb(dim, k) * comb(level, k) for k in range(min(dim, level) + 1)
    )
    assert size(lambda j: 2 * (c**j - 1)) == (2 * (c - 1)) ** dim * sum(
        c**j * comb(j + dim - 1, dim - 1) for j in range(level + 1)
    )


@given(
    strategies.lists(strategies.sampled_from([1, 1.5, 2, 7 / 3]), min_size=1, max_size=3),
    strategies.integers(0, 4),
    strategies.integers(1, 2),
)
def test_regular_designs_are_their_definition(weights, level, step):
    def growth(j):
        return step * (j + 1)

    grid = SparseGrid.regular(len(weights), level, weights=weights, growth=growth)
    box = np.array(list(itertools.product(range(growth(level)), repeat=len(weights))))
    assert as_set(grid.indices) == as_set(box[(box // step) @ weights <= level * min(weights) + 1e-9])
    assert (
        len(grid)
        == len(as_set(grid.points))
        == SparseGrid.regular_size(len(weights), level, weights=weights, growth=growth)
    )


@given(strategies.integers(1, 6), strategies.integers(1, 200), strategies.sampled_from(FAMILIES), strategies.booleans())
def test_with_size_is_a_downward_closed_prefix(dim, size, nodes, weighted):
    options = {"nodes": nodes, "weights": np.linspace(1, 2, dim) if weighted else None}
    grid = SparseGrid.with_size(dim, size, **options)
    assert len(SparseGrid.from_indices(grid.indices)) == size
    assert torch.equal(SparseGrid.with_size(dim, size + 37, **options).points[:size], grid.points)


@pytest.mark.slow
def test_with_size_does_not_build_the_whole_level():
    assert len(SparseGrid.with_size(500, 600_000)) == 600_000  # level 3 has 167 million points
    assert torch.equal(SparseGrid.with_size(2, 41).points, SparseGrid.regular(2, 4).points)


@given(index_sets())
def test_any_index_set(indices):
    grid = SparseGrid.from_indices(indices)
    assert torch.equal(grid.indices, indices)
    assert torch.equal(grid.points, torch.stack([nodes[k] for nodes, k in zip(grid.nodes, indices.T, strict=True)], 1))


def test_a_lattice():
    assert torch.equal(SparseGrid.lattice([3, 1, 4]).indices, torch.cartesian_prod(*map(torch.arange, (3, 1, 4))))


def test_the_nodes_of_appendix_a():
    nodes = SparseGrid.regular(1, 6).nodes[0]
    assert nodes.tolist() == [0.5, 0.125, 0.875, 0.25, 0.75, 0, 1, 0.375, 0.625, 0.1875, 0.8125, 0.0625, 0.9375]
    nodes = SparseGrid.regular(1, 4, nodes="boundary-first").nodes[0]
    assert nodes.tolist() == [0.5, 0, 1, 0.25, 0.75, 0.375, 0.625, 0.125, 0.875]


def test_the_default_nodes_stay_well_spread():
    nodes = SparseGrid.regular(1, 300).nodes[0]
    for count in range(7, len(nodes), 2):
        gaps = nodes[:count].sort().values.diff()
        assert gaps.max() <= 4 * gaps.min()


def test_the_classical_families():
    def sorted_nodes(name):
        return SparseGrid.regular(1, 4, nodes=name).nodes[0].sort().values.numpy()

    np.testing.assert_array_equal(sorted_nodes("hyperbolic-cross"), np.arange(1, 32) / 32)
    np.testing.assert_allclose(
        sorted_nodes("clenshaw-curtis"), (1 - np.cos(np.pi * np.arange(17) / 16)) / 2, atol=1e-15
    )
    np.testing.assert_allclose(
        SparseGrid.regular(1, 3, nodes="leja").nodes[0], [0.5, 0, 1, (1 - 3**-0.5) / 2], atol=1e-4
    )


def test_bounds_are_met_exactly():
    bounds = torch.tensor([[0.1, -1e9], [0.3, 7e-3]], dtype=torch.float64)
    grid = SparseGrid.regular(2, 3, bounds=bounds)
    assert torch.equal(torch.stack(list(grid.points.aminmax(dim=0))), bounds)
    assert torch.equal(grid.bounds, bounds)


def test_the_users_own_nodes():
    grid = SparseGrid.regular(3, 5, nodes=[[[10], [5, 10], [5, 7, 10, 20]], [0.3, 0.1], "leja"])
    assert [nodes.tolist() for nodes in grid.nodes[:2]] == [[10, 5, 7, 20], [0.3, 0.1]]
    assert grid.bounds.tolist() == [[5, 0.1, 0], [20, 0.3, 1]]


def test_changing_the_points_does_not_change_the_design():
    grid = SparseGrid.regular(2, 1)
    grid.points.mul_(2)
    assert grid.points[0].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SparseGrid.regular(0, 1), "dim must be from 1"),
        (lambda: SparseGrid.regular(2, -1), "level must be at least 0"),
        (lambda: SparseGrid.regular(2, 1.5), "level must be an integer"),
        (lambda: SparseGrid.with_size(2, 0), "size must be at least 1"),
        (lambda: SparseGrid.regular(3, 1, bounds=[[0, 1]] * 3), "bounds must be 2 x 3"),
        (lambda: SparseGrid.regular(2, 1, bounds=[[0, 1], [1, 1]]), "dimension 1 has 1.0 and 1.0"),
        (lambda: SparseGrid.regular(2, 1, bounds=[[0, 0], [1, np.inf]]), "bounds must be finite"),
        (lambda: SparseGrid.regular(1, 9, bounds=[[1], [1 + 4e-16]]), "widen its bounds"),
        (lambda: SparseGrid.regular(2, 1, weights=[1, 0]), "weights must be 2 positive"),
        (lambda: SparseGrid.regular(2, 1, nodes="gauss"), "Unknown node family"),
        (lambda: SparseGrid.regular(2, 1, nodes=[0.5, 0.1]), "one entry for each"),
        (lambda: SparseGrid.regular(1, 1, nodes=[[[0.5], [0.2, 0.8]]]), "not nested: level 1 lacks 0.5"),
        (lambda: SparseGrid.regular(1, 1, nodes=[[0.5, 0.5]]), "finite and distinct"),
        (lambda: SparseGrid.regular(1, 1, nodes=[[0.5, 2]], bounds=[[0], [1]]), "outside its bounds"),
        (lambda: SparseGrid.regular(2, 2, growth=lambda j: 3), "rises with the level"),
        (lambda: SparseGrid.with_size(2, 5, nodes=[[0, 1]] * 2), "only 4 points"),
        (lambda: SparseGrid.from_indices([[0, 0], [1, 0], [1, 1]]), r"not downward closed: \[0, 1\]"),
        (lambda: SparseGrid.from_indices([[1]]), r"not downward closed: \[0\]"),
        (lambda: SparseGrid.from_indices([[0], [0]]), "Rows 0 and 1 are duplicate"),
        (lambda: SparseGrid.from_indices([[0], [-1]]), "whole numbers"),
        (lambda: SparseGrid.regular(100, 5), "2,736,033,641 points in 100 dimensions.*max_design_entries"),
        (lambda: SparseGrid.regular(3, 200, nodes="clenshaw-curtis"), "too large: about 1e"),
        (lambda: SparseGrid.regular(2, 10**9), "Too many nodes"),
        (lambda: SparseGrid.with_size(1, 10**6), "Too many nodes"),
        (lambda: SparseGrid.with_size(10, 10**12), "too large"),
        (lambda: SparseGrid.lattice([10] * 30), "too large"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
