"""The backend of a sum of kernels: ``A = I + Σ_t R_t R_tᵀ`` with derivatives, densely or by CG."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning
from torch import Tensor

from .. import settings
from .._chunks import ORDINARY, per_chunk
from .._limits import check_dense
from .._views import is_tracked
from .._warnings import warn
from ..linalg.batching import fold_batch, map_chunks, total
from ..linalg.caching import cached_part
from ..linalg.dense import DenseFactor
from ..linalg.implicit import Implicit, first_order
from .iteration import LIKELIHOOD_SCATTER, Probes
from .root_cg import CHOLESKY_SPEED, Root, RootCG, factorised

_FAST_TOLERANCE = 0.1  # of a variance under fast_pred_var, so 5% of the deviation
# In entries of all products, of which two cores do about 1.5e8 a second.
_SLOW_STEP = 5e8
_LONG = 1e9


class SumBackend:
    """Dense and exact while small. Beyond, solves are to ``cg_tolerance`` and the determinant is estimated.

    Args:
        roots: The ``R_t``.
        size: The rows of ``A``.
        like: Has the batch shape, dtype and device, and tracks derivatives if the roots do.
    """

    def __init__(self, roots: Sequence[Root], size: int, like: Tensor) -> None:
        self._size = size
        self._like = like.detach()
        self._is_tracked = is_tracked(like)
        self.differentiable = torch.is_grad_enabled()
        self._is_small = size <= settings.max_dense_noisy_size.value()
        # More where they are cheap. With the targets they fill whole vector registers.
        num_probes = 8 * min(16, per_chunk(8 * size, ORDINARY // 4)) - 1
        self._cg = RootCG(roots, size, like, num_probes, LIKELIHOOD_SCATTER)
        self._probes: Probes | None = None
        self.transposed = self._cg.transposed
        self.product = self._cg.product

    @cached_part
    def is_estimated(self) -> bool:
        return not self._is_small and self._cg.likelihood_plan().cost < self._dense_cost()

    def _dense_cost(self) -> float:
        fits = 4 * self._like.numel() * self._size**2 <= settings.max_dense_entries.value()
        return 4 * (self._size + self._size**2 / CHOLESKY_SPEED) if fits else math.inf

    @cached_part
    def _factor(self) -> DenseFactor:
        check_dense((*self._like.shape, self._size, self._size), "Use fewer rows or batches.")
        identity = torch.eye(self._size, dtype=self._like.dtype, device=self._like.device)
        size = per_chunk(self._like.numel() * max(root.width for root in self._cg.roots), 4 * ORDINARY)
        return factorised(map_chunks(self._cg.matmul, identity, size, -1, -1))

    def solve(self, vectors: Tensor) -> Tensor:
        """``A⁻¹ vectors``."""
        if not self.is_estimated:
            return self._factor.solve(vectors)
        solve = partial(self._cg.solve, tolerance=settings.cg_tolerance.value())
        solution = solve(vectors)
        if not (is_tracked(vectors) or (self._is_tracked and torch.is_grad_enabled())):
            return solution
        return Implicit.apply(vectors - self._cg.matmul(solution), solution, solve)

    def is_out_of_reach(self) -> bool:
        """Whether the largest preconditioner is too small, and each likelihood would take seconds."""
        if not self.is_estimated or self._cg.likelihood_scatter() <= LIKELIHOOD_SCATTER:
            return False
        return self._cg.likelihood_plan().cost * self._size * self._like.numel() > _SLOW_STEP

    def _solve_for_likelihood(self, columns: Tensor) -> Tensor:
        solution, probes = self._cg.solve_for_likelihood(columns, with_probes=self._probes is None)
        self._probes = self._probes or probes
        return solution

    def gram(self, vectors: Tensor, for_likelihood: bool) -> Tensor:
        """``vectorsᵀ A⁻¹ vectors``, in a form whose error is the square of the solution's."""
        if not self.is_estimated:
            whitened = self._factor.whiten(vectors)
            return whitened.mT @ whitened
        if for_likelihood:
            solution = fold_batch(self._solve_for_likelihood, self._like.shape, vectors.detach())
        else:
            solution = self._cg.solve(vectors, settings.cg_tolerance.value())
        cross = vectors.mT @ solution
        return first_order(cross + cross.mT - total([p.mT @ p for p in (solution, *self.transposed(solution))]))

    def logdet(self) -> Tensor:
        if not self.is_estimated:
            return self._factor.logdet()
        if (scatter := self._cg.likelihood_scatter()) > 5 * LIKELIHOOD_SCATTER:
            warn(
                "This sum of kernels is ill-conditioned at so small a noise, so the log likelihood is estimated "
                f"only to about {scatter:.0e} per row. Raise the lower bound of the noise.",
                NumericalWarning,
            )
        if self._probes is None:
            self._solve_for_likelihood(self._like.new_zeros(*self._like.shape, self._size, 1))
        assert self._probes is not None
        value, left, right = self._probes
        if not (self._is_tracked and torch.is_grad_enabled()):
            return value
        pairs = zip(self.transposed(left), self.transposed(right), strict=True)
        return first_order(total([(one * other).sum(-2).mean(-1) for one, other in pairs]), value)

    def prepare(self, count: int, fast: bool) -> None:
        """For this many calls' worth of :meth:`uncertainty`, with a warning if they will take long."""
        if not self.is_estimated:
            return
        plan = self._cg.plan(count, (_FAST_TOLERANCE if fast else settings.cg_tolerance.value()) ** 0.5)
        if plan.cost * sum(root.width for root in self._cg.roots) * self._like.numel() > _LONG:
            warn(
                f"For this covariance each variance takes a CG solve over all {self._size:,} rows, so this many will "
                "take long. Ask for fewer, or use gpytorch.settings.fast_pred_var(); means are cheap.",
                PerformanceWarning,
            )
        self._cg.preconditioner(plan)

    def uncertainty(self, loadings: Sequence[Tensor], fast: bool) -> Tensor:
        """``... x P``: ``ℓᵀ (I + RᵀR)⁻¹ ℓ``, as the least value of a sum of squares. So it is never too small."""
        if not self.is_estimated:
            return self._cg.misfit(loadings, self.solve(self.product(loadings)))
        solution = self._cg.least_misfit(loadings, _FAST_TOLERANCE if fast else settings.cg_tolerance.value())
        value = self._cg.misfit(loadings, solution)
        return first_order(value) if value.requires_grad else value
