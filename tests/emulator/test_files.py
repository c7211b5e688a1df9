import json
import os
import stat
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, priors

from gpytorch_sparsegrid import GeneralMaternKernel, PowerExponentialKernel, SparseGrid, SparseGridGP, SparseGridKernel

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


def bounded_kernel(nu=2.5):
    return kernels.MaternKernel(nu, lengthscale_constraint=constraints.Interval(0.05, 5.0))


def model_with(**parts):
    return perturbed(SparseGridGP(GRID.points, response(GRID.points), grid=GRID, **parts))


def sharing(model):
    """For each use of a parameter or a prior, the number of the first use of the same object."""
    uses = [id(parameter) for _, parameter in model.named_parameters(remove_duplicate=False)]
    uses += [id(prior) for _, _, prior, _, _ in model.named_priors()]
    return [uses.index(use) for use in uses]


def shared_parameter():
    first, second, likelihood = bounded_kernel(), kernels.RBFKernel(), likelihoods.GaussianLikelihood()
    second.raw_lengthscale = first.raw_lengthscale
    offset = kernels.PolynomialKernel(1)
    offset.raw_offset = likelihood.noise_covar.raw_noise
    return {"kernel": [first, second + offset], "likelihood": likelihood}


def shared_prior_and_constraint():
    prior, constraint = priors.GammaPrior(2.0, 3.0), constraints.Interval(0.1, 0.9)
    return {
        "kernel": [kernels.MaternKernel(lengthscale_prior=prior, lengthscale_constraint=constraint) for _ in range(2)],
        "likelihood": likelihoods.GaussianLikelihood(noise_prior=prior, noise_constraint=constraint),
    }


def changed(change):
    change(kernel := kernels.MaternKernel())
    return {"kernel": kernel}


def matern(**options):
    return {"kernel": kernels.MaternKernel(**options)}


KEPT = {
    "twice in a list": lambda: {"kernel": [bounded_kernel()] * 2},
    "squared": lambda: {"kernel": (k := kernels.MaternKernel(lengthscale_prior=priors.GammaPrior(3.0, 6.0))) * k},
    "nested": lambda: {"kernel": [kernels.ScaleKernel(k := bounded_kernel()), k]},
    "parameter": shared_parameter,
    "prior and constraint": shared_prior_and_constraint,
    "log prior": lambda: matern(lengthscale_prior=priors.NormalPrior(-1.0, 0.25, transform=torch.log)),
    "prior by name": lambda: changed(
        lambda k: k.register_prior("lengthscale_prior", priors.NormalPrior(0.0, 1.0), "raw_lengthscale")
    ),
    "assigned constraint": lambda: changed(
        lambda k: setattr(k, "raw_lengthscale_constraint", constraints.Interval(0.1, 0.5))
    ),
    "numpy arguments": lambda: matern(nu=np.float32(1.5), ard_num_dims=np.int64(2)),
}


@pytest.mark.filterwarnings("error:A file")
@pytest.mark.parametrize("case", KEPT)
def test_ties_and_transforms_are_kept(case, tmp_path):
    model = model_with(**KEPT[case]())
    model.save(tmp_path / "model")
    loaded = SparseGridGP.load(tmp_path / "model")
    assert_same(loaded, model)
    assert sharing(loaded) == sharing(model)


@pytest.mark.filterwarnings("error:A file")
def test_batch_shapes_and_a_multitask_prior_are_kept(tmp_path):
    kernel = SparseGridKernel(kernels.MaternKernel(), GRID, batch_shape=torch.Size([2]))
    likelihood = likelihoods.MultitaskGaussianLikelihood(2, noise_prior=priors.GammaPrior(2.0, 3.0))
    model = SparseGridGP(GRID.points, GRID.points.sin(), kernel=kernel, likelihood=likelihood)
    model.save(tmp_path / "model")
    loaded = SparseGridGP.load(tmp_path / "model")
    assert loaded.covar_module.base_kernel.batch_shape == (2,) and sharing(loaded) == sharing(model)


class GammaPrior(priors.GammaPrior):
    """Of the user's own, under a stock name."""


