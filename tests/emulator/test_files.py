from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, priors

from gpytorch_sparsegrid import GeneralMaternKernel, PowerExponentialKernel, SparseGrid, SparseGridGP

from ..helpers import DenseGP, assert_close, assert_predicts_like, log_likelihood, rand, response, tutorial_model

FIXTURES = Path(__file__).parents[1] / "fixtures"
GRID = SparseGrid.regular(2, 3)

CASES = {
    "default": dict,
    "linear mean": lambda: {"mean": "linear", "mean_uncertainty": True},
    "zero mean": lambda: {"mean": "zero", "kernel": PowerExponentialKernel(1.5, ard_num_dims=2)},
    "list": lambda: {"kernel": [GeneralMaternKernel(1.2, learn_nu=True), kernels.PiecewisePolynomialKernel(q=1)]},
    "sum": lambda: {
        "kernel": kernels.ScaleKernel(kernels.RQKernel())
        + kernels.PeriodicKernel() * kernels.MaternKernel(0.5)
        + kernels.LinearKernel()
    },
    "priors": lambda: {
        "kernel": kernels.RBFKernel(
            ard_num_dims=2,
            lengthscale_prior=priors.GammaPrior(3.0, 6.0),
            lengthscale_constraint=gpytorch.constraints.Interval(torch.tensor([0.1, 0.2]), torch.tensor([0.3, 0.4])),
        ),
        "mean": gpytorch.means.ConstantMean(constant_prior=priors.NormalPrior(0.0, 2.0)),
        "likelihood": likelihoods.GaussianLikelihood(noise_prior=priors.LogNormalPrior(-4.0, 1.0)),
    },
    "noise": lambda: {"likelihood": likelihoods.GaussianLikelihood()},
    "fixed noise": lambda: {
        "likelihood": likelihoods.FixedNoiseGaussianLikelihood(0.1 + rand(len(GRID)), learn_additional_noise=True)
    },
}


def assert_same(first, second):
    x = rand(5, 2)
    for name in ("mean", "covariance_matrix"):
        assert torch.equal(getattr(first.eval()(x), name), getattr(second.eval()(x), name))
    assert torch.equal(log_likelihood(first), log_likelihood(second))
    assert [p.requires_grad for p in first.parameters()] == [p.requires_grad for p in second.parameters()]


def perturbed(model):
    for parameter in model.parameters():
        parameter.data -= 0.3 * torch.rand_like(parameter)
    return model


@pytest.mark.parametrize("case", CASES)
def test_round_trip(case, tmp_path):
    x = torch.cat([GRID.points[1:], rand(1, 2)])
    model = perturbed(SparseGridGP(x, response(x), grid=GRID, **CASES[case]()))
    model.save(tmp_path / "model")
    assert_same(SparseGridGP.load(tmp_path / "model"), model)


@pytest.mark.parametrize(
    "likelihood",
    [None, likelihoods.MultitaskGaussianLikelihood(2), likelihoods.GaussianLikelihood(batch_shape=torch.Size([2]))],
)
def test_round_trip_of_several_outputs(likelihood, tmp_path):
    model = perturbed(
        SparseGridGP(GRID.points, GRID.points.sin(), grid=GRID, likelihood=likelihood, mean="linear")
    ).eval()
    model.save(tmp_path / "model")
    loaded, x = SparseGridGP.load(tmp_path / "model"), rand(4, 2)
    assert torch.equal(loaded(x).mean, model(x).mean) and torch.equal(loaded(x).variance, model(x).variance)


def test_parts_of_the_users_own_are_asked_for(tmp_path):
    class OwnKernel(kernels.MaternKernel):
        pass

    model = perturbed(SparseGridGP(GRID.points, response(GRID.points), kernel=OwnKernel(), mean=torch.sin))
    with pytest.warns(UserWarning, match="Pass (kernel|mean)= to load"):
        model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="Pass it again as kernel="):
        SparseGridGP.load(tmp_path / "model")
    for wrong in (kernels.RQKernel(), OwnKernel(ard_num_dims=2)):
        with pytest.raises(ValueError, match="not those that were saved"):
            SparseGridGP.load(tmp_path / "model", kernel=wrong, mean=torch.sin)
    assert_same(SparseGridGP.load(tmp_path / "model", kernel=OwnKernel(), mean=torch.sin), model)


def test_version_1_still_opens():
    model = SparseGridGP.load(FIXTURES / "model-v1.npz")
    assert_close(model.covar_module.base_kernel.base_kernel.lengthscale, torch.tensor([[0.25, 0.5]]), 1e-7)
    assert_close(model.train_targets, response(GRID.points)[1:], 1e-15)
    assert_predicts_like(model, DenseGP(model, GRID.points[1:]))


def test_the_first_state_dict_still_loads():
    model = tutorial_model(GRID, lengthscale=9.0, outputscale=9.0)
    model.load_state_dict(
        {name: torch.tensor(array) for name, array in np.load(FIXTURES / "state-dict-v1.npz").items()}
    )
    assert_predicts_like(model, DenseGP(tutorial_model(GRID)))


def test_wrong_files(tmp_path):
    with pytest.raises(ValueError, match="holds a gpytorch_sparsegrid.design, not a model"):
        SparseGridGP.load(FIXTURES / "design-v1.npz")
    (tmp_path / "model").write_bytes((FIXTURES / "model-v1.npz").read_bytes()[:-30])
    with pytest.raises(ValueError, match="truncated"):
        SparseGridGP.load(tmp_path / "model")
