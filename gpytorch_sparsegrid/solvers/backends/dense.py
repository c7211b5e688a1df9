"""Dense Cholesky, for the sizes at which it beats iterating."""

import torch
from torch import Tensor

from ..._chunks import WIDE, per_chunk
from ..._limits import check_dense
from ...linalg.batching import broadcast, take_rows
from ...linalg.caching import cached_part
from ...linalg.dense import DenseFactor, restricted, solve_lower
from .base import FactoredBackend
from .kernel_matrix import Features, KernelMatrix, map_features


class DenseBackend(FactoredBackend):
    """``noise`` is ``... x slots x 1``, or ``None``."""

    def __init__(self, kernel: KernelMatrix, observed: Tensor, noise: Tensor | None) -> None:
        super().__init__(kernel, observed)
        self._noise = noise
        self._slots = kernel.tables.observed[:, 0].nonzero()[:, 0]
        self._seen = take_rows(observed, self._slots)
        self._only_extra = len(self._slots) == kernel.rows.num_extra

    @cached_part
    def _factor(self) -> DenseFactor:
        kernel = self.kernel
        slots = self._slots
        noise = self._noise
        batch = broadcast(kernel.batch_shape, self._seen.shape[:-2], () if noise is None else noise.shape[:-2])
        check_dense((*batch, len(slots), len(slots)), "Use fewer rows or batches.")
        matrix = kernel.corner if self._only_extra else kernel.entries(slots[:, None], slots)
        if noise is not None:
            variances = take_rows(noise.expand(*noise.shape[:-2], kernel.rows.num_slots, 1), slots)
            matrix = matrix + torch.diag_embed(variances[..., 0])
        if self.observed is not kernel.tables.observed:
            matrix = restricted(matrix, self._seen)
        remedy = "Allow more noise, or shorten the lengthscales."
        return DenseFactor(matrix, "the rows", remedy, slots, kernel.rows.num_slots)

    def whiten(self, vectors: Tensor) -> Tensor:
        return solve_lower(self._factor.lower, take_rows(vectors, self._slots) * self._seen)

    def weights(self, whitened: Tensor) -> Tensor:
        return self._factor.weights(whitened)

    def logdet(self) -> Tensor:
        return self._factor.logdet()

    def _whitened(self, features: Features) -> Tensor:
        if self._only_extra:
            return solve_lower(self._factor.lower, features.extra * self._seen)
        return self.whiten(self.kernel.columns(features))

    def explained(self, left: Features, right: Features) -> Tensor:
        whitened = self._whitened(left)
        return whitened.mT @ (whitened if right is left else self._whitened(right))

    def explained_diagonal(self, features: Features) -> Tensor:
        size = per_chunk(len(self._slots) * features.psi.shape[:-3].numel(), WIDE)
        return map_features(lambda part: self._whitened(part).square().sum(-2), features, size)

    def precision_diagonal(self) -> Tensor:
        return self._factor.inverse_diagonal()
