"""Every task at every point: ``Σ ⊗ B + I ⊗ D``.

There is a ``W`` with ``WᵀDW = I`` and ``WᵀBW`` diagonal. The tasks mixed by it are independent, so they are a batch
of ordinary problems. Without noise ``WᵀBW = I``, and they even share one factorisation.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._views import is_tracked
from ..covariances.terms import TaskCovariance, Term
from ..linalg.dense import cholesky
from ..linalg.implicit import first_order
from .base import Solution, Solver

_LEAST_GAP = 1e-6


def _eigenvectors(tasks: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    inverse = torch.linalg.inv(cholesky(noise, "the tasks' noise", "Give the likelihood a global noise."))
    values, vectors = torch.linalg.eigh(inverse @ tasks @ inverse.mT)
    return values, inverse.mT @ vectors


def has_derivatives(tasks: Tensor, noise: Tensor | None) -> bool:
    """Whether ``W`` has all the derivatives that are asked for. It has none where two eigenvalues meet."""
    if noise is None or not is_tracked(tasks, noise):
        return True
    values = _eigenvectors(tasks.detach(), noise.detach())[0]
    return bool((values.diff() > _LEAST_GAP * values[1:]).all())


class MultitaskSolver(Solver["MultitaskSolution"]):
    """For rows that run through the tasks at each point in turn.

    Args:
        terms: The kernel.
        tasks: Holds ``B``.
        noise: ``D``, or ``None``.
        build: Gives the solver of the points alone, for a batch of scales and one of noise variances.
        hold_constant: Whether ``W`` gets no derivatives, which are then added to the quadratic forms directly. That
            serves only the likelihood.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        tasks: TaskCovariance,
        noise: Tensor | None,
        build: Callable[[Tensor, Tensor | None], Solver],
        hold_constant: bool,
    ) -> None:
        self.terms = terms
        self._tasks = tasks
        self._count = len(tasks.matrix)
        self.mixed: tuple[Tensor, Tensor] | None = None
        if noise is None:
            self.mixing = torch.linalg.inv(tasks.lower()).mT
            self.inner = build(self.mixing.new_ones(()), None)
        elif hold_constant:
            self.mixing = _eigenvectors(tasks.matrix.detach(), noise.detach())[1]
            self.mixed = self.mixing.mT @ tasks.matrix @ self.mixing, self.mixing.mT @ noise @ self.mixing
            self.inner = build(self.mixed[0].diagonal(), self.mixed[1].diagonal())
        else:
            values, self.mixing = _eigenvectors(tasks.matrix, noise)
            self.inner = build(values, torch.ones_like(values))
        self.batch_shape = torch.Size()

    @property
    def rank(self) -> Tensor | int:
        return self._count * self.inner.rank

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> "MultitaskSolution":
        mixed = torch.einsum("...ntc,ts->...snc", vectors.unflatten(-2, (-1, self._count)), self.mixing).contiguous()
        return MultitaskSolution(self, mixed, self.inner.solve(mixed, are_data, for_likelihood))

    def logdet(self) -> Tensor:
        logdets = self.inner.logdet().expand(self._count)
        return logdets.sum() - 2 * self.inner.rank * self.mixing.slogdet()[1]

    def _loadings(self, x: Tensor) -> Tensor:
        """``... x tasks x P``: each row's task in terms of the independent ones."""
        return torch.linalg.inv(self.mixing).mT[self._tasks.numbers(x)].mT

    def _each_point(self, function: Callable[[Tensor], Tensor], x: Tensor, dim: int) -> Tensor:
        """``function`` of the points, once for each where the rows run through the tasks."""
        points = x[..., :-1].detach()
        if x.shape[-2] % self._count or not (points.unflatten(-2, (-1, self._count)).diff(dim=-2) == 0).all():
            return function(x.unsqueeze(-3))
        return function(x[..., :: self._count, :].unsqueeze(-3)).repeat_interleave(self._count, dim)

    def mean(self, solution: "MultitaskSolution", x: Tensor) -> Tensor:
        means = self._each_point(lambda points: self.inner.mean(solution.inner, points), x, -2)
        return (means * self._loadings(x).unsqueeze(-1)).sum(-3)

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        variances = self._each_point(lambda points: self.inner.variance(points, fast), x, -1)
        return (variances * self._loadings(x).square()).sum(-2)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        def to_second(first: Tensor) -> Tensor:
            return self._each_point(lambda second: self.inner.covariance(first, second), x2, -1)

        loadings = self._loadings(x1).unsqueeze(-1) * self._loadings(x2).unsqueeze(-2)
        return (self._each_point(to_second, x1, -2) * loadings).sum(-3)

    def entries_per_point(self, outputs: int) -> int:
        return self.inner.entries_per_point(outputs * self._count)

    def chunk_size(self, outputs: int) -> int:
        """Whole points, with all their tasks."""
        return self._count * self.inner.chunk_size(outputs * self._count)


class MultitaskSolution(Solution):
    def __init__(self, solver: MultitaskSolver, mixed: Tensor, inner: Solution) -> None:
        self._solver = solver
        self._mixed = mixed
        self.inner = inner

    def weights(self) -> Tensor:
        return torch.einsum("...snc,ts->...ntc", self.inner.weights(), self._solver.mixing).flatten(-3, -2)

    def gram(self) -> Tensor:
        gram = self.inner.gram().sum(-3)
        if self._solver.mixed is None or not is_tracked(*self._solver.mixed):
            return gram
        # The derivative is -αᵀ dA α, of which the batch has the part within each task.
        tasks, noise = self._solver.mixed
        with torch.no_grad():
            weights = self.inner.weights()
            scales = tasks.diagonal()
            smooth = (self._mixed - weights) / scales[:, None, None]  # Σα
        # Of each pair the task with the larger eigenvalue, which is the later one, gives Σα with more digits.
        across = torch.einsum("st,...sna,...tnb->...ab", tasks.triu(1), weights, smooth)
        across = across + torch.einsum("st,...sna,...tnb->...ab", noise.triu(1), weights, weights)
        return first_order(gram - across - across.mT, gram.detach())
