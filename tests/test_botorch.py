import botorch
import gpytorch
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from linear_operator import settings as operator_settings

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, SparseGridGP, fit
from gpytorch_sparsegrid.botorch import SparseGridModel

from .helpers import (
    DenseGP,
    assert_close,
    gaussian_likelihood,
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


def test_a_stock_likelihood_at_size_is_refused_naming_the_setting():
    with pytest.raises(RuntimeError, match=r"Refusing.*fast_computations\(log_prob=True\)"):
        log_likelihood(tutorial_model(LARGE, likelihood=gaussian_likelihood(0.1)))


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
