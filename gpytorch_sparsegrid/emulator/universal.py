"""The posterior of a model whose regression coefficients are unknown too (universal kriging)."""

import copy

import torch
from torch import Tensor, nn

from .._views import distinct_batches
from ..operators.observations import Observations
from ..operators.posterior import Posterior
from ..solvers.backends.base import Explains
from .means import RegressionBasis, basis_matrix, orthonormal


class UniversalPosterior(Posterior):
    """Adds ``uᵀ (Fᵀ Σ⁻¹ F)⁻¹ u`` to the covariance, where ``u`` is the error of interpolating the basis ``F``.

    Args:
        observations: The data.
        mean: The mean module, which takes the user's values where the kernel takes coordinates.
        x: The training rows, as that module takes them.
    """

    def __init__(self, observations: Observations, mean: nn.Module, x: Tensor) -> None:
        super().__init__(observations)
        mean = copy.deepcopy(mean).double()  # finding the basis moves the coefficients
        basis = RegressionBasis.find(mean, lambda: mean(x[(0,) * (x.dim() - 2)][:64].double()))
        if basis is None:
            raise ValueError(
                "mean_uncertainty needs a mean that is linear in its parameters, with no prior or constraint."
            )
        self._unit_means = basis.at_units(lambda: copy.deepcopy(mean).requires_grad_(False))
        columns, change = orthonormal(self._basis(distinct_batches(x)))
        inverse_root = torch.linalg.inv(torch.linalg.cholesky(self.covariance.solve(columns, are_data=False).gram())).mT
        self._change = change @ inverse_root
        self._basis_weights = self.covariance.solve(columns @ inverse_root, are_data=False).coefficients()
        self.batch_shape = torch.broadcast_shapes(self.batch_shape, self._change.shape[:-2])

    def _basis(self, x: Tensor) -> Tensor:
        return basis_matrix([mean(x.double()) for mean in self._unit_means])

    def _errors(self, x: Tensor) -> Tensor:
        values = self.function.components.design.values(x.double())
        return self._basis(values) @ self._change - self.interpolate(self.features(x), *self._basis_weights)

    def _variance(self, solver: Explains, x: Tensor) -> Tensor:
        return super()._variance(solver, x) + self._errors(x).square().sum(-1)

    def _matrix(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        errors = self._errors(x1)
        return super()._matrix(x1, x2) + errors @ (errors if x2 is None else self._errors(x2)).mT
