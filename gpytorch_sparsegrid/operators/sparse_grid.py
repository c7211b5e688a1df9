"""The covariance matrix of rows on a design."""

import warnings
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
import torch
from linear_operator import settings as operator_settings
from linear_operator.operators import (
    CholLinearOperator,
    ConstantDiagLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    ZeroLinearOperator,
)
from linear_operator.utils.getitem import _is_noop_index
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .._limits import check_dense
from .._workflows import eager
from ..linalg.batching import broadcast
from ..linalg.checks import checked_together
from ..solvers.covariance import Covariance
from .base import SelfSolving, as_columns, like_rhs
from .design import DesignOperator
from .low_rank import LowRankSum, low_rank_root
from .root import SweepOperator

_QUIET_DENSE_ROWS = 4096
_ITERATION_PRODUCTS = 8
_ITERATED_ROWS = 800  # by default linear_operator iterates on fewer only where it is asked to


class SparseGridLinearOperator(SelfSolving, DesignOperator):
    """What a :class:`SparseGridKernel` evaluates to on its design: ``kernel(x).evaluate_kernel()``.

    Products, solves, determinants and samples are exact and take time and memory in proportion to the number of
    rows, whatever linear_operator's global settings are. So do roots for a whole design without noise; with noise
    or with missing, extra or repeated rows they are dense. Adding a diagonal gives another such operator, whose
    solves are iterative and whose determinant is estimated once it is too large for dense Cholesky. All arithmetic
    is in float64. Get one from a kernel: the constructor is not public.
    """

    _products_for_wrappers = 0

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        self._products_for_wrappers = 0
        return super().matmul(other)

    @eager
    def _matmul(self, rhs: Tensor) -> Tensor:
        # A wrapper's CG or Lanczos iteration shows only as many products that did not come through matmul.
        self._products_for_wrappers += 1
        if self._products_for_wrappers == _ITERATION_PRODUCTS and self.shape[:-1].numel() > _ITERATED_ROWS:
            self._announce_bypass(always=True)
        return like_rhs(self, self._covariance().matmul(as_columns(self, rhs)), rhs)

    def _transpose_nonbatch(self) -> Self:
        return self

    def _mul_constant(self, other: Tensor) -> Self:
        factor, noise = other.double(), self._noise
        return self._with(self._term.scale * factor, None if noise is None else noise * factor[..., None])

    def __add__(self, other: Any) -> LinearOperator:
        if (root := low_rank_root(other)) is not None and other.shape[-1] == self.shape[-1]:
            return LowRankSum(self, root)
        if not isinstance(other, DiagLinearOperator):
            if not isinstance(other, ZeroLinearOperator):
                self._announce_bypass()
            return super().__add__(other)
        if other.shape[-1] != self.shape[-1]:
            raise RuntimeError(f"Cannot add a diagonal of size {other.shape[-1]} to {self.shape[-1]} rows.")
        added = other.diag_values if isinstance(other, ConstantDiagLinearOperator) else other.diagonal()
        added = added.to(torch.float64, copy=True)
        return self._with(self._term.scale, added if self._noise is None else self._noise + added)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def _solve_columns(self, columns: Tensor) -> Tensor:
        return self._covariance().solve(columns).weights()

    @eager
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        """:meth:`inv_quad` and ``log det Σ`` from one factorisation. A term not asked for is ``None``."""
        return self._inv_quad_logdet(self._covariance(), inv_quad_rhs, logdet, reduce_inv_quad)

    def _inv_quad_logdet(
        self, covariance: Covariance, rhs: Tensor | None, logdet: bool, reduce: bool
    ) -> tuple[Any, Any]:
        quadratic = determinant = None
        dtype = self.dtype if rhs is None else torch.promote_types(self.dtype, rhs.dtype)
        # A covariance that is kept must not go on past a failed check, or it would keep the wreckage.
        with nullcontext() if covariance is self._constant_covariance else checked_together():
            if rhs is not None:
                quadratic = covariance.solve(as_columns(self, rhs), for_likelihood=logdet).quadratic()
                quadratic = (quadratic.sum(-1) if reduce else quadratic).to(dtype)
            if logdet:
                determinant = covariance.logdet()
                determinant = determinant.expand(broadcast(self.batch_shape, determinant.shape)).to(dtype).contiguous()
        return quadratic, determinant

    def _has_sweep_roots(self) -> bool:
        return self._rows.is_whole and self._noise is None

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """``Σ = R Rᵀ`` exactly. ``R`` is a sweep for a whole design without noise, and otherwise dense."""
        if not self._has_sweep_roots():
            return CholLinearOperator(self.cholesky())
        return RootLinearOperator(SweepOperator(*self._args, **self._kwargs, inverse=False, transposed=False))

    def root_inv_decomposition(
        self, initial_vectors: Tensor | None = None, test_vectors: Tensor | None = None, method: str | None = None
    ) -> LinearOperator:
        """``Σ⁻¹ = R Rᵀ`` exactly, in the same way."""
        if not self._has_sweep_roots():
            return super().root_inv_decomposition(method="cholesky")
        return RootLinearOperator(SweepOperator(*self._args, **self._kwargs, inverse=True, transposed=True))

    def _root_decomposition(self) -> LinearOperator:
        return self.root_decomposition().root

    def _root_inv_decomposition(
        self, initial_vectors: Tensor | None = None, test_vectors: Tensor | None = None
    ) -> LinearOperator:
        return self.root_inv_decomposition().root

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        """``num_samples x ... x N`` exact draws."""
        return self._covariance().sample(self.batch_shape, num_samples).movedim(-1, 0).to(self.dtype).contiguous()

    def pivoted_cholesky(self, rank: int, error_tol: float | None = None, return_pivots: bool = False) -> Any:
        # Only linear_operator's own CG asks for this, when a wrapper has hidden this operator from it.
        self._announce_bypass()
        return super().pivoted_cholesky(rank, error_tol, return_pivots)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        # In `other + self` our __add__ never runs, so only this call reveals that the exact solver was bypassed.
        self._announce_bypass()
        return super()._bilinear_derivative(left_vecs, right_vecs)

    def _mul_matrix(self, other: Tensor | LinearOperator) -> LinearOperator:
        other = other.evaluate_kernel() if isinstance(other, LinearOperator) else other
        if isinstance(other, SparseGridLinearOperator) and self._multiplies_with(other):
            term = (mine * theirs for mine, theirs in zip(self._term, other._term, strict=True))
            return type(self)(*term, self._args[-1], **self._kwargs)
        self._announce_bypass()
        return super()._mul_matrix(other)

    def _multiplies_with(self, other: "SparseGridLinearOperator") -> bool:
        """Two product kernels on the same rows multiply dimension by dimension."""
        same_rows = self._rows.index_set is other._rows.index_set and np.array_equal(self._rows.slot, other._rows.slot)
        return same_rows and self._noise is None and other._noise is None

    def _announce_bypass(self, always: bool = False) -> None:
        if always or self.shape[-1] > operator_settings.max_cholesky_size.value():
            warnings.warn(
                "linear_operator's approximate solver is in use in place of the sparse grid's. Put sums and products "
                "of kernels inside SparseGridKernel, call evaluate_kernel() on a covariance before solving with it, "
                "and give the model the batch shape of its targets.",
                PerformanceWarning,
                stacklevel=3,
            )

    def _diagonal(self) -> Tensor:
        return self._covariance().diagonal().expand(self.shape[:-1]).to(self.dtype)

    def _block(self, rows: Tensor, columns: Tensor) -> Tensor:
        shape = (*self.batch_shape, len(rows), len(columns))
        check_dense(shape, _dense_remedy())
        return self._covariance().entries(rows[:, None], columns[None]).expand(shape).to(self.dtype).contiguous()

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        selected = self._select_batches(*batch_indices)
        if _is_noop_index(row_index) and _is_noop_index(col_index):
            return selected
        everything = torch.arange(self.shape[-1], device=self.device)
        return DenseLinearOperator(selected._block(everything[row_index], everything[col_index]))

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns = torch.broadcast_tensors(row_index % self.shape[-1], col_index % self.shape[-1])
        entries = self._covariance().entries(rows.flatten(), columns.flatten()).expand(*self.batch_shape, -1)
        return entries[(*batch_indices, torch.arange(rows.numel(), device=self.device).view(rows.shape))].to(self.dtype)

    def to_dense(self) -> Tensor:
        """The matrix itself. Refused past :class:`~gpytorch_sparsegrid.settings.max_dense_entries`."""
        check_dense(self.shape, _dense_remedy())
        if self.shape[-1] > _QUIET_DENSE_ROWS:
            if self._noise is not None and operator_settings.fast_computations.log_prob.off():
                raise RuntimeError(f"Refusing to form a dense covariance of {self.shape[-1]:,} rows. {_dense_remedy()}")
            message = f"Forming the dense covariance of {self.shape[-1]:,} sparse grid rows. {_dense_remedy()}"
            warnings.warn(message, PerformanceWarning, stacklevel=2)
        everything = torch.arange(self.shape[-1], device=self.device)
        return self._block(everything, everything)


def _dense_remedy() -> str:
    if operator_settings.fast_computations.log_prob.off():
        return (
            "gpytorch.settings.fast_computations(log_prob=False), which importing botorch sets, makes a stock "
            "likelihood do this. Wrap the call in gpytorch.settings.fast_computations(log_prob=True), or use "
            "gpytorch_sparsegrid.fit(model), NoiselessLikelihood or SparseGridGP."
        )
    return "Its matmul, solve, logdet, diagonal and indexing need no dense matrix."
