"""The peer that most people use: a dense GP on scrambled Sobol points, with ARD lengthscales and a nugget."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..dense import PRODUCT_MATERN, DenseEmulator, DenseKernel, sobol_points
from ..functions import Problem

_PILOT_POINTS = 200
_STARTS = ((-1.0, -5.0), (0.0, -10.0), (1.0, -20.0))
_LOG_RESTART = 4.0
_SEARCH = {
    "ard": True,
    "log_limit": math.log(1e4),  # long enough to switch an input off
    "maxfun": 200,
    # At 1,000 points this is a gain below about 0.1 in the log likelihood. Beyond it the search chases rounding.
    "ftol": 2e-5,
    "maxls": 8,
}


def _distances(x1: Tensor, x2: Tensor, lengthscales: Tensor) -> Tensor:
    return torch.cdist((x1 - 0.5) / lengthscales, (x2 - 0.5) / lengthscales)


def _rbf(x1: Tensor, x2: Tensor, lengthscales: Tensor) -> Tensor:
    return _distances(x1, x2, lengthscales).square_().mul_(-0.5).exp_()


def _rbf_gradient(x: Tensor, lengthscales: Tensor, weighted: Tensor) -> Tensor:
    # With z = x / lengthscale, dR_ab / d log lengthscale = R_ab (z_a - z_b)². Expanding the square turns the sum
    # over a symmetric W into one matrix product for all inputs.
    z = (x - 0.5) / lengthscales
    return 2 * (weighted.sum(1) @ z.square() - (z * (weighted @ z)).sum(0))


def _matern(x1: Tensor, x2: Tensor, lengthscales: Tensor) -> Tensor:
    r = _distances(x1, x2, lengthscales).mul_(math.sqrt(5))
    return (r / 3).add_(1).mul_(r).add_(1).mul_(r.neg_().exp_())


def _matern_gradient(x: Tensor, lengthscales: Tensor, weighted: Tensor) -> Tensor:
    # The derivative is that of the RBF kernel, with R_ab times 5 (1 + r) / (3 + 3r + r²) in place of R_ab.
    r = _distances(x, x, lengthscales).mul_(math.sqrt(5))
    denominator = (r + 3).mul_(r).add_(3)
    return 5 * _rbf_gradient(x, lengthscales, r.add_(1).div_(denominator).mul_(weighted))


KERNELS = {
    "product Matérn 5/2": PRODUCT_MATERN,
    "Matérn 5/2": DenseKernel(_matern, _matern_gradient),
    "RBF": DenseKernel(_rbf, _rbf_gradient),
}


def _likeliest(x: Tensor, y: Tensor, kernel: DenseKernel, starts: list, **stopping: int) -> DenseEmulator:
    """Each start is a pair: the log lengthscales, and the log nugget."""
    models = (
        DenseEmulator(x, y, kernel=kernel, start=logs, log_nugget=nugget, **_SEARCH, **stopping)
        for logs, nugget in starts
    )
    return min(models, key=lambda model: model.search.fun)


def predictions(problem: Problem, budget: int, test: Tensor) -> Iterator[tuple[str, Tensor]]:
    x = sobol_points(budget, problem.dim)
    y = problem.function(x)
    handed_on = []  # the previous kernel's optimum: the RBF likelihood has the most local maxima, so it comes last
    for name, kernel in KERNELS.items():
        # Many starts are cheap only on the first points.
        model = _likeliest(x[:_PILOT_POINTS], y[:_PILOT_POINTS], kernel, [*_STARTS, *handed_on])
        if budget > _PILOT_POINTS:
            # The gradient vanishes for an input or a nugget that has been switched off, so each gets another chance.
            logs = model.logs.clip(max=_LOG_RESTART)
            starts = [(logs, model.log_nugget), (logs, _STARTS[1][1]), *handed_on]
            model = _likeliest(x, y, kernel, starts, maxiter=1)
            model = _likeliest(x, y, kernel, [(model.logs, model.log_nugget)])
        # A smoother kernel needs shorter lengthscales.
        handed_on = [(model.logs.clip(max=_LOG_RESTART) - 0.5, model.log_nugget)]
        yield name, model(test)
