import subprocess
import sys

import botorch
import gpytorch
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.cross_validation import gen_loo_cv_folds
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms.input import Warp
from botorch.models.transforms.outcome import Log
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import MatheronPath, draw_matheron_paths, get_matheron_path_model
from gpytorch.kernels import LinearKernel, RBFKernel
from linear_operator import settings as operator_settings
from linear_operator.utils.warnings import PerformanceWarning

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, SparseGridGP, SparseGridKernel, fit
from gpytorch_sparsegrid.botorch import SparseGridModel

from .helpers import (
    DenseGP,
    assert_close,
    gaussian_likelihood,
    gradient,
    log_likelihood,
    matern_kernel,
    rand,
    response,
    tutorial_model,
)

GRID = SparseGrid.regular(2, 4)
LARGE = SparseGrid.regular(10, 6)

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")


@pytest.fixture(autouse=True)
def botorch_settings(stock_settings):
    """What importing botorch sets."""
    with operator_settings.fast_computations(False, False, False), operator_settings.max_cholesky_size(4096):
        yield


def hill(x):
    return (-8 * (x - 0.31).square().sum(-1, keepdim=True)).exp()


def single_task(grid, y, noisy=False, **kwargs):
    return SingleTaskGP(
        grid.points, y, covar_module=matern_kernel(grid), likelihood=None if noisy else NoiselessLikelihood(), **kwargs
    )


BUILDERS = {
    "SingleTaskGP": single_task,
    "SingleTaskGP with noise": lambda grid, y: single_task(grid, y, noisy=True),
    "SparseGridModel": lambda grid, y: SparseGridModel(grid.points, y),
}


def test_the_fast_path_survives_the_import(no_dense):
    y = response(LARGE.points)
    noisy = SparseGridGP(
        LARGE.points, y, grid=LARGE, likelihood=gaussian_likelihood(10.0), kernel=matern_kernel(LARGE, 5.0)
    )
    for model in (tutorial_model(LARGE), noisy):
        assert log_likelihood(model).isfinite()


@pytest.mark.parametrize("grid", [SparseGrid.regular(10, 4), LARGE], ids=repr)
def test_a_stock_likelihood_at_size_is_refused_naming_the_setting(grid, no_dense):
    model = tutorial_model(grid, likelihood=gaussian_likelihood(0.1), lengthscale=3.0)
    with pytest.raises(RuntimeError, match=r"Refusing.*fast_computations\(log_prob=True\)"):
        log_likelihood(model)
    with gpytorch.settings.fast_computations(log_prob=True):
        assert log_likelihood(model).isfinite()


@pytest.mark.parametrize("name", BUILDERS)
def test_posteriors_are_the_dense_ones(name):
    model = BUILDERS[name](GRID, hill(GRID.points))
    x, new_x = rand(3, 2, 2), rand(2, 2)
    model.posterior(x)
    for each in (model, model.condition_on_observations(new_x, hill(new_x))):
        posterior, (mean, covariance) = each.posterior(x), DenseGP(each).predict(x)
        scale, shift = (
            (hill(GRID.points).std(), hill(GRID.points).mean()) if hasattr(each, "outcome_transform") else (1, 0)
        )
        assert_close(posterior.mean[..., 0], scale * mean + shift, 1e-8)
        assert_close(posterior.distribution.covariance_matrix, scale**2 * covariance, 1e-6)
        assert_close(posterior.variance[..., 0], scale**2 * covariance.diagonal(dim1=-2, dim2=-1), 1e-6)


# SingleTaskGP returns GPyTorch's own distribution, which raises the variance at a design point to 1e-10.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Negative variance values detected")
@pytest.mark.parametrize("name", BUILDERS)
def test_one_round_of_optimisation(name):
    y = hill(GRID.points)
    model = BUILDERS[name](GRID, y)
    before = log_likelihood(model)
    botorch.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    assert log_likelihood(model) > before
    for acquisition, q in [(LogExpectedImprovement(model, y.max()), 1), (qLogExpectedImprovement(model, y.max()), 2)]:
        best, _ = optimize_acqf(acquisition, GRID.bounds, q=q, num_restarts=2, raw_samples=64, options={"maxiter": 30})
        assert hill(best).max() > y.max()
        on_design = GRID.points[: 3 * q].view(3, q, 2).clone().requires_grad_()
        assert torch.autograd.grad(acquisition(on_design).sum(), on_design)[0].isfinite().all()


