"""Dense Cholesky, for the sizes at which it beats iterating."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._chunks import WIDE, per_chunk
from .._limits import check_dense
from ..linalg.batching import add_rows, map_chunks, take_rows
from ..linalg.caching import cached_part
from .base import FactoredSolver
from .correlation import Correlation, Features, cholesky
from .exact import lower_logdet, solve_lower


class DenseSolver(FactoredSolver):
    """``noise`` is ``... x slots x 1``, or ``None``."""

    def __init__(self, correlation: Correlation, noise: Tensor | None) -> None:
        super().__init__(correlation)
        self._noise = noise
        self._observed = correlation.tables.multiplicity[:, 0].nonzero()[:, 0]

    @cached_part
    def _lower(self) -> Tensor:
        correlation, observed = self.correlation, self._observed
        check_dense((*correlation.batch_shape, len(observed), len(observed)), "Use fewer rows or batches.")
        if len(observed) == correlation.rows.num_extra:
            matrix = correlation.corner
        else:
            matrix = correlation.entries(observed[:, None], observed)
        if self._noise is not None:
            matrix = matrix + torch.diag_embed(take_rows(self._noise, observed)[..., 0])
        return cholesky(matrix, "the rows", "Allow more noise, or shorten the lengthscales.")

    def whiten(self, vectors: Tensor) -> Tensor:
        return solve_lower(self._lower, take_rows(vectors, self._observed))

    def solve(self, vectors: Tensor) -> Tensor:
        solution = solve_lower(self._lower, self.whiten(vectors), transposed=True)
        return add_rows(solution, self._observed, vectors.shape[-2])

    def logdet(self) -> Tensor:
        return lower_logdet(self._lower)

    def _whitened(self, features: Features) -> Tensor:
        if len(self._observed) == self.correlation.rows.num_extra:
            return solve_lower(self._lower, features.extra)
        return self.whiten(self.correlation.columns(features))

    def explained(self, left: Features, right: Features) -> Tensor:
        whitened = self._whitened(left)
        return whitened.mT @ (whitened if right is left else self._whitened(right))

    def explained_diagonal(self, features: Features) -> Tensor:
        return map_features(lambda part: self._whitened(part).square().sum(-2), features, len(self._observed))

    def precision_diagonal(self) -> Tensor:
        diagonal = torch.cholesky_inverse(self._lower).diagonal(dim1=-2, dim2=-1)
        return add_rows(diagonal[..., None], self._observed, self.correlation.rows.num_slots)


def map_features(function: Callable[[Features], Tensor], features: Features, rows: int) -> Tensor:
    """``function`` over so few features at a time that ``rows`` values of each fit in memory."""
    points = torch.arange(features.psi.shape[-1], device=features.psi.device)
    size = per_chunk(rows * math.prod(features.psi.shape[:-3]), WIDE)
    return map_chunks(lambda part: function(Features(*(f[..., part] for f in features))), points, size, 0, -1)
