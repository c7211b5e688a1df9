import unittest

import gpytorch
import numpy as np
import pytest
import scipy.special
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from torch.func import functional_call

from gpytorch_sparsegrid import GeneralMaternKernel, PowerExponentialKernel, SparseGrid, SparseGridKernel

from ..helpers import assert_close, rand

DISTANCES = np.concatenate([[0], np.logspace(-9, 1.5, 60)])


def along_a_line(kernel):
    kernel.lengthscale = torch.tensor(1.0, dtype=torch.float64)
    return (
        kernel(torch.zeros(1, 1, dtype=torch.float64), torch.tensor(DISTANCES)[:, None]).to_dense()[0].detach().numpy()
    )


@pytest.mark.parametrize("nu", [0.05, 0.25, 0.5, 1.0, 1.7, 2.5, 7.3, 25.0])
def test_matern_against_scipy(nu):
    z = np.sqrt(2 * nu) * DISTANCES[1:]
    expected = 2 ** (1 - nu) / scipy.special.gamma(nu) * z**nu * scipy.special.kv(nu, z)
    np.testing.assert_allclose(along_a_line(GeneralMaternKernel(nu)), [1, *expected], rtol=0, atol=2e-14)


def test_a_very_smooth_matern_is_gaussian():
    np.testing.assert_allclose(along_a_line(GeneralMaternKernel(1e6)), np.exp(-(DISTANCES**2) / 2), atol=1e-6)


@pytest.mark.parametrize("power", [0.3, 1.0, 1.9, 2.0])
def test_power_exponential(power):
    np.testing.assert_allclose(
        along_a_line(PowerExponentialKernel(power)), np.exp(-(DISTANCES**power)), rtol=0, atol=1e-14
    )


@pytest.mark.parametrize(
    "kernel",
    [
        GeneralMaternKernel(0.4, learn_nu=True),
        GeneralMaternKernel(3.1, True, ard_num_dims=2),
        PowerExponentialKernel(0.7, True, ard_num_dims=2),
    ],
)
def test_derivatives_at_zero_distance(kernel):
    x, names = rand(3, 2)[[0, 0, 1, 2]], [name for name, _ in kernel.named_parameters()]

    def matrix(*values):
        with gpytorch.settings.lazily_evaluate_kernels(False):
            return functional_call(kernel, dict(zip(names, values, strict=True)), x).to_dense()

    assert torch.autograd.gradcheck(matrix, [parameter.detach().requires_grad_() for parameter in kernel.parameters()])
    same = x[:1].clone().requires_grad_()
    assert not torch.autograd.grad(kernel(same, x[:1]).to_dense().sum(), same)[0].any()


def test_each_dimension_has_its_own_smoothness(no_dense):
    grid, base = SparseGrid.regular(2, 3), GeneralMaternKernel(ard_num_dims=2)
    base.nu = [0.5, 1.5]
    stock = SparseGridKernel([gpytorch.kernels.MaternKernel(nu).double() for nu in (0.5, 1.5)], grid)
    assert_close(*(kernel(grid.points).evaluate_kernel().logdet() for kernel in (SparseGridKernel(base, grid), stock)))


@pytest.mark.parametrize(
    "build",
    [lambda: GeneralMaternKernel(0), lambda: GeneralMaternKernel(float("inf")), lambda: PowerExponentialKernel(2.5)],
)
def test_bad_shapes(build):
    with pytest.raises(ValueError, match="must be positive and within"):
        build()


class TestMaternConformance(BaseKernelTestCase, unittest.TestCase):
    family = GeneralMaternKernel

    def create_kernel_no_ard(self, **kwargs):
        return self.family(**kwargs).float()  # the suite expects the default dtype

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=num_dims, **kwargs)


class TestPowerExponentialConformance(TestMaternConformance):
    family = PowerExponentialKernel
