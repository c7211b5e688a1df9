"""The models of GPyTorch's example notebooks with only the kernel line changed, against the stock ones."""

import copy

import gpytorch
import pyro
import pytest
import torch
from gpytorch import kernels, likelihoods, metrics
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.priors import UniformPrior
from linear_operator.utils.warnings import PerformanceWarning

from gpytorch_sparsegrid import SparseGrid, SparseGridKernel

from ..helpers import TutorialModel, assert_close, gradient, log_likelihood, rand, response

GRID = SparseGrid.regular(4, 3)
X = GRID.points.clone()


def pair(y, likelihood, batch=(), x=X, grid=GRID, base=kernels.RBFKernel, model=TutorialModel):
    """The stock model and ours. For RBF, and in one dimension, the product kernel is the stock one."""
    batch, base = torch.Size(batch), base(batch_shape=torch.Size(batch))
    return [
        model(
            x,
            y,
            copy.deepcopy(likelihood),
            kernels.ScaleKernel(kernel, batch_shape=batch),
            gpytorch.means.ConstantMean(batch_shape=batch),
        ).double()
        for kernel in (copy.deepcopy(base), SparseGridKernel(base, grid))
    ]


def assert_same(stock, ours, test_x=None):
    expected, found = log_likelihood(stock), log_likelihood(ours)
    assert_close(found, expected, 1e-8)
    assert_close(gradient(found, ours), gradient(expected, stock), 1e-6)
    test_x = rand(9, stock.train_inputs[0].shape[-1]) if test_x is None else test_x
    expected, found = stock.eval()(test_x), ours.eval()(test_x)
    assert_close(found.mean, expected.mean, 1e-7)
    assert_close(found.covariance_matrix, expected.covariance_matrix, 1e-6)


def test_dirichlet_classification():
    likelihood = likelihoods.DirichletClassificationLikelihood(
        (3 * X[:, 0]).long().clamp_max(2), learn_additional_noise=True, dtype=torch.float64
    )
    assert_same(*pair(likelihood.transformed_targets, likelihood, [3]))


def test_spectral_mixture():
    grid = SparseGrid.regular(1, 12)
    x, y = grid.points, (6.28 * grid.points[:, 0]).sin()

    def base(batch_shape):
        kernel = kernels.SpectralMixtureKernel(num_mixtures=4).double()
        kernel.initialize_from_data(x, y)
        return kernel

    assert_same(*pair(y, likelihoods.GaussianLikelihood(), x=x, grid=grid, base=base))


def test_batch_mode():
    y, x = torch.stack([response(X), response(1 - X)]), X.repeat(2, 1, 1)
    assert_same(*pair(y, likelihoods.GaussianLikelihood(batch_shape=torch.Size([2])), [2], x), rand(2, 9, 4))


def test_metrics():
    x, scores = rand(30, 4), []
    for model in pair(response(X), likelihoods.GaussianLikelihood()):
        arguments = model.likelihood(model.eval()(x)), response(x)
        names = "negative_log_predictive_density", "mean_standardized_log_loss", "mean_squared_error"
        scores.append(torch.stack([getattr(metrics, name)(*arguments) for name in names]))
    assert_close(*scores, 1e-7)


def test_love_sampling():
    (stock, ours), x = pair(response(X), likelihoods.GaussianLikelihood()), rand(6, 4)
    with gpytorch.settings.fast_pred_var(), gpytorch.settings.fast_pred_samples():
        prediction = ours.eval()(x)
        root = (prediction.rsample(base_samples=torch.eye(6, dtype=torch.float64)) - prediction.mean).T
    assert_close(root @ root.T, stock.eval()(x).covariance_matrix, 1e-7)


def test_hyperparameters_loaded_from_samples():
    samples = {"covar_module.{}.lengthscale_prior": 0.3 + rand(5, 1, 1), "likelihood.noise_prior": 0.1 + rand(5, 1)}
    models, x = pair(response(X), likelihoods.GaussianLikelihood()), rand(7, 4).expand(5, 7, 4)
    for model, path in zip(models, ("base_kernel", "base_kernel.base_kernel"), strict=True):
        model.covar_module.base_kernel.register_prior(
            "lengthscale_prior", gpytorch.priors.UniformPrior(0.1, 2), "lengthscale"
        )
        model.likelihood.register_prior("noise_prior", gpytorch.priors.UniformPrior(0.01, 2), "noise")
        model.pyro_load_from_samples({name.format(path): value for name, value in samples.items()})
    expected, found = (model.eval()(x) for model in models)
    assert_close(found.mean, expected.mean, 1e-7)
    assert_close(found.variance, expected.variance, 1e-6)


def test_the_leave_one_out_pseudo_likelihood():
    values = [
        gpytorch.mlls.LeaveOneOutPseudoLikelihood(model.likelihood, model)(model(X), model.train_targets)
        for model in pair(response(X), likelihoods.GaussianLikelihood())
    ]
    assert_close(*values, 1e-8)


class BatchIndependent(TutorialModel):
    def forward(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(self.mean_module(x), self.covar_module(x)))


def test_batch_independent_outputs_are_exact_while_small_and_announced_beyond():
    y = torch.stack([response(X), response(1 - X)], 1)
    stock, ours = pair(y, likelihoods.MultitaskGaussianLikelihood(2), [2], model=BatchIndependent)
    assert_same(stock, ours)
    grid = SparseGrid.with_size(4, 500)
    _, ours = pair(grid.points[:, :2].sin(), ours.likelihood, [2], grid.points, grid, model=BatchIndependent)
    with gpytorch.settings.fast_pred_var(), pytest.warns(PerformanceWarning, match="approximate solver"):
        ours.eval()(rand(3, 4))


@pytest.mark.slow
def test_fully_bayesian_hyperparameters_by_nuts():
    """Both models have the same potential, so one seed gives the same chain."""
    chains = []
    for model in pair(response(X) + 0.1 * torch.randn(len(X)), likelihoods.GaussianLikelihood()):
        model.covar_module.base_kernel.register_prior("lengthscale_prior", UniformPrior(0.1, 2), "lengthscale")
        model.covar_module.register_prior("outputscale_prior", UniformPrior(0.5, 2), "outputscale")
        model.likelihood.register_prior("noise_prior", UniformPrior(0.005, 0.1), "noise")

        def generate(model=model):
            sampled = model.double().pyro_sample_from_prior()
            pyro.sample("y", sampled.likelihood(sampled(X)), obs=model.train_targets)

        pyro.set_rng_seed(0)
        chain = pyro.infer.MCMC(pyro.infer.NUTS(generate, max_tree_depth=3), 5, 3, disable_progbar=True)
        with gpytorch.settings.fast_computations(False, False, False):  # as in the notebook
            chain.run()
        chains.append(torch.cat([draws.reshape(5, -1) for _, draws in sorted(chain.get_samples().items())], 1))
    assert_close(*chains, 1e-5)
    assert chains[0].std(0).min() > 0


def test_derivative_observations_are_refused_with_advice_that_works():
    with pytest.raises(ValueError, match=r"values alone.*torch.autograd.grad\(model\(x\).mean.sum\(\), x\)"):
        SparseGridKernel(kernels.RBFKernelGrad(), GRID)
    x = rand(5, 4).requires_grad_()
    models = pair(response(X), likelihoods.GaussianLikelihood())
    assert_close(*(torch.autograd.grad(model.eval()(x).mean.sum(), x)[0] for model in models), 1e-7)
