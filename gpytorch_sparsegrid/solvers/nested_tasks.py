"""Tasks that share a kernel, each on the design or a coarser part of it, without noise.

The tasks' coefficients of one basis function have the task covariance ``B``, and are independent of those of the
others. Values on a downward-closed part give exactly that part's coefficients. So each design point is a problem of
its own, with ``B`` restricted to the tasks that have the point, and there are only a few such sets of tasks.
"""

import torch
from torch import Tensor

from .._chunks import per_chunk
from ..covariances.terms import prior_matrix, prior_pairs
from ..linalg.basis_sums import basis_sum, basis_values
from ..linalg.batching import add_rows, broadcast, map_chunks, take_rows
from ..linalg.caching import cached_part
from ..linalg.dense import cholesky, lower_logdet, restricted
from ..linalg.sweep import Sweep
from .base import Solution, Solver, unexplained
from .diagnostics import check_misfit, checked_size
from .summand import PointFeatures, Summand

_MOST_TASKS = 62  # a set of tasks is coded in the bits of one integer


class NestedTaskSolver(Solver["NestedTaskSolution"]):
    """It is right only if :meth:`applies`.

    Args:
        summand: The product kernel, weighted by the tasks.
        tasks: Each row's task.
        lower: The Cholesky factor of ``B``. A point's weights are its task's row of this.
    """

    def __init__(self, summand: Summand, tasks: Tensor, lower: Tensor) -> None:
        self._summand = summand
        self._product = summand.solver
        self._lower = lower
        self._count = lower.shape[-1]
        self.terms = [summand.term]
        self.differentiable = torch.is_grad_enabled()
        self.batch_shape = broadcast(self._product.batch_shape, lower.shape[:-2])
        self._places = self._product.kernel.tables.slot.long() * self._count + tasks
        self._runs = self._places.bincount(minlength=self._product.rows.num_slots * self._count).view(-1, self._count)

    @property
    def rank(self) -> int:
        return len(self._places)

    def applies(self) -> bool:
        """Whether each task has its points once, all on the design, and with each point all those below it."""
        kernel = self._product.kernel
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

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> "NestedTaskSolution":
        size = checked_size(vectors)
        factors = self._product.kernel.factors
        values = add_rows(vectors, self._places, self._runs.numel()).unflatten(-2, self._runs.shape)
        whitened = factors.whiten(values.flatten(-2)).unflatten(-1, values.shape[-2:]) * self._runs[..., None]
        if are_data:
            check_misfit(factors.jitter_misfit(whitened.detach().flatten(-2)), size.tile(self._count))
        return NestedTaskSolution(self, whitened * self._product.centre_variance.rsqrt()[..., None])

    def row_weights(self, decorrelated: Tensor) -> Tensor:
        weights = self._product.kernel.factors.whiten.transposed(decorrelated.flatten(-2))
        weights = weights.reshape(*weights.shape[:-2], self._runs.numel(), -1)
        return take_rows(weights, self._places) * self._product.centre_variance.rsqrt()

    def logdet(self) -> Tensor:
        (number, _, logdets) = self._sets
        kernel = self._product.kernel
        pivots = basis_values(kernel.index_set, kernel.factors.lower.diagonal(dim1=-2, dim2=-1)[..., None])[..., 0]
        points = 2 * (pivots.log() * self._runs.sum(-1)).sum(-1) + (logdets * number.bincount()).sum(-1)
        return points + self.rank * self._product.centre_variance[..., 0, 0].log()

    def _evaluate(self, decorrelated: Tensor, points: PointFeatures) -> Tensor:
        values = basis_sum(self._product.rows.index_set, decorrelated.flatten(-2), points.axes.psi)
        values = values.unflatten(-1, decorrelated.shape[-2:]) * (points.weights @ self._lower.mT).unsqueeze(-1)
        return values.sum(-2) * self._product.centre_variance.sqrt()

    def mean(self, solution: "NestedTaskSolution", x: Tensor) -> Tensor:
        return self._evaluate(solution.decorrelated, self._summand.features(x))

    def entries_per_point(self, outputs: int) -> int:
        return outputs * self._summand.entries_per_point()

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        number, inverses, _ = self._sets
        members = torch.nn.functional.one_hot(number).to(inverses)

        def for_chunk(part: Tensor) -> Tensor:
            axes, weights = self._summand.features(part)
            squares = basis_sum(self._product.index_set, members, axes.psi.square())  # for each set of tasks
            across = (weights @ self._lower.mT).unsqueeze(-3)
            explained = (squares.mT * ((across @ inverses) * across).sum(-1)).sum(-2)
            return unexplained(prior_pairs(self.terms, part, part), explained * self._product.centre_variance[..., 0])

        return self.map_points(for_chunk, x, self.batch_shape)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        left = self._summand.features(x1)
        right = self._summand.features(x2)

        def explained(points: Tensor) -> Tensor:
            axes, weights = right.take(points)
            across = self._lower @ weights.mT * self._product.centre_variance.sqrt()
            basis = basis_values(self._product.index_set, axes.psi)
            return self._evaluate(self.decorrelated(basis.unsqueeze(-2) * across.unsqueeze(-3)), left)

        size = per_chunk(self._runs.numel() * broadcast(self.batch_shape, right.axes.psi.shape[:-3]).numel())
        points = torch.arange(x2.shape[-2], device=x2.device)
        return prior_matrix(self.terms, x1, x2) - map_chunks(explained, points, size, 0, -1)


class NestedTaskSolution(Solution):
    def __init__(self, solver: NestedTaskSolver, whitened: Tensor) -> None:
        self._solver = solver
        self._whitened = whitened
        self.decorrelated = solver.decorrelated(whitened)

    def weights(self) -> Tensor:
        return self._solver.row_weights(self.decorrelated)

    def gram(self) -> Tensor:
        return self._whitened.flatten(-3, -2).mT @ self.decorrelated.flatten(-3, -2)
