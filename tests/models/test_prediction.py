import copy
import io
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, PiecewisePolynomialKernel, RBFKernel, ScaleKernel
from hypothesis import given
from linear_operator.utils.warnings import NumericalWarning
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, SparseGridKernel

from ..helpers import (
    DenseGP,
    TutorialModel,
    assert_close,
    assert_matches_dense,
    assert_predicts_like,
    gaussian_likelihood,
    grids,
    log_likelihood,
    rand,
    response,
    tutorial_model,
)

GRID = SparseGrid.regular(3, 4)


@given(grids())
def test_any_design(grid):
    torch.manual_seed(1)
    assert_matches_dense(tutorial_model(grid, lengthscale=0.2), tolerance=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "grid",
    [
        SparseGrid.regular(10, 3),
        SparseGrid.with_size(12, 1500),
        SparseGrid.lattice([4, 3, 5]),
        SparseGrid.regular(1, 6),
    ],
    ids=repr,
)
def test_large_and_special_designs(grid, no_dense):
    model = tutorial_model(grid)
    with torch.no_grad():
        assert_predicts_like(model, DenseGP(model), rand(300, grid.dim))


def test_a_thousand_dimensions(no_dense):
    grid = SparseGrid.with_size(1000, 300)
    model = tutorial_model(grid, lengthscale=3.0)
    with torch.no_grad():
        assert_predicts_like(model, DenseGP(model), 0.5 + 0.05 * rand(3, 1000), 1e-8)


def test_the_design_is_interpolated():
    model = tutorial_model(GRID).eval()
    with pytest.warns(gpytorch.utils.warnings.GPInputWarning):
        prediction = model.likelihood(model(GRID.points))
    assert_close(prediction.mean, model.train_targets, 1e-11)
    assert ((prediction.variance > 0) & (prediction.variance < 1e-12)).all()


def test_batched_test_points(no_dense):
    model = tutorial_model(GRID)
    for shape in [(2, 3, 4, 3), (5, 1, 3), (2, 9, 3)]:
        assert_predicts_like(model, DenseGP(model), rand(*shape))


@pytest.mark.parametrize("noise", [None, 0.1])
def test_batched_models(noise):
    batch = torch.Size([2])
    kernel = ScaleKernel(SparseGridKernel(MaternKernel(ard_num_dims=3, batch_shape=batch), GRID), batch_shape=batch)
    kernel.base_kernel.base_kernel.lengthscale = 0.2 + 0.3 * torch.rand(2, 1, 3)
    kernel.outputscale = torch.tensor([0.5, 2.0])
    x = torch.cat([GRID.points[2:], rand(2, 3)])
    likelihood = gaussian_likelihood(noise) if noise else NoiselessLikelihood()
    model = TutorialModel(
        x,
        torch.stack([response(x), response(1 - x)]),
        likelihood,
        kernel,
        gpytorch.means.ConstantMean(batch_shape=batch),
    ).double()
    for shape in [(6, 3), (2, 6, 3), (4, 1, 6, 3), (4, 2, 1, 3)]:
        assert_matches_dense(model, rand(*shape))


def test_outputs_that_share_one_factorisation(no_dense):
    model = tutorial_model(GRID, y=torch.stack([response(GRID.points), response(1 - GRID.points)]))
    model.mean_module = gpytorch.means.ConstantMean(batch_shape=torch.Size([2])).double()
    for shape in [(6, 3), (2, 6, 3), (4, 1, 6, 3)]:
        assert_matches_dense(model, rand(*shape))


def test_any_mean():
    model = tutorial_model(GRID)
    model.mean_module = gpytorch.means.LinearMean(3).double()
    assert_matches_dense(model)


def test_derivatives_in_the_test_points():
    model = tutorial_model(GRID).eval()

    def moments(x):
        prediction = model.likelihood(model(x))
        return prediction.mean, prediction.variance, prediction.covariance_matrix

    assert torch.autograd.gradcheck(moments, torch.cat([rand(2, 3), GRID.points[4:5]]).requires_grad_())


def test_derivatives_in_the_hyperparameters_when_caches_are_attached():
    model, x = tutorial_model(GRID).eval(), rand(4, 3)
    for _ in range(2):
        with gpytorch.settings.detach_test_caches(False):
            prediction = model(x)
        mean, covariance = DenseGP(model).predict(x)
        values = prediction.mean.sum() + prediction.variance.sum(), mean.sum() + covariance.trace()
        for found, expected in zip(*(torch.autograd.grad(v, list(model.parameters())) for v in values), strict=True):
            assert_close(found, expected, 1e-7)


@pytest.mark.parametrize(("base", "lengthscale"), [(PiecewisePolynomialKernel, 0.2), (RBFKernel, 0.01)])
def test_points_out_of_reach_of_the_first_node(base, lengthscale, no_dense):
    kernel = SparseGridKernel(base(), GRID).double()
    kernel.base_kernel.lengthscale = lengthscale
    model = TutorialModel(
        GRID.points, response(GRID.points), NoiselessLikelihood(), kernel, gpytorch.means.ZeroMean()
    ).eval()
    x = torch.cat([GRID.points[-20:] + 0.005, torch.full((1, 3), 9.0)]).requires_grad_()

    def dense(x1, x2):
        return torch.stack([kernel.base_kernel(x1[:, [i]], x2[:, [i]]).to_dense() for i in range(3)]).prod(0)

    cross = dense(x, GRID.points)
    weights = torch.linalg.solve(dense(GRID.points, GRID.points), cross.T).T
    prediction = model(x)
    assert_close(prediction.mean, weights @ model.train_targets)
    assert_close(prediction.variance, 1 - (weights * cross).sum(1))
    assert_close(
        *(torch.autograd.grad(mean.sum(), x)[0] for mean in (prediction.mean, weights @ model.train_targets)), 1e-7
    )


