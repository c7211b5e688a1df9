"""A covariance plus a low-rank one, by Woodbury's identity."""

import torch
from torch import Tensor

from ..linalg.batching import broadcast, side_by_side
from ..linalg.caching import cached_part
from ..linalg.dense import cholesky, lower_logdet, solve_lower
from .backends.base import Solved, System
from .diagnostics import check_rounding, checked_size
from .product import Covariance


class Woodbury:
    """A :class:`System` for ``Σ + U Uᵀ``, where ``inner`` is that of ``Σ`` and ``root`` is ``U``."""

    def __init__(self, inner: System, root: Tensor) -> None:
        self.inner, self.root = inner, root
        self.batch_shape = broadcast(inner.batch_shape, root.shape[:-2])
        self._last: WoodburySolved | None = None

    @property
    def rank(self) -> Tensor | int:
        return self.inner.rank

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> "WoodburySolved":
        solved = self.inner.solve(side_by_side(self.root, vectors), are_data=False, for_likelihood=for_likelihood)
        self._last = result = WoodburySolved(solved, self.root.shape[-1])
        if are_data and vectors.shape[-1] and isinstance(inner := self.inner, Covariance) and inner.noise is None:
            with torch.no_grad():  # rounding is judged on what the root leaves to be interpolated
                left = inner.solve(vectors - self.root @ result.coefficients(), are_data=False)
                check_rounding(inner.solver, left, checked_size(vectors), torch.float64)
        return result

    def logdet(self) -> Tensor:
        solved = self._last or self.solve(self.root[..., :0], for_likelihood=True)
        return self.inner.logdet() + lower_logdet(solved.capacitance)


class WoodburySolved(Solved):
    """``inner`` has solved for the ``rank`` columns of the root, and then for the vectors."""

    def __init__(self, inner: Solved, rank: int) -> None:
        self.inner, self._rank, self.differentiable = inner, rank, torch.is_grad_enabled()

    @cached_part
    def _gram(self) -> Tensor:
        return self.inner.gram()

    @cached_part
    def capacitance(self) -> Tensor:
        """The Cholesky factor of ``I + Uᵀ Σ⁻¹ U``, which is the posterior precision of the root's coefficients."""
        gram = self._gram[..., : self._rank, : self._rank]
        identity = torch.eye(self._rank, dtype=gram.dtype, device=gram.device)
        return cholesky(identity + gram, "the low-rank summand", "Lower its variance.")

    def _whitened(self) -> Tensor:
        return solve_lower(self.capacitance, self._gram[..., : self._rank, self._rank :])

    def coefficients(self) -> Tensor:
        """Their posterior mean."""
        return solve_lower(self.capacitance, self._whitened(), transposed=True)

    def weights(self) -> Tensor:
        weights = self.inner.weights()
        return weights[..., self._rank :] - weights[..., : self._rank] @ self.coefficients()

    def gram(self) -> Tensor:
        whitened = self._whitened()
        return self._gram[..., self._rank :, self._rank :] - whitened.mT @ whitened
