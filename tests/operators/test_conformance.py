"""linear_operator's own test suite."""

import unittest

import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase

from gpytorch_sparsegrid import SparseGrid, SparseGridKernel

GRID = SparseGrid.regular(2, 2)


class TestSparseGridLinearOperator(LinearOperatorTestCase, unittest.TestCase):
    seed = 0
    should_test_sample = True
    # Solves and roots are exact, so they must not iterate.
    should_call_cg = False
    should_call_lanczos = False
    batch_shape = torch.Size()

    def create_linear_op(self):
        base = MaternKernel(nu=1.5, ard_num_dims=2, batch_shape=self.batch_shape)
        base.lengthscale = torch.linspace(0.11, 0.23, 2 * self.batch_shape.numel()).view(*self.batch_shape, 1, 2)
        return ScaleKernel(SparseGridKernel(base, GRID))(GRID.points.float()).evaluate_kernel()

    def evaluate_linear_op(self, linear_op):
        scale, matrices = linear_op.representation()[:2]
        matrices = (matrices + matrices.mT) / 2
        first, second = (matrices[..., i, k[:, None], k] for i, k in enumerate(GRID.indices.T))
        return (scale[..., None, None] * first * second).to(linear_op.dtype)


class TestBatch(TestSparseGridLinearOperator):
    batch_shape = torch.Size([3])


class TestMultiBatch(TestSparseGridLinearOperator):
    batch_shape = torch.Size([2, 3])


del LinearOperatorTestCase  # it is abstract, so pytest must not collect it
