"""Evaluating changes no module, and caches notice every change."""

from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import LinearMean

from gpytorch_sparsegrid import NoiselessLikelihood, SparseGrid, SparseGridGP, SparseGridKernel, validate

from ..helpers import (
    DenseGP,
    TutorialModel,
    assert_close,
    assert_predicts_like,
    gaussian_likelihood,
    gradient,
    log_likelihood,
    matern52,
    rand,
    response,
    tutorial_model,
)

GRID = SparseGrid.regular(3, 3)
X, Y = GRID.points.clone(), response(GRID.points)
MODELS = {
    "stock": lambda likelihood=None: tutorial_model(GRID, likelihood=likelihood),
    "emulator": lambda likelihood=None: SparseGridGP(X, Y, likelihood=likelihood),
}
each_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


def test_a_kernel_used_twice_keeps_its_parameter_and_its_gradient():
    base = MaternKernel(ard_num_dims=3)
    model = TutorialModel(X, Y, NoiselessLikelihood(), SparseGridKernel(base * base, GRID)).double()
    parameter, found = base.raw_lengthscale, log_likelihood(model)
    normal = torch.distributions.MultivariateNormal(model.mean_module(X), matern52(X, X, base.lengthscale).square())
    assert base.raw_lengthscale is parameter
    assert_close(gradient(found, model), gradient(normal.log_prob(Y) / len(Y), model), 1e-7)


@each_model
def test_threads_predict_from_one_model(build):
    model, points = build().eval(), rand(60, 20, 3)
    expected = DenseGP(model).predict(points)[1].diagonal(0, -2, -1)
    parameters = list(model.parameters())
    model(points[0])
    # A stock ExactGP switches this global setting as it runs, and its threads can leave it off.
    with gpytorch.settings.lazily_evaluate_kernels(True), ThreadPoolExecutor(4) as pool:
        assert_close(torch.stack(list(pool.map(lambda x: model(x).variance, points))), expected, 1e-7)
    assert all(old is new for old, new in zip(parameters, model.parameters(), strict=True))


def test_the_emulator_switches_no_global_setting(monkeypatch):
    model = SparseGridGP(X, torch.stack([Y, -Y], 1), mean_uncertainty=True).eval()
    for setting in (gpytorch.settings.lazily_evaluate_kernels, gpytorch.settings.debug):
        monkeypatch.setattr(setting, "_set_state", None)
    assert (model(rand(3, 3)).variance > 0).all()


@each_model
def test_predictions_go_on_with_lazy_evaluation_off(build, no_dense):
    model = build().eval()
    model(rand(1, 3))
    with gpytorch.settings.lazily_evaluate_kernels(False):
        assert_predicts_like(model, DenseGP(model))


@each_model
def test_analysis_leaves_the_mode_of_each_module(build):
    model = build()
    model.likelihood.eval()
    modes = [module.training for module in model.modules()]
    assert validate(model, X[:5] + 0.01, Y[:5]).rmse < 0.1
    assert modes == [module.training for module in model.modules()]


CHANGES = {
    "fixed noise": lambda model: setattr(model.likelihood, "noise", 0.3 + rand(len(model.train_targets))),
    "fixed noise in place": lambda model: model.likelihood.noise_covar.noise.numpy().__imul__(7),
    "learned noise": lambda model: setattr(model.likelihood, "second_noise", 0.2),
    "lengthscale": lambda model: setattr(model.covar_module.base_kernel, "lengthscale", 0.2),
    "constraint": lambda model: model.likelihood.second_noise_covar.raw_noise_constraint.lower_bound.fill_(0.5),
    "scale": lambda model: model.covar_module.raw_outputscale.data.add_(1),
    "normalize": lambda model: setattr(model.covar_module.base_kernel, "normalize", False),
    "mean": lambda model: model.mean_module.weights.data.add_(1),
    "another mean": lambda model: setattr(model, "mean_module", LinearMean(3).double()),
}


@each_model
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("fantasy", [False, True])
def test_a_cache_notices(build, change, fantasy):
    model = build(FixedNoiseGaussianLikelihood(0.01 + 0.01 * rand(len(X)), learn_additional_noise=True))
    model.mean_module = LinearMean(3).double()
    model.eval()(rand(1, 3))
    for _ in range(2 * fantasy):
        model = model.get_fantasy_model(rand(2, 3), rand(2), noise=0.1 + rand(2))
    model(rand(1, 3))
    change(model)
    assert_predicts_like(model, DenseGP(model))


@each_model
def test_a_cache_notices_a_plain_attribute_and_is_otherwise_kept(build, monkeypatch):
    model, other, x = build(gaussian_likelihood(0.1)).eval(), build(gaussian_likelihood(0.1)).eval(), rand(3, 3)
    before = model(x)
    for each in (model, other):
        each.covar_module.base_kernel.base_kernel.nu = 0.5
    assert torch.equal(model(x).mean, other(x).mean) and (before.variance < model(x).variance).all()
    monkeypatch.setattr("gpytorch_sparsegrid.solvers.posterior.Posterior.__init__", None)
    assert_close(model(x.expand(2, 3, 3)).mean[1], other(x).mean)


def test_a_stock_model_notices_a_changed_map_of_its_inputs():
    class Shifted(TutorialModel):
        shift = 0.0

        def forward(self, x):
            return super().forward((x - self.shift).abs())

    model = Shifted(X, Y, NoiselessLikelihood(), ScaleKernel(SparseGridKernel(MaternKernel(), GRID))).double().eval()
    x = rand(3, 3)
    model(x)
    model.shift = 1.0  # mirrors the design onto itself
    assert_close(model(x).mean, DenseGP(model, 1 - X).predict(1 - x)[0])
