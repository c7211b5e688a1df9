"""Results that a change of structure must keep. ``python -m tests.pinned`` records those of this checkout."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, MultitaskKernel, PeriodicKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from scipy import stats

import gpytorch_sparsegrid as sg

from .composed.reference import Model, twins
from .helpers import gaussian_likelihood, gradient, log_likelihood, rand, response

PATH = Path(__file__).parent / "fixtures" / "pinned.npz"
GRID = sg.SparseGrid.regular(3, 3)
COMPOSITIONS = {
    "one product": lambda ours: ours(),
    "sum": lambda ours: ours() + ours(0.2, 0.3),
    "low rank": lambda ours: LinearKernel() + ours(),
    "dense": lambda ours: ours() + PeriodicKernel(),
    "tasks": lambda ours: MultitaskKernel(ours(), 2),
}


def composition(name, noisy):
    x = torch.cat([GRID.points[2:], rand(3, 3)]) if noisy else GRID.points
    y, likelihood = response(x), gaussian_likelihood(0.01)
    if name == "tasks":
        y, likelihood = torch.stack([y, y.cos()], 1), MultitaskGaussianLikelihood(2)
    kernel = twins(COMPOSITIONS[name], GRID)[0]
    kernel = kernel if name == "one product" else sg.ComposedKernel(kernel)
    model = Model(x, y, likelihood if noisy else sg.NoiselessLikelihood(), kernel).double()
    value = log_likelihood(model)
    slopes = gradient(value, model)
    prediction = model.eval()(rand(3, 3))
    return value, slopes, prediction.mean, prediction.covariance_matrix


def answers(model, x):
    """Not sample paths: a seed draws other ones under other releases of the libraries."""
    found = model.predict(x)
    proposed = sg.propose(model, 6).points[len(model.grid) :]
    analysis = sg.integrate(model).mean, sg.sobol_indices(model).total, sg.main_effects(model, count=3).effects
    frozen = sg.freeze(model, deviation=True)(x)
    return *found, proposed, *analysis, *frozen, sg.leave_one_out(model).mean


def learned():
    x = torch.cat([sg.SparseGrid.regular(3, 4).points[:-2], rand(8, 3)])
    sg.fit(model := sg.SparseGridGP(x, response(x), grid=sg.SparseGrid.regular(3, 4)))
    return answers(model, rand(3, 3))


def named_field():
    grid = sg.SparseGrid.regular({"k": stats.loguniform(1, 100), "m": ["oak", "steel"], "q": (0, 1)}, 4)
    k, m, q = grid.points.T
    y = torch.stack([k**-0.5 * (1 + q), 2 + m + (q * k.log()).sin(), 1 + k * q], 1)
    model = sg.SparseGridGP(grid.points, y, grid=grid, kernel=MaternKernel(), transform="log", components=2).eval()
    return answers(model, torch.tensor([[7.0, 1, 0.3], [30, 0, 0.8]], dtype=torch.float64))


def campaign():
    model = sg.emulate(response, [[0] * 3, [1] * 3], 60, progress=False)
    return model.train_inputs[0], model.predict(rand(3, 3)).mean


CASES = {
    f"{name}, noisy={noisy}": partial(composition, name, noisy) for name in COMPOSITIONS for noisy in (False, True)
}
CASES |= {"learned": learned, "named field": named_field, "campaign": campaign}


def results(name):
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore"):
        return {f"{name}/{number}": part.detach().numpy() for number, part in enumerate(CASES[name]())}


if __name__ == "__main__":
    np.savez_compressed(PATH, **{key: value for name in CASES for key, value in results(name).items()})
