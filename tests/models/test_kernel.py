import unittest

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, SparseGridKernel, SparseGridLinearOperator

from ..helpers import (
    DenseGP,
    TutorialModel,
    assert_close,
    gradient,
    log_likelihood,
    matern_kernel,
    rand,
    response,
    tutorial_model,
)

GRID = SparseGrid.regular(3, 3)


class TestConformance(BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, active_dims=None, dim=2, **kwargs):
        grid = SparseGrid.regular(len(active_dims) if active_dims else dim, 2)
        return SparseGridKernel(kernels.MaternKernel(**kwargs), grid, active_dims=active_dims)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(dim=num_dims, ard_num_dims=num_dims, **kwargs)

    # The suite's two active_dims tests feed one kernel inputs of several widths, but a design has one dimension.
    def check_active_dims(self, dims):
        x = self.create_data_no_batch()
        expected = self.create_kernel_no_ard(dim=len(dims))(x[:, dims]).to_dense()
        self.assertAllClose(self.create_kernel_no_ard(active_dims=dims)(x).to_dense(), expected, rtol=1e-6, atol=0)

    def test_active_dims_list(self):
        self.check_active_dims([0, 2, 4, 6])

    def test_active_dims_range(self):
        self.check_active_dims(list(range(3, 9)))


class MatrixOnlyKernel(kernels.Kernel):
    """Like many users' kernels, it takes diag=True to mean that both inputs are the same."""

    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        if diag:
            return torch.ones_like(x1[..., 0])
        return 1 / (1 + ((x1 - x2.mT) / self.lengthscale).square())


BASES = {
    "rbf": kernels.RBFKernel,
    "matern12": lambda **ard: kernels.MaternKernel(nu=0.5, **ard),
    "matern32": lambda **ard: kernels.MaternKernel(nu=1.5, **ard),
    "rq": kernels.RQKernel,
    "periodic": lambda **ard: kernels.PeriodicKernel(
        period_length_constraint=gpytorch.constraints.GreaterThan(1.0), **ard
    ),
    "piecewise": lambda **ard: kernels.PiecewisePolynomialKernel(q=2, **ard),
    "scaled": lambda **ard: kernels.ScaleKernel(kernels.MaternKernel(**ard)),
    "sum": lambda **ard: kernels.ScaleKernel(kernels.RBFKernel(**ard)) + kernels.MaternKernel(nu=1.5, **ard),
    "linear-plus": lambda **ard: kernels.LinearKernel(**ard) + kernels.MaternKernel(**ard),
    "polynomial-times": lambda **ard: kernels.PolynomialKernel(2) * kernels.MaternKernel(**ard),
    "matrix-only": MatrixOnlyKernel,
}


def dense_product(factors, x1, x2):
    return torch.stack([k(x1[:, [i]], x2[:, [i]]).to_dense() for i, k in enumerate(factors)]).prod(0)


def assert_is_product(kernel, factors):
    x, y, test_x = GRID.points, response(GRID.points), rand(5, 3)
    assert isinstance(kernel(x).evaluate_kernel(), SparseGridLinearOperator)
    model = TutorialModel(x, y, NoiselessLikelihood(), kernel, gpytorch.means.ZeroMean())
    matrix, cross = dense_product(factors, x, x), dense_product(factors, test_x, x)
    # Stock matrices put coincident points up to 1e-8 apart, which limits the reference for rough kernels.
    assert_close(
        log_likelihood(model) * len(x), torch.distributions.MultivariateNormal(0 * y, matrix).log_prob(y), 1e-6
    )
    prediction = model.eval()(test_x)
    assert_close(prediction.mean, cross @ torch.linalg.solve(matrix, y), 1e-6)
    assert_close(
        prediction.covariance_matrix,
        dense_product(factors, test_x, test_x) - cross @ torch.linalg.solve(matrix, cross.T),
        1e-5,
    )


def randomised(kernel):
    for parameter in kernel.double().parameters():
        parameter.data = -1 - rand(parameter.shape) / 2
    return kernel


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("ard", [False, True])
def test_any_base_kernel(name, ard, no_dense):
    base = randomised(BASES[name](**{"ard_num_dims": 3} if ard else {}))
    factors = [BASES[name]().double() for _ in range(3)]
    for axis, factor in enumerate(factors):
        for target, source in zip(factor.parameters(), base.parameters(), strict=True):
            target.data = source.data[..., [axis]] if source.shape[-1:] == (3,) else source.data
    assert_is_product(SparseGridKernel(base, GRID), factors)


def test_a_different_kernel_in_each_dimension(no_dense):
    factors = [randomised(BASES[name]()) for name in ("periodic", "sum", "matrix-only")]
    assert_is_product(SparseGridKernel(factors, GRID), factors)


def test_the_product_is_the_stock_kernel_for_rbf_only():
    x = rand(6, 3)
    rbf, matern = kernels.RBFKernel().double(), kernels.MaternKernel().double()
    assert_close(SparseGridKernel(rbf, GRID)(x).to_dense(), rbf(x).to_dense())
    assert (SparseGridKernel(matern, GRID)(x).to_dense() - matern(x).to_dense()).abs().max() > 1e-3


def test_coincident_points_are_at_distance_zero():
    kernel, x = SparseGridKernel(kernels.MaternKernel(nu=0.5), GRID).double(), 100 * rand(40, 3)
    assert_close(kernel(x, torch.cat([x, x])).to_dense()[:, :40].diagonal(), torch.ones(40), 1e-15)


