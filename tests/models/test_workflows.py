"""torch.compile runs a model, and the tracers that cannot are refused."""

import gpytorch
import pytest
import torch
from torch.autograd import forward_ad

from gpytorch_sparsegrid import SparseGrid, SparseGridGP

from ..helpers import assert_close, gaussian_likelihood, gradient, log_likelihood, rand, response, tutorial_model

GRID = SparseGrid.regular(2, 3)
MODELS = {
    "stock": lambda: tutorial_model(GRID),
    "noisy": lambda: tutorial_model(GRID, likelihood=gaussian_likelihood(0.1)),
    "emulator": lambda: SparseGridGP(GRID.points, response(GRID.points)),
}
each_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.5", reason="torch 2.4 cannot compile even a stock GPyTorch model")
@each_model
def test_a_step_and_a_prediction_inside_torch_compile(build):
    torch.compiler.reset()
    model, x = build(), rand(4, 2)
    found, expected = torch.compile(log_likelihood, backend="aot_eager")(model), log_likelihood(model)
    assert_close(found, expected)
    assert_close(gradient(found, model), gradient(expected, model))
    model.eval()
    assert_close(torch.compile(lambda z: model(z).variance, backend="aot_eager")(x), model(x).variance)


def forward_mode(function):
    def derivative(x):
        with forward_ad.dual_level():
            return function(forward_ad.make_dual(x, torch.ones_like(x)))

    return derivative


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@each_model
def test_other_tracers_are_refused_with_the_alternative(build):
    model, x = build().requires_grad_(False).eval(), rand(4, 2)
    expected = model(x).mean
    for transform in (torch.func.jacrev, torch.func.jacfwd, forward_mode):
        with pytest.raises(NotImplementedError, match="torch.autograd.grad"):
            transform(lambda z: model(z).mean)(x)
    # In debug mode a stock model fails in GPyTorch's own check of the inputs, before it reaches the kernel.
    with gpytorch.settings.debug(False), pytest.raises(NotImplementedError, match="freeze"):
        torch.vmap(lambda z: model(z[None]).mean)(x)
    with pytest.raises(NotImplementedError, match="cannot be traced"):
        torch.jit.trace(lambda z: model(z).mean, x)
    assert torch.equal(model(x).mean, expected)
