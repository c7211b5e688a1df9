import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit

from ..helpers import (
    DenseGP,
    assert_close,
    assert_matches_dense,
    assert_predicts_like,
    dense_kernel,
    log_likelihood,
    matern_kernel,
    rand,
    response,
)

GRID = SparseGrid.regular(3, 4)


def two_responses(x):
    return torch.stack([response(x), 1e-6 * (5 * x[..., 1]).cos() * (1 + x[..., 2])], -1)


def test_three_lines_from_shuffled_arrays(no_dense):
    x, test_x = GRID.points[torch.randperm(len(GRID))], rand(100, 3)
    model = SparseGridGP(x.numpy(), response(x).numpy())
    fit(model)
    assert isinstance(model, gpytorch.models.ExactGP) and not model.training
    assert_close(model(test_x.numpy()).mean, response(test_x), 2e-3)


def test_it_is_the_dense_model(no_dense):
    x = torch.cat([GRID.points[4:], rand(3, 3)])
    assert_matches_dense(SparseGridGP(x, response(x)), rand(2, 5, 3), 1e-8)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e7, 3e9)])
def test_results_do_not_depend_on_units(noisy, scale, shift):
    y, test_x = response(GRID.points) + 0.05 * noisy * torch.randn(len(GRID)), rand(50, 3)
    spans, offsets = torch.tensor([[1e-6, 1e9, 3.0], [2e-6, -4e9, 100]], dtype=torch.float64)
    predictions = []
    for a, b, c, e in [(1, 0, 1, 0), (spans, offsets, scale, shift)]:
        model = SparseGridGP(
            a * GRID.points + b, c * y + e, likelihood=gpytorch.likelihoods.GaussianLikelihood() if noisy else None
        )
        fit(model)
        prediction = model.likelihood(model(a * test_x + b))
        predictions.append(((prediction.mean - e) / c, prediction.variance / c**2))
    assert_close(predictions[1][0], predictions[0][0], 1e-6)
    assert_close(predictions[1][1], predictions[0][1], 2e-2)


@pytest.mark.parametrize("shared", [False, True])
def test_several_outputs(shared, no_dense):
    y, test_x = two_responses(GRID.points), rand(2, 4, 3)
    model = SparseGridGP(GRID.points, y, share_lengthscales=shared)
    base = model.covar_module.base_kernel.base_kernel
    base.lengthscale = 0.3 + 0.3 * rand(base.lengthscale.shape)
    assert base.lengthscale.shape == ((1, 3) if shared else (2, 1, 3))
    dense = DenseGP(model, y=y.T)
    assert_close(log_likelihood(model), dense.log_likelihood().mean())
    prediction, (mean, covariance) = model.eval()(test_x), dense.predict(test_x[:, None])
    for output in range(2):
        assert_close(prediction.mean[..., output], mean[:, output])
        assert_close(prediction.variance[..., output], covariance[:, output].diagonal(dim1=-2, dim2=-1), 1e-7)
        assert_close(prediction.covariance_matrix[:, output::2, output::2], covariance[:, output], 1e-7)
    assert_close(prediction.sample(torch.Size([5000])).var(0)[..., 1], prediction.variance[..., 1], 0.1)
    fit(model)
    errors = (model(test_x).mean - two_responses(test_x)).abs() / y.std(0)
    assert errors.max() < 2e-2


@pytest.mark.slow
def test_several_outputs_with_noise():
    deviations = torch.tensor([0.05, 2e-7], dtype=torch.float64)
    grid = SparseGrid.regular(3, 6)
    y = two_responses(grid.points) + deviations * torch.randn(len(grid), 2)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, has_global_noise=False)
    model = SparseGridGP(grid.points, y, likelihood=likelihood)
    result, test_x = fit(model), rand(3, 3)
    torch.testing.assert_close(likelihood.task_noises.sqrt(), deviations, rtol=0.15, atol=0)
    torch.testing.assert_close(
        likelihood(model(test_x)).variance, model(test_x).variance + likelihood.task_noises, rtol=1e-9, atol=0
    )
    assert log_likelihood(model).item() * y.numel() == pytest.approx(result.log_likelihood)


def test_nan_targets_are_failed_runs(no_dense):
    y = response(GRID.points)
    y[[0, 7, 100]] = torch.nan
    with pytest.warns(UserWarning, match="3 of 129 runs have NaN targets"):
        model = SparseGridGP(GRID.points, y)
    assert len(model.grid) == 129
    assert_predicts_like(model, DenseGP(model, GRID.points[~y.isnan()], y[~y.isnan()]), tolerance=1e-8)


