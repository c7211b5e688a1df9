"""An output keeps the learned kernel only where there is evidence for it, whatever the other outputs do."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit
from gpytorch_sparsegrid.emulator.learning.newton_basis import kind_field

from ..helpers import assert_close, rand

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def largest(x):
    return (x * torch.linspace(1, 1.5, x.shape[1])).amax(1)


def smooth(x):
    return (1 + x[:, 0]) / (1 + x[:, 1]) ** 3 * (2 + x[:, 2]).log()


def fitted(x, y, predictive=None, **options):
    fit(model := SparseGridGP(x, y, **options), predictive=predictive)
    return model


def is_matern(model):
    return kind_field(model.covar_module.base_kernel.base_kernel.kinds, "stationary").all(-1).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "size"), [(10, 200), (7, 120), (12, 300)])
def test_the_default_is_about_as_good_as_the_papers_fit(dim, size):
    x, test = SparseGrid.with_size(dim, size).points, rand(300, dim)
    models = [fitted(x, largest(x), kernel=kernel) for kernel in (None, MaternKernel(ard_num_dims=dim))]
    default, matern = ((model.predict(test).mean - largest(test)).norm() for model in models)
    assert default < 2 * matern


def test_a_wild_extrapolation_gives_way_to_matern():
    x, test = SparseGrid.with_size(10, 200).points, rand(300, 10)
    model = fitted(x, largest(x))
    matern = fitted(x, largest(x), True, kernel=MaternKernel(ard_num_dims=10))
    found, expected = model.predict(test), matern.predict(test)
    assert is_matern(model)
    assert_close(found.mean, expected.mean, 1e-2)
    assert (found.sd > 0.95 * expected.sd).all()


def test_matern_keeps_labels_without_an_order():
    inputs = {"kind": list("abcd"), **dict.fromkeys("pqrstuv", (0, 1))}
    x, test = SparseGrid.regular(inputs, 2).points, rand(50, 8)
    test[:, 0] = torch.arange(50) % 4
    y = largest(x[:, 1:] + 0.1 * x[:, :1].sin())
    model = fitted(x, y, inputs=inputs)
    matern = fitted(x, y, True, inputs=inputs, kernel=MaternKernel(ard_num_dims=8))
    assert is_matern(model)
    assert_close(model.predict(test).mean, matern.predict(test).mean, 1e-2)


def test_each_output_is_judged_on_its_own():
    x, test = SparseGrid.with_size(10, 200).points, rand(50, 10)
    model = fitted(x, torch.stack([largest(x), x.square().sum(1)], 1))
    assert is_matern(model) == [True, False]
    assert_close(model.predict(test).mean[:, 1], test.square().sum(1))


@pytest.mark.slow
@pytest.mark.parametrize("ends", [(0.5, 0.5), (0.2, 1), (0.8, 1)], ids=["two halves", "a few", "most"])
def test_gaps_in_other_outputs_cost_a_complete_one_nothing(ends):
    grid, test = SparseGrid.regular(3, 4), rand(50, 3)
    x = grid.points
    y = torch.stack([smooth(x), x.sum(1).sin(), x.sum(1).cos()], 1)
    y[x[:, 0] < ends[0], 1] = np.nan
    y[x[:, 0] > ends[1], 2] = np.nan
    found, alone = fitted(x, y, grid=grid).predict(test), fitted(x, y[:, 0]).predict(test)
    assert_close(found.mean[:, 0], alone.mean)
    assert_close(found.sd[:, 0], alone.sd, 0.1)
