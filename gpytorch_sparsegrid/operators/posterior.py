"""The posterior process, and its covariance at test points."""

from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator, TriangularLinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._views import same_points
from ..linalg.batching import broadcast
from ..linalg.caching import cached_part
from ..solvers.diagnostics import check_extra_rows, check_learned_with_noise
from .base import as_columns, like_rhs
from .conditioned import Conditioned, PosteriorCovariance
from .observations import Observations
from .pointwise import PointwiseOperator


class Posterior(Conditioned):
    """The process less its prior mean, given the observations."""

    def __init__(self, observations: Observations) -> None:
        super().__init__(observations)
        self.values = observations.residuals()
        self.solution = self.covariance.solve(self.values)
        self.design_weights, self.extra_weights = self.solution.coefficients()
        if observations.noise is None and self.covariance.rows.num_extra:
            check_extra_rows(self.covariance.kernel, self.extra_weights, self.values)
        elif observations.noise is not None and observations.kernel.components.expansion[0] is not None:
            check_learned_with_noise(self.solution.weights(), observations.noise)

    def mean(self, x: Tensor) -> Tensor:
        """``... x n``."""

        def for_chunk(part: Tensor) -> Tensor:
            return self.interpolate(self.features(part), self.design_weights, self.extra_weights)[..., 0]

        return self._map_points(for_chunk, broadcast(self.design_weights.shape[:-2], self.extra.shape[:-2]), x)


class PosteriorOperator(PointwiseOperator):
    """The covariance of ``posterior=``. Whatever needs more than its diagonal works on the dense matrix."""

    _dense_remedy = "Means and variances need no such matrix; ask for joint results at fewer points."

    @property
    def _posterior(self) -> PosteriorCovariance:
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

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        return self.root_decomposition().solve(right_tensor, left_tensor)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> Any:
        return self.root_decomposition().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
