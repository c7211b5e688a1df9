"""The block of the coefficients' precision that belongs to the prominent columns."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import settings
from ...designs.index_set import IndexSet
from ...linalg.basis_sums import basis_values
from ...linalg.caching import cached_part
from ...linalg.dense import cholesky, lower_logdet
from ...linalg.gram import Gram, MomentGram, SweptGram
from ..iteration import MOST_RANK
from .residual_covariance import ResidualCovariance

# Moments are trusted if they reproduce the diagonal, which is where they cancel most, to this share of it.
_MOMENT_TOLERANCE = 1e-9
_MOST_PRODUCTS = 2**24  # entries of the table that moments need


def most_rank(noise: ResidualCovariance) -> int:
    """The largest block. A step holds about four matrices of its size."""
    by_memory = math.isqrt(settings.max_dense_entries.value() // (4 * noise.batch_shape.numel()))
    return max(1, min(len(noise.kernel.index_set), MOST_RANK, by_memory))


def moments_fit(index_set: IndexSet, rank: Any) -> Any:
    """Whether their table is sure to be small enough, for one rank or an array of them."""
    return index_set.dim * index_set.width * np.minimum(rank, index_set.width) ** 2 <= _MOST_PRODUCTS


def moments_agree(matrix: Tensor, diagonal: Tensor) -> bool:
    return bool(((matrix.diagonal(dim1=-2, dim2=-1) - diagonal).abs() <= _MOMENT_TOLERANCE * (1 + diagonal)).all())


class ProminentBlock:
    """``B_SS = I + F_Sᵀ D⁻¹ F_S`` for the ``... x r`` columns ``S``. Vectors are ``... x N x C``.

    Only :meth:`logdet_carrier` has derivatives.
    """

    def __init__(self, noise: ResidualCovariance, columns: Tensor, by_moments: bool) -> None:
        self.noise = noise
        self.differentiable = noise.differentiable
        self.columns = columns.sort().values  # neighbours in this order take the same branches of the tree
        self._by_moments = by_moments and moments_fit(noise.kernel.index_set, columns.shape[-1])

    @cached_part
    def _gram(self) -> Gram:
        return (MomentGram if self._by_moments else SweptGram)(
            self.noise.kernel.factors, self.noise.precisions, self.columns
        )

    @cached_part
    def _matrix(self) -> Tensor:
        return self._gram.lower_triangle()

    def is_accurate(self) -> bool:
        return not self._by_moments or moments_agree(self._matrix, self.rows_of(self.noise.prominence)[..., 0])

    @cached_part
    def _extra(self) -> Tensor:
        """``... x extras x r``: their rows of ``D^(-1/2) F_S``."""
        kernel = self.noise.kernel
        return self.noise.whiten_extra(basis_values(kernel.index_set, kernel.extra_psi, self.columns).mT)

    @cached_part
    def root(self) -> Tensor:
        with torch.no_grad():
            matrix = self._matrix
            del self._matrix  # it may be the largest tensor of a step, and is now overwritten
            matrix.diagonal(dim1=-2, dim2=-1).add_(1)
            if self.noise.kernel.rows.num_extra:
                matrix += self._extra.mT @ self._extra
            return cholesky(matrix, "the coefficients", "Allow more noise, or use NoiselessLikelihood.")

    def logdet(self) -> Tensor:
        return lower_logdet(self.root)

    def logdet_carrier(self) -> Tensor:
        """Has the derivative of :meth:`logdet`, which is ``trace(B_SS⁻¹ dB_SS)``, but not its value."""
        inverse = torch.cholesky_inverse(self.root)
        carrier = self._gram.pulled_back(inverse)
        if self.noise.kernel.rows.num_extra:
            carrier = carrier + ((self._extra @ inverse) * self._extra).sum((-2, -1))
        return carrier

    def _index(self, vectors: Tensor) -> Tensor:
        return self.columns[..., None].expand(*self.columns.shape, vectors.shape[-1])

    def rows_of(self, vectors: Tensor) -> Tensor:
        return vectors.gather(-2, self._index(vectors))

    def cleared(self, vectors: Tensor) -> Tensor:
        """``vectors``, with the block's rows set to zero in place."""
        return vectors.scatter_(-2, self._index(vectors), 0)

    def _solve_rows(self, vectors: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.root, self.rows_of(vectors), upper=False)
        return torch.linalg.solve_triangular(self.root.mT, half, upper=True)

    def solve(self, vectors: Tensor) -> Tensor:
        """``B_SS⁻¹`` times the block's rows, and zero elsewhere."""
        return vectors.new_zeros(vectors.shape).scatter_(-2, self._index(vectors), self._solve_rows(vectors))

    def extend(self, vectors: Tensor) -> Tensor:
        """Change the block's rows of ``vectors``, in place, to the values that make ``B vectors`` zero on it."""
        inside = self._solve_rows(self.noise.information(self.cleared(vectors))).neg_()
        return vectors.scatter_(-2, self._index(vectors), inside)
