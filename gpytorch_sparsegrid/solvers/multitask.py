"""Every task at every point: ``Σ ⊗ B + I ⊗ D``.

There is a ``W`` with ``WᵀDW = I`` and ``WᵀBW`` diagonal. The tasks mixed by it are independent, so they are a batch
of ordinary problems. Without noise ``WᵀBW = I``, and they even share one factorisation.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._views import is_tracked
from ..covariances.terms import TaskCovariance
from ..linalg.dense import cholesky
from ..linalg.implicit import first_order
from .backends.base import Solved
from .structures import Structure

_LEAST_GAP = 1e-6


def _eigenvectors(tasks: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    inverse = torch.linalg.inv(cholesky(noise, "the tasks' noise", "Give the likelihood a global noise."))
    values, vectors = torch.linalg.eigh(inverse @ tasks @ inverse.mT)
    return values, inverse.mT @ vectors


def has_derivatives(tasks: Tensor, noise: Tensor | None) -> bool:
    """Whether ``W`` has all that are asked for. It has none where two eigenvalues meet."""
    if noise is None or not is_tracked(tasks, noise):
        return True
    values = _eigenvectors(tasks.detach(), noise.detach())[0]
    return bool((values.diff() > _LEAST_GAP * values[1:]).all())


class Multitask(Structure):
    """Its own :class:`System`, for rows that run through the tasks at each point in turn.

    Args:
        tasks: Holds ``B``.
        noise: ``D``, or ``None``.
        build: Gives the structure of the points alone, for a batch of scales and one of noise variances.
        for_likelihood: Whether only the likelihood is wanted. Its solves are too loose to be divided by gaps
            between eigenvalues, so it holds ``W`` constant and adds the derivatives of what ``W`` no longer clears.
    """

    def __init__(
        self,
        tasks: TaskCovariance,
        noise: Tensor | None,
        build: Callable[[Tensor, Tensor | None], Structure],
        for_likelihood: bool,
    ) -> None:
        self._tasks, self._count, self.system = tasks, len(tasks.matrix), self
        self.mixed: tuple[Tensor, Tensor] | None = None
        if noise is None:
            self.mixing = torch.linalg.inv(tasks.lower()).mT
            self.inner = build(self.mixing.new_ones(()), None)
        elif for_likelihood:
            self.mixing = _eigenvectors(tasks.matrix.detach(), noise.detach())[1]
            self.mixed = self.mixing.mT @ tasks.matrix @ self.mixing, self.mixing.mT @ noise @ self.mixing
            self.inner = build(self.mixed[0].diagonal(), self.mixed[1].diagonal())
        else:
            values, self.mixing = _eigenvectors(tasks.matrix, noise)
            self.inner = build(values, torch.ones_like(values))
        self.batch_shape = torch.Size()

    @property
    def rank(self) -> Tensor | int:
        return self._count * self.inner.system.rank

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> Solved:
        mixed = torch.einsum("...ntc,ts->...snc", vectors.unflatten(-2, (-1, self._count)), self.mixing).contiguous()
        return _Solved(self, mixed, self.inner.system.solve(mixed, are_data, for_likelihood))

    def logdet(self) -> Tensor:
        logdets = self.inner.system.logdet().expand(self._count)
        return logdets.sum() - 2 * self.inner.system.rank * self.mixing.slogdet()[1]

    def _loadings(self, x: Tensor) -> Tensor:
        """``... x tasks x P``: each row's task in terms of the independent ones."""
        return torch.linalg.inv(self.mixing).mT[self._tasks.numbers(x)].mT

    def _each_point(self, function: Callable[[Tensor], Tensor], x: Tensor, dim: int) -> Tensor:
        """``function`` of the points, once for each where the rows run through the tasks."""
        points = x[..., :-1].detach()
        if x.shape[-2] % self._count or not (points.unflatten(-2, (-1, self._count)).diff(dim=-2) == 0).all():
            return function(x.unsqueeze(-3))
        return function(x[..., :: self._count, :].unsqueeze(-3)).repeat_interleave(self._count, dim)

    def predicted(self, solved: Any, x: Tensor) -> Tensor:
        means = self._each_point(lambda points: self.inner.predicted(solved.inner, points), x, -2)
        return (means * self._loadings(x).unsqueeze(-1)).sum(-3)

    def variance(self, x: Tensor, fast: bool) -> Tensor:
        variances = self._each_point(lambda points: self.inner.variance(points, fast), x, -1)
        return (variances * self._loadings(x).square()).sum(-2)

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        def to_second(first: Tensor) -> Tensor:
            return self._each_point(lambda second: self.inner.matrix(first, second), x2, -1)

        loadings = self._loadings(x1).unsqueeze(-1) * self._loadings(x2).unsqueeze(-2)
        return (self._each_point(to_second, x1, -2) * loadings).sum(-3)

    def entries_per_point(self) -> int:
        return self.inner.entries_per_point()

    def chunk_size(self) -> int:
        return self._count * self.inner.chunk_size()


class _Solved(Solved):
    def __init__(self, system: Multitask, mixed: Tensor, inner: Solved) -> None:
        self._system, self._mixed, self.inner = system, mixed, inner

    def weights(self) -> Tensor:
        return torch.einsum("...snc,ts->...ntc", self.inner.weights(), self._system.mixing).flatten(-3, -2)

    def gram(self) -> Tensor:
        gram = self.inner.gram().sum(-3)
        if self._system.mixed is None or not is_tracked(*self._system.mixed):
            return gram
        # The derivative is -αᵀ dA α, of which the batch has the part within each task.
        tasks, noise = self._system.mixed
        with torch.no_grad():
            weights, scales = self.inner.weights(), tasks.diagonal()
            smooth = (self._mixed - weights) / scales[:, None, None]  # Σα
        # Of each pair the task with the larger eigenvalue, which is the later one, gives Σα with more digits.
        across = torch.einsum("st,...sna,...tnb->...ab", tasks.triu(1), weights, smooth)
        across = across + torch.einsum("st,...sna,...tnb->...ab", noise.triu(1), weights, weights)
        return first_order(gram - across - across.mT, gram.detach())
