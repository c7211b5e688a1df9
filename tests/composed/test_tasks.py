"""Several tasks, against dense algebra."""

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import IndexKernel, LCMKernel, LinearKernel, MultitaskKernel, ScaleKernel
from gpytorch.likelihoods import HadamardGaussianLikelihood, MultitaskGaussianLikelihood
from hypothesis import given, strategies
from linear_operator.utils.warnings import PerformanceWarning

from gpytorch_sparsegrid import ComposedKernel, NoiselessLikelihood, SparseGrid, fit, settings

from ..helpers import assert_close, gaussian_likelihood, gradient, grids, log_likelihood, rand, response
from .reference import Dense, Model, assert_predicts_like, assert_trains_like, twins

GRID, LARGER = SparseGrid.regular(3, 3), SparseGrid.regular(5, 4)
TREES = {
    "multitask": lambda ours: MultitaskKernel(ours(), 3),
    "scaled, with a trend": lambda ours: ScaleKernel(MultitaskKernel(LinearKernel() + ours(), 3, rank=2)),
    "a sum inside": lambda ours: MultitaskKernel(ours(1.0) + ours(0.3, 0.2), 3),
    "coregionalisation": lambda ours: LCMKernel([ours(1.0), ours(0.3)], 3),
}
LIKELIHOODS = {
    "none": NoiselessLikelihood,
    "by task": lambda: MultitaskGaussianLikelihood(3),
    "global": lambda: MultitaskGaussianLikelihood(3, has_task_noise=False),
    "correlated": lambda: MultitaskGaussianLikelihood(3, rank=1),
}


def multitask(tree, likelihood, grid=GRID, x=None, wrap=ComposedKernel):
    (kernel, twin), x = twins(tree, grid), grid.points if x is None else x
    y = torch.stack([response(x), response(1 - x), x[:, 0]], 1)
    model = Model(x, y + 0.1 * torch.randn_like(y), likelihood.double(), wrap(kernel))
    for parameter in likelihood.parameters():
        parameter.data -= 3 * rand(parameter.shape) if parameter.dim() == 1 else parameter.data * 0.8
    return model, Dense(model, twin)


@pytest.mark.slow
@pytest.mark.parametrize("tree", TREES.values(), ids=TREES)
@pytest.mark.parametrize("likelihood", LIKELIHOODS.values(), ids=LIKELIHOODS)
def test_multitask_kernels_are_exact_while_small(tree, likelihood):
    model, dense = multitask(tree, likelihood(), x=torch.cat([GRID.points[2:], rand(2, 3)]))
    with gpytorch.settings.max_cholesky_size(0), gpytorch.settings.fast_pred_var():
        assert_trains_like(model, dense)
        assert_predicts_like(model, dense, rand(2, 4, 3))
        x = rand(4, 3)
        assert_close(model(x).lazy_covariance_matrix[1:, 2:7].to_dense(), dense.predict(x)[1][1:, 2:7], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tree, likelihood",
    [("multitask", "by task"), ("scaled, with a trend", "correlated"), ("coregionalisation", "global")],
)
def test_noisy_multitask_kernels_are_iterated_to_tolerance(tree, likelihood, no_dense, only_solver):
    only_solver("SubspaceBackend")
    model, dense = multitask(TREES[tree], LIKELIHOODS[likelihood](), SparseGrid.regular(4, 4))
    with settings.max_dense_noisy_size(0), settings.max_fallback_rows(0):
        assert_trains_like(model, dense, 1e-3, 0.05)
        assert_predicts_like(model, dense, rand(3, 4))


def test_equal_tasks_have_derivatives():
    """Their eigenvalues meet."""
    model, dense = multitask(TREES["multitask"], LIKELIHOODS["global"]())
    for tasks in (model.covar_module.base_kernel.task_covar_module, dense.kernel.task_covar_module):
        tasks.covar_factor.data.fill_(1), tasks.raw_var.data.zero_()
    assert_trains_like(model, Dense(model, dense.kernel))
    x, dense = rand(3, 3), Dense(model, dense.kernel)
    with gpytorch.settings.detach_test_caches(False):
        found = model.eval()(x).loc
    assert_close(gradient(found[::3], model), gradient(dense.predict(x)[0][::3], dense.modules), 1e-5)


def test_fantasies_and_fit_with_several_tasks():
    (model, dense), x, new = multitask(TREES["multitask"], LIKELIHOODS["by task"]()), rand(3, 3), rand(2, 3)
    model.eval()(x)
    fantasy = model.get_fantasy_model(new, rand(2, 3))
    assert_predicts_like(fantasy, Dense(fantasy, dense.kernel), x)
    stock, _ = multitask(TREES["multitask"], LIKELIHOODS["by task"](), wrap=lambda kernel: kernel)
    with settings.max_fallback_rows(0):
        assert fit(stock).log_likelihood > dense.log_likelihood() * len(dense.y) + 50


