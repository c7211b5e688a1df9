"""The map from several processes on the slots to the rows, each of which is a weighted sum of those in its slot."""

import numpy as np
import torch
from torch import Tensor

from .._views import is_tracked
from ..designs.rows import Rows
from . import native
from .batching import add_rows, take_rows
from .native_tables import SparseTable, sparse_table


def _patterns(rows: Rows, count: int) -> tuple[SparseTable, SparseTable]:
    """Of the matrix and of its transpose."""
    slots = rows.tables(torch.device("cpu")).slot.numpy()
    own = np.repeat(np.arange(len(rows)), count)
    sources = (slots[:, None] * count + np.arange(count)).ravel()
    width = rows.num_slots * count
    return sparse_table(own, sources, len(rows), width), sparse_table(sources, own, width, len(rows))


class RowWeights:
    """For ``... x rows x q`` weights. Values on the slots are ``... x slots x (q columns)``."""

    def __init__(self, rows: Rows, weights: Tensor) -> None:
        self._rows = rows
        self._weights = weights
        self._count = weights.shape[-1]
        self._slots = rows.tables(weights.device).slot
        self._entries: dict[bool, Tensor] = {}

    def _is_compiled(self, values: Tensor) -> bool:
        if values.dim() > 2 or self._weights.dim() > 2 or is_tracked(values, self._weights):
            return False
        return native.serves(self._weights.numel(), values, self._weights)

    def _compiled(self, values: Tensor, transposed: bool) -> Tensor:
        table = self._rows.cached(_patterns, self._count)[transposed]
        if transposed not in self._entries:
            self._entries[transposed] = self._weights.flatten()[torch.from_numpy(table.order)]
        return native.sparse_product(self._rows.index_set, table, self._entries[transposed], values)

    def to_rows(self, values: Tensor) -> Tensor:
        if self._is_compiled(values):
            return self._compiled(values.reshape(len(values) * self._count, -1), transposed=False)
        by_process = take_rows(values, self._slots).unflatten(-1, (self._count, -1))
        return (by_process * self._weights.unsqueeze(-1)).sum(-2)

    def to_slots(self, vectors: Tensor) -> Tensor:
        """The transpose of :meth:`to_rows`."""
        if self._is_compiled(vectors):
            return self._compiled(vectors, transposed=True).view(self._rows.num_slots, -1)
        weighted = (self._weights.unsqueeze(-1) * vectors.unsqueeze(-2)).flatten(-2)
        return add_rows(weighted, self._slots, self._rows.num_slots)
