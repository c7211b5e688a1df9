"""Cholesky factors of the one-dimensional kernel matrices."""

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


def node_occurrences(index_set: IndexSet, device: torch.device) -> Tensor:
    return from_host(index_set.occurrences.astype(np.float64), device)


def _axis_points(index_set: IndexSet, device: torch.device) -> Tensor:
    """``d x width``: the points on each axis through the centre, padded with the centre."""
    points = np.zeros((index_set.dim, index_set.width), dtype=np.int64)
    on_axes = np.flatnonzero(index_set.parent == 0)
    points[index_set.axis[on_axes], index_set.node[on_axes]] = on_axes
    return from_host(points, device)


class Factors:
    """``K_i = first_i L_i L_iᵀ`` for all dimensions at once, scaled so that ``L_i[0, 0] = 1``.

    ``matrices`` is ``... x d x width x width``. Entries past a dimension's last node are ignored, and the
    factors are padded with the identity there. ``jitter`` is added to each diagonal, relative to it.

    A kernel that knows ``ψ_i`` exactly gives it in ``width`` further rows, here and in all covariances with the nodes.
    Its factors are then taken from those rows, with no jitter.
    """

    def __init__(self, index_set: IndexSet, matrices: Tensor, jitter: float) -> None:
        self.index_set = index_set
        self.jitter = jitter
        self.differentiable = torch.is_grad_enabled()
        self.occurrences = index_set.cached(node_occurrences, matrices.device)
        self.used = self.occurrences > 0
        matrices, self._exact = matrices[..., : index_set.width, :], matrices[..., index_set.width :, :].mT
        self._is_exact = self._exact.shape[-1] > 0
        jitter = self._added = 0.0 if self._is_exact else jitter
        self.first = matrices[..., :1, :1] * (1 + jitter)
        self._identity = torch.eye(index_set.width, dtype=matrices.dtype, device=matrices.device)
        jittered = (matrices + matrices.mT) * (0.5 + 0.5 * jitter * self._identity)
        self.correlations = torch.where(
            self.used[:, :, None] & self.used[:, None], jittered / self.first, self._identity
        )

    @cached_part
    def lower(self) -> Tensor:
        if self._is_exact:
            return torch.where(self.used[:, :, None], self._exact / self._exact[..., :1, :1], self._identity)
        lower, info = torch.linalg.cholesky_ex(self.correlations)
        failed = (info > 0) | ~(lower[..., -1, -1] * self.first[..., 0, 0] > 0)

        def refuse() -> None:
            axis = int(failed.nonzero()[0, -1])
            if not self.correlations[..., axis, :, :].isfinite().all():
                cause = "holds NaN, or gives its first node no variance. Check the base kernel's parameters"
            else:
                cause = (
                    f"is singular or indefinite at jitter {self.jitter:.0e}. Shorten that lengthscale, use a "
                    "rougher base kernel, or pass a larger jitter= to SparseGridKernel"
                )
            raise NotPSDError(f"The one-dimensional kernel matrix of dimension {axis} {cause}.")

        when(failed, refuse)
        return lower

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

    def correlate(self, covariances: Tensor) -> Tensor:
        """``... x d x width x P`` kernel values at the nodes, in the units of the factors."""
        return covariances[..., : self.index_set.width, :] * (self.used[:, :, None] / self.first)

    @cached_part
    def _to_psi(self) -> Tensor:
        return self.inverse * (self.used[:, None] / self.first)

    def psi(self, covariances: Tensor) -> Tensor:
        """``ψ_i = L_i⁻¹ k_i(nodes, x_i)``, whose products over the dimensions are the basis functions."""
        if self._is_exact:
            return covariances[..., self.index_set.width :, :] / self._exact[..., :1, :1]
        return self._to_psi @ covariances

    def _axis_weights(self, whitened: Tensor) -> Tensor:
        """``K_i⁻¹ y`` for the values ``y`` of ``L @ whitened`` on each axis through the centre."""
        points = self.index_set.cached(_axis_points, whitened.device)
        return self.inverse.mT @ (whitened[..., points, :] * self.used[:, :, None])

    def jitter_misfit(self, whitened: Tensor) -> Tensor:
        """``... x d x columns``: how far the jitter moves the interpolant of ``L @ whitened`` along each axis."""
        variances = self.correlations.diagonal(dim1=-2, dim2=-1)[..., None]
        return self._added * torch.linalg.vector_norm(variances * self._axis_weights(whitened), dim=-2)

    def axis_surprise(self, whitened: Tensor) -> Tensor:
        """``... x d x width``: the squared, standardised leave-one-out errors along each axis."""
        return self._axis_weights(whitened)[..., 0].square() / self.inverse.square().sum(-2)
