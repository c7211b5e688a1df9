"""The posterior of a model whose regression coefficients are unknown too (universal kriging)."""

import copy

import torch
from torch import Tensor, nn

from .._views import distinct_batches
from ..solvers.posterior import Posterior
from ..solvers.product import ProductSolver
from .means import RegressionBasis, basis_matrix, orthonormal


class UniversalPosterior(Posterior[ProductSolver]):
    """Adds ``uᵀ (Fᵀ Σ⁻¹ F)⁻¹ u`` to the covariance, where ``u`` is the error of interpolating the basis ``F``.

    This is equation 2.42 of Rasmussen and Williams (2006).

    Args:
        solver: Of the training rows.
        residuals: Their values less the mean.
        mean: The mean module, which takes the user's values where the kernel takes coordinates.
        x: The training rows, as that module takes them.
    """

    def __init__(self, solver: ProductSolver, residuals: Tensor, mean: nn.Module, x: Tensor) -> None:
        super().__init__(solver, residuals)
        mean = copy.deepcopy(mean).double()  # finding the basis moves the coefficients
        basis = RegressionBasis.find(mean, lambda: mean(x[(0,) * (x.dim() - 2)][:64].double()))
        if basis is None:
            raise ValueError(
                "mean_uncertainty needs a mean that is linear in its parameters, with no prior or constraint."
            )
        self._unit_means = basis.at_units(lambda: copy.deepcopy(mean).requires_grad_(False))
        columns, change = orthonormal(self._basis(distinct_batches(x)))
        inverse_root = torch.linalg.inv(torch.linalg.cholesky(solver.solve(columns, are_data=False).gram())).mT
        self._change = change @ inverse_root
        self._basis_weights = solver.solve(columns @ inverse_root, are_data=False).coefficients()
        self.batch_shape = torch.broadcast_shapes(self.batch_shape, self._change.shape[:-2])

    def _basis(self, x: Tensor) -> Tensor:
        return basis_matrix([mean(x.double()) for mean in self._unit_means])

    def _errors(self, x: Tensor) -> Tensor:
        """``... x P x p``: ``u``, in a basis in which ``Fᵀ Σ⁻¹ F`` is the identity."""
        solver = self.solver
        values = solver.function.design.values(x.double())
        return self._basis(values) @ self._change - solver.interpolate(solver.features(x), *self._basis_weights)

    def _variance(self, x: Tensor, fast: bool) -> Tensor:
        added = self.solver.map_points(lambda part: self._errors(part).square().sum(-1), x, self.batch_shape)
        return super()._variance(x, fast) + added

    def _covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        left = self._errors(x1)
        right = left if x2 is x1 else self._errors(x2)
        return super()._covariance(x1, x2) + left @ right.mT
