"""What the operators here share."""

from abc import abstractmethod
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from linear_operator.utils.broadcasting import _matmul_broadcast_shape
from torch import Tensor

from .._workflows import eager


class StructuredOperator(LinearOperator):
    """An operator whose products are ordinary differentiable code, and that survives scaling by a batch."""

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        if isinstance(other, LinearOperator):
            return super().matmul(other)
        _matmul_broadcast_shape(self.shape, other.shape)
        return self._matmul(other)

    def mul(self, other: Any) -> LinearOperator:
        # The base class multiplies densely if the constant has batches that the operator lacks.
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        # It also refuses an operator with other batches than ours.
        if isinstance(other, LinearOperator) and other.matrix_shape == self.matrix_shape and other.shape != self.shape:
            shape = torch.broadcast_shapes(self.shape, other.shape)
            return self.expand(shape).mul(other.expand(shape))
        return super().mul(other)

    def evaluate_kernel(self) -> LinearOperator:
        return self


class SelfSolving(StructuredOperator):
    """An operator whose every way to solve goes to its own ``_solve_columns`` or ``inv_quad_logdet``."""

    @abstractmethod
    def _solve_columns(self, columns: Tensor) -> Tensor: ...

    @eager
    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        """``left_tensor @ Σ⁻¹ @ right_tensor``."""
        solution = self._solve_columns(as_columns(self, right_tensor))
        return like_rhs(self, solution if left_tensor is None else left_tensor.double() @ solution, right_tensor)

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int | None = 0) -> Any:
        return super()._solve(rhs, preconditioner, num_tridiag) if num_tridiag else self.solve(rhs)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        """``vᵀ Σ⁻¹ v`` for each column, summed if ``reduce_inv_quad``."""
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]


def as_columns(operator: LinearOperator, rhs: Tensor) -> Tensor:
    """``rhs`` as a float64 matrix that fits the operator."""
    columns = rhs.unsqueeze(-1) if rhs.dim() == 1 else rhs
    if columns.shape[-2] != operator.shape[-1]:
        raise RuntimeError(
            f"An operator of size {tuple(operator.shape)} does not fit a right-hand side of size {tuple(rhs.shape)}."
        )
    return columns.double()


def like_rhs(operator: LinearOperator, result: Tensor, rhs: Tensor) -> Tensor:
    """Undoes :func:`as_columns`."""
    result = result.to(torch.promote_types(operator.dtype, rhs.dtype)).contiguous()
    return result.squeeze(-1) if rhs.dim() == 1 else result
