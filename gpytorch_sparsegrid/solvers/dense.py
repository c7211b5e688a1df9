"""The covariance of a composed kernel that has no structure to use."""

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._warnings import warn
from ..linalg.batching import add_rows, take_rows
from ..linalg.dense import cholesky, lower_logdet, solve_lower
from .backends.base import Solved
from .diagnostics import MISFIT_TOLERANCE, checked_size, refuse_conflict

_ROUNDING = 2e-15  # the jitter of a dense matrix, relative to its diagonal and to the root of its size


class DenseSystem:
    """A :class:`System` by dense Cholesky. Rows that it cannot tell apart, as repeats without noise, count once."""

    def __init__(self, matrix: Tensor) -> None:
        self.batch_shape, entries = matrix.shape[:-2], matrix.detach()
        variances = entries.diagonal(dim1=-2, dim2=-1)[..., None]
        close = (variances + variances.mT).mul_(0.5 - _ROUNDING / 4) <= entries
        self._first = close.reshape(-1, *close.shape[-2:]).all(0).fill_diagonal_(True).byte().argmax(1)
        self._kept = self._first.unique()
        self.rank = len(self._kept)
        if self.rank < len(self._first):
            matrix = matrix[..., self._kept[:, None], self._kept]
        self._jitter = _ROUNDING * self.rank**0.5 * matrix.diagonal(dim1=-2, dim2=-1)
        remedy = "Allow more noise, or shorten the lengthscales."
        self._lower = cholesky(matrix + torch.diag_embed(self._jitter), "the rows", remedy)

    def whiten(self, vectors: Tensor) -> Tensor:
        return solve_lower(self._lower, take_rows(vectors, self._kept))

    def weights(self, whitened: Tensor) -> Tensor:
        return add_rows(solve_lower(self._lower, whitened, transposed=True), self._kept, len(self._first))

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> Solved:
        size, whitened = checked_size(vectors).unsqueeze(-2), self.whiten(vectors)
        if are_data:
            with torch.no_grad():
                if (conflict := (vectors - take_rows(vectors, self._first)).abs() > 1e-10 * size).any():
                    refuse_conflict(self._first, conflict)
                misfit = self._jitter[..., None] * solve_lower(self._lower, whitened, transposed=True)
            if (misfit.abs() > MISFIT_TOLERANCE * size).any():
                warn(
                    "The covariance of the rows is numerically singular, so the model smooths the data in place of "
                    "interpolating it. Shorten the lengthscales, use a kernel that can fit the data, or model noise.",
                    NumericalWarning,
                )
        return _DenseSolved(self, whitened)

    def logdet(self) -> Tensor:
        return lower_logdet(self._lower)


class _DenseSolved(Solved):
    def __init__(self, system: DenseSystem, whitened: Tensor) -> None:
        self._system, self._whitened = system, whitened

    def weights(self) -> Tensor:
        return self._system.weights(self._whitened)

    def gram(self) -> Tensor:
        return self._whitened.mT @ self._whitened
