import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from hypothesis import given
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.warnings import PerformanceWarning
from torch.func import functional_call

from benchmarks.oracles import Algorithm1, theorem1
from gpytorch_sparsegrid import SparseGrid, SparseGridKernel, SparseGridLinearOperator, settings

from ..helpers import assert_close, dense_kernel, grids, matern52, matern_kernel, rand

GRID = SparseGrid.regular(3, 3)


def operator_and_matrix(grid, x=None, **kwargs):
    x, kernel = grid.points if x is None else x, matern_kernel(grid, **kwargs)
    return kernel(x).evaluate_kernel(), dense_kernel(kernel, x, x)


def assert_same_algebra(operator, matrix, rhs):
    assert isinstance(operator, SparseGridLinearOperator)
    solution = torch.linalg.solve(
        matrix, rhs.expand(*torch.broadcast_shapes(matrix.shape[:-2], rhs.shape[:-2]), -1, -1)
    )
    assert_close(operator @ rhs, matrix @ rhs)
    assert_close(operator.solve(rhs), solution)
    assert_close(operator.inv_quad(rhs, reduce_inv_quad=False), (rhs * solution).sum(-2))
    assert_close(operator.inv_quad_logdet(rhs, logdet=True)[0], (rhs * solution).sum((-2, -1)))
    assert_close(operator.logdet(), matrix.logdet())
    assert_close(operator.diagonal(), matrix.diagonal(dim1=-2, dim2=-1))


@given(grids())
def test_any_design(grid):
    operator, matrix = operator_and_matrix(grid, lengthscale=0.2)
    rhs = torch.linspace(-1, 2, 3 * len(grid), dtype=torch.float64).cos().view(-1, 3)
    assert_same_algebra(operator, matrix, rhs)
    assert_close(operator.to_dense(), matrix)
    for root, expected in [
        (operator.root_decomposition(), matrix),
        (operator.root_inv_decomposition(), matrix.inverse()),
    ]:
        dense_root = root.root.to_dense()
        assert_close(dense_root @ dense_root.T, expected)
        assert_close(root @ rhs, expected @ rhs)


@pytest.mark.parametrize("size", [0, 10**6])
@pytest.mark.parametrize("fast", [False, True])
def test_settings_change_nothing(size, fast, no_dense):
    with (
        gpytorch.settings.max_cholesky_size(size),
        gpytorch.settings.fast_computations(fast, fast, fast),
        gpytorch.settings.max_cg_iterations(1),
    ):
        operator, matrix = operator_and_matrix(GRID)
        assert_same_algebra(operator, matrix, rand(2, len(GRID), 40))
        assert_close(operator.root_decomposition() @ matrix, matrix @ matrix)


@pytest.mark.parametrize("noise", [None, 0.2])
def test_imperfect_rows(noise):
    extra = rand(4, 3)
    x = torch.cat([extra, GRID.points[5:]] + ([extra[:1], GRID.points[-3:]] if noise else []))
    operator, matrix = operator_and_matrix(GRID, x)
    if noise:
        operator, matrix = (operator + DiagLinearOperator(noise + x[:, 0]), matrix + torch.diag(noise + x[:, 0]))
    assert_same_algebra(operator, matrix, rand(len(x), 2))
    assert_same_algebra(3 * operator, 3 * matrix, rand(len(x), 2))
    assert_close(operator.to_dense(), matrix)
    rows, columns = torch.tensor([0, 1, 9, 9, -1]), torch.tensor([1, 20, 2, 9, 0])
    assert_close(operator[rows, columns], matrix[rows, columns])
    assert_close(operator.root_decomposition().to_dense(), matrix)
    assert_close(operator.root_inv_decomposition().to_dense(), matrix.inverse())
    assert_close(operator.zero_mean_mvn_samples(40000).T.cov(), matrix, 0.05)