def test_samples_have_the_posterior_covariance():
    model, x = tutorial_model(GRID).eval(), rand(4, 3)
    mean, covariance = DenseGP(model).predict(x)
    with gpytorch.settings.max_cholesky_size(0):
        root = (model(x).rsample(base_samples=torch.eye(4, dtype=torch.float64)) - mean).T
        assert_close(root @ root.T, covariance, 1e-7)
        assert_close(model(x).sample(torch.Size([20000])).T.cov(), covariance, 0.05)


def test_samples_at_design_points_are_the_data():
    samples = tutorial_model(GRID).eval()(GRID.points[:40]).sample(torch.Size([3]))
    assert_close(samples, response(GRID.points[:40]).expand(3, -1), 1e-5)


def test_slices_and_densities_of_a_prediction():
    model, x = tutorial_model(GRID).eval(), rand(2, 5, 3)
    mean, covariance = DenseGP(model).predict(x)
    assert_close(model(x)[1].covariance_matrix, covariance[1], 1e-7)
    assert_close(model(x)[:, 1:3].covariance_matrix, covariance[:, 1:3, 1:3], 1e-7)
    assert_close(
        model(x).log_prob(response(x)),
        torch.distributions.MultivariateNormal(mean, covariance).log_prob(response(x)),
        1e-7,
    )


@pytest.mark.parametrize(
    "setting",
    [
        gpytorch.settings.fast_pred_var(),
        gpytorch.settings.max_cholesky_size(0),
        gpytorch.settings.max_eager_kernel_size(10**6),
        gpytorch.settings.debug(False),
    ],
)
def test_settings_change_nothing(setting, no_dense):
    with setting:
        assert_matches_dense(tutorial_model(GRID))


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.untyped_storage().nbytes() // 8)
        return result


@pytest.mark.slow
def test_a_million_test_points_need_no_more_than_a_copy_of_themselves():
    model, x = tutorial_model(GRID).eval(), rand(10**6, 3)
    with torch.no_grad(), LargestTensor() as largest:
        prediction = model.likelihood(model(x))
        mean, variance = prediction.mean, prediction.variance
    assert largest.entries <= x.numel() + GRID.points.numel()
    expected_mean, covariance = DenseGP(model).predict(x[-5:])
    assert_close(mean[-5:], expected_mean)
    assert_close(variance[-5:], covariance.diagonal(), 1e-7)
    with pytest.raises(RuntimeError, match="Refusing to form a dense 1,000,000 x 1,000,000"):
        prediction.covariance_matrix  # noqa: B018


def through_state_dict(model):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    other = tutorial_model(GRID, lengthscale=0.1).eval()
    other(rand(1, 3))
    other.load_state_dict(torch.load(file))
    return other


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model)), through_state_dict])
@pytest.mark.parametrize("predicted", [False, True])
def test_copies_predict_the_same_and_are_independent(clone, predicted):
    model = tutorial_model(GRID)
    log_likelihood(model)
    if predicted:
        model.eval()(rand(2, 3)).variance  # noqa: B018
    other = clone(model)
    assert_predicts_like(other, DenseGP(model))
    other.covar_module.base_kernel.base_kernel.lengthscale = 0.25
    for each in (other, model):
        assert_predicts_like(each, DenseGP(each))


def test_a_lazy_variance_keeps_the_parameters_of_its_call():
    model, x = tutorial_model(GRID).eval(), rand(3, 3)
    prediction, expected = model(x), DenseGP(model).predict(x)[1].diagonal()
    model.covar_module.base_kernel.base_kernel.lengthscale = 0.1
    assert_close(prediction.variance, expected, 1e-7)


def test_inference_mode_does_not_spoil_later_training():
    model = tutorial_model(SparseGrid.regular(3, 3))
    with torch.inference_mode():
        model.eval()(rand(2, 3)).variance  # noqa: B018
    x = rand(2, 3).requires_grad_()
    model(x).variance.sum().backward()
    assert_matches_dense(model)


@pytest.mark.parametrize("likelihood", [NoiselessLikelihood, gpytorch.likelihoods.GaussianLikelihood])
def test_float32_is_computed_in_float64_and_returned_as_float32(likelihood):
    x, test_x = GRID.points.float(), torch.rand(5, 3)
    model = TutorialModel(x, response(x), likelihood(), ScaleKernel(SparseGridKernel(MaternKernel(), GRID)))
    value, prediction = log_likelihood(model), model.eval()(test_x)
    assert value.dtype == prediction.mean.dtype == prediction.variance.dtype == torch.float32
    mean, covariance = DenseGP(model).predict(test_x)
    assert_close(value, DenseGP(model).log_likelihood(), 1e-6)
    assert_close(prediction.mean, mean, 1e-6)
    assert_close(prediction.variance, covariance.diagonal(), 1e-5)


def test_float32_targets_warn_once_when_they_limit_the_result(no_dense):
    grid = SparseGrid.regular(10, 6)
    model = tutorial_model(grid, lengthscale=20.0).float()
    with pytest.warns(NumericalWarning, match="precision of the torch.float32 targets") as record:
        for _ in range(2):
            log_likelihood(model).backward()
        x = torch.rand(50, 10)
        assert_close(model.eval()(x).mean, response(x), 1e-2)
    assert len(record) == 1
