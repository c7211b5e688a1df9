"""Normal distributions that stay on the fast path and report small variances as they are."""

from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._compat import set_task_layout
from ..operators.outputs import log_density


class ExactNormal(MultivariateNormal):
    """The base class goes dense once ``botorch`` is imported, and raises variances to 1e-10 in any units."""

    def log_prob(self, value: Tensor) -> Tensor:
        return log_density(self.lazy_covariance_matrix, value - self.loc)

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand(*self.batch_shape, -1)


class ExactMultitaskNormal(MultitaskMultivariateNormal, ExactNormal):
    """The same for several outputs."""

    def __init__(
        self, mean: Tensor, covariance_matrix: LinearOperator, validate_args: bool = False, interleaved: bool = True
    ) -> None:
        if mean.shape[:-2].numel() > 0:
            super().__init__(mean, covariance_matrix, validate_args, interleaved)
            return
        # The base class cannot flatten the outputs of an empty batch.
        set_task_layout(self, mean.shape, interleaved)
        MultivariateNormal.__init__(self, mean.flatten(-2), covariance_matrix, validate_args)
