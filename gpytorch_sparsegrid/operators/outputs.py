"""Covariances of several outputs that keep the structure of one."""

import math
from typing import Any

import torch
from linear_operator.operators import (
    BlockInterleavedLinearOperator,
    ConstantMulLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    RootLinearOperator,
)
from torch import Tensor

from .._limits import check_dense
from .._workflows import eager
from ..linalg.batching import broadcast
from .base import as_columns, like_rhs
from .low_rank import LowRankSum
from .product import ProductOperator
from .sparse_grid import SparseGridLinearOperator


def num_independent(operator: LinearOperator) -> int:
    """The rows that a density counts. Without noise, a repeat adds none."""
    if isinstance(operator, MultitaskOperator):
        return math.prod(map(num_independent, operator.linear_ops))
    if isinstance(operator, LowRankSum):
        return num_independent(operator.base)
    if isinstance(operator, ProductOperator):
        operator = operator._factorable()
    if isinstance(operator, SparseGridLinearOperator) and operator._noise is None:
        return operator._rows.num_distinct
    return operator.shape[-1]


@eager
def log_density(operator: LinearOperator, deviations: Tensor, present: Tensor | None = None) -> Tensor:
    """Of a normal distribution with this covariance, at ``... x n`` deviations from its mean."""
    if isinstance(operator, BlockInterleavedLinearOperator):
        deviations = deviations.unflatten(-1, (-1, operator.num_blocks)).mT
        failed = deviations.isnan() if isinstance(operator, IndependentOutputsOperator) else None
        present = ~failed if failed is not None and failed.any() else None
        return log_density(operator.base_linear_op, deviations, present).sum(-1)
    operator, columns = operator.evaluate_kernel(), deviations.unsqueeze(-1)
    if isinstance(operator, ProductOperator):
        operator = operator._factorable()
    if isinstance(operator, SparseGridLinearOperator):
        covariance = operator._covariance(present)
        (quadratic, logdet), count = operator._inv_quad_logdet(covariance, columns, True, True), covariance.rank
    else:
        size, batch = operator.shape[-1], broadcast(operator.batch_shape, columns.shape[:-2])
        operator = operator if operator.batch_shape == batch else operator.expand(*batch, size, size)
        quadratic, logdet = operator.inv_quad_logdet(columns.expand(*batch, size, 1), logdet=True)
        count = num_independent(operator)
    return -0.5 * (quadratic + logdet + count * math.log(2 * math.pi)).to(quadratic.dtype)


class MultitaskOperator(KroneckerProductLinearOperator):
    """``Σ ⊗ B``, solved factor by factor. The base class would diagonalise ``Σ`` for the determinant."""

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        data, tasks = self.linear_ops
        vectors = as_columns(self, right_tensor).unflatten(-2, (data.shape[-1], tasks.shape[-1]))
        vectors = data.solve(vectors.flatten(-2)).unflatten(-1, vectors.shape[-2:])
        vectors = torch.linalg.inv(tasks.to_dense().double()).unsqueeze(-3) @ vectors
        solution = like_rhs(self, vectors.flatten(-3, -2), right_tensor)
        return solution if left_tensor is None else left_tensor @ solution

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> Any:
        data, tasks = self.linear_ops
        lower = torch.linalg.cholesky(tasks.to_dense().double())
        vectors = None
        if inv_quad_rhs is not None:
            vectors = as_columns(self, inv_quad_rhs).unflatten(-2, (data.shape[-1], tasks.shape[-1]))
            vectors = (torch.linalg.inv(lower).unsqueeze(-3) @ vectors).flatten(-2)
        quadratic, determinant = data.inv_quad_logdet(vectors, logdet, reduce_inv_quad=False)
        if quadratic is not None:
            quadratic = (
                quadratic.unflatten(-1, (tasks.shape[-1], -1)).sum((-2, -1) if reduce_inv_quad else -2).to(self.dtype)
            )
        if logdet:
            task_logdet = 2 * lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            determinant = (tasks.shape[-1] * determinant + num_independent(data) * task_logdet).to(self.dtype)
        return quadratic, determinant

    def root_inv_decomposition(
        self, initial_vectors: Tensor | None = None, test_vectors: Tensor | None = None, method: str | None = None
    ) -> LinearOperator:
        # GPyTorch's default prediction strategy makes this root dense.
        check_dense(self.shape, "Turn gpytorch.settings.fast_pred_var off for a MultitaskKernel.")
        return super().root_inv_decomposition(method="cholesky")


def keep_kronecker_exact(operator: LinearOperator) -> LinearOperator:
    """A :class:`MultitaskOperator` if ``operator`` is what a ``MultitaskKernel`` over ours evaluates to."""
    inner, constant = operator, None
    if isinstance(operator, ConstantMulLinearOperator):
        inner, constant = operator.base_linear_op, operator.expanded_constant
    if type(inner) is not KroneckerProductLinearOperator or len(inner.linear_ops) != 2:
        return operator
    data, tasks = inner.linear_ops
    if not isinstance(data, SparseGridLinearOperator | ProductOperator):
        return operator
    return MultitaskOperator(data if constant is None else data.mul(constant), tasks)


class IndependentOutputsOperator(BlockInterleavedLinearOperator):
    """A batch of covariances as that of independent outputs. Diagonal noise goes into the batch."""

    @property
    def _blocks(self) -> LinearOperator:
        return self.base_linear_op.evaluate_kernel()

    def evaluate_kernel(self) -> LinearOperator:
        return type(self)(self._blocks)

    def __add__(self, other: Any) -> LinearOperator:
        if not isinstance(other, DiagLinearOperator):
            return super().__add__(other)
        noise = other.diagonal().unflatten(-1, (-1, self.num_blocks)).mT
        return type(self)(self._blocks + DiagLinearOperator(noise))

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        vectors = self._add_batch_dim(as_columns(self, right_tensor).contiguous())
        solution = like_rhs(self, self._remove_batch_dim(self._blocks.solve(vectors)), right_tensor)
        return solution if left_tensor is None else left_tensor @ solution

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> Any:
        return BlockInterleavedLinearOperator(self._blocks).inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return self._blocks.zero_mean_mvn_samples(num_samples).mT.flatten(-2)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return RootLinearOperator(BlockInterleavedLinearOperator(self._blocks.root_decomposition().root))

    def to_dense(self) -> Tensor:
        check_dense(self.shape, "Means and variances need no such matrix.")
        blocks = torch.diag_embed(self.base_linear_op.to_dense().movedim(-3, -1))
        return blocks.transpose(-3, -2).reshape(self.shape)
