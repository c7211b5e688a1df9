"""Wrappers that take rows away from a noise-free backend, or add rows to it, by Schur complements."""

import torch
from torch import Tensor

from ..._chunks import WIDE, per_chunk
from ..._limits import check_dense
from ...linalg.basis_plan import node_indices
from ...linalg.basis_sums import basis_gram, basis_spread, basis_sum
from ...linalg.batching import broadcast, stack_rows
from ...linalg.caching import cached_part
from ...linalg.dense import cholesky, lower_logdet, restricted, solve_lower
from .exact import Correction, DesignBackend, Interpolator
from .kernel_matrix import Features


def _unit_columns(root: Tensor, rows: int) -> tuple[Tensor, ...]:
    """The identity of the size of ``root``, in so few columns at a time that ``rows`` of each fit in memory."""
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return identity.split(per_chunk(rows * root.shape[:-2].numel(), WIDE), 1)


class MissingRows(DesignBackend):
    """With ``Q`` the inner backend's inverse, the missing values ``m`` are imputed by ``-Q_mm⁻¹ Q_mo y_o``.

    Those values whiten to the shortest vector, whose length is the quadratic form of the observed values ``o``
    alone. And ``log det R_oo = log det R + log det Q_mm``.

    Args:
        inner: The backend of the whole design.
        points: ``... x M`` design points, which include the missing ones. Any others pad the batches.
    """

    def __init__(self, inner: DesignBackend, points: Tensor) -> None:
        super().__init__(inner.kernel, inner.observed)
        self._inner = inner
        self._points = points
        self._is_missing = ~self._at_points(self.observed)

    def _at_points(self, values: Tensor) -> Tensor:
        batch = broadcast(values.shape[:-2], self._points.shape[:-1])
        return values.expand(*batch, -1, -1).gather(-2, self._points[..., None].expand(*batch, -1, values.shape[-1]))

    def _to_design(self, values: Tensor) -> Tensor:
        design = values.new_zeros(*values.shape[:-2], len(self.kernel.index_set), values.shape[-1])
        return design.scatter(-2, self._points[..., None].expand(values.shape), values * self._is_missing)

    @cached_part
    def _psi(self) -> Tensor:
        """Column ``m`` of ``L⁻¹`` is a product over the dimensions, just as the basis at a point is."""
        inverse = self.kernel.factors.inverse
        indices = node_indices(self.kernel.index_set, self._points).mT
        shape = (*broadcast(inverse.shape[:-3], indices.shape[:-2]), *inverse.shape[-3:-1], -1)
        return inverse.expand(shape).gather(-1, indices.unsqueeze(-2).expand(shape))

    @cached_part
    def _root(self) -> Tensor:
        count = self._points.shape[-1]
        check_dense((*self._psi.shape[:-3], count, count), "Run more of the design, or model fewer outputs at once.")
        precision = restricted(basis_gram(self.kernel.index_set, self._psi, self._psi), self._is_missing)
        return cholesky(precision, "the missing rows", "Shorten the lengthscales, or run more of the design.")

    def _excess(self, whitened: Tensor) -> Tensor:
        """What to subtract from the missing values so that ``whitened`` is as short as it can be."""
        gradient = self._at_points(self._inner.weights(whitened))
        return self._to_design(solve_lower(self._root, solve_lower(self._root, gradient), transposed=True))

    def whiten(self, vectors: Tensor) -> Tensor:
        whiten = self._inner.whiten
        # A wrong missing value can whiten to 1e15 times a right one, so one step would leave only rounding.
        # Each step is exact for any start, so derivatives need only the last.
        with torch.no_grad():
            start = torch.zeros_like(vectors)
            for _ in range(2):
                start = start - self._excess(whiten(vectors + start))
        vectors = vectors + start
        return whiten(vectors - self._excess(whiten(vectors)))

    def weights(self, whitened: Tensor) -> Tensor:
        return self._inner.weights(whitened) * self.observed[..., : whitened.shape[-2], :]

    def project(self, coefficients: Tensor) -> Tensor:
        return coefficients - self._inner.whiten(self._excess(coefficients))

    def logdet(self) -> Tensor:
        return self._inner.logdet() + lower_logdet(self._root)

    def corrections(self, features: Features) -> list[Correction]:
        shared = basis_gram(self.kernel.index_set, self._psi, features.psi) * self._is_missing
        return [*self._inner.corrections(features), Correction(-1, solve_lower(self._root, shared))]

    def precision_diagonal(self) -> Tensor:
        diagonal = self._inner.precision_diagonal()
        for units in _unit_columns(self._root, diagonal.shape[-2]):
            columns = self._inner.solve(self._to_design(solve_lower(self._root, units, transposed=True))).weights()
            diagonal = diagonal - columns.square().sum(-1, keepdim=True)
        return diagonal


class ExtraRows(Interpolator):
    """Borders the inner backend's factor with the Cholesky factor of the extra points' posterior covariance."""

    def __init__(self, inner: DesignBackend) -> None:
        super().__init__(inner.kernel, inner.observed)
        self._inner = inner
        self._seen = self.kernel.split(self.observed)[1]

    @cached_part
    def _own_corrections(self) -> list[Correction]:
        return self._inner.corrections(Features(self.kernel.extra_psi, self.kernel.corner))

    @cached_part
    def _root(self) -> Tensor:
        posterior = -self.corrected(-self.kernel.remainder, self._own_corrections, self._own_corrections)
        remedy = "Drop rows that nearly repeat others, shorten the lengthscales, or use a likelihood with noise."
        return cholesky(restricted(posterior, self._seen), "the rows off the design", remedy)

    def whiten(self, vectors: Tensor) -> Tensor:
        design, extra = self.kernel.split(vectors)
        whitened = self._inner.whiten(design)
        surprise = extra - basis_sum(self.kernel.index_set, whitened, self.kernel.extra_psi)
        return stack_rows(whitened, solve_lower(self._root, surprise * self._seen))

    def coefficients(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        design, extra = self.kernel.split(whitened)
        weights = solve_lower(self._root, extra, transposed=True) * self._seen
        spread = basis_spread(self.kernel.index_set, weights, self.kernel.extra_psi)
        return design - self._inner.project(spread), weights

    def weights(self, whitened: Tensor) -> Tensor:
        design, extra = self.coefficients(whitened)
        return stack_rows(self._inner.weights(design), extra)

    def logdet(self) -> Tensor:
        return self._inner.logdet() + lower_logdet(self._root)

    def corrections(self, features: Features) -> list[Correction]:
        inner = self._inner.corrections(features)
        gram = basis_gram(self.kernel.index_set, self.kernel.extra_psi, features.psi)
        unexplained = features.extra - self.corrected(gram, self._own_corrections, inner)
        return [*inner, Correction(1, solve_lower(self._root, unexplained * self._seen))]

    def precision_diagonal(self) -> Tensor:
        design = self._inner.precision_diagonal()
        diagonal = stack_rows(design, design.new_zeros(self._root.shape[-1], 1))
        for units in _unit_columns(self._root, diagonal.shape[-2]):
            columns = self.weights(stack_rows(units.new_zeros(design.shape[-2], units.shape[1]), units))
            diagonal = diagonal + columns.square().sum(-1, keepdim=True)
        return diagonal
