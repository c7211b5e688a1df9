"""What a stock ``AdditiveKernel`` evaluates to when a design's covariance comes first."""

from typing import Any

import torch
from linear_operator.operators import (
    ConstantMulLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    SumLinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from .._compat import added_diagonal, viewed_tensor
from .._views import is_tracked
from ..covariances.terms import Term, Unstructured
from ..linalg.batching import total
from ..solvers.base import Solver
from ..solvers.choice import choose_solver
from .base import SelfSolving
from .design import DesignOperator, evaluated_training
from .fallbacks import COMPOSE, announce_dense


def is_summand(other: Tensor | LinearOperator | float) -> bool:
    return isinstance(other, Tensor | LinearOperator) and not isinstance(other, ZeroLinearOperator) and other.dim() > 1


def _low_rank_root(operator: Any) -> Tensor | None:
    """``U`` with ``operator = U Uᵀ``, if its structure shows one with fewer columns than rows."""
    if isinstance(operator, ConstantMulLinearOperator):
        root = _low_rank_root(operator.base_linear_op)
        constant = operator.expanded_constant
        return None if root is None or (constant <= 0).any() else root * constant.sqrt()
    if isinstance(operator, RootLinearOperator) and operator.root.shape[-1] < operator.shape[-1]:
        return operator.root.to_dense()
    if isinstance(operator, DenseLinearOperator) and operator.tensor.stride()[-2:] == (0, 0):
        constant = operator.tensor[..., :1, :1]
        if is_tracked(constant):
            # The gradient of that slice would be as large as the matrix, so go back to what was expanded.
            constant = viewed_tensor(operator.tensor)
            if constant is None or not constant.requires_grad or constant.numel() > 1:
                return None
            constant = constant.reshape(())
        return constant.sqrt().expand(*operator.shape[:-1], 1) if (constant > 0).all() else None
    return None


class SolvedSum(SelfSolving, SumLinearOperator):
    """A sum that stays of its kind when more is added, and that forms no matrix unannounced."""

    def _product(self, rhs: Tensor) -> Tensor:
        return total(part.matmul(rhs) for part in self.linear_ops)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if not is_summand(other):
            return self if isinstance(other, ZeroLinearOperator) else LinearOperator.__add__(self, other)
        if (root := _low_rank_root(other)) is not None:
            other = RootLinearOperator(root)
        return type(self)(*self.linear_ops, *(other.linear_ops if type(other) is type(self) else [other]))

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + added_diagonal(self, diag)

    def to_dense(self) -> Tensor:
        announce_dense(self.shape, any(isinstance(part, DiagLinearOperator) for part in self.linear_ops))
        return super().to_dense()


class DesignSum(SolvedSum):
    """Converts its parts, which have all been evaluated, to the terms and the noise that a solver is chosen for."""

    def _solver(self, for_likelihood: bool = False, present: Tensor | None = None) -> Solver:
        terms = []
        noises = []
        for part in self.linear_ops:
            if isinstance(part, DiagLinearOperator):
                noises.append(part.diagonal().double())
            elif isinstance(part, DesignOperator) and isinstance(part, SelfSolving):
                terms.append(part._term())
                if part._noise is not None:
                    noises.append(part._noise)
            else:
                terms.append(_as_term(part))
        return choose_solver(terms, evaluated_training(self, total(noises) if noises else None, present))


def _as_term(part: LinearOperator) -> Term:
    """A matrix as a term that can be evaluated on its own rows only."""
    one = torch.ones((), dtype=torch.float64, device=part.device)
    if (root := _low_rank_root(part)) is not None:
        return Term(one, features=(lambda x: root.double(),))
    cause = "a stock kernel has evaluated its part of the sum densely"
    return Term(one, others=(Unstructured(lambda x1, x2, diag: part.double().to_dense(), cause, COMPOSE),))
