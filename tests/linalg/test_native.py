"""The compiled back end against its PyTorch twin. ``make sanitise`` runs this file too."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, strategies

from gpytorch_sparsegrid import SparseGrid
from gpytorch_sparsegrid.designs.grid import design_of
from gpytorch_sparsegrid.designs.index_set import IndexSet, expand_indices
from gpytorch_sparsegrid.designs.rows import Rows
from gpytorch_sparsegrid.linalg import native
from gpytorch_sparsegrid.linalg.basis_sums import basis_sum
from gpytorch_sparsegrid.linalg.factors import CholeskyFactors
from gpytorch_sparsegrid.linalg.gram import MomentGram, SweptGram
from gpytorch_sparsegrid.linalg.krylov import conjugate_gradients
from gpytorch_sparsegrid.linalg.native_tables import fibre_table
from gpytorch_sparsegrid.linalg.row_weights import RowWeights
from gpytorch_sparsegrid.linalg.substitution import Substitution
from gpytorch_sparsegrid.linalg.sweep import Sweep

from ..helpers import assert_close, grids, matern52, rand

designs = strategies.one_of(grids(), strategies.sampled_from([SparseGrid.regular(2, 9), SparseGrid.regular(5, 3)]))
batches, threads = strategies.integers(1, 4), strategies.integers(1, 3)


@pytest.fixture(autouse=True, scope="module")
def built(request):
    if request.config.getoption("--twin"):
        pytest.skip("the compiled back end is switched off")
    assert native.extension is not None, "The compiled back end was not built. Install a C++ compiler."


@contextmanager
def compiled(function, count):
    """Runs on that many threads however small the job, and proves that the compiled function was called."""
    spy = mock.Mock(wraps=native.extension, POINTS=native.extension.POINTS)
    with mock.patch.object(native, "extension", spy), mock.patch.object(native, "threads_for", lambda work: count):
        yield
    assert function is None or getattr(spy, function).called


def assert_twins(function, count, compute, tolerance=1e-12):
    with mock.patch.object(native, "extension", None):
        expected = compute()
    with compiled(function, count):
        found, again = compute(), compute()
    for one, other, repeated in zip(found, expected, again, strict=True):
        assert_close(one, other, tolerance)
        assert torch.equal(one, repeated)


def triangles(index_set, batch):
    factors = (rand(batch, index_set.dim, index_set.width, index_set.width) - 0.5).tril()
    factors[..., 0, 0] = 1
    return factors


@given(designs, batches, strategies.integers(1, 19), threads)
def test_sweeps_and_their_gradients(grid, batch, columns, count):
    index_set = design_of(grid).index_set
    factors, weights = triangles(index_set, batch).requires_grad_(), rand(batch, len(grid), 1)
    vectors, other = rand(batch, columns, len(grid)).mT.requires_grad_(), rand(batch, len(grid), columns)

    def compute():
        sweep = Sweep(index_set, factors)
        products = sweep(vectors), sweep.transposed(vectors)
        slopes = [torch.autograd.grad(p, [factors, vectors], other, materialize_grads=True) for p in products]
        return *products, *slopes[0], *slopes[1], sweep.normal(other, weights)

    assert_twins("sweep" if len(grid) > 1 else None, count, compute)


@given(
    strategies.one_of(designs, strategies.just(SparseGrid.lattice([2] * 8))),
    batches,
    strategies.integers(1, 11),
    threads,
)
def test_substitution_against_its_twin_and_dense_algebra(grid, batch, columns, count):
    index_set = design_of(grid).index_set
    factors, vectors = triangles(index_set, batch), rand(batch, len(grid), columns)
    feedback, before, after = (rand(batch, len(grid), 1) - 0.5 for _ in range(3))

    def compute():
        substitution = Substitution(index_set, factors, feedback)
        return substitution(vectors, before, after), substitution(vectors, before, after, transposed=True)

    assert_twins("substitution", count, compute)
    nodes = torch.from_numpy(expand_indices(index_set.paths(), grid.dim))
    below = factors[:, torch.arange(grid.dim), nodes[:, None], nodes].prod(-1).tril(-1)
    matrix = below @ torch.linalg.inv(torch.eye(len(grid)) - feedback * below)
    for found, each in zip(compute(), (matrix, matrix.mT), strict=True):
        assert_close(1 + found, 1 + after * (each @ (before * vectors)), 1e-12)


@given(designs, strategies.integers(1, 3), strategies.integers(1, 9), threads)
def test_weighted_rows(grid, processes, columns, count):
    rows = Rows(design_of(grid).index_set, np.random.default_rng(0).integers(len(grid) + 2, size=len(grid) + 3))
    weights = rand(len(rows), processes)
    values, vectors = rand(rows.num_slots, processes * columns), rand(len(rows), columns)

    def compute():
        return RowWeights(rows, weights).to_rows(values), RowWeights(rows, weights).to_slots(vectors)

    assert_twins("sparse_product", count, compute)


@given(designs, batches, strategies.integers(1, 4), strategies.integers(1, 70), threads)
def test_basis_sums(grid, batch, columns, points, count):
    index_set = design_of(grid).index_set
    coefficients, psi = rand(batch, len(grid), columns), rand(batch, grid.dim, index_set.width, points) - 0.3
    assert_twins("basis_sum", count, lambda: [basis_sum(index_set, coefficients, psi)])


@given(designs, batches, strategies.floats(0.05, 1), threads)
def test_gram_matrices_and_their_gradients(grid, batch, share, count):
    design = design_of(grid)
    nodes, lengthscales = torch.from_numpy(design.node_table)[..., None], (0.3 + rand(batch, grid.dim, 1, 1))
    weights = (rand(batch, len(grid), 1) * (rand(batch, len(grid), 1) > 0.2)).requires_grad_()
    columns = rand(batch, len(grid)).topk(max(1, round(share * len(grid)))).indices
    symmetric = rand(batch, columns.shape[1], columns.shape[1])

    def compute(kind=MomentGram):
        factors = CholeskyFactors(design.index_set, matern52(nodes, nodes, lengthscales.requires_grad_()), 1e-10)
        gram = kind(factors, weights, columns)
        carrier = gram.pulled_back(symmetric + symmetric.mT).sum()
        by_scales, by_weights = torch.autograd.grad(carrier, [lengthscales, weights], materialize_grads=True)
        return gram.lower_triangle().tril(), 1 + by_scales, by_weights

    assert_twins("gram", count, compute, 1e-8)
    for found, expected in zip(compute(), compute(SweptGram), strict=True):
        assert_close(found, expected, 1e-7)


@given(batches, strategies.integers(1, 40), strategies.sampled_from([1, 3, 4, 8, 33, 64, 70, 131]), threads)
def test_conjugate_gradients(batch, size, columns, count):
    root, rhs = rand(batch, size, size) / size, rand(batch, size, columns)
    matrix, goal = root @ root.mT + torch.eye(size), rhs.new_full((batch, 1, columns), 1e-28)

    def compute():
        return [conjugate_gradients(lambda vectors: matrix @ vectors, rhs.clone(), goal, 100).solution]

    assert_twins("columns", count, compute)
    assert_close(compute()[0], torch.linalg.solve(matrix, rhs), 1e-12)


INDEX_SET = design_of(SparseGrid.regular(6, 4)).index_set


def swept(seed=0):
    generator = torch.Generator().manual_seed(seed)
    factors = torch.rand(6, 9, 9, dtype=torch.float64, generator=generator).tril()
    with compiled("sweep", 2):
        return Sweep(INDEX_SET, factors)(factors.new_ones(len(INDEX_SET), 1)).sum().item()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_does_not_wait_for_threads_that_it_lacks():
    expected = swept()
    # Torch's own threads would hang in the child too. The sweep still asks for two.
    with multiprocessing.get_context("fork").Pool(1, torch.set_num_threads, (1,)) as pool:
        assert pool.apply_async(swept).get(60) == expected


def test_gradients_that_autograd_knows_to_be_zero():
    sweep, vectors = Sweep(INDEX_SET, triangles(INDEX_SET, 1)[0]), rand(len(INDEX_SET), 2).requires_grad_()
    with compiled("sweep", 1):
        assert torch.equal(torch.autograd.grad(sweep(vectors).sgn().sum(), vectors)[0], torch.zeros_like(vectors))


def test_python_threads_share_a_sweep():
    sweep, vectors = Sweep(INDEX_SET, triangles(INDEX_SET, 1)[0]), rand(16, len(INDEX_SET), 128)
    with compiled("sweep", 2), ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, list(pool.map(sweep, vectors)), map(sweep, vectors)))


def test_wrong_shapes_types_and_tables_are_refused():
    sweeps, size = native.NativeSweeps(INDEX_SET, triangles(INDEX_SET, 1)), len(INDEX_SET)
    for vectors in (rand(1, size - 1, 2), rand(2, size, 2), rand(1, size, 2).float(), rand(1, size, 2).to("meta")):
        with pytest.raises(ValueError, match="needs a contiguous CPU tensor"):
            sweeps.forward(vectors)
    with pytest.raises(ValueError, match="needs a contiguous CPU tensor"):
        sweeps.transposed(rand(1, size, 2), [rand(1, 5, 2)])
    with pytest.raises(ValueError, match="needs a contiguous CPU tensor"):
        native.basis_sum(INDEX_SET, rand(1, size, 1), rand(1, 53, 4))
    for path in ([1, 1], [7 << 16 | 1, 2**31 - 1], [3, 2**31 - 1]):
        with pytest.raises(ValueError, match="point outside"):
            native.gram(INDEX_SET, torch.tensor([[path]], dtype=torch.int32), rand(1, size), rand(1, 6, 3, 3, 9))
    with pytest.raises(ValueError, match="not downward closed"):
        fibre_table(IndexSet.from_paths(2, np.array([[1, 1 << 16 | 1]]))[0])
    with pytest.raises(TypeError, match="expected 18 integers"):
        native.extension.sweep(1, 2)


WITHOUT = """
import sys, warnings
sys.modules["gpytorch_sparsegrid.linalg._compiled"] = None
from gpytorch_sparsegrid import SparseGrid, SparseGridGP
for level in (2, 6, 6):
    grid = SparseGrid.regular(10, level)
    with warnings.catch_warnings(record=True, action="always") as caught:
        x = grid.points
        error = SparseGridGP(x, x[:, 0], grid=grid).eval()(x[:3]).mean - x[:3, 0]
    print(sum("slower PyTorch path" in str(warning.message) for warning in caught), bool(error.abs().max() < 1e-9))
"""


@pytest.mark.slow
def test_without_it_the_first_large_job_says_so_once():
    output = subprocess.run([sys.executable, "-c", WITHOUT], capture_output=True, text=True, check=True, timeout=300)
    assert output.stdout.split() == ["0", "True", "1", "True", "0", "True"]
