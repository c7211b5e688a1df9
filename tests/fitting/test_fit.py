import copy
import math

import gpytorch
import pytest
import scipy.optimize
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from threadpoolctl import ThreadpoolController

from benchmarks.functions import PROBLEMS
from gpytorch_sparsegrid import (
    GeneralMaternKernel,
    NoiselessLikelihood,
    SparseGrid,
    SparseGridGP,
    SparseGridKernel,
    fit,
    settings,
    validate,
)

from ..helpers import DenseGP, TutorialModel, assert_close, gradient, log_likelihood, rand, response, tutorial_model
from ..models.test_outputs import MultitaskModel

GRID = SparseGrid.regular(3, 4)


def wavy(x):
    return (5 * x[:, 0] + 3 * x[:, 1]).sin() * (4 * x[:, 2]).cos()


def assert_stationary(model, value, tolerance=2e-4):
    trained = torch.nn.ParameterList(parameter for parameter in model.parameters() if parameter.requires_grad)
    assert gradient(value, trained).abs().max() < tolerance


@pytest.mark.parametrize(
    "mean", ["constant", "linear", "zero", lambda x: torch.stack([x[:, 0].exp(), x[:, 1] * x[:, 2]], 1)]
)
def test_it_finds_the_dense_maximum(mean, no_dense):
    x = torch.cat([GRID.points[2:], rand(3, 3)])
    model = SparseGridGP(x, wavy(x), mean=mean, kernel=MaternKernel(ard_num_dims=3))
    result = fit(model)
    expected = DenseGP(model).log_likelihood()
    assert result.converged and result.at_bound == () and result.jitter == 1e-14
    assert result.log_likelihood == pytest.approx(expected.item() * len(x), rel=1e-9)
    assert_stationary(model, expected)


def test_reml_finds_the_dense_restricted_maximum():
    model = SparseGridGP(GRID.points, wavy(GRID.points), mean="linear", kernel=MaternKernel(ard_num_dims=3))
    result, dense = fit(model, reml=True), DenseGP(model)
    basis = dense.whiten(torch.cat([GRID.points, torch.ones(len(GRID), 1)], 1))
    restricted = dense.log_likelihood() * len(GRID) - 0.5 * (basis.T @ basis / (2 * torch.pi)).logdet()
    assert result.log_likelihood == pytest.approx(restricted.item(), rel=1e-9)
    assert_stationary(model, restricted / len(GRID))


def test_priors_are_honoured():
    base = MaternKernel(ard_num_dims=3, lengthscale_prior=gpytorch.priors.LogNormalPrior(-2.0, 0.05))
    kernel = ScaleKernel(SparseGridKernel(base, GRID), outputscale_prior=gpytorch.priors.GammaPrior(50.0, 50.0))
    mean = gpytorch.means.ConstantMean(constant_prior=gpytorch.priors.NormalPrior(3.0, 0.01))
    model = TutorialModel(GRID.points, wavy(GRID.points), NoiselessLikelihood(), kernel, mean).double()
    fit(model)
    assert abs(mean.constant - 3) < 0.05
    assert_stationary(model, log_likelihood(model))
    with pytest.raises(ValueError, match="REML needs a mean"):
        fit(model, reml=True)


def test_a_users_float32_model_in_physical_units():
    grid = SparseGrid.regular(3, 4, bounds=[[0, 0, 0], [1e4, 1e-3, 1]])
    kernel = ScaleKernel(SparseGridKernel(MaternKernel(ard_num_dims=3), grid))
    own = TutorialModel(grid.points.float(), 100 * wavy(GRID.points).float(), NoiselessLikelihood(), kernel)
    reference = SparseGridGP(GRID.points, 100 * wavy(GRID.points), kernel=MaternKernel(ard_num_dims=3))
    assert fit(own).log_likelihood == pytest.approx(fit(reference).log_likelihood, rel=1e-4)
    assert {parameter.dtype for parameter in own.parameters()} == {torch.float32}


def test_a_mean_that_is_not_linear_in_its_parameters():
    class Decay(gpytorch.means.Mean):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(0.5))

        def forward(self, x):
            return (self.rate * x[..., 0]).exp()

    model = SparseGridGP(
        GRID.points, (3 * GRID.points[:, 0]).exp() + 0.1 * wavy(GRID.points), mean=Decay(), kernel=MaternKernel()
    )
    fit(model)
    assert abs(model.mean_module.rate - 3) < 0.02
    assert_stationary(model, DenseGP(model).log_likelihood(), 1e-3)


def test_constraints_and_frozen_parameters():
    base = MaternKernel(ard_num_dims=3, lengthscale_constraint=gpytorch.constraints.Interval(0.05, 0.2))
    model = SparseGridGP(GRID.points, response(GRID.points), kernel=base)
    model.mean_module.raw_constant.requires_grad_(False)
    constant = model.mean_module.constant.item()
    assert fit(model).at_bound == tuple(f"covar_module.base_kernel.base_kernel.lengthscale[{i}]" for i in range(3))
    assert_close(base.lengthscale, torch.full((1, 3), 0.2), 1e-5)
    assert model.mean_module.constant == constant


