"""The noise-free backend of a whole design, and the base of the wrappers that adapt it to other rows."""

from abc import abstractmethod
from typing import NamedTuple

from torch import Tensor

from ...linalg.basis_sums import basis_gram, basis_total
from ...linalg.sweep import Sweep
from .base import FactoredBackend
from .kernel_matrix import Features


class Correction(NamedTuple):
    """Irregular rows change the explained correlation by ``sign * rootᵀ root``."""

    sign: int
    root: Tensor  # ... x rows x P


class Interpolator(FactoredBackend):
    """A backend without noise. Its whitened vectors start with one coefficient for each basis function."""

    @abstractmethod
    def corrections(self, features: Features) -> list[Correction]:
        """How these rows differ from the whole design in what they explain of the features."""

    def corrected(self, total: Tensor, left: list[Correction], right: list[Correction]) -> Tensor:
        for (sign, one), (_, other) in zip(left, right, strict=True):
            total = total.add(one.mT @ other, alpha=sign)
        return total

    def explained(self, left: Features, right: Features) -> Tensor:
        corrections = self.corrections(left)
        gram = basis_gram(self.kernel.index_set, left.psi, right.psi)
        return self.corrected(gram, corrections, corrections if right is left else self.corrections(right))

    def explained_diagonal(self, features: Features) -> Tensor:
        total = basis_total(self.kernel.index_set, features.psi.square())
        for sign, root in self.corrections(features):
            total = total.add(root.square().sum(-2), alpha=sign)
        return total

    def design_whitened(self, whitened: Tensor) -> Tensor:
        return self.kernel.split(whitened)[0]

    def rounding_gain(self) -> Tensor:
        """``trace R⁻¹`` on the whole design."""
        factors = self.kernel.factors
        row_norms = factors.inverse.square().sum(-1, keepdim=True) * factors.used[:, :, None]
        return basis_total(self.kernel.index_set, row_norms).squeeze(-1)


class DesignBackend(Interpolator):
    """A backend whose vectors hold the design's slots only."""

    def weights(self, whitened: Tensor) -> Tensor:
        return self.kernel.factors.whiten.transposed(whitened)

    def coefficients(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        return whitened, whitened[..., :0, :]

    def project(self, coefficients: Tensor) -> Tensor:
        """The coefficients of the function that interpolates the given one at the observed points."""
        return coefficients


class WholeDesign(DesignBackend):
    """``R = L Lᵀ``, and ``L⁻¹`` is a sweep."""

    def whiten(self, vectors: Tensor) -> Tensor:
        return self.kernel.factors.whiten(vectors)

    def logdet(self) -> Tensor:
        return self.kernel.factors.logdet()

    def corrections(self, features: Features) -> list[Correction]:
        return []

    def precision_diagonal(self) -> Tensor:
        index_set = self.kernel.index_set
        inverse = self.kernel.factors.inverse
        return Sweep(index_set, inverse.square()).transposed(inverse.new_ones(len(index_set), 1))