def test_priors_and_a_constraint_for_each_dimension():
    constraint = gpytorch.constraints.Interval(torch.tensor([0.1, 0.2, 0.3]), torch.tensor([0.3, 0.6, 0.9]))
    prior = gpytorch.priors.GammaPrior(torch.tensor([2.0, 3.0, 4.0]), 5.0)
    model = tutorial_model(GRID)
    base = kernels.MaternKernel(ard_num_dims=3, lengthscale_constraint=constraint, lengthscale_prior=prior).double()
    model.covar_module.base_kernel = SparseGridKernel(base, GRID)
    found = log_likelihood(model)
    expected = DenseGP(model).log_likelihood() + prior.log_prob(base.lengthscale).sum() / len(GRID)
    assert_close(found, expected)
    assert_close(gradient(found, model), gradient(expected, model), 1e-7)


def test_active_dims_stay_on_the_fast_path(no_dense):
    x, test_x = torch.cat([rand(len(GRID), 1), GRID.points], 1), rand(4, 4)
    wide, narrow = tutorial_model(GRID, x, response(GRID.points), active_dims=[1, 2, 3]), tutorial_model(GRID)
    assert_close(log_likelihood(wide), log_likelihood(narrow))
    assert_close(wide.eval()(test_x).variance, narrow.eval()(test_x[:, 1:]).variance)


def test_an_equal_copy_of_the_design_is_solved_fast(no_dense):
    model = tutorial_model(GRID)
    operator = model.covar_module(GRID.points, GRID.points.clone()).evaluate_kernel()
    assert_close(operator.logdet(), DenseGP(model).matrix.logdet())


def test_products_with_the_cross_covariance(monkeypatch):
    kernel, x, test_x = matern_kernel(GRID), torch.cat([GRID.points[1:], rand(2, 3)]), rand(4, 3)
    dense, right, left = kernel(test_x, x).to_dense(), rand(len(x), 2), rand(4, 2)
    assert_close(kernel(test_x, x).evaluate_kernel() @ right, dense @ right)
    assert_close(kernel(x, test_x).evaluate_kernel() @ left, dense.T @ left)
    assert_close(kernel(test_x).evaluate_kernel() @ left, kernel(test_x).to_dense() @ left)


def test_batch_indexing_keeps_the_design():
    batch = torch.Size([3])
    kernel = SparseGridKernel(
        [randomised(kernels.MaternKernel(batch_shape=batch)) for _ in range(3)], GRID, active_dims=[2, 1, 0]
    )
    operator = kernel[1](GRID.points).evaluate_kernel()
    assert isinstance(operator, SparseGridLinearOperator)
    assert_close(operator.logdet(), kernel(GRID.points).to_dense()[1].logdet())
    assert kernel.expand_batch(torch.Size([2, 3]))(GRID.points).evaluate_kernel().logdet().shape == (2, 3)


def test_a_first_variance_far_from_one_does_not_underflow():
    grid = SparseGrid.with_size(1000, 50)
    scaled, plain = kernels.ScaleKernel(kernels.MaternKernel()).double(), kernels.MaternKernel().double()
    scaled.outputscale = 0.1
    logdets = [SparseGridKernel(base, grid)(grid.points).evaluate_kernel().logdet() for base in (scaled, plain)]
    assert_close(logdets[0], logdets[1] + 50 * 1000 * scaled.outputscale.log())


@pytest.mark.parametrize(
    ("base", "error", "message"),
    [
        (kernels.RBFKernel, TypeError, "Kernel instance"),
        (kernels.RBFKernel(ard_num_dims=2), ValueError, "ard_num_dims=2 but serves 3"),
        (kernels.RBFKernel(active_dims=[0]), ValueError, "Give active_dims to the SparseGridKernel"),
        ([kernels.RBFKernel()] * 2, ValueError, "one for each of the 3 dimensions"),
        (kernels.RBFKernelGrad(), ValueError, "unusable as a base kernel"),
        (kernels.MultitaskKernel(kernels.RBFKernel(), 2), ValueError, "unusable as a base kernel"),
        (kernels.SpectralMixtureKernel(2, ard_num_dims=3), ValueError, "unusable as a base kernel"),
    ],
)
def test_unusable_base_kernels(base, error, message):
    with pytest.raises(error, match=message):
        SparseGridKernel(base, GRID)


def test_a_wrong_dimension():
    with pytest.raises(ValueError, match="4 columns, but the design has 3 dimensions"):
        matern_kernel(GRID)(rand(5, 4)).to_dense()


def test_a_singular_factor_names_its_dimension():
    factors = [kernels.MaternKernel(), kernels.PolynomialKernel(1), kernels.MaternKernel()]
    y = response(1 - GRID.points) + GRID.points[:, 1].exp()
    with pytest.raises(NotPSDError, match="dimension 1 is singular"):
        SparseGridKernel(factors, GRID, jitter=0)(GRID.points).evaluate_kernel().solve(y)
    with pytest.warns(NumericalWarning, match="Rounding has taken over in dimension 1"):
        SparseGridKernel(factors, GRID)(GRID.points).evaluate_kernel().solve(y)


def test_nan_parameters_name_their_dimension():
    model = tutorial_model(GRID)
    model.covar_module.base_kernel.base_kernel.raw_lengthscale.data[0, 2] = torch.nan
    with pytest.raises(NotPSDError, match="dimension 2 holds NaN"):
        log_likelihood(model)
