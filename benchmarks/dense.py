"""A plain dense GP, by default with the product Matérn 5/2, for designs that are no sparse grids and as a reference."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from scipy.stats import qmc
from threadpoolctl import threadpool_limits
from torch import Tensor


def sobol_points(count: int, dim: int) -> Tensor:
    return torch.from_numpy(qmc.Sobol(dim, seed=0).random_base2(math.ceil(math.log2(count)))[:count])


def _in_blocks(x: Tensor, matrix: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows of both, so few at a time that the temporaries stay in the cache."""
    size = max(1, 2**17 // matrix.shape[1])
    return zip(x.split(size), matrix.split(size), strict=True)


def _distances(x1: Tensor, x2: Tensor, lengthscales: Tensor, axis: int) -> Tensor:
    return (x1[:, axis, None] - x2[:, axis]).abs_().mul_(math.sqrt(5) / lengthscales[axis])


def correlation(x1: Tensor, x2: Tensor, lengthscales: Tensor) -> Tensor:
    product = x1.new_ones(len(x1), len(x2))
    for rows, block in _in_blocks(x1, product):
        for axis in range(x1.shape[1]):
            r = _distances(rows, x2, lengthscales, axis)
            block.mul_((r / 3).add_(1).mul_(r).add_(1)).mul_(r.neg_().exp_())
    return product


def lengthscale_gradient(x: Tensor, lengthscales: Tensor, weighted: Tensor) -> Tensor:
    """``sum(W * dR / d log lengthscale)`` for ``weighted = W * R``."""
    gradient = x.new_zeros(x.shape[1])
    for rows, block in _in_blocks(x, weighted):
        distances = (_distances(rows, x, lengthscales, axis) for axis in range(x.shape[1]))
        gradient += torch.stack([(block * r.square() * (1 + r) / (3 + r * (3 + r))).sum() for r in distances])
    return gradient


class DenseKernel(NamedTuple):
    """Two functions with the signatures of :func:`correlation` and :func:`lengthscale_gradient`."""

    correlation: Callable[[Tensor, Tensor, Tensor], Tensor]
    gradient: Callable[[Tensor, Tensor, Tensor], Tensor]


PRODUCT_MATERN = DenseKernel(correlation, lengthscale_gradient)


class DenseEmulator:
    """The maximum-likelihood predictor with a constant mean, and at least the nugget that Cholesky needs.

    The search is over the logarithms of the lengthscales. It begins at ``start`` and keeps them below
    ``log_limit``. Given a ``log_nugget`` to start from, it also fits a nugget, relative to the kernel's variance.
    ``stopping`` holds options of SciPy's L-BFGS-B.
    """

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        ard: bool,
        kernel: DenseKernel = PRODUCT_MATERN,
        start: float | np.ndarray = 0.0,
        log_limit: float = 4.6,
        log_nugget: float | None = None,
        **stopping: float,
    ) -> None:
        self.x, self.y, self.kernel = x, y, kernel
        size = x.shape[1] if ard else 1
        self._has_nugget = log_nugget is not None
        first, bounds = np.full(size, start), [(-4, log_limit)] * size
        if self._has_nugget:
            first, bounds = np.append(first, log_nugget), [*bounds, (-35, 1)]
        with threadpool_limits(1, "blas"):
            options = {"maxfun": 40, "ftol": 1e-6} | stopping
            self.search = scipy.optimize.minimize(
                self._loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )
        self._loss(self.search.x)

    def _loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        count = len(self.y)
        self.logs, self.log_nugget = (point[:-1], point[-1]) if self._has_nugget else (point, -math.inf)
        nugget = math.exp(self.log_nugget)
        self.lengthscales = torch.from_numpy(np.exp(self.logs)).expand(self.x.shape[1])
        matrix = self.kernel.correlation(self.x, self.x, self.lengthscales)
        lower = torch.linalg.cholesky(matrix + (4e-15 * count + nugget) * torch.eye(count, dtype=matrix.dtype))
        ones, values = torch.cholesky_solve(torch.stack([torch.ones_like(self.y), self.y], 1), lower).T
        self.constant = values.sum() / ones.sum()
        self.weights = torch.cholesky_solve((self.y - self.constant)[:, None], lower)[:, 0]
        variance = (self.y - self.constant) @ self.weights / count
        slope = torch.cholesky_inverse(lower) - torch.outer(self.weights, self.weights) / variance
        gradient = self.kernel.gradient(self.x, self.lengthscales, slope * matrix).sum_to_size(self.logs.shape)
        if self._has_nugget:
            gradient = torch.cat([gradient, nugget * slope.trace()[None]])
        return (variance.log() / 2 + lower.diagonal().log().mean()).item(), gradient.numpy() / (2 * count)

    def __call__(self, x: Tensor) -> Tensor:
        return self.constant + self.kernel.correlation(x, self.x, self.lengthscales) @ self.weights
