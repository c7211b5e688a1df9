"""What the operators here share."""

from abc import abstractmethod
from typing import Any

import torch
from linear_operator import settings as operator_settings
from linear_operator.operators import CholLinearOperator, LinearOperator
from torch import Tensor

from .._compat import check_matmul_shapes
from .._tracing import eager
from ..linalg.batching import broadcast
from ..solvers.base import Solver
from .fallbacks import announce_bypass, announce_dense_roots, announce_dense_wrapper

_ITERATION_PRODUCTS = 8
# By default linear_operator iterates above 800 rows, which a wrapper of ten tasks makes of this many.
_ITERATED_ROWS = 80


class StructuredOperator(LinearOperator):
    """An operator whose products are ordinary differentiable code, and that survives scaling by a batch."""

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        if isinstance(other, LinearOperator):
            return super().matmul(other)
        check_matmul_shapes(self.shape, other.shape)
        return self._matmul(other)

    def mul(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        # The base class multiplies densely if the constant has batches that the operator lacks.
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        # It also refuses an operator with other batches than ours.
        if isinstance(other, LinearOperator) and other.matrix_shape == self.matrix_shape and other.shape != self.shape:
            shape = torch.broadcast_shapes(self.shape, other.shape)
            return self.expand(shape).mul(other.expand(shape))
        return super().mul(other)

    # Decompositions are dense and exact, where the base class would turn to a Lanczos iteration.
    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return CholLinearOperator(self.cholesky())

    def root_inv_decomposition(
        self, initial_vectors: Tensor | None = None, test_vectors: Tensor | None = None, method: str | None = None
    ) -> LinearOperator:
        return super().root_inv_decomposition(method="cholesky")

    def _root_decomposition(self) -> LinearOperator:
        return self.root_decomposition().root

    def _root_inv_decomposition(
        self, initial_vectors: Tensor | None = None, test_vectors: Tensor | None = None
    ) -> LinearOperator:
        return self.root_inv_decomposition().root

    def _root_decomposition_size(self) -> int:
        # That leaves the elementwise product to ask, before it forms dense roots, and Lanczos eigenvalues.
        announce_dense_roots(self.shape[-1])
        return super()._root_decomposition_size()

    def evaluate_kernel(self) -> LinearOperator:
        return self


class SelfSolving(StructuredOperator):
    """An operator whose every way to solve goes to its own :class:`Solver`, and that notices when one does not."""

    _products_for_wrappers = 0

    @abstractmethod
    def _solver(self, for_likelihood: bool = False, present: Tensor | None = None) -> Solver:
        """The arguments are those of :class:`Training`."""

    @abstractmethod
    def _product(self, rhs: Tensor) -> Tensor: ...

    @eager
    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        self._products_for_wrappers = 0
        if isinstance(other, LinearOperator):
            return super().matmul(other)
        check_matmul_shapes(self.shape, other.shape)
        return self._product(other)

    @eager
    def _matmul(self, rhs: Tensor) -> Tensor:
        # A wrapper's CG or Lanczos iteration shows only as many products that did not come through matmul.
        self._products_for_wrappers += 1
        if self._products_for_wrappers == _ITERATION_PRODUCTS and self.shape[:-1].numel() > _ITERATED_ROWS:
            announce_bypass(self.shape[:-1].numel())
        if _is_from_identity(rhs):  # which is how a Kronecker product makes itself dense
            announce_dense_wrapper(self.shape[-1])
        return self._product(rhs)

    def pivoted_cholesky(self, rank: int, error_tol: float | None = None, return_pivots: bool = False) -> Any:
        # Only linear_operator's own CG asks for this, when a wrapper has hidden this operator from it.
        self._announce_if_iterated()
        return super().pivoted_cholesky(rank, error_tol, return_pivots)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        # In `other + self` our __add__ never runs, so only this call reveals that the exact solver was bypassed.
        self._announce_if_iterated()
        return LinearOperator._bilinear_derivative(self, left_vecs, right_vecs)

    def _announce_if_iterated(self) -> None:
        if self.shape[-1] > operator_settings.max_cholesky_size.value():
            announce_bypass()

    @eager
    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        """``left_tensor @ Σ⁻¹ @ right_tensor``."""
        solution = self._solver().solve(as_columns(self, right_tensor)).weights()
        return like_rhs(self, solution if left_tensor is None else left_tensor.double() @ solution, right_tensor)

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int | None = 0) -> Any:
        return super()._solve(rhs, preconditioner, num_tridiag) if num_tridiag else self.solve(rhs)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        """``vᵀ Σ⁻¹ v`` for each column, summed if ``reduce_inv_quad``."""
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    @eager
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        """:meth:`inv_quad` and ``log det Σ`` from one factorisation. A term not asked for is ``None``."""
        return self._inv_quad_logdet(self._solver(logdet), inv_quad_rhs, logdet, reduce_inv_quad)

    def _inv_quad_logdet(self, solver: Solver, rhs: Tensor | None, logdet: bool, reduce: bool) -> tuple[Any, Any]:
        quadratic = determinant = None
        dtype = self.dtype if rhs is None else torch.promote_types(self.dtype, rhs.dtype)
        if rhs is not None:
            quadratic = solver.solve(as_columns(self, rhs), for_likelihood=logdet).quadratic()
            quadratic = (quadratic.sum(-1) if reduce else quadratic).to(dtype)
        if logdet:
            determinant = solver.logdet()
            determinant = determinant.expand(broadcast(self.batch_shape, determinant.shape)).to(dtype).contiguous()
        return quadratic, determinant


def _is_from_identity(rhs: Tensor) -> bool:
    """Whether it is as wide and as sparse as a reshaped identity matrix."""
    if rhs.dim() < 2 or rhs.shape[-1] < rhs.shape[-2]:
        return False
    return bool(0 < rhs.count_nonzero() <= rhs.numel() // max(1, rhs.shape[-2]))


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
