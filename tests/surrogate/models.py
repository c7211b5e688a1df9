"""Models of each kind that can be frozen and sampled."""

import numpy as np
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from scipy import stats

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, emulate, fit

from ..helpers import gaussian_likelihood, rand, response, tutorial_model

GRID = SparseGrid.regular(3, 3)
INPUTS = {"k": stats.loguniform(1e-3, 1e5), "gap": stats.gamma(4), "n": range(1, 5), "kind": ["a", "b", "c"]}


def irregular():
    return torch.cat([GRID.points[:-5], rand(6, 3)])


def two(x):
    y = torch.stack([response(x), 100 * response(1 - x)], 1)
    y[7, 0] = y[-1, 1] = torch.nan
    return y


def fitted(*arguments, **options):
    fit(model := SparseGridGP(*arguments, **options))
    return model


def named():
    grid = SparseGrid.regular(INPUTS, 3)
    x = grid.named_points
    y = x["k"] ** 0.3 * np.exp(np.sin(x["gap"] / x["n"] / 3)) * np.where(x["kind"] == "b", 3, 1)
    return SparseGridGP(x, y, grid=grid, transform="log", kernel=MaternKernel(nu=2.5, ard_num_dims=4)).eval()


def field(x):
    return (x[:, :1] * torch.linspace(0, 3, 20) + x[:, 1:2] * x[:, 2:]).sin()


STOCK = {
    "whole": lambda: tutorial_model(GRID),
    "irregular": lambda: tutorial_model(GRID, x=irregular()),
    "noisy": lambda: tutorial_model(GRID, likelihood=gaussian_likelihood(0.01)),
    "noisy and irregular": lambda: tutorial_model(
        GRID, x=torch.cat([irregular(), GRID.points[:6]]), likelihood=FixedNoiseGaussianLikelihood(rand(70) / 50)
    ),
}
READY_MADE = {
    "default": lambda: emulate(response, [[0] * 3, [1] * 3], 60, progress=False),
    "rough, with a linear mean": lambda: fitted(
        x := irregular(), response(x), grid=GRID, kernel=MaternKernel(nu=0.5), mean="linear"
    ),
    "two outputs": lambda: fitted(x := irregular(), two(x), grid=GRID),
    "two that share": lambda: SparseGridGP(x := irregular(), two(x), grid=GRID, share_lengthscales=True).eval(),
    "named and logged": named,
    "a field": lambda: fitted(GRID.points, field(GRID.points), components=0.9999999),
}


def points_for(model, count):
    if getattr(model, "input_names", None) is None:
        return rand(count, 3)
    unit = rand(count, 4).numpy()
    columns = [
        INPUTS["k"].ppf(unit[:, 0]),
        INPUTS["gap"].ppf(unit[:, 1]),
        1 + (4 * unit[:, 2]) // 1,
        (3 * unit[:, 3]) // 1,
    ]
    return torch.tensor(np.stack(columns, 1))
