from unittest.mock import Mock

import pytest
import torch
from hypothesis import given

from gpytorch_sparsegrid import SparseGrid
from gpytorch_sparsegrid.designs.grid import design_of
from gpytorch_sparsegrid.linalg.basis_plan import level_table
from gpytorch_sparsegrid.linalg.basis_sums import basis_gram, basis_spread, basis_sum, basis_total, basis_values
from gpytorch_sparsegrid.linalg.sweep import Sweep

from ..helpers import assert_close, grids, rand


def sorted_indices(grid):
    return grid.indices[design_of(grid).order.argsort()].T


def random_factors(grid):
    width = design_of(grid).index_set.width
    factors = (rand(2, grid.dim, width, width) - 0.5).tril()
    factors[..., 0, 0] = 1
    return factors, torch.stack([factors[:, i, k[:, None], k] for i, k in enumerate(sorted_indices(grid))]).prod(0)


@given(grids())
def test_a_sweep_is_the_restricted_kronecker_product(grid):
    factors, dense = random_factors(grid)
    sweep, vectors = Sweep(design_of(grid).index_set, factors), rand(3, 1, len(grid), 2)
    assert_close(sweep(vectors), dense @ vectors, 1e-13)
    assert_close(sweep.transposed(vectors), dense.mT @ vectors, 1e-13)


def assert_basis_sums(grid):
    index_set = design_of(grid).index_set
    psi = rand(2, grid.dim, index_set.width, 6) - 0.3
    psi[:, ::2, 0, :2] = 0  # as for a compact kernel, away from the first node
    dense = torch.stack([psi[:, i, k] for i, k in enumerate(sorted_indices(grid))]).prod(0)
    coefficients, weights = rand(3, 1, len(grid), 2), rand(2, 6, 3)
    assert_close(basis_values(index_set, psi), dense, 1e-12)
    assert_close(basis_sum(index_set, coefficients, psi), dense.mT @ coefficients, 1e-12)
    assert_close(basis_spread(index_set, weights, psi), dense @ weights, 1e-12)
    assert_close(basis_total(index_set, psi), dense.sum(-2), 1e-12)
    for columns in (3, 6):
        assert_close(basis_gram(index_set, psi, psi[..., :columns]), dense.mT @ dense[..., :columns], 1e-12)


def test_a_gram_matrix_of_many_points():
    grid = SparseGrid.with_size(4, 150)
    index_set = design_of(grid).index_set
    psi = rand(2, 4, index_set.width, 80) - 0.3
    dense = torch.stack([psi[:, i, k] for i, k in enumerate(sorted_indices(grid))]).prod(0)
    assert_close(basis_gram(index_set, psi, psi[0, ..., :70]), dense.mT @ dense[0, :, :70], 1e-12)


@given(grids())
def test_basis_sums_on_any_design(grid):
    assert_basis_sums(grid)


def test_basis_sums_in_many_blocks_and_by_level():
    regular, partial = SparseGrid.regular(11, 5), SparseGrid.with_size(11, 30000)
    assert level_table(design_of(regular).index_set, torch.device("cpu")) is not None
    assert level_table(design_of(partial).index_set, torch.device("cpu")) is None
    assert_basis_sums(regular)
    assert_basis_sums(partial)


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_gathers_shared_among_threads_and_reused_buffers(monkeypatch, threads, twin):
    monkeypatch.setattr("gpytorch_sparsegrid.linalg.fibres._SHARED_FROM", 0)
    monkeypatch.setattr("gpytorch_sparsegrid.linalg.workspace._SMALLEST", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    gather = Mock(wraps=torch.gather)
    monkeypatch.setattr(torch, "gather", gather)
    grid = SparseGrid.with_size(4, 100)
    factors, dense = random_factors(grid)
    sweep, vectors = Sweep(design_of(grid).index_set, factors[0]), rand(4, len(grid), 1)
    # All results are held at once: one that shared a buffer with a later sweep would be overwritten.
    results = [(sweep(vector), sweep.transposed(vector)) for vector in vectors]
    for vector, (product, transposed) in zip(vectors, results, strict=True):
        assert_close(product, dense[0] @ vector, 1e-13)
        assert_close(transposed, dense[0].mT @ vector, 1e-13)
    assert gather.called == (threads > 1)
