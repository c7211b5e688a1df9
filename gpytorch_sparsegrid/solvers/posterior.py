"""The Gaussian process after conditioning, for any solver."""

from typing import Generic, TypeVar

import torch
from torch import Tensor

from .._views import distinct_batches
from ..covariances.terms import prior_pairs
from ..linalg.batching import broadcast
from .base import EPSILON, Solver

SolverT = TypeVar("SolverT", bound=Solver)


class Posterior(Generic[SolverT]):
    """The process less its prior mean, given the ``... x rows x 1`` residuals. Results are float64.

    Attributes:
        nugget: ``... x 1``: the variance of a part that is independent from point to point, or ``None``.
    """

    nugget: Tensor | None = None

    def __init__(self, solver: SolverT, residuals: Tensor) -> None:
        self.solver = solver
        self.residuals = residuals
        self.batch_shape = solver.batch_shape  # of the covariance
        self.solution = solver.solve(residuals)
        solver.check_fit(self.solution, residuals)

    def mean(self, x: Tensor) -> Tensor:
        """``... x n``: the posterior mean of the residuals."""
        batch_shape = broadcast(self.solver.batch_shape, self.residuals.shape[:-2])
        return self.solver.map_points(lambda part: self.solver.mean(self.solution, part)[..., 0], x, batch_shape)

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        """``... x n``. ``fast`` allows an approximation where each exact variance would take a solve."""
        if not x.shape[:-1].numel():
            return x.new_zeros(*broadcast(self.batch_shape, x.shape[:-2]), x.shape[-2], dtype=torch.float64)
        variance = self._variance(x, fast)
        return variance if self.nugget is None else variance + self.nugget

    def prior_variance(self, x: Tensor) -> Tensor:
        return prior_pairs(self.solver.terms, x, x)

    def covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        """``... x n1 x n2``: the posterior covariance, of ``x1`` with itself by default."""
        if x2 is not None:
            return self._with_nugget(self._covariance(x1, x2), x1, x2)
        if x1.shape[-2] == 1:
            return self.variance(x1)[..., None]
        x = distinct_batches(x1)
        matrix = self._covariance(x, x)
        # As for a variance, the diagonal is no less than the prior's last digit.
        shortfall = (EPSILON * self.prior_variance(x1) - matrix.diagonal(dim1=-2, dim2=-1)).clamp_min(0).detach()
        return self._with_nugget((matrix + matrix.mT) / 2 + torch.diag_embed(shortfall), x, x)

    def _with_nugget(self, covariance: Tensor, x1: Tensor, x2: Tensor) -> Tensor:
        if self.nugget is None:
            return covariance
        is_same_point = torch.cdist(x1.detach().double(), x2.detach().double(), p=1) == 0
        return covariance + self.nugget[..., None] * is_same_point

    def _variance(self, x: Tensor, fast: bool) -> Tensor:
        return self.solver.variance(x, fast)

    def _covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.solver.covariance(x1, x2)
