"""The solver for a kernel that has no structure to use."""

from collections.abc import Sequence

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._warnings import warn
from ..covariances.terms import Term, prior_matrix, prior_pairs
from ..covariances.training import Training
from ..linalg.batching import take_rows
from ..linalg.dense import DenseFactor, solve_lower
from .base import Solution, Solver, unexplained
from .diagnostics import MISFIT_TOLERANCE, checked_size, refuse_conflict

_ROUNDING = 2e-15  # the jitter of a dense matrix, relative to its diagonal and to the root of its size


def _first_equal_rows(matrix: Tensor) -> Tensor:
    """For each row, the first from which no member of the batch can tell it apart."""
    variances = matrix.diagonal(dim1=-2, dim2=-1)[..., None]
    # The variance of the difference of two values is that of one plus that of the other, less twice the covariance.
    is_equal = (variances + variances.mT).mul_(0.5 - _ROUNDING / 4) <= matrix
    is_equal = is_equal.reshape(-1, *is_equal.shape[-2:]).all(0).fill_diagonal_(True)
    return is_equal.byte().argmax(1)


class DenseSolver(Solver["DenseSolution"]):
    """Dense Cholesky, as in Algorithm 2.1 of Rasmussen and Williams (2006). Repeats without noise count once."""

    def __init__(self, terms: Sequence[Term], training: Training) -> None:
        self.terms = terms
        self._x = training.x.clone()
        matrix = prior_matrix(terms, training.x, training.x)
        if training.noise is not None:
            matrix = matrix + training.noise.to_dense().double()
        self.batch_shape = matrix.shape[:-2]
        self._first = _first_equal_rows(matrix.detach())
        self._kept = self._first.unique()
        if self.rank < len(self._first):
            matrix = matrix[..., self._kept[:, None], self._kept]
        self._jitter = _ROUNDING * self.rank**0.5 * matrix.diagonal(dim1=-2, dim2=-1)
        matrix = matrix + torch.diag_embed(self._jitter)
        remedy = "Allow more noise, or shorten the lengthscales."
        self._factor = DenseFactor(matrix, "the rows", remedy, self._kept, len(self._first))

    @property
    def rank(self) -> int:
        return len(self._kept)

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> "DenseSolution":
        size = checked_size(vectors).unsqueeze(-2)
        whitened = self._factor.whiten(vectors)
        if are_data:
            self._check_interpolation(vectors, whitened, size)
        return DenseSolution(self._factor, whitened)

    @torch.no_grad()
    def _check_interpolation(self, vectors: Tensor, whitened: Tensor, size: Tensor) -> None:
        conflict = (vectors - take_rows(vectors, self._first)).abs() > 1e-10 * size
        if conflict.any():
            refuse_conflict(self._first, conflict)
        misfit = self._jitter[..., None] * solve_lower(self._factor.lower, whitened, transposed=True)
        if (misfit.abs() > MISFIT_TOLERANCE * size).any():
            warn(
                "The covariance of the rows is numerically singular, so the model smooths the data in place of "
                "interpolating it. Shorten the lengthscales, use a kernel that can fit the data, or model noise.",
                NumericalWarning,
            )

    def logdet(self) -> Tensor:
        return self._factor.logdet()

    def mean(self, solution: "DenseSolution", x: Tensor) -> Tensor:
        return prior_matrix(self.terms, x, self._x) @ solution.weights()

    def entries_per_point(self, outputs: int) -> int:
        return outputs * self._x.shape[-2]

    def _whitened(self, x: Tensor) -> Tensor:
        return self._factor.whiten(prior_matrix(self.terms, self._x, x))

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        def for_chunk(part: Tensor) -> Tensor:
            return unexplained(prior_pairs(self.terms, part, part), self._whitened(part).square().sum(-2))

        return self.map_points(for_chunk, x, self.batch_shape)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return prior_matrix(self.terms, x1, x2) - self._whitened(x1).mT @ self._whitened(x2)


class DenseSolution(Solution):
    def __init__(self, factor: DenseFactor, whitened: Tensor) -> None:
        self._factor = factor
        self._whitened = whitened

    def weights(self) -> Tensor:
        return self._factor.weights(self._whitened)

    def gram(self) -> Tensor:
        return self._whitened.mT @ self._whitened
