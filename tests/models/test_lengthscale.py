"""The tutorials' ``model.covar_module.base_kernel.lengthscale``."""

import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior

from gpytorch_sparsegrid import SparseGrid, SparseGridKernel, fit

from ..helpers import assert_close, log_likelihood, tutorial_model

GRID = SparseGrid.regular(2, 3)
BASES = {
    "ard": lambda: RBFKernel(ard_num_dims=2),
    "scaled": lambda: ScaleKernel(RBFKernel(ard_num_dims=2)),
    "list": lambda: [RBFKernel(), MaternKernel()],
}
each_base = pytest.mark.parametrize("base", BASES.values(), ids=BASES)


def wrapped_lengthscales(kernel):
    return torch.cat([part.lengthscale for part in kernel.modules() if getattr(part, "has_lengthscale", False)], -1)


@each_base
def test_reading_setting_and_initialising(base):
    outer = ScaleKernel(SparseGridKernel(base(), GRID))
    kernel, keys = outer.base_kernel, list(outer.state_dict())
    kernel.lengthscale = 2.5
    assert_close(wrapped_lengthscales(kernel), torch.full((1, 2), 2.5), 1e-6)
    outer.initialize(**{"base_kernel.lengthscale": torch.tensor([0.5, 3.0])})
    assert_close(kernel.lengthscale, torch.tensor([[0.5, 3.0]]), 1e-6)
    assert torch.equal(kernel.lengthscale, wrapped_lengthscales(kernel)) and list(outer.state_dict()) == keys


def test_the_raw_parameter():
    kernel, other = SparseGridKernel(RBFKernel(), GRID), RBFKernel()
    kernel.initialize(raw_lengthscale=torch.ones(1))
    assert kernel.raw_lengthscale is kernel.base_kernel.raw_lengthscale and kernel.raw_lengthscale.item() == 1
    kernel.raw_lengthscale = other.raw_lengthscale
    assert kernel.base_kernel.raw_lengthscale is other.raw_lengthscale
    assert not hasattr(SparseGridKernel(BASES["list"](), GRID), "raw_lengthscale")  # a copy would mislead


@each_base
def test_priors_and_constraints(base):
    model, prior = tutorial_model(GRID), GammaPrior(3.0, 6.0)
    kernel = model.covar_module.base_kernel = SparseGridKernel(base(), GRID).double()
    kernel.register_constraint("raw_lengthscale", Interval(0.1, 0.2))
    without = log_likelihood(model)
    kernel.register_prior("lengthscale_prior", prior, "lengthscale")
    assert kernel.lengthscale_prior is prior
    assert_close(log_likelihood(model) - without, prior.log_prob(kernel.lengthscale).sum() / len(GRID), 1e-6)
    fit(model)
    assert ((wrapped_lengthscales(kernel) >= 0.1) & (wrapped_lengthscales(kernel) <= 0.2 + 1e-7)).all()


def test_the_prior_of_the_wrapped_kernel_and_one_with_a_closure():
    kernel = SparseGridKernel(RBFKernel(lengthscale_prior=GammaPrior(300.0, 100.0)), GRID)
    kernel.sample_from_prior("lengthscale_prior")
    assert kernel.lengthscale_prior is kernel.base_kernel.lengthscale_prior and 2 < kernel.lengthscale.item() < 4
    assert kernel.constraint_for_parameter_name("raw_lengthscale") is kernel.base_kernel.raw_lengthscale_constraint
    kernel.register_prior("lengthscale_prior", GammaPrior(1.0, 1.0), lambda module: module.base_kernel.lengthscale)
    assert "lengthscale_prior.rate" in kernel.state_dict()


@pytest.mark.parametrize("base", [LinearKernel, lambda: RBFKernel() + MaternKernel()])
def test_no_lengthscale_or_several(base):
    kernel = SparseGridKernel(base(), GRID)
    assert kernel.lengthscale is None
    with pytest.raises(RuntimeError, match="no lengthscale, or several"):
        kernel.lengthscale = 1.0
