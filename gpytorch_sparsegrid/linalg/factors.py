"""Cholesky factors of the one-dimensional kernel matrices."""

from abc import abstractmethod

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._arrays import from_host
from ..designs.index_set import IndexSet
from .caching import cached_part
from .checks import when
from .sweep import Sweep


def default_jitter(index_set: IndexSet) -> float:
    """Just above the rounding error of a Cholesky factorisation.

    It depends on the design alone: a jitter that moved with the hyperparameters would break line searches.
    """
    return max(1e-14, 1e-15 * index_set.width)


def checked_jitter(jitter: float | None, index_set: IndexSet) -> float:
    """The user's, or the default."""
    if jitter is None:
        return default_jitter(index_set)
    if not 0 <= jitter < 1:
        raise ValueError(f"jitter must be at least 0 and below 1, not {jitter}.")
    return jitter


def node_occurrences(index_set: IndexSet, device: torch.device) -> Tensor:
    return from_host(index_set.occurrences.astype(np.float64), device)


def _axis_points(index_set: IndexSet, device: torch.device) -> Tensor:
    """``d x width``: the points on each axis through the centre, padded with the centre."""
    points = np.zeros((index_set.dim, index_set.width), dtype=np.int64)
    on_axes = np.flatnonzero(index_set.parent == 0)
    points[index_set.axis[on_axes], index_set.node[on_axes]] = on_axes
    return from_host(points, device)


class Factors:  # no ABC, since released pickles of sample paths hold an instance
    """``K_i = first_i L_i L_iᵀ`` for all dimensions at once, scaled so that ``L_i[0, 0] = 1``.

    ``K_i`` is the kernel of input ``i`` among its nodes. The tensors are ``... x d x width x width``, and are padded
    with the identity past a dimension's last node.

    Attributes:
        first: ``... x d x 1 x 1``: each kernel's variance at its first node.
        added_jitter: What was added to the diagonal of each ``K_i``, relative to it.
    """

    first: Tensor
    added_jitter = 0.0

    def __init__(self, index_set: IndexSet, like: Tensor) -> None:
        self.index_set = index_set
        self.differentiable = torch.is_grad_enabled()
        self.occurrences = index_set.cached(node_occurrences, like.device)
        self.used = self.occurrences > 0
        self._identity = torch.eye(index_set.width, dtype=like.dtype, device=like.device)

    @abstractmethod
    def _correlations(self) -> Tensor: ...

    @abstractmethod
    def _lower(self) -> Tensor: ...

    @abstractmethod
    def psi(self, cross: Tensor) -> Tensor:
        """``ψ_i = L_i⁻¹ k_i(nodes, x_i)``, whose products over the dimensions are the basis functions.

        ``cross`` is ``... x d x width x P``. Each subclass says how it describes the points.
        """

    @abstractmethod
    def correlate(self, cross: Tensor) -> Tensor:
        """``k_i(nodes, x_i) / first_i`` for the same argument as :meth:`psi` takes."""

    @cached_part
    def correlations(self) -> Tensor:
        """``K_i / first_i``."""
        return self._correlations()

    @cached_part
    def lower(self) -> Tensor:
        """``L_i``."""
        return self._lower()

    def _padded(self, matrices: Tensor) -> Tensor:
        return torch.where(self.used[:, :, None] & self.used[:, None], matrices, self._identity)

    @cached_part
    def inverse(self) -> Tensor:
        return torch.linalg.solve_triangular(self.lower, self._identity, upper=False)

    @cached_part
    def colour(self) -> Sweep:
        """``L``, the root of the design's correlation matrix."""
        return Sweep(self.index_set, self.lower)

    @cached_part
    def whiten(self) -> Sweep:
        """``L⁻¹``."""
        return Sweep(self.index_set, self.inverse)

    def logdet(self) -> Tensor:
        """``log det L Lᵀ``: Theorem 1 of Plumlee (2014), counted by node."""
        return 2 * (self.occurrences * self.lower.diagonal(dim1=-2, dim2=-1).log()).sum((-2, -1))

    def _axis_weights(self, whitened: Tensor) -> Tensor:
        """``K_i⁻¹ y`` for the values ``y`` of ``L @ whitened`` on each axis through the centre."""
        points = self.index_set.cached(_axis_points, whitened.device)
        return self.inverse.mT @ (whitened[..., points, :] * self.used[:, :, None])

    def jitter_misfit(self, whitened: Tensor) -> Tensor:
        """``... x d x columns``: how far the jitter moves the interpolant of ``L @ whitened`` along each axis."""
        variances = self.correlations.diagonal(dim1=-2, dim2=-1)[..., None]
        return self.added_jitter * torch.linalg.vector_norm(variances * self._axis_weights(whitened), dim=-2)

    def axis_surprise(self, whitened: Tensor) -> Tensor:
        """``... x d x width``: the squared, standardised leave-one-out errors along each axis."""
        return self._axis_weights(whitened)[..., 0].square() / self.inverse.square().sum(-2)


class CholeskyFactors(Factors):
    """Factorises the ``matrices`` with a relative ``jitter``. Points are given by their covariances with the nodes."""

    def __init__(self, index_set: IndexSet, matrices: Tensor, jitter: float) -> None:
        super().__init__(index_set, matrices)
        self._matrices = matrices
        self.added_jitter = jitter
        self.first = matrices[..., :1, :1] * (1 + jitter)

    def _correlations(self) -> Tensor:
        jittered = (self._matrices + self._matrices.mT) * (0.5 + 0.5 * self.added_jitter * self._identity)
        return self._padded(jittered / self.first)

    def _lower(self) -> Tensor:
        lower, info = torch.linalg.cholesky_ex(self.correlations)
        failed = (info > 0) | ~(lower[..., -1, -1] * self.first[..., 0, 0] > 0)

        def refuse() -> None:
            axis = int(failed.nonzero()[0, -1])
            if not self.correlations[..., axis, :, :].isfinite().all():
                cause = "holds NaN, or gives its first node no variance. Check the base kernel's parameters"
            else:
                cause = (
                    f"is singular or indefinite at jitter {self.added_jitter:.0e}. Shorten that lengthscale, use a "
                    "rougher base kernel, or pass a larger jitter= to SparseGridKernel"
                )
            raise NotPSDError(f"The one-dimensional kernel matrix of dimension {axis} {cause}.")

        when(failed, refuse)
        return lower

    @cached_part
    def _to_psi(self) -> Tensor:
        return self.inverse * (self.used[:, None] / self.first)

    def psi(self, cross: Tensor) -> Tensor:
        return self._to_psi @ cross

    def correlate(self, cross: Tensor) -> Tensor:
        return cross * (self.used[:, :, None] / self.first)


class GivenFactors(Factors):
    """For kernels that know their Cholesky factors, and so need no jitter. Points are given by ``ψ``, unscaled."""

    def __init__(self, index_set: IndexSet, lower: Tensor) -> None:
        super().__init__(index_set, lower)
        self._unscaled = lower
        self._first_pivot = lower[..., :1, :1]
        self.first = self._first_pivot.square()

    def _correlations(self) -> Tensor:
        return self._padded(self._unscaled @ self._unscaled.mT / self.first)

    def _lower(self) -> Tensor:
        return torch.where(self.used[:, :, None], self._unscaled / self._first_pivot, self._identity)

    def psi(self, cross: Tensor) -> Tensor:
        return cross / self._first_pivot

    def correlate(self, cross: Tensor) -> Tensor:
        return (self._unscaled @ cross) * (self.used[:, :, None] / self.first)
