"""The covariance of the values given the coefficients ``z`` of the design."""

import torch
from torch import Tensor

from ...linalg.basis_sums import basis_spread, basis_sum, basis_total, basis_values
from ...linalg.batching import broadcast, stack_rows
from ...linalg.caching import cached_part
from ...linalg.dense import cholesky, lower_logdet, restricted, solve_lower
from ...linalg.sweep import Sweep
from .kernel_matrix import Features, KernelMatrix


class ResidualCovariance:
    """The values are ``F z + e`` with ``z`` standard normal. This is the covariance ``D`` of ``e``.

    It is diagonal on the design. Among the extra points it also holds the part of the kernel that ``z`` leaves out.
    Its inverse is zero in the slots that are not observed.
    """

    def __init__(self, kernel: KernelMatrix, observed: Tensor, variances: Tensor) -> None:
        self.kernel = kernel
        self.observed = observed
        self.differentiable = kernel.differentiable
        self.batch_shape = broadcast(kernel.batch_shape, variances.shape[:-2], observed.shape[:-2])
        self.variances = variances.expand(*self.batch_shape, kernel.rows.num_slots, 1)
        self._design_seen, self._extra_seen = kernel.split(observed)
        # One variance for all is inverted once, and not for each slot.
        self._inverse = (
            (variances if variances.shape[-2] == 1 else kernel.split(variances)[0]).clamp_min(1e-20).reciprocal()
        )

    @cached_part
    def precisions(self) -> Tensor:
        """``... x N x 1``, of the design's slots."""
        precisions = self._inverse.expand(*self.batch_shape, len(self.kernel.index_set), 1)
        return precisions.contiguous() if self._is_complete else precisions * self._design_seen

    @property
    def _is_complete(self) -> bool:
        return self.observed is self.kernel.tables.observed and not self.kernel.rows.num_missing

    def masked(self, vectors: Tensor) -> Tensor:
        """With zeros in the slots that are not observed."""
        return vectors if self._is_complete else vectors * self.observed

    @cached_part
    def extra_root(self) -> Tensor:
        matrix = self.kernel.remainder + torch.diag_embed(self.kernel.split(self.variances)[1][..., 0])
        return cholesky(restricted(matrix, self._extra_seen), "the rows off the design", "Allow more noise.")

    def whiten_extra(self, values: Tensor) -> Tensor:
        return solve_lower(self.extra_root, values * self._extra_seen)

    def solve_extra(self, values: Tensor) -> Tensor:
        return solve_lower(self.extra_root, self.whiten_extra(values), transposed=True)

    def solve(self, vectors: Tensor) -> Tensor:
        """``D⁻¹ vectors``."""
        design, extra = self.kernel.split(vectors)
        design = design * self.precisions
        return stack_rows(design, self.solve_extra(extra)) if self.kernel.rows.num_extra else design

    def column_forms(self, left: Tensor, right: Tensor) -> Tensor:
        """``... x columns``: ``left[:, c]ᵀ D⁻¹ right[:, c]`` for each column."""
        (design, extra) = self.kernel.split(left)
        (other_design, other_extra) = self.kernel.split(right)
        total = (self.precisions.mT @ (design * other_design))[..., 0, :]
        if self.kernel.rows.num_extra:
            total = total + (self.whiten_extra(extra) * self.whiten_extra(other_extra)).sum(-2)
        return total

    def logdet(self) -> Tensor:
        logs = self._inverse.log()
        if self._is_complete:
            logdet = -logs.mean((-2, -1)) * len(self.kernel.index_set)
        else:
            logdet = -(logs * self._design_seen).sum((-2, -1))
        return logdet + lower_logdet(self.extra_root) if self.kernel.rows.num_extra else logdet

    @cached_part
    def _colour(self) -> Sweep:
        return Sweep(self.kernel.index_set, self.kernel.factors.lower.detach().expand(*self.batch_shape, -1, -1, -1))

    def information(self, coefficients: Tensor) -> Tensor:
        """``Fᵀ D⁻¹ F coefficients``, without derivatives."""
        kernel = self.kernel
        product = self._colour.normal(coefficients, self.precisions)
        if kernel.rows.num_extra:
            weights = self.solve_extra(basis_sum(kernel.index_set, coefficients, kernel.extra_psi))
            product += basis_spread(kernel.index_set, weights, kernel.extra_psi)
        return product

    @cached_part
    def prominence(self) -> Tensor:
        """``... x N x 1``: how far each column of ``L`` stands out against the noise, as ``‖column‖² / noise``."""
        with torch.no_grad():
            return Sweep(self.kernel.index_set, self.kernel.factors.lower.square()).transposed(self.precisions)

    def loadings(self, features: Features) -> Tensor:
        """``... x N x P``: how the posterior mean at each point depends on ``z``, were that known."""
        kernel = self.kernel
        loadings = basis_values(kernel.index_set, features.psi)
        if not kernel.rows.num_extra:
            return loadings
        weights = self.solve_extra(self.kernel.leftover(features))
        return loadings - basis_spread(kernel.index_set, weights, kernel.extra_psi)

    def explained_given_z(self, features: Features) -> Tensor:
        """``... x P``: what knowing ``z`` and the extra values would explain."""
        total = basis_total(self.kernel.index_set, features.psi.square())
        if not self.kernel.rows.num_extra:
            return total
        return total + self.whiten_extra(self.kernel.leftover(features)).square().sum(-2)
