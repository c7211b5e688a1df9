"""A process given values at its training rows: all that does not depend on what those values are."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._chunks import per_chunk
from .._views import distinct_batches
from ..linalg.basis_sums import basis_sum
from ..linalg.batching import broadcast, fold_batch, map_chunks
from ..linalg.caching import cached_part
from ..solvers.backends.base import Backend, Explains
from ..solvers.backends.kernel_matrix import Features
from .observations import Observations

_FEWEST_POINTS = 16  # in a chunk, which passes over the coefficients of all outputs however few points it has
_CHECKED = 24  # points at which approximate variances are compared with exact ones
_EPSILON = torch.finfo(torch.float64).eps


def map_points(function: Callable[[Tensor], Tensor], batch_shape: torch.Size, x: Tensor, size: int) -> Tensor:
    """``function`` over chunks of points, with batches that only the points have laid end to end."""

    def for_columns(columns: Tensor) -> Tensor:
        return map_chunks(function, distinct_batches(columns.mT), size, -2, -1)

    x = distinct_batches(x)
    if math.prod(x.shape[:-2]) == 1:
        return for_columns(x.mT)
    return fold_batch(
        lambda columns: for_columns(columns).expand(*batch_shape, -1).unsqueeze(-2), batch_shape, x.mT
    ).squeeze(-2)


def unexplained(prior: Tensor, explained: Tensor) -> Tensor:
    """The difference cannot be known to better than the prior's last digit. Its derivatives pass that floor."""
    remaining = prior - explained
    return torch.maximum(remaining, _EPSILON * prior).detach() + (remaining - remaining.detach())


class PosteriorCovariance(ABC):
    """A covariance function. Results are float64."""

    batch_shape: torch.Size

    @abstractmethod
    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        """``... x n``. ``fast`` allows an approximation where each exact one would take a solve."""

    @abstractmethod
    def prior_variance(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _matrix(self, x1: Tensor, x2: Tensor | None) -> Tensor: ...

    def matrix(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        """``... x n1 x n2``: the posterior covariance, of ``x1`` with itself by default."""
        if x2 is not None:
            return self._matrix(x1, x2)
        if x1.shape[-2] == 1:
            return self.variance(x1)[..., None]
        matrix = self._matrix(distinct_batches(x1), None)
        shortfall = (_EPSILON * self.prior_variance(x1) - matrix.diagonal(dim1=-2, dim2=-1)).clamp_min(0).detach()
        return (matrix + matrix.mT) / 2 + torch.diag_embed(shortfall)


class Conditioned(PosteriorCovariance):
    """For one product kernel. It shares no memory with the observations, and reads none of their values."""

    def __init__(self, observations: Observations, thorough: bool = True) -> None:
        self.function = observations.kernel.function
        self.covariance = covariance = observations.covariance(thorough)
        self.index_set, self.batch_shape = covariance.rows.index_set, covariance.batch_shape
        self.extra = observations.kernel.extra_points(covariance.rows)
        self.differentiable = covariance.differentiable
        self._most_absent = 0 if observations.present is None else int((~observations.present).sum(-1).max())
        self._unit = (-covariance.kernel.log_unit).exp()[..., None]

    def features(self, x: Tensor) -> Features:
        psi = self.covariance.kernel.factors.psi(self.function.at_nodes(x))
        return Features(psi, self.function.matrix(self.extra, x) * self._unit[..., None])

    def interpolate(self, features: Features, design_weights: Tensor, extra_weights: Tensor) -> Tensor:
        """``... x P x columns``: the functions with the given :meth:`BackendSolution.coefficients`."""
        return basis_sum(self.index_set, design_weights, features.psi) + features.extra.mT @ extra_weights

    def _map_points(self, function: Callable[[Tensor], Tensor], batch_shape: torch.Size, x: Tensor) -> Tensor:
        # Outputs that share a kernel share its features, so each of them adds only one value for a point.
        features = self.covariance.kernel.batch_shape.numel()
        widest = max(
            self.index_set.dim * self.index_set.width, self.extra.shape[-2], self.covariance.rows.num_missing // 4
        )
        size = max(_FEWEST_POINTS, per_chunk(features * widest + math.prod(batch_shape) * (1 + self._most_absent)))
        return map_points(function, batch_shape, x, size)

    def unexplained(self, prior: Tensor, features: Features, solver: Explains) -> Tensor:
        """``... x P``: posterior variances, from the product kernel's value of each feature with itself."""
        prior = prior * self._unit
        return self.covariance.variance[..., 0] * unexplained(prior, solver.explained_part(features, prior))

    def _variance(self, solver: Explains, x: Tensor) -> Tensor:
        return self.unexplained(self.function.pairs(x, x), self.features(x), solver)

    def _solver_for(self, x: Tensor) -> Backend:
        return self.covariance.variance_solver(distinct_batches(x).shape[:-1].numel())

    @cached_part
    def _fast_solver(self) -> Explains:
        """Checked at points all over the bounds, and at some near the middle, where most of the design lies."""
        lower, upper = self._unit.new_tensor(self.function.components.design.bounds)
        unit = torch.rand(_CHECKED, len(lower), generator=torch.Generator("cpu").manual_seed(0), device="cpu").to(lower)
        unit[: _CHECKED // 4] = 0.35 + 0.3 * unit[: _CHECKED // 4]
        x = lower + (upper - lower) * unit
        return self._solver_for(x).for_fast_variances(self.features(x), self.function.pairs(x, x) * self._unit)

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        if not x.shape[:-1].numel():
            return self._unit.new_zeros(*broadcast(self.batch_shape, x.shape[:-2]), x.shape[-2])
        fast = fast and self.covariance.solver.is_estimated and not self.differentiable
        solver = self._fast_solver if fast else self._solver_for(x)
        return self._map_points(partial(self._variance, solver), self.batch_shape, x)

    def prior_variance(self, x: Tensor) -> Tensor:
        return self.covariance.variance[..., 0] * self._unit * self.function.pairs(x, x)

    def _matrix(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        left = self.features(x1)
        explained = self._solver_for(x1 if x2 is None else x2).explained(
            left, left if x2 is None else self.features(x2)
        )
        prior = self.function.matrix(x1, x1 if x2 is None else x2) * self._unit[..., None]
        return self.covariance.variance * (prior - explained)
