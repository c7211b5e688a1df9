"""The posterior covariance at test points."""

from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator, TriangularLinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._views import same_points
from ..linalg.caching import cached_part
from ..solvers.posterior import Posterior
from .base import as_columns, like_rhs
from .pointwise import PointwiseOperator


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
        return self._posterior.covariance(self.x1, None if same_points(self.x1, self.x2) else self.x2)

    def _pairs(self) -> Tensor:
        if same_points(self.x1, self.x2):
            return self._variance
        return self._posterior.covariance(self.x1, self.x2).diagonal(dim1=-2, dim2=-1)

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