OWN = {
    "prior's transform": lambda: matern(lengthscale_prior=priors.NormalPrior(0.0, 1.0, transform=lambda x: 2 * x)),
    "prior's class": lambda: matern(lengthscale_prior=GammaPrior(2.0, 3.0)),
    "closure": lambda: changed(
        lambda k: k.register_prior("lengthscale_prior", priors.GammaPrior(2.0, 3.0), lambda m: 1 / m.lengthscale)
    ),
    "steep softplus": lambda: matern(lengthscale_constraint=constraints.Positive(torch.nn.Softplus(beta=3))),
    "inverse": lambda: matern(lengthscale_constraint=constraints.Positive(torch.exp, lambda x: x.log())),
    "extra buffer": lambda: changed(lambda k: k.register_buffer("extra", torch.ones(1))),
    "hook": lambda: changed(lambda k: k.register_forward_hook(lambda *arguments: None)),
}


@pytest.mark.parametrize("case", OWN)
def test_what_a_file_cannot_hold_is_reported(case, tmp_path):
    model = model_with(**OWN[case]())
    with pytest.warns(UserWarning, match="Pass kernel= to load"):
        model.save(tmp_path / "model")
    assert_same(SparseGridGP.load(tmp_path / "model", **OWN[case]()), model)


def test_a_prior_on_the_model_itself_is_reported(tmp_path):
    model, x = model_with(), rand(3, 2)
    model.register_prior("level_prior", priors.NormalPrior(0.0, 1.0), lambda m: m.mean_module.constant)
    with pytest.warns(UserWarning, match="Register level_prior again"):
        model.save(tmp_path / "model")
    assert torch.equal(SparseGridGP.load(tmp_path / "model")(x).mean, model.eval()(x).mean)


def test_parts_that_are_passed_again_get_the_saved_ties_and_no_others(tmp_path):
    tied = model_with(kernel=[bounded_kernel()] * 2)
    tied.save(tmp_path / "tied")
    assert_same(SparseGridGP.load(tmp_path / "tied", kernel=[bounded_kernel(), bounded_kernel()]), tied)
    model_with(kernel=[bounded_kernel(), bounded_kernel()]).save(tmp_path / "apart")
    with pytest.raises(ValueError, match="not those that were saved"):
        SparseGridGP.load(tmp_path / "apart", kernel=[bounded_kernel()] * 2)


def lengthscales(model):
    return [kernel.lengthscale.item() for kernel in model.modules() if isinstance(kernel, kernels.MaternKernel)]


def test_a_tie_in_version_1_is_restored():
    model = SparseGridGP.load(FIXTURES / "model-v1-tied.npz")
    first, second = model.covar_module.base_kernel.base_kernel
    assert second is first and lengthscales(model) == pytest.approx([0.25])


def test_an_ambiguous_tie_in_version_1_is_reported():
    with pytest.warns(UserWarning, match="which of 2 kernels with equal parameters"):
        model = SparseGridGP.load(FIXTURES / "model-v1-ambiguous.npz")
    assert lengthscales(model) == pytest.approx([0.25] * 3)


def test_version_2_still_opens():
    model = SparseGridGP.load(FIXTURES / "model-v2.npz")
    first, second, _ = model.covar_module.base_kernel.base_kernel
    assert second is first and lengthscales(model) == pytest.approx([0.25, 0.5])
    assert first.lengthscale_prior.transform(torch.tensor(1.0)) == 0
    assert model.grid.bounds[:, 2].tolist() == [3, 3]
    assert_close(model(model.grid.points).mean, response(GRID.points))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode(mode, tmp_path):
    (path := tmp_path / "model").touch()
    GRID.save(tmp_path / "new")
    assert (tmp_path / "new").stat().st_mode == path.stat().st_mode
    path.chmod(mode)
    model_with().save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.stat().st_size


@pytest.mark.parametrize(
    "ties",
    [
        {"forward": "eval"},
        {"predict": "likelihood"},
        {"likelihood": "save"},
        {"mean_uncertainty": "training"},
        {"mean_module": "covar_module.raw_outputscale"},
        {"covar_module.base_kernel": "covar_module"},
        {"absent.part": "likelihood"},
        {"likelihood": None},
        ["likelihood"],
    ],
)
def test_a_tie_joins_only_modules_or_parameters(ties, tmp_path):
    model_with().save(path := tmp_path / "model.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays["header"] = np.array(json.dumps(json.loads(str(arrays["header"])) | {"ties": ties}))
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match=r"model file.* ties .*damaged or was edited"):
        SparseGridGP.load(path)
