"""The posterior process, and its covariance at test points."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from linear_operator.operators import CholLinearOperator, DenseLinearOperator, LinearOperator, TriangularLinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._chunks import per_chunk
from .._views import distinct_batches, same_points
from ..linalg.basis import basis_sum
from ..linalg.batching import broadcast, fold_batch, map_chunks
from ..linalg.caching import cached_part
from ..solvers.base import Explains, Solver
from ..solvers.kernel_matrix import Features
from .base import as_columns, like_rhs
from .observations import Observations
from .pointwise import PointwiseOperator

_FEWEST_POINTS = 16  # in a chunk, which passes over the coefficients of all outputs however few points it has
_CHECKED = 24  # points at which approximate variances are compared with exact ones
_EPSILON = torch.finfo(torch.float64).eps


class Posterior:
    """The process less its prior mean, given the observations. It shares no memory with them. Results are float64."""

    def __init__(self, observations: Observations) -> None:
        self.function = observations.kernel.function
        self.covariance = covariance = observations.covariance()
        self.index_set, self.batch_shape = covariance.rows.index_set, covariance.batch_shape
        self.extra = observations.kernel.extra_points(covariance.rows)
        self.differentiable = covariance.differentiable
        self.values = observations.residuals()
        self._most_absent = 0 if observations.present is None else int((~observations.present).sum(-1).max())
        self.solution = covariance.solve(self.values)
        self.design_weights, self.extra_weights = self.solution.coefficients()
        self._unit = (-covariance.kernel.log_unit).exp()[..., None]

    def features(self, x: Tensor) -> Features:
        psi = self.covariance.kernel.factors.psi(self.function.at_nodes(x))
        return Features(psi, self.function.matrix(self.extra, x) * self._unit[..., None])

    def interpolate(self, features: Features, design_weights: Tensor, extra_weights: Tensor) -> Tensor:
        """``... x P x columns``: the functions with the given :meth:`Solution.coefficients`."""
        return basis_sum(self.index_set, design_weights, features.psi) + features.extra.mT @ extra_weights

    def _map_points(self, function: Callable[[Tensor], Tensor], batch_shape: torch.Size, x: Tensor) -> Tensor:
        """``function`` over chunks of points, with batches that only the points have laid end to end."""
        # Outputs that share a kernel share its features, so each of them adds only one value for a point.
        features = self.covariance.kernel.batch_shape.numel()
        widest = max(
            self.index_set.dim * self.index_set.width, self.extra.shape[-2], self.covariance.rows.num_missing // 4
        )
        size = max(_FEWEST_POINTS, per_chunk(features * widest + math.prod(batch_shape) * (1 + self._most_absent)))

        def for_columns(columns: Tensor) -> Tensor:
            return map_chunks(function, distinct_batches(columns.mT), size, -2, -1)

        x = distinct_batches(x)
        if math.prod(x.shape[:-2]) == 1:
            return for_columns(x.mT)
        return fold_batch(
            lambda columns: for_columns(columns).expand(*batch_shape, -1).unsqueeze(-2), batch_shape, x.mT
        ).squeeze(-2)

    def mean(self, x: Tensor) -> Tensor:
        """``... x n``."""

        def for_chunk(part: Tensor) -> Tensor:
            return self.interpolate(self.features(part), self.design_weights, self.extra_weights)[..., 0]

        return self._map_points(for_chunk, broadcast(self.design_weights.shape[:-2], self.extra.shape[:-2]), x)

    def unexplained(self, prior: Tensor, features: Features, solver: Explains) -> Tensor:
        """``... x P``: posterior variances, from the product kernel's value of each feature with itself."""
        prior = prior * self._unit
        # The difference cannot be known to better than the prior's last digit. Its derivatives pass the floor.
        remaining = prior - solver.explained_part(features, prior)
        floored = torch.maximum(remaining, _EPSILON * prior).detach()
        return self.covariance.variance[..., 0] * (floored + (remaining - remaining.detach()))

    def _variance(self, solver: Explains, x: Tensor) -> Tensor:
        return self.unexplained(self.function.pairs(x, x), self.features(x), solver)

    def _solver_for(self, x: Tensor) -> Solver:
        return self.covariance.variance_solver(distinct_batches(x).shape[:-1].numel())

    @cached_part
    def _fast_solver(self) -> Explains:
        """Checked at points all over the bounds, and at some near the middle, where most of the design lies."""
        lower, upper = self.values.new_tensor(self.function.components.design.bounds)
        unit = torch.rand(_CHECKED, len(lower), generator=torch.Generator("cpu").manual_seed(0), device="cpu").to(lower)
        unit[: _CHECKED // 4] = 0.35 + 0.3 * unit[: _CHECKED // 4]
        x = lower + (upper - lower) * unit
        return self._solver_for(x).for_fast_variances(self.features(x), self.function.pairs(x, x) * self._unit)

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        """``... x n``. ``fast`` allows an approximation where each exact one would take a solve."""
        if not x.shape[:-1].numel():
            return self.values.new_zeros(*broadcast(self.batch_shape, x.shape[:-2]), x.shape[-2])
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

    def matrix(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        """``... x n1 x n2``: the posterior covariance, of ``x1`` with itself by default."""
        if x2 is not None:
            return self._matrix(x1, x2)
        if x1.shape[-2] == 1:
            return self.variance(x1)[..., None]
        matrix = self._matrix(distinct_batches(x1), None)
        shortfall = (_EPSILON * self.prior_variance(x1) - matrix.diagonal(dim1=-2, dim2=-1)).clamp_min(0).detach()
        return (matrix + matrix.mT) / 2 + torch.diag_embed(shortfall)


class PosteriorOperator(PointwiseOperator):
    """The covariance of ``posterior=``. Whatever needs more than its diagonal works on the dense matrix."""

    _dense_remedy = "Means and variances need no such matrix; ask for joint results at fewer points."

    @property
    def _posterior(self) -> Posterior:
        return self._kwargs["posterior"]

    @property
    def differentiable(self) -> bool:
        return self._kwargs["differentiable"]

    def _function_batch(self) -> torch.Size:
        return self._posterior.batch_shape

    def _matrix(self) -> Tensor:
        return self._posterior.matrix(self.x1, None if same_points(self.x1, self.x2) else self.x2)

    def _pairs(self) -> Tensor:
        if same_points(self.x1, self.x2):
            return self._variance
        return self._posterior.matrix(self.x1, self.x2).diagonal(dim1=-2, dim2=-1)

    @cached_part
    def _variance(self) -> Tensor:
        return self._posterior.variance(self.x1, self._kwargs["fast"])

    @cached_part
    def _dense(self) -> Tensor:
        return super()._dense64()

    def _dense64(self) -> Tensor:
        return self._dense

    def _matmul(self, rhs: Tensor) -> Tensor:
        return like_rhs(self, self._dense @ as_columns(self, rhs), rhs)

    # Derivatives reach the hyperparameters through the posterior, which is no tensor argument. So operators
    # that wrap this one and rebuild it from tensors are given the dense matrix.
    def representation(self) -> tuple[Tensor, ...]:
        return (self.to_dense(),)

    def representation_tree(self) -> Any:
        return DenseLinearOperator(self.to_dense()).representation_tree()

    def _lower(self) -> Tensor:
        """The matrix is a difference, so its rounding errors, and the jitter against them, scale with the prior."""
        matrix = self._dense
        lower, info = torch.linalg.cholesky_ex(matrix)
        for exponent in range(-15, -8):
            if not info.any():
                return lower
            prior = (self.scale[..., None] * self._posterior.prior_variance(self.x1)).detach()
            matrix = matrix + torch.diag_embed(10.0**exponent * prior * (info > 0)[..., None])
            lower, info = torch.linalg.cholesky_ex(matrix)
        raise NotPSDError("The posterior covariance is not positive definite. Shorten the lengthscales.")

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        lower = self._lower().to(self.dtype)
        return TriangularLinearOperator(lower.mT if upper else lower, upper=upper)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return CholLinearOperator(self.cholesky())

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        return self.root_decomposition().solve(right_tensor, left_tensor)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> Any:
        return self.root_decomposition().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
