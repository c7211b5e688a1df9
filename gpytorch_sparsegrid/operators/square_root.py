"""Square roots of a whole design's covariance and of its inverse."""

from typing import Any, Self

from linear_operator.operators import LinearOperator
from torch import Tensor

from .._compat import selects_all
from .._limits import check_dense
from .base import as_columns, like_rhs
from .design import DesignOperator


class SweepOperator(DesignOperator):
    """``L`` or, with ``inverse=True``, ``L⁻¹``; with ``transposed=True`` their transposes. In row order."""

    def _matmul(self, rhs: Tensor) -> Tensor:
        solver = self._product_solver()
        options = self._kwargs
        factors = solver.kernel.factors
        deviation = solver.centre_variance.sqrt()
        sweep, scale = (factors.whiten, 1 / deviation) if options["inverse"] else (factors.colour, deviation)
        vectors = solver.sum_into_slots(as_columns(self, rhs))
        product = sweep.transposed(vectors) if options["transposed"] else sweep(vectors)
        return like_rhs(self, scale * solver.to_rows(product), rhs)

    def _transpose_nonbatch(self) -> Self:
        return type(self)(*self._args, **{**self._kwargs, "transposed": not self._kwargs["transposed"]})

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        selected = self._select_batches(*batch_indices)
        if selects_all(row_index) and selects_all(col_index):
            return selected
        return LinearOperator._getitem(selected, row_index, col_index, *[slice(None)] * selected.batch_dim)

    def to_dense(self) -> Tensor:
        check_dense(self.shape, "Multiply by the root in place of forming it.")
        return super().to_dense()
