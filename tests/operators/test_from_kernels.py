"""The operator from plain functions, against the matrix that they give point by point."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from hypothesis import given
from linear_operator.operators import DiagLinearOperator

from gpytorch_sparsegrid import SparseGrid, SparseGridLinearOperator, settings

from ..helpers import assert_close, grids, rand

from_kernels = SparseGridLinearOperator.from_kernels
GRID = SparseGrid.regular(3, 4, bounds=[[1, 0, -1], [2, 1, 1]])


def exponential(rate):
    return lambda a, b: (-rate[..., None, None] * (a[:, None] - b).abs()).exp()


def brownian(a, b):
    return torch.minimum(a[:, None], b)


def dense(grid, kernels):
    factors = [kernel(column, column).to_dense() for kernel, column in zip(kernels, grid.points.T, strict=True)]
    return torch.stack(torch.broadcast_tensors(*factors)).prod(0)


@given(grids())
def test_products_solves_and_determinants_on_any_design(grid):
    kernels = [exponential(torch.tensor(2.0 + axis).double()) for axis in range(grid.dim)]
    operator, matrix, y = from_kernels(grid, kernels), dense(grid, kernels), rand(len(grid), 2)
    assert_close(operator @ y, matrix @ y)
    assert_close(operator.solve(y), torch.linalg.solve(matrix, y))
    assert_close(1 + operator.logdet().abs(), 1 + matrix.logdet().abs())
    assert_close(operator.to_dense(), matrix)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("noise", [None, "constant", "each"])
def test_gradients_with_batches_and_noise(batch, noise, request):
    if noise is None:
        request.getfixturevalue("no_dense")
    rate, module, y = (1 + rand(batch)).requires_grad_(), RBFKernel().double(), rand(*batch, len(GRID), 1)
    module.lengthscale = 0.3
    variances = (0.1 + rand(len(GRID) if noise == "each" else 1)).requires_grad_()
    kernels = [brownian, exponential(rate), module]
    operator, matrix = from_kernels(GRID, kernels), dense(GRID, kernels)
    if noise is not None:
        operator = operator + DiagLinearOperator(variances) if noise == "each" else operator.add_diagonal(variances)
        matrix = matrix + variances.expand(len(GRID)).diag()
    assert isinstance(operator, SparseGridLinearOperator)
    values = sum(operator.inv_quad_logdet(y, logdet=True)), (y.mT @ matrix.inverse() @ y)[..., 0, 0] + matrix.logdet()
    assert_close(*values, 1e-8)
    inputs = [rate, module.raw_lengthscale, *([] if noise is None else [variances])]
    for found, expected in zip(*(torch.autograd.grad(value.sum(), inputs) for value in values), strict=True):
        assert_close(found, expected, 1e-7)


def test_samples_have_the_covariance(no_dense):
    kernels = [brownian, *[exponential(torch.tensor(2.0).double())] * 2]
    samples = from_kernels(GRID, kernels).add_jitter(0.3).zero_mean_mvn_samples(20_000)
    assert_close(samples.T.cov(), dense(GRID, kernels) + 0.3 * torch.eye(len(GRID)), 0.05)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_hundred_thousand_rows(noise, no_dense):
    grid = SparseGrid.regular(10, 6)
    operator = from_kernels(grid, [exponential(torch.tensor(0.3).double())] * 10)
    operator, y = operator.add_jitter(noise) if noise else operator, grid.points.sum(1).sin()
    with settings.cg_tolerance(1e-9):
        assert_close(operator @ operator.solve(y), y, 1e-6)


@pytest.mark.parametrize(
    ("kernel", "error", "message"),
    [
        (lambda a, b: (-(a[:, None] - 2 * b).abs()).exp(), ValueError, "not symmetric"),
        (lambda a, b: (a[:, None] - b).sin() / (a[:, None] - b), ValueError, r"not finite at k\(0.5, 0.5\)"),
        (lambda a, b: 1 - 3 * (a[:, None] - b).square(), ValueError, "not positive definite"),
        (lambda a, b: 0 * a[:, None] * b, ValueError, "not positive definite"),
        (lambda a, b: (a - b).exp(), ValueError, "matrix for two vectors"),
        (lambda a, b: torch.eye(len(a)), ValueError, "float32"),
        (lambda a, b: np.eye(len(a)), TypeError, "torch tensor"),
        ("matern", TypeError, "must be a function"),
    ],
)
def test_a_bad_function_is_refused_by_its_input(kernel, error, message):
    grid = SparseGrid.regular({"load": (1, 2), "gap": (0, 1)}, 3)
    with pytest.raises(error, match=f"input 'gap'.*{message}"):
        from_kernels(grid, [brownian, kernel])


def test_wrong_arguments_are_refused():
    with pytest.raises(ValueError, match="2 functions, but the design has 3"):
        from_kernels(GRID, [brownian] * 2)
    with pytest.raises(TypeError, match=r"\[k\] \* 3"):
        from_kernels(GRID, brownian)
    with pytest.raises(ValueError, match="do not broadcast"):
        from_kernels(GRID, [brownian, exponential(1 + rand(2)), exponential(1 + rand(3))])


def test_a_negative_diagonal_is_solved_densely_or_refused():
    kernels, y = [exponential(torch.tensor(9.0).double())] * 3, rand(len(GRID))
    matrix = dense(GRID, kernels) - 1e-3 * torch.eye(len(GRID), dtype=torch.float64)
    with settings.max_dense_noisy_size(0):
        assert_close(from_kernels(GRID, kernels).add_jitter(-1e-3).solve(y), torch.linalg.solve(matrix, y), 1e-7)
        with settings.max_fallback_rows(10), pytest.raises(RuntimeError, match="negative entry"):
            from_kernels(GRID, kernels).add_jitter(-1e-3).solve(y)
