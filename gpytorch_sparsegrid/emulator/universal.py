"""The posterior of a model whose regression coefficients are unknown too (universal kriging)."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..models.means import orthonormal
from ..operators.posterior import Posterior


class UniversalPosterior(Posterior):
    """Adds ``uᵀ (Fᵀ Σ⁻¹ F)⁻¹ u`` to the covariance, where ``u`` is the error of interpolating the basis ``F``.

    Args:
        known: The posterior for known coefficients.
        basis: Maps ``... x n x d`` points to the ``... x n x p`` basis functions.
        x: The training rows.
    """

    def __init__(self, known: Posterior, basis: Callable[[Tensor], Tensor], x: Tensor) -> None:
        self.__dict__.update(known.__dict__)
        columns, change = orthonormal(basis(x))
        inverse_root = torch.linalg.inv(torch.linalg.cholesky(self.covariance.gram(columns))).mT
        self._basis, self._change = basis, change @ inverse_root
        self._basis_weights = self.covariance.coefficients(columns @ inverse_root)
        self.batch_shape = torch.broadcast_shapes(self.batch_shape, self._change.shape[:-2])

    def _errors(self, x: Tensor) -> Tensor:
        return self._basis(x) @ self._change - self.interpolate(self.features(x), *self._basis_weights)

    def _variance(self, x: Tensor) -> Tensor:
        return super()._variance(x) + self._errors(x).square().sum(-1)

    def _matrix(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        errors = self._errors(x1)
        return super()._matrix(x1, x2) + errors @ (errors if x2 is None else self._errors(x2)).mT
