"""Tasks that share a kernel, each on the design or a coarser part of it, without noise.

The tasks' coefficients of one basis function have the task covariance ``B``, and are independent of those of the
others. Values on a downward-closed part give exactly that part's coefficients. So each design point is a problem of
its own, with ``B`` restricted to the tasks that have the point, and there are only a few such sets of tasks.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._chunks import per_chunk
from ..linalg.basis_sums import basis_sum, basis_values
from ..linalg.batching import add_rows, broadcast, map_chunks, take_rows
from ..linalg.caching import cached_part
from ..linalg.dense import cholesky, lower_logdet, restricted
from ..linalg.sweep import Sweep
from .backends.base import Solved
from .diagnostics import check_misfit, checked_size
from .product import Covariance
from .sums import Probe

_MOST_TASKS = 62  # a set of tasks is coded in the bits of one integer


class NestedTasks:
    """A :class:`System`. It is right only if :meth:`applies`.

    Args:
        covariance: Of the rows' points, without noise.
        tasks: Each row's task.
        lower: The Cholesky factor of ``B``. Probes' weights are its rows.
    """

    def __init__(self, covariance: Covariance, tasks: Tensor, lower: Tensor) -> None:
        self._covariance, self._lower, self._count = covariance, lower, lower.shape[-1]
        self.rank, self.differentiable = len(tasks), torch.is_grad_enabled()
        self.batch_shape = broadcast(covariance.batch_shape, lower.shape[:-2])
        self._places = covariance.kernel.tables.slot.long() * self._count + tasks
        self._runs = self._places.bincount(minlength=covariance.rows.num_slots * self._count).view(-1, self._count)

    def applies(self) -> bool:
        """Whether each task has its points once, all on the design, and with each point all those below it."""
        kernel = self._covariance.kernel
        if kernel.rows.num_extra or self._count > _MOST_TASKS or self._runs.max() > 1:
            return False
        ones = self._lower.new_ones(kernel.factors.correlations.shape[-3:]).tril()
        absent_below = Sweep(kernel.index_set, ones)((1 - self._runs).to(ones))
        return not (absent_below * self._runs).any()

    @cached_part
    def _sets(self) -> tuple[Tensor, Tensor, Tensor]:
        """The number of each point's set of tasks, and for each set the inverse and log determinant of ``B``."""
        bits = 2 ** torch.arange(self._count, device=self._runs.device)
        codes, number = (self._runs * bits).sum(-1).unique(return_inverse=True)
        kept = ((codes[:, None] & bits) > 0)[..., None]
        matrices = restricted((self._lower @ self._lower.mT).unsqueeze(-3), kept)
        lower = cholesky(matrices, "the tasks", "Give each task some variance of its own.")
        return number, torch.cholesky_inverse(lower) * (kept & kept.mT), lower_logdet(lower)

    def decorrelated(self, coefficients: Tensor) -> Tensor:
        """Each point's inverse of ``B`` times its ``... x N x tasks x columns`` coefficients."""
        number, inverses, _ = self._sets
        return (inverses[..., number, :, :, None] * coefficients.unsqueeze(-3)).sum(-2)

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> "_Solved":
        size, factors = checked_size(vectors), self._covariance.kernel.factors
        values = add_rows(vectors, self._places, self._runs.numel()).unflatten(-2, self._runs.shape)
        whitened = factors.whiten(values.flatten(-2)).unflatten(-1, values.shape[-2:]) * self._runs[..., None]
        if are_data:
            check_misfit(factors.jitter_misfit(whitened.detach().flatten(-2)), size.tile(self._count))
        return _Solved(self, whitened * self._covariance.variance.rsqrt()[..., None])

    def row_weights(self, decorrelated: Tensor) -> Tensor:
        weights = self._covariance.kernel.factors.whiten.transposed(decorrelated.flatten(-2))
        weights = weights.reshape(*weights.shape[:-2], self._runs.numel(), -1)
        return take_rows(weights, self._places) * self._covariance.variance.rsqrt()

    def logdet(self) -> Tensor:
        (number, _, logdets), kernel = self._sets, self._covariance.kernel
        pivots = basis_values(kernel.index_set, kernel.factors.lower.diagonal(dim1=-2, dim2=-1)[..., None])[..., 0]
        points = 2 * (pivots.log() * self._runs.sum(-1)).sum(-1) + (logdets * number.bincount()).sum(-1)
        return points + self.rank * self._covariance.variance[..., 0, 0].log()

    def _evaluate(self, decorrelated: Tensor, probe: Probe) -> Tensor:
        values = basis_sum(self._covariance.rows.index_set, decorrelated.flatten(-2), probe.features.psi)
        values = values.unflatten(-1, decorrelated.shape[-2:]) * (probe.weights @ self._lower.mT).unsqueeze(-1)
        return values.sum(-2) * self._covariance.variance.sqrt()

    def predicted(self, solved: "_Solved", probes: Sequence[Probe]) -> Tensor:
        return self._evaluate(solved.decorrelated, probes[0])

    def prepare(self, count: int, fast: bool) -> None:
        """Variances take no solve."""

    def explained_diagonal(self, probes: Sequence[Probe], fast: bool) -> Tensor:
        (number, inverses, _), ((features, weights),) = self._sets, probes
        members = torch.nn.functional.one_hot(number).to(inverses)
        squares = basis_sum(self._covariance.rows.index_set, members, features.psi.square())
        across = (weights @ self._lower.mT).unsqueeze(-3)
        return (squares.mT * ((across @ inverses) * across).sum(-1)).sum(-2) * self._covariance.variance[..., 0]

    def explained(self, left: Sequence[Probe], right: Sequence[Probe]) -> Tensor:
        def for_chunk(points: Tensor) -> Tensor:
            features, weights = right[0].take(points)
            across = self._lower @ weights.mT * self._covariance.variance.sqrt()
            basis = basis_values(self._covariance.rows.index_set, features.psi)
            return self._evaluate(self.decorrelated(basis.unsqueeze(-2) * across.unsqueeze(-3)), left[0])

        psi = right[0].features.psi
        size = per_chunk(self._runs.numel() * broadcast(self.batch_shape, psi.shape[:-3]).numel())
        return map_chunks(for_chunk, torch.arange(psi.shape[-1], device=psi.device), size, 0, -1)


class _Solved(Solved):
    def __init__(self, system: NestedTasks, whitened: Tensor) -> None:
        self._system, self._whitened, self.decorrelated = system, whitened, system.decorrelated(whitened)

    def weights(self) -> Tensor:
        return self._system.row_weights(self.decorrelated)

    def gram(self) -> Tensor:
        return self._whitened.flatten(-3, -2).mT @ self.decorrelated.flatten(-3, -2)
