"""The noise-free solver: sweeps, with Schur complements for missing and extra rows.

With ``Q = R⁻¹`` on the whole design, the missing values ``m`` are imputed by ``-Q_mm⁻¹ Q_mo y_o`` and
``log det R_oo = log det R + log det Q_mm``. The extra points then border the factor with the Cholesky factor of
their posterior covariance.
"""

import math

import torch
from torch import Tensor

from .._chunks import WIDE, per_chunk
from ..linalg.basis import basis_gram, basis_spread, basis_sum, basis_total
from ..linalg.batching import add_rows, fold_batch, take_rows
from ..linalg.caching import cached_part
from ..linalg.sweep import Sweep
from .base import FactoredSolver
from .correlation import Correlation, Features, cholesky, stack_rows


def solve_lower(lower: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
    matrix = lower.mT if transposed else lower
    return fold_batch(
        lambda rhs: torch.linalg.solve_triangular(matrix, rhs, upper=transposed), lower.shape[:-2], vectors
    )


def lower_logdet(lower: Tensor) -> Tensor:
    """``log det lower @ lower.mT``."""
    return 2 * lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class ExactSolver(FactoredSolver):
    def __init__(self, correlation: Correlation) -> None:
        super().__init__(correlation)
        self._rows, self._index_set, self._factors = (correlation.rows, correlation.index_set, correlation.factors)

    @cached_part
    def _missing_psi(self) -> Tensor:
        """Column ``m`` of ``L⁻¹`` is a product over the dimensions, just as the basis at a point is."""
        inverse = self._factors.inverse
        return inverse.gather(-1, self.correlation.tables.missing_indices[:, None].expand(*inverse.shape[:-1], -1))

    @cached_part
    def _missing_root(self) -> Tensor:
        precision = basis_gram(self._index_set, self._missing_psi, self._missing_psi)
        return cholesky(precision, "the missing rows", "Shorten the lengthscales, or run more of the design.")

    @cached_part
    def _extra_restored(self) -> Tensor:
        return self._restored(self.correlation.extra_psi)

    @cached_part
    def _extra_root(self) -> Tensor:
        posterior = self.correlation.remainder + self._extra_restored.mT @ self._extra_restored
        remedy = "Drop rows that nearly repeat others, shorten the lengthscales, or use a likelihood with noise."
        return cholesky(posterior, "the rows off the design", remedy)

    def _restored(self, psi: Tensor) -> Tensor:
        """``... x missing x P``: a root of the covariance that the missing rows would have removed."""
        if not self._rows.num_missing:
            return psi[..., 0, :0, :]
        return solve_lower(self._missing_root, basis_gram(self._index_set, self._missing_psi, psi))

    def _bordered(self, features: Features, restored: Tensor) -> Tensor:
        """``... x extras x P``: a root of the covariance that the extra rows remove."""
        if not self._rows.num_extra:
            return features.extra
        explained = basis_gram(self._index_set, self.correlation.extra_psi, features.psi)
        return solve_lower(self._extra_root, features.extra - explained + self._extra_restored.mT @ restored)

    def _imputation(self, whitened: Tensor) -> Tensor:
        """What to subtract from the missing values so that ``whitened`` is as short as it can be."""
        missing = self.correlation.tables.missing
        gradient = take_rows(self._factors.whiten.transposed(whitened), missing)
        step = solve_lower(self._missing_root, solve_lower(self._missing_root, gradient), transposed=True)
        return add_rows(step, missing, len(self._index_set))

    def _whiten_design(self, values: Tensor) -> Tensor:
        whiten = self._factors.whiten
        if self._rows.num_missing:
            # A wrong missing value can whiten to 1e15 times a right one, so one step would leave only
            # rounding. Each step is exact for any start, so derivatives need only the last.
            with torch.no_grad():
                start = torch.zeros_like(values)
                for _ in range(2):
                    start = start - self._imputation(whiten(values + start))
            values = values + start
            values = values - self._imputation(whiten(values))
        return whiten(values)

    def whiten(self, vectors: Tensor) -> Tensor:
        design, extra = self.correlation.split(vectors)
        whitened = self._whiten_design(design)
        if not self._rows.num_extra:
            return whitened
        surprise = extra - basis_sum(self._index_set, whitened, self.correlation.extra_psi)
        return stack_rows(whitened, solve_lower(self._extra_root, surprise))

    def unwhiten_coefficients(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`coefficients` of the vectors that whiten to ``whitened``."""
        design, extra = self.correlation.split(whitened)
        if not self._rows.num_extra:
            return design, extra
        weights = solve_lower(self._extra_root, extra, transposed=True)
        spread = basis_spread(self._index_set, weights, self.correlation.extra_psi)
        if self._rows.num_missing:
            spread = spread - self._factors.whiten(self._imputation(spread))
        return design - spread, weights

    def coefficients(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        return self.unwhiten_coefficients(self.whiten(vectors))

    def whiten_transposed(self, whitened: Tensor) -> Tensor:
        design, extra = self.unwhiten_coefficients(whitened)
        solution = self._factors.whiten.transposed(design)
        return stack_rows(solution, extra) if self._rows.num_extra else solution

    def solve(self, vectors: Tensor) -> Tensor:
        return self.whiten_transposed(self.whiten(vectors))

    def logdet(self) -> Tensor:
        logdet = self._factors.logdet()
        if self._rows.num_missing:
            logdet = logdet + lower_logdet(self._missing_root)
        return logdet + lower_logdet(self._extra_root) if self._rows.num_extra else logdet

    def explained(self, left: Features, right: Features) -> Tensor:
        restored = self._restored(left.psi)
        bordered = self._bordered(left, restored)
        other_restored = restored if right is left else self._restored(right.psi)
        other_bordered = bordered if right is left else self._bordered(right, other_restored)
        gram = basis_gram(self._index_set, left.psi, right.psi)
        return gram - restored.mT @ other_restored + bordered.mT @ other_bordered

    def explained_diagonal(self, features: Features) -> Tensor:
        restored = self._restored(features.psi)
        total = basis_total(self._index_set, features.psi.square())
        return total - restored.square().sum(-2) + self._bordered(features, restored).square().sum(-2)

    def design_precision_trace(self) -> Tensor:
        """``trace Q``: how much whitening magnifies independent errors in the values."""
        row_norms = self._factors.inverse.square().sum(-1, keepdim=True) * self._factors.used[:, :, None]
        return basis_total(self._index_set, row_norms).squeeze(-1)

    def precision_diagonal(self) -> Tensor:
        rows, inverse, size = self._rows, self._factors.inverse, len(self._index_set)
        diagonal = Sweep(self._index_set, inverse.square()).transposed(inverse.new_ones(size, 1))
        diagonal = stack_rows(diagonal, inverse.new_zeros(rows.num_extra, 1))
        step = per_chunk(rows.num_slots * math.prod(self.correlation.batch_shape), WIDE)
        for units in torch.eye(rows.num_missing, dtype=inverse.dtype, device=inverse.device).split(step, 1):
            if rows.num_missing:
                values = add_rows(solve_lower(self._missing_root, units, True), self.correlation.tables.missing, size)
                columns = self._factors.whiten.transposed(self._factors.whiten(values))
                diagonal = diagonal - stack_rows(columns, units.new_zeros(rows.num_extra, units.shape[1])).square().sum(
                    -1, keepdim=True
                )
        for units in torch.eye(rows.num_extra, dtype=inverse.dtype, device=inverse.device).split(step, 1):
            if rows.num_extra:
                columns = self.whiten_transposed(stack_rows(units.new_zeros(size, units.shape[1]), units))
                diagonal = diagonal + columns.square().sum(-1, keepdim=True)
        return diagonal
