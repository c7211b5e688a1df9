"""Covariances of several outputs that keep the structure of one."""

import math
from typing import Any

import torch
from linear_operator.operators import (
    BlockInterleavedLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
)
from torch import Tensor

from .._limits import check_dense
from .._tracing import eager
from ..linalg.batching import broadcast
from .base import SelfSolving, as_columns, like_rhs
from .product import ProductOperator


@eager
def log_density(operator: LinearOperator, deviations: Tensor, present: Tensor | None = None) -> Tensor:
    """The log density of a normal distribution with this covariance, at ``... x n`` deviations from its mean.

    Rows that are not ``present`` are left out, and so are NaN values of independent outputs.
    """
    if isinstance(operator, BlockInterleavedLinearOperator):
        deviations = deviations.unflatten(-1, (-1, operator.num_blocks)).mT
        if isinstance(operator, IndependentOutputsOperator) and deviations.isnan().any():
            present = ~deviations.isnan()
        return log_density(operator.base_linear_op, deviations, present).sum(-1)
    operator = operator.evaluate_kernel()
    columns = deviations.unsqueeze(-1)
    if isinstance(operator, ProductOperator):
        operator = operator._factorable()
    if isinstance(operator, SelfSolving):
        solver = operator._solver(for_likelihood=True, present=present)
        quadratic, logdet = operator._inv_quad_logdet(solver, columns, logdet=True, reduce=True)
        count = solver.rank
    else:
        count = operator.shape[-1]
        batch = broadcast(operator.batch_shape, columns.shape[:-2])
        operator = operator if operator.batch_shape == batch else operator.expand(*batch, count, count)
        quadratic, logdet = operator.inv_quad_logdet(columns.expand(*batch, count, 1), logdet=True)
    return -0.5 * (quadratic + logdet + count * math.log(2 * math.pi)).to(quadratic.dtype)


class IndependentOutputsOperator(BlockInterleavedLinearOperator):
    """A batch of covariances as that of independent outputs. Diagonal noise goes into the batch."""

    @property
    def _blocks(self) -> LinearOperator:
        return self.base_linear_op.evaluate_kernel()

    def evaluate_kernel(self) -> LinearOperator:
        return type(self)(self._blocks)

    def _diagonal(self) -> Tensor:
        return self.base_linear_op._diagonal().mT.flatten(-2)  # the base class fails on an empty batch

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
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
