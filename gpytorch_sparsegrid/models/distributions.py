"""Normal distributions that stay on the fast path and report small variances as they are."""

import math

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..operators.sparse_grid import SparseGridLinearOperator


class ExactNormal(MultivariateNormal):
    """The base class goes dense once ``botorch`` is imported, and raises variances to 1e-10 in any units."""

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        difference = (value - self.loc).unsqueeze(-1)
        size = covariance.shape[-1]
        if isinstance(covariance, SparseGridLinearOperator):
            size = covariance._covariance().rank
        else:
            batch = torch.broadcast_shapes(covariance.batch_shape, difference.shape[:-2])
            covariance, difference = covariance.expand(*batch, size, size), difference.expand(*batch, size, 1)
        quadratic, logdet = covariance.inv_quad_logdet(difference, logdet=True)
        return -0.5 * (quadratic + logdet + size * math.log(2 * math.pi))

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand(*self.batch_shape, -1)


class ExactMultitaskNormal(MultitaskMultivariateNormal, ExactNormal):
    """The same for several outputs."""
