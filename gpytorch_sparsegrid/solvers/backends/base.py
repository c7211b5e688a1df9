"""What every solver offers."""

from abc import ABC, abstractmethod
from typing import Protocol

import torch
from torch import Tensor

from ...linalg.vectors import squared_norms
from .kernel_matrix import Features, KernelMatrix


class Explains(Protocol):
    def explained_part(self, features: Features, prior: Tensor) -> Tensor: ...


class Solved(ABC):
    """What follows from ``A⁻¹ V`` for given vectors ``V``. Work that the answers share is done once."""

    @abstractmethod
    def weights(self) -> Tensor:
        """``A⁻¹ V``."""

    @abstractmethod
    def gram(self) -> Tensor:
        """``... x columns x columns``: ``Vᵀ A⁻¹ V``."""

    def quadratic(self) -> Tensor:
        """``... x columns``: ``vᵀ A⁻¹ v``."""
        return self.gram().diagonal(dim1=-2, dim2=-1)


class System(Protocol):
    """The covariance of the user's rows, noise included. :class:`Covariance` is that of one product kernel."""

    batch_shape: torch.Size

    @property
    def rank(self) -> Tensor | int: ...

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> Solved: ...

    def logdet(self) -> Tensor: ...


class BackendSolution(Solved):
    """The same for one product kernel."""

    @abstractmethod
    def coefficients(self) -> tuple[Tensor, Tensor]:
        """``z`` and ``α`` of the posterior mean ``Σ_k z_k φ_k(x) + Σ_e α_e r(x, x_e)``."""

    def design_whitened(self) -> Tensor | None:
        """``... x N x columns``: the coefficients of the design's interpolant, if the solver interpolates."""
        return None


class Backend(ABC):
    """Inverts ``A = R + noise`` on the slots that are ``observed``, a mask of shape ``... x slots x 1``.

    Vectors are ``... x slots x columns``, float64, and zero in the other slots.
    """

    is_estimated = False  # whether logdet is a stochastic estimate

    def __init__(self, kernel: KernelMatrix, observed: Tensor) -> None:
        self.kernel, self.observed = kernel, observed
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
        """Of the ``prior`` variances, which only an estimate needs, to tell where it can be trusted."""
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
    """A solver that has a ``W`` with ``WᵀW = A⁻¹``."""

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
    def __init__(self, solver: FactoredBackend, whitened: Tensor) -> None:
        self._solver, self._whitened = solver, whitened

    def weights(self) -> Tensor:
        return self._solver.weights(self._whitened)

    def quadratic(self) -> Tensor:
        return squared_norms(self._whitened)

    def gram(self) -> Tensor:
        return self._whitened.mT @ self._whitened

    def coefficients(self) -> tuple[Tensor, Tensor]:
        return self._solver.coefficients(self._whitened)

    def design_whitened(self) -> Tensor | None:
        return self._solver.design_whitened(self._whitened)
