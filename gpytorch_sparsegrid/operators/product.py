"""The product kernel between any two sets of points."""

import math
from typing import Any, Self

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from .._chunks import per_chunk
from .._limits import check_dense
from .._tracing import eager
from .._views import is_tracked, same_points
from ..covariances.product import ProductFunction, extra_points
from ..covariances.terms import Term
from ..designs.rows import Rows
from ..linalg.basis_sums import basis_spread, basis_sum
from ..linalg.batching import add_rows, broadcast, map_chunks, stack_rows, take_rows
from ..linalg.factors import node_occurrences
from .base import as_columns, like_rhs
from .pointwise import PointwiseOperator
from .sparse_grid import SparseGridLinearOperator


class ProductOperator(PointwiseOperator):
    """The arguments after ``scale`` are the tensors of a :class:`ProductFunction`."""

    _dense_remedy = "Ask for fewer points at a time."

    @classmethod
    def of(cls, function: ProductFunction, x1: Tensor, x2: Tensor, scale: Tensor) -> Self:
        """The points are in the design's coordinates."""
        # linear_operator follows derivatives only through plain arguments.
        return cls(x1, x2, scale, *function.axes.tensors, function=function.with_tensors(()))

    @property
    def function(self) -> ProductFunction:
        return self._kwargs["function"].with_tensors([tensor.double() for tensor in self.tensors])

    def terms(self) -> list[Term]:
        return [Term(self.scale.double(), self.function)]

    def state(self) -> list[object]:
        """What decides the function, whatever the points are."""
        return [self.scale, *self._kwargs["function"].state()]

    def _function_batch(self) -> torch.Size:
        return self._kwargs["function"].axes.batch_shape

    def _matrix(self) -> Tensor:
        return self.function.matrix(self.x1, self.x2)

    def _pairs(self) -> Tensor:
        return self.function.pairs(self.x1, self.x2)

    def design_rows(self, x: Tensor) -> Rows | None:
        """Where the rows of ``x`` lie, if they are the design or close to it, and need no derivatives."""
        row_cache = self._kwargs["function"].row_cache
        if 2 * x.shape[-2] < len(row_cache.design) or is_tracked(x):
            return None
        try:
            rows = row_cache.match(x)
        except ValueError:  # test points may lie anywhere; a solve on them will raise this again
            return None
        return None if rows.is_scattered else rows

    def on_rows(self, rows: Rows) -> SparseGridLinearOperator:
        """The operator among the rows of ``x1``."""
        scale = self.scale.expand(self.batch_shape)
        return SparseGridLinearOperator.of(self.function.on_rows(self.x1, scale, rows), self.dtype)

    def _is_symmetric(self) -> bool:
        return same_points(self.x1.detach(), self.x2.detach())

    @eager
    def _factorable(self) -> SparseGridLinearOperator:
        if not self._is_symmetric():
            raise RuntimeError("Only the kernel between a set of points and itself can be factorised.")
        if not is_tracked(self.x1, self.x2):
            return self.on_rows(self.function.training_rows(self.x1))
        x = (self.x1 + self.x2) / 2  # they are equal, but each is owed its half of the derivative
        return self.at(x, x).on_rows(self.function.free_rows(x))

    def _symmetric_rows(self) -> Rows | None:
        return self.design_rows(self.x1) if same_points(self.x1, self.x2) else None

    def evaluated(self) -> LinearOperator:
        """The operator of the design if that is where the points lie, and otherwise this one."""
        rows = self._symmetric_rows()
        return self if rows is None else self.on_rows(rows)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        noisy = isinstance(other, DiagLinearOperator) and self._is_symmetric()
        return self._factorable() + other if noisy else super().__add__(other)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        return self._factorable().solve(right_tensor, left_tensor)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self._factorable().inv_quad(inv_quad_rhs, reduce_inv_quad)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> Any:
        return self._factorable().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        rows = self._symmetric_rows()
        return super().root_decomposition() if rows is None else self.on_rows(rows).root_decomposition()

    @eager
    def _matmul(self, rhs: Tensor) -> Tensor:
        vectors = as_columns(self, rhs)
        batch = broadcast(self.batch_shape, vectors.shape[:-2])
        check_dense((*batch, self.shape[-2], vectors.shape[-1]), self._dense_remedy)
        smaller = min(self.shape[-2:])
        if self.shape[-1] > smaller and (rows := self.design_rows(self.x2)) is not None:
            product = self._from_design(rows, vectors)
        elif self.shape[-2] > smaller and (rows := self.design_rows(self.x1)) is not None:
            product = self._to_design(rows, vectors)
        elif (rows := self._symmetric_rows()) is not None:
            return self.on_rows(rows)._matmul(rhs)
        else:
            size = per_chunk(math.prod(batch) * self.shape[-1])
            product = map_chunks(lambda x: self.function.matrix(x, self.x2) @ vectors, self.x1, size, -2, -2)
        return like_rhs(self, (self.scale[..., None, None] * product).expand(*batch, -1, -1), rhs)

    def _at_nodes(self, x: Tensor) -> Tensor:
        """The kernel at a design point is a product of these, just as a basis function is of ``ψ``."""
        used = self.function.design.index_set.cached(node_occurrences, x.device) > 0
        return self.function.at_nodes(x) * used[:, :, None]

    def _from_design(self, rows: Rows, vectors: Tensor) -> Tensor:
        index_set = rows.index_set
        extra = extra_points(self.x2, rows)
        by_slot = add_rows(vectors, rows.tables(self.device).slot, rows.num_slots)
        design, rest = by_slot.split([len(index_set), rows.num_extra], -2)

        def for_chunk(x: Tensor) -> Tensor:
            return basis_sum(index_set, design, self._at_nodes(x)) + self.function.matrix(x, extra) @ rest

        return map_chunks(for_chunk, self.x1, per_chunk(index_set.dim * index_set.width), -2, -2)

    def _to_design(self, rows: Rows, vectors: Tensor) -> Tensor:
        design = basis_spread(rows.index_set, vectors, self._at_nodes(self.x2))
        rest = self.function.matrix(extra_points(self.x1, rows), self.x2) @ vectors
        return take_rows(stack_rows(design, rest), rows.tables(self.device).slot)
