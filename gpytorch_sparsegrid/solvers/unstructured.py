"""The covariance of a composed kernel that has no structure to use."""

import torch
from torch import Tensor

from ..linalg.dense import cholesky, lower_logdet, solve_lower
from .base import Solved
from .diagnostics import checked_size

_ROUNDING = 2e-15  # the jitter of a dense matrix, relative to its diagonal and to the root of its size


class DenseSystem:
    """A :class:`System` by dense Cholesky."""

    def __init__(self, matrix: Tensor) -> None:
        self.batch_shape, self.rank = matrix.shape[:-2], matrix.shape[-1]
        rounding = _ROUNDING * self.rank**0.5 * matrix.diagonal(dim1=-2, dim2=-1)
        remedy = "Allow more noise, shorten the lengthscales, or drop repeated rows."
        self.lower = cholesky(matrix + torch.diag_embed(rounding), "the rows", remedy)

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> Solved:
        checked_size(vectors)
        return _DenseSolved(self.lower, solve_lower(self.lower, vectors))

    def logdet(self) -> Tensor:
        return lower_logdet(self.lower)


class _DenseSolved(Solved):
    def __init__(self, lower: Tensor, whitened: Tensor) -> None:
        self._lower, self.whitened = lower, whitened

    def weights(self) -> Tensor:
        return solve_lower(self._lower, self.whitened, transposed=True)

    def gram(self) -> Tensor:
        return self.whitened.mT @ self.whitened