def test_failed_runs_take_their_fixed_noise_with_them():
    y, noise = response(GRID.points), 0.01 + rand(len(GRID))
    y[5] = torch.nan
    with pytest.warns(UserWarning, match="1 of 129"):
        model = SparseGridGP(GRID.points, y, likelihood=gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
    assert torch.equal(model.likelihood.noise, noise[~y.isnan()])
    assert_matches_dense(model)


def test_a_hundred_thousand_rounded_rows_with_failures_and_extras(no_dense):
    grid, test_x = SparseGrid.regular(10, 6, bounds=[[0.1] * 10, [0.8] * 10]), 0.1 + 0.7 * rand(100, 10)
    x = torch.cat([grid.points, test_x[:10]])[torch.randperm(len(grid) + 10)]
    y = response(x)
    y[:10] = torch.nan
    with pytest.warns(UserWarning, match="10 of 134,255 runs"):
        model = SparseGridGP(x.float(), y)
    assert len(model.grid) == len(grid)
    assert_close(model.eval()(test_x).mean, response(test_x), 5e-2)
    assert_close(model(test_x[:10]).mean, response(test_x[:10]), 1e-6)


@pytest.mark.parametrize("several", [False, True])
def test_fantasies_agree_with_set_train_data(several):
    function, new_x, test_x = two_responses if several else response, rand(3, 3), rand(5, 3)
    model = SparseGridGP(GRID.points, function(GRID.points)).eval()
    before = model(new_x).variance
    fantasy = model.get_fantasy_model(new_x, function(new_x))
    assert torch.equal(model(new_x).variance, before)
    assert (fantasy(new_x).variance < 1e-6 * before).all()
    batch = model.get_fantasy_model(new_x, torch.stack([function(new_x), -function(new_x)]))
    x = torch.cat([GRID.points, new_x])
    model.set_train_data(x, function(x))
    assert_close(fantasy(test_x).mean, model(test_x).mean, 1e-12)
    assert_close(batch(test_x).mean[0], model(test_x).mean)
    assert_close(batch(test_x).variance[1], model(test_x).variance, 1e-7)


@pytest.mark.parametrize("mean", ["constant", "linear"])
def test_uncertainty_in_the_coefficients(mean):
    x, test_x = torch.cat([GRID.points[2:], rand(2, 3)]), 2 * rand(4, 3)
    model = SparseGridGP(x, response(x), mean=mean).eval()
    dense, known = DenseGP(model), model(test_x).covariance_matrix

    def basis(points):
        return torch.cat([points[:, : 3 * (mean == "linear")], points.new_ones(len(points), 1)], 1)

    whitened = dense.whiten(basis(x))
    errors = basis(test_x) - dense.whiten(dense_kernel(model.covar_module, x, test_x)).T @ whitened
    expected = known + errors @ torch.linalg.solve(whitened.T @ whitened, errors.T)
    model.mean_uncertainty = True
    assert_close(model(test_x).covariance_matrix, expected, 1e-8)
    assert_close(model(test_x[:, None]).variance[:, 0], expected.diagonal(), 1e-8)
    assert torch.autograd.gradcheck(lambda points: model(points).variance, test_x.requires_grad_())


def test_a_ready_made_kernel_is_used_as_it_is():
    kernel = matern_kernel(GRID)
    model = SparseGridGP(GRID.points, response(GRID.points), kernel=kernel)
    assert model.covar_module is kernel and model.grid is GRID
    assert_matches_dense(model)


def test_no_cache_goes_stale():
    model = SparseGridGP(GRID.points, response(GRID.points)).eval()
    model(rand(1, 3))
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model):
        other.mean_module.constant = 5.0
        assert_predicts_like(other, DenseGP(other), 3 * rand(4, 3), 1e-8)


def test_the_tutorials_loop_trains_it():
    model = SparseGridGP(GRID.points.float(), response(GRID.points).float())
    optimizer, losses = torch.optim.Adam(model.parameters(), lr=0.1), []
    for _ in range(10):
        optimizer.zero_grad()
        losses.append(-log_likelihood(model))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 0.5
    assert model.eval()(torch.rand(2, 3)).mean.dtype == torch.float32


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train_y": np.zeros(5)}, "shapes are"),
        ({"train_y": np.full(129, np.nan)}, "nothing to fit"),
        ({"train_y": np.full(129, np.inf)}, "infinite in row 0"),
        ({"train_x": np.random.default_rng(0).random((4100, 3)), "train_y": np.zeros(4100)}, "no sparse grid may"),
        ({"grid": SparseGrid.regular(2, 2)}, "3 dimensions of train_x"),
        ({"mean": "cubic"}, "mean must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        SparseGridGP(**{"train_x": GRID.points, "train_y": response(GRID.points), **arguments})