def test_several_outputs():
    y, x = torch.cat([hill(GRID.points), GRID.points[:, :1].sin()], 1), rand(3, 2, 2)
    batched = single_task(GRID, y)
    members = ModelListGP(*(single_task(GRID, y[:, [i]]) for i in range(2)))
    assert log_likelihood(batched).shape == (2,)
    assert_close(batched.posterior(x).mean, members.posterior(x).mean)
    assert_close(batched.posterior(x).variance, members.posterior(x).variance, 1e-7)
    own = SparseGridModel(GRID.points, y)
    fit(own)
    assert own.num_outputs == 2 and own.posterior(x).rsample(torch.Size([4])).shape == (4, 3, 2, 2)
    assert_close(own.posterior(x).mean, batched.posterior(x).mean, 5e-2)


def test_fantasize():
    model, x = SparseGridModel(GRID.points, hill(GRID.points)), rand(3, 1, 2)
    fantasy = model.fantasize(x, botorch.sampling.SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert fantasy.batch_shape == (4, 3)
    assert (fantasy.posterior(x).variance < 1e-6 * model.posterior(x).variance).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SingleTaskGP", "SparseGridModel"])
def test_acquisition_on_a_hundred_thousand_rows(name, no_dense):
    model, x = BUILDERS[name](LARGE, response(LARGE.points)[:, None]), rand(4, 2, 10).requires_grad_()
    log_likelihood(model).backward()
    qLogExpectedImprovement(model, 1.0)(x).sum().backward()
    assert x.grad.isfinite().all() and x.grad.any()
    new_x = x[0].detach()
    assert_close(model.condition_on_observations(new_x, hill(new_x)).posterior(new_x).mean, hill(new_x), 1e-6)


def test_model_lists_on_a_hundred_thousand_rows(no_dense):
    y, x = response(LARGE.points)[:, None], rand(3, 10)
    mean = ModelListGP(single_task(LARGE, y), single_task(LARGE, -y)).posterior(x).mean
    assert_close(mean[:, 0], -mean[:, 1])


def two_outputs(x):
    return torch.cat([hill(x), x[..., :1].exp()], -1)


def fixed_noise(*shape):
    return gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.01 + 0.01 * rand(*shape))


def test_every_argument_of_posterior_is_honoured_or_refused():
    y, x, noise = torch.cat([two_outputs(GRID.points), GRID.points[:, 1:]], 1), rand(2, 5, 2), rand(2, 5, 3)
    model = SparseGridModel(GRID.points, y, likelihood=fixed_noise(3, len(GRID)))
    whole, (mean, covariance) = model.posterior(x), DenseGP(model, y=y.T).predict(x[:, None])
    assert_close(whole.mean, mean.mT)
    assert_close(whole.variance, covariance.diagonal(0, -2, -1).mT, 1e-7)
    assert_close(model.posterior(x, observation_noise=noise).variance, whole.variance + noise)
    assert_close(model.posterior(x, True).variance, whole.variance + model.likelihood.noise.mean(-1))
    for chosen in ([2, 0], [1]):
        part = model.posterior(x, observation_noise=noise, output_indices=chosen)
        assert_close(part.mean, whole.mean[..., chosen])
        assert_close(part.variance, (whole.variance + noise)[..., chosen])
    samples = whole.rsample(torch.Size([4000]))
    assert_close(samples.var(0), whole.variance, 0.1)
    for wrong in ({"output_indices": [3]}, {"observation_noise": rand(5)}, {"observation_noise": [0]}, {"unknown": 1}):
        with pytest.raises((TypeError, ValueError), match="output_indices|Noise must be|takes no unknown"):
            model.posterior(x, **wrong)


