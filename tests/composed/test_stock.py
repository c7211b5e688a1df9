"""Stock sums and products around our kernel, without the wrapper."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import ConstantKernel, LinearKernel, RBFKernel, ScaleKernel
from linear_operator import to_linear_operator
from linear_operator.utils.warnings import PerformanceWarning
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, fit, settings

from ..helpers import (
    TutorialModel,
    assert_close,
    dense_kernel,
    gaussian_likelihood,
    gradient,
    log_likelihood,
    matern_kernel,
    rand,
    response,
)
from .reference import Dense, Model, assert_predicts_like, assert_trains_like, twins

GRID = SparseGrid.regular(3, 4)
OTHERS = {
    "linear": lambda: [LinearKernel()],
    "scaled linear": lambda: [ScaleKernel(LinearKernel(active_dims=[0, 2]))],
    "constant and linear": lambda: [ConstantKernel(), LinearKernel()],
    "product": lambda: None,
}


def composed(grid, others, noise):
    """The model, and its kernel by dense algebra."""
    ours, second, x = (
        matern_kernel(grid),
        matern_kernel(grid, 0.8, 0.5),
        torch.cat([grid.points[2:], rand(2, grid.dim)]),
    )
    kernel = ours * second if others is None else gpytorch.kernels.AdditiveKernel(ours, *others)

    def dense(x1, x2):
        matrix = dense_kernel(ours, x1, x2)
        return (
            matrix * dense_kernel(second, x1, x2)
            if others is None
            else matrix + sum(k(x1, x2).to_dense() for k in others)
        )

    likelihood = gaussian_likelihood(noise) if noise else NoiselessLikelihood()
    return TutorialModel(x, response(x), likelihood, kernel).double(), dense


@pytest.mark.parametrize("others", OTHERS.values(), ids=OTHERS)
@pytest.mark.parametrize("noise", [None, 1e-2])
def test_likelihood_and_mean_of_a_composed_kernel(others, noise):
    (model, dense), test_x = composed(GRID, others(), noise), rand(500, 3)
    x, y = model.train_inputs[0], model.train_targets
    matrix = dense(x, x) + model.likelihood.noise * torch.eye(len(x))
    expected = torch.distributions.MultivariateNormal(model.mean_module(x), matrix).log_prob(y) / len(y)
    weights = torch.linalg.solve(matrix, dense(x, test_x)).T
    with gpytorch.settings.max_cholesky_size(0):
        found = log_likelihood(model)
        assert_close(found, expected, 1e-6)
        assert_close(gradient(found, model), gradient(expected, model), 1e-5)
        with gpytorch.settings.skip_posterior_variances(bool(noise)):
            prediction = model.eval()(test_x)
        assert_close(prediction.mean, weights @ y, 1e-7)
        if noise is None:
            assert_close(prediction.variance, (dense(test_x, test_x) - weights @ dense(x, test_x)).diagonal(), 1e-6)


def test_noisy_variances_of_a_composed_kernel_are_announced_as_approximate():
    model, _ = composed(SparseGrid.regular(6, 4), [LinearKernel()], 1e-2)
    with pytest.warns(PerformanceWarning, match="approximate solver"):
        assert (model.eval()(rand(5, 6)).variance > 0).all()
    with settings.max_fallback_rows(1000), pytest.raises(RuntimeError, match="approximate solver.*ComposedKernel"):
        model(rand(5, 6))


@pytest.mark.parametrize("noise", [None, 1e-2])
@pytest.mark.parametrize(
    "tree",
    [lambda ours: ours(1.0) + ours(0.3, 0.2), lambda ours: ours() + RBFKernel(), lambda ours: ours() * RBFKernel()],
    ids=["plus ours", "plus RBF", "times RBF"],
)
def test_a_scaled_kernel_in_front_trains_exactly_whatever_the_settings(tree, noise):
    kernel, twin = twins(tree, GRID)
    model = Model(
        GRID.points, response(GRID.points), gaussian_likelihood(noise) if noise else NoiselessLikelihood(), kernel
    )
    with gpytorch.settings.max_cholesky_size(0):
        assert_trains_like(model, Dense(model, twin))
    assert_predicts_like(model, Dense(model, twin), rand(3, 3))


@pytest.mark.parametrize("tree", [lambda ours: ours() + RBFKernel(), lambda ours: ours() * RBFKernel()])
def test_a_part_that_was_evaluated_densely_is_refused_at_size(tree):
    model = Model(GRID.points, response(GRID.points), gaussian_likelihood(0.1), twins(tree, GRID)[0])
    with settings.max_fallback_rows(100), pytest.raises(RuntimeError, match="Refusing 129 rows.*ComposedKernel"):
        log_likelihood(model)


def test_a_stock_kernel_in_front_is_announced():
    kernel, _ = twins(lambda ours: RBFKernel() + ours(), GRID)
    model = Model(GRID.points, response(GRID.points), gaussian_likelihood(0.1), kernel)
    with gpytorch.settings.max_cholesky_size(10), pytest.warns(PerformanceWarning, match="approximate solver"):
        log_likelihood(model).backward()


@pytest.mark.slow
@pytest.mark.parametrize("others", OTHERS.values(), ids=OTHERS)
def test_a_composed_kernel_on_a_hundred_thousand_rows(others, no_dense):
    model, _ = composed(SparseGrid.regular(10, 6), others(), None)
    slopes = gradient(log_likelihood(model), model)
    # Dense algebra is out of reach, so the gradient is held to a central difference along itself.
    start = parameters_to_vector(model.parameters()).detach()
    step = 1e-3 * slopes / slopes.norm()
    values = []
    for sign in (1, -1):
        vector_to_parameters(start + sign * step, model.parameters())
        values.append(log_likelihood(model).item())
    assert (values[0] - values[1]) / 2e-3 == pytest.approx(slopes.norm().item(), rel=1e-3)


@pytest.mark.slow
def test_the_fit_of_a_low_rank_sum_is_deterministic():
    results = []
    for seed in range(2):
        model, _ = composed(GRID, [LinearKernel()], 1e-2)
        model.set_train_data(GRID.points, response(GRID.points) + 0.1 * torch.arange(len(GRID)).sin(), strict=False)
        torch.manual_seed(seed)
        with gpytorch.settings.max_cholesky_size(0):
            results.append(fit(model))
    assert results[0] == results[1] and results[0].converged


def test_a_constant_summand_stays_exact_in_inference_mode():
    model, _ = composed(GRID, [ConstantKernel()], None)
    expected = log_likelihood(model)
    with torch.inference_mode(), gpytorch.settings.max_cholesky_size(0):
        assert_close(log_likelihood(model), expected)


def test_a_constant_that_is_a_view_keeps_its_gradient():
    constant, ours = rand(1).view(1, 1).requires_grad_(), matern_kernel(GRID)(GRID.points).evaluate_kernel()
    total = ours + to_linear_operator(constant.expand(ours.shape))
    found, expected = (torch.autograd.grad(part.logdet(), constant)[0] for part in (total, ours.to_dense() + constant))
    assert_close(found, expected, 1e-7)


@pytest.mark.parametrize("ours, linear", [((), (2,)), ((2,), ()), ((2,), None)])
def test_batches_of_operators_are_indexed_and_solved(ours, linear):
    kernel = ScaleKernel(matern_kernel(GRID), batch_shape=torch.Size(ours))
    kernel = kernel if linear is None else kernel + LinearKernel(batch_shape=torch.Size(linear))
    for parameter in kernel.double().parameters():
        parameter.data += rand(*parameter.shape, 1)[..., 0] / 10
    operator, vector, left = kernel(GRID.points).evaluate_kernel(), rand(len(GRID)), rand(3, len(GRID))
    dense = operator.to_dense()
    assert_close(operator[1].to_dense(), dense[1])
    assert_close(operator.unsqueeze(1).to_dense(), dense[:, None])
    assert_close(operator.solve(vector, left), left @ dense.inverse() @ vector, 1e-7)


def test_a_product_of_a_batched_and_a_plain_kernel():
    plain, scaled = (
        matern_kernel(GRID),
        ScaleKernel(matern_kernel(GRID, 0.8, 0.5), batch_shape=torch.Size([2])).double(),
    )
    scaled.outputscale = 1 + rand(2)
    for x in (GRID.points, rand(4, 3)):
        expected = dense_kernel(plain, x, x) * dense_kernel(scaled.base_kernel, x, x) * scaled.outputscale.view(2, 1, 1)
        assert_close((plain * scaled)(x).to_dense(), expected, 1e-7)