@pytest.mark.slow
def test_a_model_without_a_closed_form_uses_the_marginal_likelihood():
    model = MultitaskModel(SparseGrid.regular(2, 3))
    before = log_likelihood(model)
    result = fit(model)
    assert log_likelihood(model).item() * model.train_targets.numel() == pytest.approx(result.log_likelihood)
    assert log_likelihood(model) > before + 1


@pytest.mark.slow
def test_the_estimated_likelihood_is_good_enough_for_lbfgs():
    grid = SparseGrid.regular(4, 4)
    y = wavy(grid.points) + 0.05 * torch.randn(len(grid))
    dense, iterative = (
        SparseGridGP(grid.points, y, likelihood=gpytorch.likelihoods.GaussianLikelihood()) for _ in range(2)
    )
    fit(dense)
    with settings.max_dense_noisy_size(0):
        assert fit(iterative).converged
    assert DenseGP(iterative).log_likelihood() > DenseGP(dense).log_likelihood() - 5e-3
    assert iterative.likelihood.noise.sqrt().item() == pytest.approx(0.05, rel=0.15)


def test_smoothness_is_learned():
    grid = SparseGrid.regular(2, 16)
    truth = GeneralMaternKernel(1.2)
    y = SparseGridKernel(truth, grid)(grid.points).evaluate_kernel().zero_mean_mvn_samples(1)[0]
    model = SparseGridGP(grid.points, y, kernel=(base := GeneralMaternKernel(learn_nu=True)))
    fit(model)
    assert base.nu.item() == pytest.approx(1.2, abs=0.1)


def test_the_default_fit_predicts_better_than_the_plain_maximum():
    grid, problem = SparseGrid.regular(8, 4), PROBLEMS["borehole"]
    x, scores, likelihoods = problem.test_points(), [], []
    for predictive in (None, False):
        model = SparseGridGP(grid.points, problem.function(grid.points))
        likelihoods.append(fit(model, predictive=predictive).log_likelihood)
        assert log_likelihood(model).item() * len(grid) == pytest.approx(likelihoods[-1], rel=1e-4)
        scores.append(validate(model, x, problem.function(x)))
    assert likelihoods[0] < likelihoods[1]
    assert scores[0].rmse < 0.5 * scores[1].rmse and scores[0].coverage > 0.85


def test_it_is_deterministic_and_leaves_the_random_state_alone():
    state, models = (
        torch.get_rng_state(),
        [SparseGridGP(GRID.points, wavy(GRID.points), mean="linear") for _ in range(2)],
    )
    assert fit(models[0]) == fit(models[1])
    assert torch.equal(state, torch.get_rng_state())


def test_running_out_of_evaluations_is_announced():
    with pytest.warns(NumericalWarning, match="did not converge in 3 evaluations"):
        result = fit(SparseGridGP(GRID.points, wavy(GRID.points)), max_evaluations=3)
    assert not result.converged and result.evaluations == 3


@pytest.mark.parametrize("error", [KeyboardInterrupt, NotPSDError])
def test_a_failure_leaves_the_model_as_it_was(error):
    class Failing(RBFKernel):
        calls = -math.inf  # until the model is made

        def forward(self, *args, **kwargs):
            Failing.calls += 1
            if Failing.calls > (10 if error is KeyboardInterrupt else 0):
                raise error
            return super().forward(*args, **kwargs)

    model = SparseGridGP(GRID.points, wavy(GRID.points), kernel=Failing())
    Failing.calls = 0
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(error):
        fit(model)
    assert model.training
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_unsuitable_models():
    model = tutorial_model(GRID)
    model.covar_module = RBFKernel()
    with pytest.raises(TypeError, match="no SparseGridKernel"):
        fit(model)
    with pytest.raises(ValueError, match="linearly dependent"):
        fit(SparseGridGP(GRID.points, wavy(GRID.points), mean=lambda x: x[:, [0, 0]]))


def test_scipy_s_own_blas_has_one_thread_during_the_search(monkeypatch):
    pools, minimize, seen = ThreadpoolController(), scipy.optimize.minimize, set()
    own = pools.select(filepath=[pool["filepath"] for pool in pools.info() if "scipy.libs" in pool["filepath"]])
    if not own.info():
        pytest.skip("this SciPy brings no BLAS of its own")

    def watched(*arguments, **options):
        seen.update(pool["num_threads"] for pool in own.info())
        return minimize(*arguments, **options)

    monkeypatch.setattr(scipy.optimize, "minimize", watched)
    with own.limit(limits=2):
        fit(tutorial_model(SparseGrid.regular(2, 3)))
        assert seen == {1} and own.info()[0]["num_threads"] == 2