@pytest.mark.parametrize(
    ("dim", "level", "nodes", "growth"),
    [
        (2, 6, "plumlee", lambda j: 2 * j + 1),
        (10, 4, "plumlee", lambda j: 2 * j + 1),
        (4, 3, "hyperbolic-cross", lambda j: 2 ** (j + 1) - 1),
    ],
)
def test_algorithm_1_and_theorem_1(dim, level, nodes, growth, no_dense):
    grid = SparseGrid.regular(dim, level, nodes=nodes)
    kernel = matern_kernel(grid, outputscale=1.0)
    lengthscales = kernel.base_kernel.base_kernel.lengthscale.detach()
    matrices = [matern52(n[:, None], n[:, None], lengthscales[:, [i]]).numpy() for i, n in enumerate(grid.nodes)]
    operator, y = kernel(grid.points).evaluate_kernel(), rand(len(grid))
    assert_close(
        operator.solve(y), torch.from_numpy(Algorithm1(grid.indices.numpy(), level, growth).solve(matrices, y.numpy()))
    )
    assert operator.logdet().item() == pytest.approx(theorem1(matrices, level, growth), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("imperfect", [False, True])
def test_first_and_second_derivatives(imperfect, no_dense):
    grid = SparseGrid.regular(2, 2)
    kernel, x = matern_kernel(grid), torch.cat([grid.points[2:], rand(2, 2)]) if imperfect else grid.points

    def results(lengthscale, outputscale, rhs):
        state = {"base_kernel.base_kernel.raw_lengthscale": lengthscale, "raw_outputscale": outputscale}
        with gpytorch.settings.lazily_evaluate_kernels(False):
            operator = functional_call(kernel, state, x)
        roots = (
            ()
            if imperfect
            else (operator.root_decomposition().root @ rhs, operator.root_inv_decomposition().root @ rhs)
        )
        return (operator @ rhs, operator.solve(rhs), *operator.inv_quad_logdet(rhs, True), operator.diagonal(), *roots)

    inputs = [value.requires_grad_() for value in (-1 - rand(1, 2), rand(()), rand(len(x), 2))]
    assert torch.autograd.gradcheck(results, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(results, inputs, fast_mode=True)


def test_one_operator_serves_several_backward_passes():
    kernel = matern_kernel(GRID)
    operator = kernel(GRID.points).evaluate_kernel().detach().requires_grad_(True)
    with torch.no_grad():
        operator.logdet()
    for _ in range(2):
        operator.logdet().backward()
    assert_close(operator.representation()[0].grad, 2 * len(GRID) / kernel.outputscale)


def test_batches_keep_the_structure(no_dense):
    base = MaternKernel(batch_shape=torch.Size([3]))
    base.lengthscale = torch.tensor([0.2, 0.3, 0.4]).view(3, 1, 1)
    kernel = ScaleKernel(SparseGridKernel(base, GRID), batch_shape=torch.Size([2, 3])).double()
    kernel.outputscale = 1 + rand(2, 3)
    operator, matrix = kernel(GRID.points).evaluate_kernel(), dense_kernel(kernel, GRID.points, GRID.points)
    for change in (
        lambda a: a,
        lambda a: a[1],
        lambda a: a[:, 2],
        lambda a: a.unsqueeze(1),
        lambda a: a.transpose(0, 1),
        lambda a: a.expand(4, 2, 3, -1, -1),
        lambda a: a / 3,
    ):
        assert_same_algebra(change(operator), change(matrix), rand(len(GRID), 2))


def test_casting_keeps_the_factors_and_tables(no_dense):
    operator, matrix = operator_and_matrix(GRID, lengthscale=2.0)
    single = operator.to(torch.float32).to("cpu")
    assert single.dtype == single.logdet().dtype == torch.float32
    assert_close(single.double().logdet(), operator.logdet(), 0)


def test_samples_are_exact_at_size(no_dense):
    grid = SparseGrid.regular(10, 5)
    operator = matern_kernel(grid)(grid.points).evaluate_kernel()
    samples = operator.zero_mean_mvn_samples(4)
    assert_close(operator.inv_quad(samples.T, reduce_inv_quad=False), torch.full((4,), float(len(grid))), 0.03)


def test_dense_conversion_is_announced_or_refused():
    grid = SparseGrid.regular(10, 6)
    kernel = matern_kernel(grid)
    operator = kernel(grid.points).evaluate_kernel()
    for convert in (operator.to_dense, operator.cholesky, operator.root_decomposition().root.to_dense):
        with pytest.raises(RuntimeError, match="134,245 x 134,245 matrix .144.2 GB.*max_dense_entries"):
            convert()
    assert_close(operator[-3:, :5].to_dense(), dense_kernel(kernel, grid.points[-3:], grid.points[:5]))
    with settings.max_dense_entries(1000), pytest.raises(RuntimeError, match="63 x 63"):
        operator_and_matrix(GRID)[0].to_dense()
    grid = SparseGrid.lattice([65, 64])
    with torch.no_grad(), pytest.warns(PerformanceWarning, match="dense covariance of 4,160"):
        matern_kernel(grid)(grid.points).to_dense()
