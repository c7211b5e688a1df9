"""The covariance matrix of rows on a design."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, Self

import torch
from linear_operator import to_dense
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
)
from linear_operator.operators.linear_operator_representation_tree import LinearOperatorRepresentationTree
from torch import Tensor

from .._compat import added_diagonal, selects_all
from .._limits import check_dense, check_fallback
from ..covariances.functions import AxisFunction, evaluate_functions
from ..covariances.training import diagonal_values
from ..designs.grid import SparseGrid
from ..linalg.checks import checked_together
from ..solvers.base import Solver
from .base import SelfSolving, as_columns, like_rhs
from .design import DesignOperator
from .fallbacks import COMPOSE, announce_dense, announce_dense_wrapper, dense_remedy
from .square_root import SweepOperator
from .sums import DesignSum, is_summand


class SparseGridLinearOperator(SelfSolving, DesignOperator):
    """What a :class:`SparseGridKernel` evaluates to on its design: ``kernel(x).evaluate_kernel()``.

    Products, solves, determinants and samples are exact and take time and memory in proportion to the number of
    rows, whatever linear_operator's global settings are. So do roots for a whole design without noise; with noise
    or with missing, extra or repeated rows they are dense. Adding a diagonal gives another such operator, whose
    solves are iterative and whose determinant is estimated once it is too large for dense Cholesky. All arithmetic
    is in float64. Get one from a kernel or from :meth:`from_kernels`: the constructor is not public.

    Example:
        >>> from gpytorch.kernels import MaternKernel
        >>> grid = SparseGrid.regular(5, 3)
        >>> operator = SparseGridKernel(MaternKernel(), grid)(grid.points).evaluate_kernel()
        >>> y = grid.points.sum(1)
        >>> torch.allclose(operator @ operator.solve(y), y)
        True
    """

    @classmethod
    def from_kernels(
        cls, grid: SparseGrid, kernels: Sequence[AxisFunction], *, jitter: float | None = None
    ) -> "SparseGridLinearOperator":
        """The matrix of ``Π_i k_i(x_i, x'_i)`` among ``grid.points``, in their order, without a GPyTorch kernel.

        Derivatives reach every tensor that the functions use. They are called once, here, so build the operator again
        when those tensors change.

        Args:
            grid: The design.
            kernels: A function ``k(a, b)`` for each input. It gets two float64 vectors of that input's values, on the
                grid's device, and returns their ``... x len(a) x len(b)`` matrix. Batch dimensions broadcast.
            jitter: Added to the diagonal of each input's matrix, relative to it. Default: as for
                :class:`SparseGridKernel`.

        Returns:
            The ``... x N x N`` operator. Add noise with ``add_diagonal``, or as ``operator + diagonal``. Keep that
            order: the first term of a sum chooses its solver, and linear_operator's own is approximate.

        Raises:
            ValueError: If a function's matrix has the wrong shape, or is not finite, symmetric and positive definite.

        Example:
            >>> grid = SparseGrid.regular(5, 3)
            >>> rate = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
            >>> def exponential(a, b):
            ...     return torch.exp(-rate * (a[:, None] - b).abs())
            >>> operator = SparseGridLinearOperator.from_kernels(grid, [exponential] * 5)
            >>> operator.add_diagonal(torch.tensor(0.01)).logdet().backward()
            >>> bool(rate.grad > 0)
            True
        """
        return cls.of(evaluate_functions(grid, kernels, jitter), torch.float64)

    def _solver(self, for_likelihood: bool = False, present: Tensor | None = None) -> Solver:
        return self._product_solver(present)

    def _product(self, rhs: Tensor) -> Tensor:
        return like_rhs(self, self._product_solver().matmul(as_columns(self, rhs)), rhs)

    def _transpose_nonbatch(self) -> Self:
        return self

    def _mul_constant(self, other: Tensor) -> Self:
        factor = other.double()
        noise = self._noise
        return self._with(self._matrices.scale * factor, None if noise is None else noise * factor[..., None])

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if not isinstance(other, DiagLinearOperator):
            return DesignSum(self) + other if is_summand(other) else super().__add__(other)
        if other.shape[-1] != self.shape[-1]:
            raise RuntimeError(f"Cannot add a diagonal of size {other.shape[-1]} to {self.shape[-1]} rows.")
        added = diagonal_values(other)
        return self._with(self._matrices.scale, added if self._noise is None else self._noise + added)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + added_diagonal(self, diag)

    def _inv_quad_logdet(self, solver: Solver, rhs: Tensor | None, logdet: bool, reduce: bool) -> tuple[Any, Any]:
        # A solver that is kept must not go on past a failed check, or it would keep the wreckage.
        with nullcontext() if solver is self._constant_solver else checked_together():
            return super()._inv_quad_logdet(solver, rhs, logdet, reduce)

    def _has_sweep_roots(self) -> bool:
        return self._rows.is_whole and self._noise is None

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """Return this matrix as ``R Rᵀ``. ``R`` is fast for a whole design without noise, and otherwise dense."""
        if not self._has_sweep_roots():
            return super().root_decomposition()
        return RootLinearOperator(SweepOperator(*self._args, **self._kwargs, inverse=False, transposed=False))

    def root_inv_decomposition(
        self, initial_vectors: Tensor | None = None, test_vectors: Tensor | None = None, method: str | None = None
    ) -> LinearOperator:
        """Return the inverse as ``R Rᵀ``. ``R`` is fast for a whole design without noise, and otherwise dense."""
        if not self._has_sweep_roots():
            return super().root_inv_decomposition()
        return RootLinearOperator(SweepOperator(*self._args, **self._kwargs, inverse=True, transposed=True))

    def representation_tree(self) -> Any:
        # linear_operator rebuilds the parts of a wrapper before it solves with it. Such copies are marked.
        return LinearOperatorRepresentationTree(type(self)(*self._args, **{**self._kwargs, "rebuilt": True}))

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        """Return ``num_samples x ... x N`` exact draws from the zero-mean normal with this covariance."""
        return self._product_solver().sample(self.batch_shape, num_samples).movedim(-1, 0).to(self.dtype).contiguous()

    def _mul_matrix(self, other: Tensor | LinearOperator) -> LinearOperator:
        other = other.evaluate_kernel() if isinstance(other, LinearOperator) else other
        if isinstance(other, SparseGridLinearOperator) and self._multiplies_with(other):
            mine, theirs = (part._matrices.as_covariances().tensors for part in (self, other))
            products = [one * another for one, another in zip(mine, theirs, strict=True)]
            return type(self)(*products, self._args[-1], **{**self._kwargs, "is_factored": False})
        cause = "a stock ProductKernel has multiplied the sparse grid's covariance by another"
        check_fallback(self.shape[-1], cause, COMPOSE)
        return DesignSum(DenseLinearOperator(self.to_dense() * to_dense(other)))

    def _multiplies_with(self, other: "SparseGridLinearOperator") -> bool:
        """Two product kernels on the same rows multiply dimension by dimension."""
        return self._rows.same_places(other._rows) and self._noise is None and other._noise is None

    def _diagonal(self) -> Tensor:
        return self._product_solver().diagonal().expand(self.shape[:-1]).to(self.dtype)

    def _block(self, rows: Tensor, columns: Tensor) -> Tensor:
        shape = (*self.batch_shape, len(rows), len(columns))
        check_dense(shape, dense_remedy())
        return self._product_solver().entries(rows[:, None], columns[None]).expand(shape).to(self.dtype).contiguous()

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        selected = self._select_batches(*batch_indices)
        if selects_all(row_index) and selects_all(col_index):
            return selected
        everything = torch.arange(self.shape[-1], device=self.device)
        return DenseLinearOperator(selected._block(everything[row_index], everything[col_index]))

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns = torch.broadcast_tensors(row_index % self.shape[-1], col_index % self.shape[-1])
        entries = self._product_solver().entries(rows.flatten(), columns.flatten()).expand(*self.batch_shape, -1)
        return entries[(*batch_indices, torch.arange(rows.numel(), device=self.device).view(rows.shape))].to(self.dtype)

    def to_dense(self) -> Tensor:
        """The matrix itself. Refused past :class:`~gpytorch_sparsegrid.settings.max_dense_entries`."""
        if self._kwargs.get("rebuilt") and self._noise is None:
            cause = "a stock wrapper, such as a MultitaskKernel with noise, would solve with the dense matrix"
            check_fallback(self.shape[-1], cause, COMPOSE)
            announce_dense_wrapper(self.shape[-1])
        announce_dense(self.shape, self._noise is not None)
        everything = torch.arange(self.shape[-1], device=self.device)
        return self._block(everything, everything)
