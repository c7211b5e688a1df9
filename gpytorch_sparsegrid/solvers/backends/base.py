"""What every backend offers. A backend is the algorithm with which a :class:`ProductSolver` solves on its slots."""

from abc import ABC, abstractmethod
from typing import Protocol

from torch import Tensor

from ...linalg.vectors import squared_norms
from ..base import Solution
from .kernel_matrix import Features, KernelMatrix


class Explains(Protocol):
    """A backend, or an approximation that stands in for its :meth:`Backend.explained_part`."""

    def explained_part(self, features: Features, prior: Tensor) -> Tensor: ...


class BackendSolution(Solution):
    """A solution for one product kernel, which also gives the posterior mean in the design's basis."""

    @abstractmethod
    def coefficients(self) -> tuple[Tensor, Tensor]:
        """``z`` and ``α`` of the posterior mean ``Σ_k z_k φ_k(x) + Σ_e α_e r(x, x_e)``."""

    def design_whitened(self) -> Tensor | None:
        """``... x N x columns``: the coefficients of the design's interpolant, if the backend interpolates."""
        return None


class Backend(ABC):
    """Inverts ``A = R + noise`` on the slots that are ``observed``, a mask of shape ``... x slots x 1``.

    Vectors are ``... x slots x columns``, float64, and zero in the other slots.
    """

    is_estimated = False  # whether logdet is a stochastic estimate

    def __init__(self, kernel: KernelMatrix, observed: Tensor) -> None:
        self.kernel = kernel
        self.observed = observed
        self.differentiable = kernel.differentiable

    @abstractmethod
    def solve(self, vectors: Tensor, for_likelihood: bool = False) -> BackendSolution:
        """With ``for_likelihood`` only quadratic forms are wanted, and no more exactly than :meth:`logdet`."""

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
    def precision_diagonal(self) -> Tensor:
        """``... x slots x 1``: the diagonal of ``A⁻¹``, in the observed slots."""

    def explained_part(self, features: Features, prior: Tensor) -> Tensor:
        """The variance that the data explains at each point.

        A backend ignores the ``prior`` variances. An approximation uses them to find points that it must solve exactly.
        """
        return self.explained_diagonal(features)

    def for_fast_variances(self, checked: Features, prior: Tensor) -> Explains:
        """What serves ``fast_pred_var``. It may check itself at some points, whose prior correlations are given."""
        return self

    def misfit(self, solution: BackendSolution) -> Tensor | None:
        """``... x d x columns``: how far the jitter moves the mean along each axis, if it should interpolate."""
        whitened = solution.design_whitened()
        return None if whitened is None else self.kernel.factors.jitter_misfit(whitened)

    def rounding_gain(self) -> Tensor:
        """The quadratic form that independent errors of unit variance add, where they can decide it."""
        return self.kernel.log_unit.new_ones(())


class FactoredBackend(Backend):
    """A backend that has a ``W`` with ``WᵀW = A⁻¹``."""

    @abstractmethod
    def whiten(self, vectors: Tensor) -> Tensor:
        """``W @ vectors``."""

    @abstractmethod
    def weights(self, whitened: Tensor) -> Tensor:
        """``Wᵀ @ whitened``, for a result of :meth:`whiten`."""

    def coefficients(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernel.coefficients(self.weights(whitened))

    def design_whitened(self, whitened: Tensor) -> Tensor | None:
        return None

    def solve(self, vectors: Tensor, for_likelihood: bool = False) -> BackendSolution:
        return _Whitened(self, self.whiten(vectors))


class _Whitened(BackendSolution):
    def __init__(self, backend: FactoredBackend, whitened: Tensor) -> None:
        self._backend = backend
        self._whitened = whitened

    def weights(self) -> Tensor:
        return self._backend.weights(self._whitened)

    def quadratic(self) -> Tensor:
        return squared_norms(self._whitened)

    def gram(self) -> Tensor:
        return self._whitened.mT @ self._whitened

    def coefficients(self) -> tuple[Tensor, Tensor]:
        return self._backend.coefficients(self._whitened)

    def design_whitened(self) -> Tensor | None:
        return self._backend.design_whitened(self._whitened)
