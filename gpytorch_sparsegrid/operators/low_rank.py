"""A design's covariance plus a low-rank one, such as that of a constant or a linear kernel."""

from typing import Any, Self

import torch
from linear_operator.operators import (
    ConstantMulLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from .._limits import check_dense
from .._views import is_tracked
from .._workflows import eager
from ..linalg.batching import broadcast
from ..linalg.dense import cholesky, lower_logdet, solve_lower
from .base import SelfSolving, as_columns, like_rhs


def low_rank_root(operator: Any) -> Tensor | None:
    """``U`` with ``operator = U Uᵀ``, if its structure shows one with fewer columns than rows."""
    if isinstance(operator, ConstantMulLinearOperator):
        root, constant = low_rank_root(operator.base_linear_op), operator.expanded_constant
        return None if root is None or (constant <= 0).any() else root * constant.sqrt()
    if isinstance(operator, RootLinearOperator) and operator.root.shape[-1] < operator.shape[-1]:
        return operator.root.to_dense()
    if isinstance(operator, DenseLinearOperator) and operator.tensor.stride()[-2:] == (0, 0):
        constant = operator.tensor[..., :1, :1]
        if is_tracked(constant):
            # The gradient of that slice would be as large as the matrix, so go back to what was expanded.
            constant = operator.tensor._base
            if constant is None or not constant.requires_grad or constant.numel() > 1:
                return None
            constant = constant.reshape(())
        return constant.sqrt().expand(*operator.shape[:-1], 1) if (constant > 0).all() else None
    return None


def _side_by_side(left: Tensor, right: Tensor) -> Tensor:
    batch = broadcast(left.shape[:-2], right.shape[:-2])
    return torch.cat([left.expand(*batch, -1, -1), right.expand(*batch, -1, -1)], -1)


class LowRankSum(SelfSolving):
    """``Σ + U Uᵀ``, solved by Woodbury's identity with the solver of ``Σ``."""

    def __init__(self, base: LinearOperator, root: Tensor) -> None:
        # The base class indexes and permutes each argument's batches alike, so both need all of them.
        batch = broadcast(base.batch_shape, root.shape[:-2])
        base = base if base.batch_shape == batch else base._expand_batch(batch)
        root = root.expand(*batch, -1, -1)
        super().__init__(base, root)
        self.base, self.root = base, root.double()

    def _size(self) -> torch.Size:
        return self.base.shape

    def _transpose_nonbatch(self) -> Self:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> Self:
        return type(self)(self.base._expand_batch(batch_shape), self._args[1].expand(*batch_shape, -1, -1))

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.base._matmul(rhs) + like_rhs(self, self.root @ (self.root.mT @ as_columns(self, rhs)), rhs)

    def _diagonal(self) -> Tensor:
        return self.base._diagonal() + self.root.square().sum(-1).to(self.dtype)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if (other <= 0).any():
            return super()._mul_constant(other)
        return type(self)(self.base._mul_constant(other), self.root * other.double().sqrt()[..., None, None])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns = (self.root[(*batch_indices, index)] for index in (row_index, col_index))
        return self.base._get_indices(row_index, col_index, *batch_indices) + (rows * columns).sum(-1).to(self.dtype)

    def to_dense(self) -> Tensor:
        check_dense(self.shape, "Its matmul, solve, logdet and diagonal need no dense matrix.")
        return self.base.to_dense() + (self.root @ self.root.mT).to(self.dtype)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator | ZeroLinearOperator):
            return type(self)(self.base + other, self.root)
        if (root := low_rank_root(other)) is not None:
            return type(self)(self.base, _side_by_side(self.root, root.double()))
        return super().__add__(other)

    def _capacitance(self, gram: Tensor) -> Tensor:
        """The Cholesky factor of ``I + Uᵀ Σ⁻¹ U``."""
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        return cholesky(identity + gram, "the low-rank summand", "Lower its variance.")

    def _solve_columns(self, columns: Tensor) -> Tensor:
        rank, vectors = self.root.shape[-1], _side_by_side(self.root, columns)
        weights = self.base._covariance().solve(vectors, are_data=False).weights()
        products = self.root.mT @ weights
        lower = self._capacitance(products[..., :rank])
        coefficients = solve_lower(lower, solve_lower(lower, products[..., rank:]), transposed=True)
        return weights[..., rank:] - weights[..., :rank] @ coefficients

    @eager
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        covariance, rank = self.base._covariance(), self.root.shape[-1]
        vectors = self.root if inv_quad_rhs is None else _side_by_side(self.root, as_columns(self, inv_quad_rhs))
        gram = covariance.solve(vectors, are_data=False, for_likelihood=logdet).gram()
        lower, quadratic, determinant = self._capacitance(gram[..., :rank, :rank]), None, None
        if inv_quad_rhs is not None:
            explained = solve_lower(lower, gram[..., :rank, rank:]).square().sum(-2)
            quadratic = gram.diagonal(dim1=-2, dim2=-1)[..., rank:] - explained
            quadratic = (quadratic.sum(-1) if reduce_inv_quad else quadratic).to(self.dtype)
        if logdet:
            determinant = (covariance.logdet() + lower_logdet(lower)).to(self.dtype)
        return quadratic, determinant

    def pivoted_cholesky(self, rank: int, error_tol: float | None = None, return_pivots: bool = False) -> Any:
        self.base._announce_bypass()
        return super().pivoted_cholesky(rank, error_tol, return_pivots)

    @property
    def dtype(self) -> torch.dtype:
        return self.base.dtype
