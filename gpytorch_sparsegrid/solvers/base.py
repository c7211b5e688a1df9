"""What every solver offers."""

from abc import ABC, abstractmethod

from torch import Tensor

from .correlation import Correlation, Features


class Solver(ABC):
    """Inverts ``A = R + noise`` on the slots that have a row.

    Vectors are ``... x slots x columns``, float64, and zero in the missing slots.
    """

    def __init__(self, correlation: Correlation) -> None:
        self.correlation = correlation
        self.differentiable = correlation.differentiable

    @abstractmethod
    def solve(self, vectors: Tensor) -> Tensor:
        """``A⁻¹ vectors``."""

    @abstractmethod
    def logdet(self) -> Tensor:
        """``log det A``."""

    @abstractmethod
    def explained(self, left: Features, right: Features) -> Tensor:
        """``... x P1 x P2``: ``rᵀ A⁻¹ r'``, the prior correlation that the data removes."""

    @abstractmethod
    def explained_diagonal(self, features: Features) -> Tensor:
        """``... x P``: the diagonal of :meth:`explained`."""

    @abstractmethod
    def inv_quad(self, vectors: Tensor) -> Tensor:
        """``... x columns``: ``vᵀ A⁻¹ v``."""

    @abstractmethod
    def precision_diagonal(self) -> Tensor:
        """``... x slots x 1``: the diagonal of ``A⁻¹``."""

    def gram(self, vectors: Tensor) -> Tensor:
        """``... x columns x columns``: ``Vᵀ A⁻¹ V``."""
        return vectors.mT @ self.solve(vectors)

    def coefficients(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """``z`` and ``α`` of the interpolant ``Σ_k z_k φ_k(x) + Σ_e α_e r(x, x_e)``."""
        design, extra = self.correlation.split(self.solve(vectors))
        return self.correlation.factors.colour.transposed(design), extra


class FactoredSolver(Solver):
    """A solver that has a ``W`` with ``WᵀW = A⁻¹``."""

    @abstractmethod
    def whiten(self, vectors: Tensor) -> Tensor:
        """``W @ vectors``."""

    def inv_quad(self, vectors: Tensor) -> Tensor:
        return self.whiten(vectors).square().sum(-2)

    def gram(self, vectors: Tensor) -> Tensor:
        whitened = self.whiten(vectors)
        return whitened.mT @ whitened