@pytest.mark.parametrize("function", [hill, two_outputs])
def test_the_noise_of_new_observations_is_honoured_or_refused(function):
    y, new_x, x = function(GRID.points), rand(2, 2), rand(4, 2)
    noise = 10 * rand(2, y.shape[1])
    model = SparseGridModel(GRID.points, y, likelihood=fixed_noise(*y.T.squeeze(0).shape))
    found = model.condition_on_observations(new_x, function(new_x) + 1, noise=noise)
    assert torch.equal(found.likelihood.noise[..., -2:], noise.T.squeeze(0))
    dense = DenseGP(found, y=torch.cat([y, function(new_x) + 1]).T)
    assert_close(found.posterior(x).mean, dense.predict(x)[0].T)
    with pytest.raises(TypeError, match="takes no noise. Give the model a FixedNoiseGaussianLikelihood"):
        SparseGridModel(GRID.points, y).condition_on_observations(new_x, function(new_x), noise=noise)


@pytest.mark.parametrize("function", [hill, two_outputs])
@pytest.mark.parametrize("option", ["fixed noise", "mean_uncertainty"])
def test_batches_of_fantasies_are_the_single_ones(function, option):
    y, new_x, x = function(GRID.points), rand(3, 2, 2), rand(5, 2)
    options = {"likelihood": fixed_noise(*y.T.squeeze(0).shape)} if option == "fixed noise" else {option: True}
    model = SparseGridModel(GRID.points, y, **options)
    fantasy = model.fantasize(new_x, botorch.sampling.SobolQMCNormalSampler(torch.Size([4]), seed=0))
    values = fantasy.train_targets[3, 1].reshape(len(GRID) + 2, -1)[-2:]
    noise = model.likelihood.noise.mean(-1).expand(2, y.shape[1]) if option == "fixed noise" else None
    single = model.condition_on_observations(new_x[1], values, noise=noise)
    assert_close(fantasy.posterior(x).mean[3, 1], single.posterior(x).mean, 1e-8)
    assert_close(fantasy.posterior(x).variance[3, 1], single.posterior(x).variance, 1e-6)


def sobol(count):
    return botorch.sampling.SobolQMCNormalSampler(torch.Size([count]), seed=0)


def test_fantasies_under_an_outcome_transform_keep_the_units_of_the_noise():
    transform, noise, x = botorch.models.transforms.Standardize(1), 0.05 + 0 * rand(len(GRID)), rand(3, 2)
    y = transform(100 * hill(GRID.points))[0]
    model = SparseGridModel(GRID.points, y, likelihood=gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
    model.outcome_transform = transform.eval()
    fantasy = model.fantasize(x, sobol(4))
    assert_close(fantasy.likelihood.noise[..., -3:].flatten(), noise[:3])
    single = model.condition_on_observations(x, 100 * hill(x), noise=noise[:3, None])
    assert_close(fantasy.posterior(x).variance[2], single.posterior(x).variance)


@pytest.mark.parametrize("function", [hill, two_outputs])
def test_fantasies_count_learned_noise_once(function):
    y, x = function(GRID.points), rand(3, 2)
    noise = 0.05 + 0 * y.T.squeeze(0)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True)
    model = SparseGridModel(GRID.points, y, likelihood=likelihood)
    fantasy = model.fantasize(x[:1], sobol(5)).fantasize(x[1:], sobol(3))
    single = model.condition_on_observations(x, function(x), noise=0.05 + 0 * function(x))
    assert_close(fantasy.posterior(x).variance[2, 4], single.posterior(x).variance, 1e-7)


@pytest.mark.filterwarnings("ignore:Negative variance values detected")
@pytest.mark.parametrize("name", BUILDERS)
def test_knowledge_gradient(name):
    model, x = BUILDERS[name](GRID, hill(GRID.points)), rand(1, 5, 2)
    sampler = botorch.sampling.SobolQMCNormalSampler(torch.Size([4]), seed=0)
    acquisition = botorch.acquisition.qKnowledgeGradient(model, num_fantasies=4, sampler=sampler)
    step = 1e-5 * rand(1, 5, 2)
    (slope,) = torch.autograd.grad(acquisition(x.requires_grad_()), x)
    assert_close((slope * step).sum(), (acquisition(x + step) - acquisition(x - step))[0] / 2, 1e-4)
    if name != "SingleTaskGP with noise":  # a second run at a design point teaches nothing
        x = torch.cat([GRID.points[3].view(1, 1, 2), x[:, 1:].detach()], 1)
        assert_close(acquisition(x)[0], model.posterior(x[0, 1:]).mean.mean(), 1e-5)


