"""The base of the lazy operators that are a covariance function at two sets of points."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from linear_operator import to_dense
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from .._limits import check_dense
from .._tracing import eager
from .._views import kept
from ..linalg.batching import broadcast
from .base import StructuredOperator


class PointwiseOperator(StructuredOperator):
    """``scale * c(x1, x2)``. Nothing is computed until it is asked for, and the diagonal costs no matrix."""

    _dense_remedy = ""

    def __init__(self, x1: Tensor, x2: Tensor, scale: Tensor, *tensors: Tensor, **options: Any) -> None:
        super().__init__(x1, x2, scale, *tensors, **options)
        self.x1 = x1
        self.x2 = x2
        self.scale = scale
        self.tensors = tensors

    @abstractmethod
    def _function_batch(self) -> torch.Size:
        """The batch shape of ``c``."""

    @abstractmethod
    def _matrix(self) -> Tensor:
        """``c(x1, x2)``, float64."""

    @abstractmethod
    def _pairs(self) -> Tensor:
        """Its diagonal."""

    def at(self, x1: Tensor, x2: Tensor) -> Self:
        """The same function at other points."""
        return type(self)(x1, x2, self.scale, *self.tensors, **self._kwargs)

    def clone_parameters(self) -> Self:
        """With copies of its scale and tensors, which serve autograd even if these come from inference mode."""
        return type(self)(self.x1, self.x2, *(part.clone() for part in (self.scale, *self.tensors)), **self._kwargs)

    def _map_points(self, function: Callable[[Tensor], Tensor]) -> Self:
        x1 = function(self.x1)
        return self.at(x1, x1 if self.x1 is self.x2 else function(self.x2))

    def with_own_points(self) -> Self:
        """The same with copies of the points, so that it is still right after the caller has edited them."""
        return self._map_points(kept)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        # The base class would update a root of this matrix, which nothing may ever ask for.
        is_root = isinstance(other, RootLinearOperator) and not isinstance(other, DiagLinearOperator)
        return SumLinearOperator(self, other) if is_root else super().__add__(other)

    def _mul_matrix(self, other: Tensor | LinearOperator) -> LinearOperator:
        # The base class would take roots of both, which costs far more than their entries.
        return DenseLinearOperator(self.to_dense() * to_dense(other))

    def _size(self) -> torch.Size:
        batch = broadcast(self.x1.shape[:-2], self.x2.shape[:-2], self.scale.shape, self._function_batch())
        return torch.Size((*batch, self.x1.shape[-2], self.x2.shape[-2]))

    def _transpose_nonbatch(self) -> Self:
        return self.at(self.x2, self.x1)

    def _mul_constant(self, other: Tensor) -> Self:
        return type(self)(self.x1, self.x2, self.scale * other.double(), *self.tensors, **self._kwargs)

    def _dense64(self) -> Tensor:
        check_dense(self.shape, self._dense_remedy)
        return (self.scale[..., None, None] * self._matrix()).expand(self.shape)

    @eager
    def to_dense(self) -> Tensor:
        return self._dense64().to(self.dtype, memory_format=torch.contiguous_format, copy=True)

    @eager
    def _diagonal(self) -> Tensor:
        return (self.scale[..., None] * self._pairs()).expand(self.shape[:-1]).to(self.dtype).contiguous()

    def _expand_batch(self, batch_shape: torch.Size) -> Self:
        return self._map_points(lambda x: x.expand(*batch_shape, -1, -1))

    def _on_batches(self, method: str, *arguments: Any) -> LinearOperator:
        """Rearrange the batches: lazily if only the points have any, and otherwise on the dense matrix."""
        if self.scale.dim() or self._function_batch():
            return getattr(DenseLinearOperator(self.to_dense()), method)(*arguments)
        return self._map_points(
            lambda x: getattr(DenseLinearOperator(x.expand(*self.batch_shape, -1, -1)), method)(*arguments).tensor
        )

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._on_batches("_unsqueeze_batch", dim)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._on_batches("_permute_batch", *dims)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        x1 = self.x1[..., row_index, :]
        on_diagonal = self.x1 is self.x2 and isinstance(row_index, slice) and row_index == col_index
        block = self.at(x1, x1 if on_diagonal else self.x2[..., col_index, :])
        if all(isinstance(index, slice) and index == slice(None) for index in batch_indices):
            return block
        return block._on_batches("_getitem", slice(None), slice(None), *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        (rows, row), (columns, column) = (index.unique(return_inverse=True) for index in (row_index, col_index))
        return self.at(self.x1[..., rows, :], self.x2[..., columns, :]).to_dense()[(*batch_indices, row, column)]
