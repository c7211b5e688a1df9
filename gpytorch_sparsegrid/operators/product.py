"""The product kernel between any two sets of points."""

import math
from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .. import settings
from .._chunks import per_chunk
from .._limits import check_dense
from .._tracing import eager
from .._views import distinct_batches, is_tracked, same_points
from .._warnings import warn
from ..covariances.base_kernels import Components, ProductFunction
from ..designs.rows import Rows, scattered_rows
from ..linalg.basis_sums import basis_spread, basis_sum
from ..linalg.batching import add_rows, broadcast, map_chunks, stack_rows, take_rows
from ..linalg.factors import node_occurrences
from ..solvers.backends.kernel_matrix import ProductTerm
from .base import as_columns, like_rhs
from .pointwise import PointwiseOperator
from .sparse_grid import SparseGridLinearOperator

_QUIET_SCATTERED_ROWS = 800


class ProductOperator(PointwiseOperator):
    """The arguments after ``scale`` are the tensors of a :class:`ProductFunction`."""

    _dense_remedy = "Ask for fewer points at a time."

    @property
    def components(self) -> Components:
        return self._kwargs["components"]

    @property
    def function(self) -> ProductFunction:
        return self.components.function(tuple(tensor.double() for tensor in self.tensors))

    def state(self) -> list[Any]:
        """What decides the function, whatever the points are."""
        return [self.scale, *self.components.state()]

    def _function_batch(self) -> torch.Size:
        return self.components.batch_shape

    def _matrix(self) -> Tensor:
        return self.function.matrix(self.x1, self.x2)

    def _pairs(self) -> Tensor:
        return self.function.pairs(self.x1, self.x2)

    def design_rows(self, x: Tensor) -> Rows | None:
        """Where the rows of ``x`` lie, if they are the design or close to it, and need no derivatives."""
        if 2 * x.shape[-2] < len(self.components.design) or is_tracked(x):
            return None
        try:
            rows = self.components.rows.match(x)
        except ValueError:  # test points may lie anywhere; a solve on them will raise this again
            return None
        return None if rows.is_scattered else rows

    def training_rows(self, thorough: bool = False) -> Rows:
        """Where the rows of ``x1`` lie, for a solve. Derivatives reach only the extra ones."""
        rows = self.components.rows.match(self.x1, thorough)
        if not rows.is_scattered:
            return rows
        if len(rows) > _QUIET_SCATTERED_ROWS or rows.num_extra > len(self.components.design) // 2:
            warn(
                f"The {len(rows):,} rows hold only {len(rows.index_set) - rows.num_missing:,} of the design's "
                f"{len(rows.index_set):,} points, so they are solved by dense Cholesky. Check that the inputs "
                "are in the units of the kernel's design. A learned input transform moves them off it, and so do "
                "batches whose rows differ.",
                PerformanceWarning,
            )
        return scattered_rows(self.components.design, self.x1, merge=True)

    def extra_points(self, rows: Rows) -> Tensor:
        if not rows.num_extra:
            return self.x1.new_zeros(0, self.x1.shape[-1])
        return distinct_batches(self.x1)[..., rows.tables(self.device).extra_rows, :]

    def term(self, rows: Rows) -> ProductTerm:
        function, extra = self.function, self.extra_points(rows)
        matrices = function.among_nodes(self.device)
        if rows.num_extra:
            cross, corner = function.at_nodes(extra), function.matrix(extra, extra)
        else:
            cross, corner = matrices.new_zeros(*matrices.shape[-3:-1], 0), matrices.new_zeros(0, 0)
        return ProductTerm(self.scale.double().expand(self.batch_shape), matrices, cross, corner)

    def on_rows(self, rows: Rows) -> SparseGridLinearOperator:
        """The operator among the rows of ``x1``."""
        term, jitter = self.term(rows), self.components.jitter
        return SparseGridLinearOperator(*term, term.scale.new_zeros(0), rows=rows, jitter=jitter, dtype=self.dtype)

    def free_rows(self) -> Rows:
        """Every row of ``x1`` as an extra point, so that derivatives reach them all."""
        if self.shape[-2] > settings.max_irregular_rows.value():
            raise ValueError(
                f"Derivatives with respect to {self.shape[-2]:,} training inputs would move them off the design. "
                "Detach the inputs; derivatives with respect to test points need no such thing."
            )
        return scattered_rows(self.components.design, self.x1, merge=False)

    def _is_symmetric(self) -> bool:
        return same_points(self.x1.detach(), self.x2.detach())

    @eager
    def _factorable(self) -> SparseGridLinearOperator:
        if not self._is_symmetric():
            raise RuntimeError("Only the kernel between a set of points and itself can be factorised.")
        if not is_tracked(self.x1, self.x2):
            return self.on_rows(self.training_rows())
        x = (self.x1 + self.x2) / 2  # they are equal, but each is owed its half of the derivative
        return self.at(x, x).on_rows(self.free_rows())

    def _symmetric_rows(self) -> Rows | None:
        return self.design_rows(self.x1) if same_points(self.x1, self.x2) else None

    def evaluated(self) -> LinearOperator:
        """The operator of the design if that is where the points lie, and otherwise this one."""
        rows = self._symmetric_rows()
        return self if rows is None else self.on_rows(rows)

    def __add__(self, other: Any) -> LinearOperator:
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
        used = self.components.design.index_set.cached(node_occurrences, x.device) > 0
        return self.function.at_nodes(x)[..., : used.shape[-1], :] * used[:, :, None]

    def _from_design(self, rows: Rows, vectors: Tensor) -> Tensor:
        index_set, extra = rows.index_set, self.mT.extra_points(rows)
        design, rest = add_rows(vectors, rows.tables(self.device).slot, rows.num_slots).split(
            [len(index_set), rows.num_extra], -2
        )

        def for_chunk(x: Tensor) -> Tensor:
            return basis_sum(index_set, design, self._at_nodes(x)) + self.function.matrix(x, extra) @ rest

        return map_chunks(for_chunk, self.x1, per_chunk(index_set.dim * index_set.width), -2, -2)

    def _to_design(self, rows: Rows, vectors: Tensor) -> Tensor:
        design = basis_spread(rows.index_set, vectors, self._at_nodes(self.x2))
        rest = self.function.matrix(self.extra_points(rows), self.x2) @ vectors
        return take_rows(stack_rows(design, rest), rows.tables(self.device).slot)