@pytest.mark.slow
def test_noisy_improvements_agree_with_those_of_a_stock_model(monkeypatch):
    # BoTorch would spend a minute compiling a kernel of its own, for which it has a fallback.
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._load_attempted", True, raising=False)
    y, baseline, x = two_outputs(GRID.points), rand(6, 2), rand(3, 2, 2)
    own = SparseGridModel(GRID.points, y, kernel=matern_kernel(GRID, 0.15), mean="zero")
    stock = single_task(GRID, y, outcome_transform=None)
    stock.covar_module = matern_kernel(GRID, 0.15)
    values = []
    for model in (own, stock):
        sampler = botorch.sampling.SobolQMCNormalSampler(torch.Size([64]), seed=0)
        values.append(qLogNoisyExpectedHypervolumeImprovement(model, [0.0, 0.0], baseline, sampler=sampler)(x))
    assert_close(*values, 1e-6)


def test_set_train_data_takes_a_column():
    model, x = SparseGridModel(GRID.points, hill(GRID.points)), rand(3, 2)
    model.set_train_data(GRID.points, 2 * hill(GRID.points))
    assert_close(model.posterior(x).mean[:, 0], DenseGP(model, y=2 * hill(GRID.points)[:, 0]).predict(x)[0])


@pytest.mark.slow
def test_folds_at_size_are_refused_as_batches():
    x = torch.stack([LARGE.points[1:], LARGE.points[:-1]])
    with pytest.raises(ValueError, match="rows differ between the batches.*leave_one_out"):
        log_likelihood(tutorial_model(LARGE, x))


def stock_and_ours(build):
    """For RBF the product kernel is the stock one."""
    return [build(kernel.double()) for kernel in (RBFKernel(), SparseGridKernel(RBFKernel(), GRID))]


def assert_same_model(stock, ours, x):
    values = []
    for model in (stock, ours):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        value = mll(model(*model.train_inputs), model.train_targets, *model.train_inputs)
        slopes, posterior = gradient(value, model), model.posterior(x)
        values.append((value, slopes, posterior.mean, posterior.variance))
    for expected, found in zip(*values, strict=True):
        assert_close(found, expected, 1e-6)


def test_a_learned_warp_is_dense_and_exact():
    def build(kernel):
        warp = Warp(2, [0, 1])
        warp.concentration0.data += 0.4
        return SingleTaskGP(GRID.points, hill(GRID.points), covar_module=kernel, input_transform=warp)

    with pytest.warns(PerformanceWarning, match="solved by dense Cholesky"):
        assert_same_model(*stock_and_ours(build), rand(3, 2))


def test_batched_cross_validation_while_small():
    folds = gen_loo_cv_folds(GRID.points, hill(GRID.points))
    models = stock_and_ours(lambda kernel: SingleTaskGP(folds.train_X, folds.train_Y, covar_module=kernel))
    with pytest.warns(PerformanceWarning, match="batches whose rows differ"):
        assert_same_model(*models, folds.test_X)


def test_botorch_s_multitask_model():
    x = torch.cat([torch.nn.functional.pad(GRID.points, (0, 1), value=task) for task in (0, 1)])

    def build(kernel):
        torch.manual_seed(0)
        return MultiTaskGP(x, hill(x), task_feature=2, covar_module=kernel)

    assert_same_model(*stock_and_ours(build), rand(3, 2))


