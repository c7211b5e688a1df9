"""What a stock ``AdditiveKernel`` evaluates to when a design's covariance comes first."""

from typing import Any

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

from .._limits import check_fallback
from .._views import is_tracked
from ..linalg.batching import side_by_side, total
from ..solvers.backends.base import System
from ..solvers.dense import DenseSystem
from ..solvers.low_rank import Woodbury
from ..solvers.sums import Summand, TermSum, sums_without_noise
from .base import SelfSolving
from .design import DesignOperator
from .fallbacks import COMPOSE, announce_dense


def is_summand(other: Any) -> bool:
    return isinstance(other, Tensor | LinearOperator) and not isinstance(other, ZeroLinearOperator) and other.dim() > 1


def _low_rank_root(operator: Any) -> Tensor | None:
    """``U`` with ``operator = U Uᵀ``, if its structure shows one with fewer columns than rows."""
    if isinstance(operator, ConstantMulLinearOperator):
        root, constant = _low_rank_root(operator.base_linear_op), operator.expanded_constant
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


class SolvedSum(SelfSolving, SumLinearOperator):
    """A sum that stays of its kind when more is added, and that forms no matrix unannounced."""

    def _product(self, rhs: Tensor) -> Tensor:
        return total(part.matmul(rhs) for part in self.linear_ops)

    def __add__(self, other: Any) -> LinearOperator:
        if not is_summand(other):
            return self if isinstance(other, ZeroLinearOperator) else LinearOperator.__add__(self, other)
        if (root := _low_rank_root(other)) is not None:
            other = RootLinearOperator(root)
        return type(self)(*self.linear_ops, *(other.linear_ops if type(other) is type(self) else [other]))

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def to_dense(self) -> Tensor:
        announce_dense(self.shape, any(isinstance(part, DiagLinearOperator) for part in self.linear_ops))
        return super().to_dense()

    def _dense_system(self, cause: str, remedy: str) -> System:
        check_fallback(self.shape[-1], cause, remedy)
        return DenseSystem(total(part.double().to_dense() for part in self.linear_ops))


class DesignSum(SolvedSum):
    """Designs' covariances, low-rank ones and noise are solved by their structure, and anything else densely."""

    def _system(self, for_likelihood: bool = False) -> System:
        designs, roots, noises = [], [], []
        for part in self.linear_ops:
            if isinstance(part, DesignOperator) and isinstance(part, SelfSolving):
                designs.append(part._with(part._term.scale, None))
                noises += [] if part._noise is None else [part._noise]
            elif isinstance(part, DiagLinearOperator):
                noises.append(part.diagonal().double())
            elif (root := _low_rank_root(part)) is not None:
                roots.append(root.double())
            else:
                return self._dense_system("a stock kernel has evaluated its part of the sum densely", COMPOSE)
        noise = total(noises) if noises else None
        system: System
        if len(designs) == 1:
            system = designs[0]._with(designs[0]._term.scale, noise)._covariance()
        elif (summands := [Summand(part._covariance()) for part in designs]) and (
            noise is not None or sums_without_noise(summands)
        ):
            system = TermSum(summands, noise)
        else:
            return self._dense_system("without noise, a sum of kernels needs one whole design", "Allow some noise.")
        return Woodbury(system, side_by_side(*roots)) if roots else system