class Hadamard(gpytorch.models.ExactGP):
    """As in GPyTorch's notebook."""

    def __init__(self, x, y, likelihood, kernel):
        super().__init__((x[:, :-1], x[:, -1:].long()), y, likelihood)
        self.data, self.tasks = kernel.kernels
        self.data.active_dims = self.tasks.active_dims = None

    def forward(self, x, i):
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.data(x).mul(self.tasks(i)))


def with_task(x, task):
    return torch.cat([x, torch.as_tensor(task).expand(len(x)).to(x)[:, None]], 1)


def hadamard(designs, likelihood, scale=None):
    dim = designs[0].dim
    x = torch.cat([with_task(design.points, task) for task, design in enumerate(designs)])
    x = x[torch.randperm(len(x))]
    kernel, twin = twins(
        lambda ours: ours(scale=scale, active_dims=range(dim)) * IndexKernel(len(designs), active_dims=[dim]),
        max(designs, key=len),
    )
    y = response(x[:, :-1]) * (1 + x[:, -1]) + x[:, 0] * x[:, -1]
    model = Model(x, y, likelihood.double(), kernel)
    return model, Dense(model, twin)


def levels(dim, *numbers):
    return [SparseGrid.regular(dim, level) for level in numbers]


@pytest.mark.parametrize("noise", [None, 1e-2])
@pytest.mark.parametrize("designs", [levels(3, 3, 3), levels(3, 2, 4, 1)], ids=["whole", "coarser"])
def test_the_hadamard_model(designs, noise):
    model, dense = hadamard(designs, gaussian_likelihood(noise) if noise else NoiselessLikelihood())
    x = with_task(rand(5, 3), [0, 1, 1, 0, 1])
    with gpytorch.settings.max_cholesky_size(0), settings.max_fallback_rows(0):
        assert_trains_like(model, dense)
        assert_predicts_like(model, dense, torch.stack([x, x.flip(0)]))
        notebook = Hadamard(model.train_inputs[0], model.train_targets, model.likelihood, model.covar_module)
        assert_trains_like(notebook, dense := Dense(model, dense.kernel))
        prediction, (mean, covariance) = notebook.eval()(x[:, :-1], x[:, -1:].long()), dense.predict(x)
    assert_close(prediction.mean, mean, 1e-7)
    assert_close(prediction.covariance_matrix, covariance, 1e-6)


@pytest.mark.slow
@given(grids(max_dim=3), strategies.data())
def test_tasks_on_any_coarser_parts(grid, data):
    cuts = [data.draw(strategies.lists(strategies.integers(0, 3), min_size=grid.dim, max_size=grid.dim)) for _ in "ab"]
    parts = [grid.points[(grid.indices <= torch.tensor(cut)).all(1)] for cut in cuts]
    designs = [grid, *(type("Part", (), {"points": part, "__len__": lambda self: 0})() for part in parts)]
    model, dense = hadamard(designs, NoiselessLikelihood())
    with settings.max_fallback_rows(0):
        assert_trains_like(model, dense, 1e-6, 1e-4)
        assert_predicts_like(model, dense, with_task(rand(3, grid.dim), [2, 0, 1]))


def test_a_task_with_a_hole_is_dense_or_refused():
    model, dense = hadamard(levels(3, 3, 2), NoiselessLikelihood())
    x, y = model.train_inputs[0], model.train_targets
    kept = ~(x == with_task(torch.full((1, 3), 0.5), 1)).all(1)
    model.set_train_data(x[kept], y[kept], strict=False)
    assert_trains_like(model, Dense(model, dense.kernel))
    with settings.max_fallback_rows(50), pytest.raises(RuntimeError, match="without holes"):
        log_likelihood(model)
    with pytest.raises(ValueError, match="Task numbers must be from 0 to 1"):
        model.eval()(with_task(rand(1, 3), 2))


@pytest.mark.slow
def test_the_noisy_hadamard_model_is_iterated_to_tolerance(no_dense):
    likelihood = HadamardGaussianLikelihood(2, task_feature_index=5)
    likelihood.noise = torch.tensor([0.05, 0.01])
    model, dense = hadamard(levels(5, 4, 3), likelihood)
    with settings.max_dense_noisy_size(0), settings.max_fallback_rows(0):
        prior = likelihood(model(*model.train_inputs), model.train_inputs)
        found, expected = prior.log_prob(model.train_targets) / len(dense.y), dense.log_likelihood()
        assert abs(found - expected) < 1e-3
        assert_close(gradient(found, model), gradient(expected, dense.modules), 0.05)
        assert_predicts_like(model, dense, with_task(rand(3, 5), [1, 0, 1]))


def test_a_stock_kernel_in_front_of_the_tasks_is_announced():
    model, _ = hadamard(levels(3, 4, 4, 1), gaussian_likelihood(0.1), scale=1.0)
    notebook = Hadamard(model.train_inputs[0], model.train_targets, model.likelihood, model.covar_module)
    with pytest.raises(PerformanceWarning, match="dense roots.*ComposedKernel"):
        log_likelihood(notebook)
    notebook.data = ComposedKernel(notebook.data)
    assert log_likelihood(notebook).isfinite()