def test_acquisition_with_a_composed_kernel():
    x, values = rand(6, 2, 2).requires_grad_(), []
    for model in stock_and_ours(
        lambda kernel: SingleTaskGP(GRID.points, hill(GRID.points), covar_module=kernel + RBFKernel() + LinearKernel())
    ):
        value = qLogExpectedImprovement(model, 0.5, SobolQMCNormalSampler(torch.Size([32]), seed=0))(x)
        values.append(torch.cat([value, torch.autograd.grad(value.sum(), x)[0].flatten()]))
    assert_close(*values, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("outputs", [1, 2])
def test_pathwise_and_thompson_sampling(name, outputs):
    y, x = torch.cat([hill(GRID.points), 5 + 9 * GRID.points[:, :1].square()], 1)[:, :outputs], rand(4, 2)
    model = BUILDERS[name](GRID, y).eval()
    values, posterior = get_matheron_path_model(model, torch.Size([3000]))(x), model.posterior(x)
    assert ((values.mean(0) - posterior.mean) / posterior.variance.sqrt()).abs().max() < 0.1
    assert (values.var(0) / posterior.variance - 1).abs().max() < 0.2
    if outputs == 1:
        best, _ = optimize_acqf(PathwiseThompsonSampling(model), GRID.bounds, q=3, num_restarts=2, raw_samples=64)
        assert (best - 0.31).abs().max() < 0.1 and len(best.unique()) == 6


def test_paths_of_other_kernels_are_left_to_botorch():
    assert isinstance(draw_matheron_paths(SingleTaskGP(GRID.points, hill(GRID.points)), torch.Size([2])), MatheronPath)


def test_paths_pass_through_a_nonlinear_outcome_transform():
    kernel, y, x = SparseGridKernel(RBFKernel(), GRID), hill(GRID.points).exp(), rand(4, 2)
    model = SingleTaskGP(GRID.points, y, covar_module=kernel, outcome_transform=Log()).eval()
    logs, posterior = draw_matheron_paths(model, torch.Size([2000]))(x).log(), model(x)
    assert ((logs.mean(0) - posterior.mean) / posterior.stddev).abs().max() < 0.1


@pytest.mark.parametrize(
    "likelihood",
    [
        NoiselessLikelihood,
        gpytorch.likelihoods.GaussianLikelihood,
        lambda: gpytorch.likelihoods.MultitaskGaussianLikelihood(1),
    ],
)
def test_the_file_of_a_model_with_one_column_of_targets(likelihood, tmp_path):
    model = SparseGridGP(GRID.points, hill(GRID.points), likelihood=likelihood())
    fit(model)
    model.save(tmp_path / "model.npz")
    loaded, x = SparseGridModel.load(tmp_path / "model.npz"), rand(4, 3, 2)
    posterior = loaded.posterior(x)
    assert posterior.mean.shape == (4, 3, 1) and posterior.rsample(torch.Size([5])).shape == (5, 4, 3, 1)
    assert_close(posterior.mean, model(x).mean)
    assert_close(posterior.variance, model(x).variance)
    assert (loaded.posterior(x, observation_noise=True).variance >= posterior.variance).all()
    assert LogExpectedImprovement(loaded, 0.5)(x[:, :1]).shape == (4,)
    assert draw_matheron_paths(loaded, torch.Size([2]))(x[0]).shape == (2, 3)
    assert loaded.fantasize(x, SobolQMCNormalSampler(torch.Size([2]))).posterior(x).mean.shape == (2, 4, 3, 1)
    expected = model.get_fantasy_model(x[0], hill(x[0]))(x[1]).mean
    assert_close(loaded.condition_on_observations(x[0], hill(x[0])).posterior(x[1]).mean, expected)
    loaded.save(tmp_path / "again.npz")
    assert_close(SparseGridGP.load(tmp_path / "again.npz")(x).mean, posterior.mean)


_MAKE_KERNEL = """
import torch
from gpytorch.kernels import MaternKernel
from gpytorch_sparsegrid import SparseGrid, SparseGridKernel
grid = SparseGrid.regular(2, 2)
kernel = SparseGridKernel(MaternKernel(), grid)
"""
_IMPORT_MODEL = "from botorch.models import SingleTaskGP\n"
_MAKE_MODEL = "model = SingleTaskGP(grid.points, grid.points.sum(1, keepdim=True), covar_module=kernel).eval()\n"
_DRAW = """
from botorch.sampling.pathwise import draw_matheron_paths
print(tuple(draw_matheron_paths(model, torch.Size([3]))(grid.points[:4]).shape))
"""


@pytest.mark.slow
@pytest.mark.parametrize("start", [_MAKE_KERNEL + _IMPORT_MODEL, _IMPORT_MODEL + _MAKE_KERNEL], ids=["late", "early"])
def test_paths_are_drawn_whenever_botorch_is_imported(start):
    program = start + _MAKE_MODEL + _DRAW
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "(3, 4)"
