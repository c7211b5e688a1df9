"""The normal form of a composed kernel: a sum of terms."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._limits import check_dense
from ..linalg.batching import broadcast, total
from ..linalg.dense import cholesky
from .product import Product, ProductFunction

TASK_COLUMN = -1  # the one that with_tasks adds


def take_columns(x: Tensor, columns: Sequence[int]) -> Tensor:
    """A view where that is possible, by which the rows of an earlier call are recognised."""
    run = range(columns[0], columns[0] + len(columns))
    return x[..., run.start : run.stop] if list(columns) == list(run) else x[..., list(columns)]


def with_tasks(x: Tensor, count: int) -> Tensor:
    """Each point once for each of several tasks, whose number is a last column."""
    if count == 1:
        return x
    tasks = torch.arange(count, dtype=x.dtype, device=x.device).repeat(x.shape[-2])
    return torch.cat([x.repeat_interleave(count, -2), tasks[:, None].expand(*x.shape[:-2], -1, 1)], -1)


class TaskCovariance(NamedTuple):
    """The kernel ``matrix[i, i']`` of the task numbers in one column."""

    column: int
    matrix: Tensor

    def numbers(self, x: Tensor) -> Tensor:
        numbers = x[..., self.column].long()
        if ((numbers < 0) | (numbers >= self.matrix.shape[-1])).any():
            raise ValueError(f"Task numbers must be from 0 to {self.matrix.shape[-1] - 1}. Check the task column.")
        return numbers

    def lower(self) -> Tensor:
        return cholesky(self.matrix, "the tasks", "Give each task some variance of its own.")

    def features(self, x: Tensor) -> Tensor:
        return torch.nn.functional.one_hot(self.numbers(x), self.matrix.shape[-1]).to(self.matrix) @ self.lower()


class Unstructured(NamedTuple):
    """A kernel that can only be evaluated, so that any sum with it is solved densely."""

    evaluate: Callable[[Tensor, Tensor, bool], Tensor]  # takes x1, x2 and diag
    cause: str  # why it has no structure, for the message that refuses many rows
    remedy: str


class Term(NamedTuple):
    """The product of all its fields. Points are ``... x n x d`` with all the columns; results are float64."""

    scale: Tensor
    product: Product | None = None
    columns: Sequence[int] | None = None  # those that the product sees, or None if the points are its coordinates
    features: tuple[Callable[[Tensor], Tensor], ...] = ()  # of low-rank kernels, each ... x n x rank
    tasks: TaskCovariance | None = None
    others: tuple[Unstructured, ...] = ()

    @property
    def is_weighted(self) -> bool:
        return bool(self.features) or self.tasks is not None

    def weights(self, x: Tensor) -> Tensor:
        """``... x n x q``: the features of all low-rank factors together."""
        maps = [*self.features, *([] if self.tasks is None else [self.tasks.features])]
        return reduce(
            lambda left, right: (left.unsqueeze(-1) * right.unsqueeze(-2)).flatten(-2),
            (features(x) for features in maps),
            x.new_ones(x.shape[-2], 1, dtype=torch.float64),
        )

    def unweighted(self) -> "Term":
        return self._replace(features=(), tasks=None)

    @property
    def function(self) -> ProductFunction:
        """The product, where it is needed at new points."""
        assert isinstance(self.product, ProductFunction)
        return self.product

    def coordinates(self, x: Tensor) -> Tensor:
        """The points as the product sees them."""
        if self.columns is None:
            return x
        return self.function.design.coordinates(take_columns(x, self.columns))

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x n1 x n2``: the term between all pairs of rows."""
        matrix = self.scale[..., None, None]
        if self.product is not None:
            batch = broadcast(self.scale.shape, x1.shape[:-2], x2.shape[:-2])
            check_dense((*batch, x1.shape[-2], x2.shape[-2]), "Ask for fewer points at a time.")
            matrix = matrix * self.product.matrix(self.coordinates(x1.double()), self.coordinates(x2.double()))
        matrix = matrix * (self.weights(x1) @ self.weights(x2).mT)
        return reduce(torch.mul, (other.evaluate(x1, x2, False) for other in self.others), matrix)

    def pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x n``: the term between each row of ``x1`` and the same row of ``x2``."""
        pairs = self.scale[..., None]
        if self.product is not None:
            pairs = pairs * self.function.pairs(self.coordinates(x1.double()), self.coordinates(x2.double()))
        pairs = pairs * (self.weights(x1) * self.weights(x2)).sum(-1)
        return reduce(torch.mul, (other.evaluate(x1, x2, True) for other in self.others), pairs)


def prior_matrix(terms: Sequence[Term], x1: Tensor, x2: Tensor) -> Tensor:
    matrix = total(term.matrix(x1, x2) for term in terms)
    return matrix.expand(*broadcast(matrix.shape[:-2], x1.shape[:-2], x2.shape[:-2]), -1, -1)


def prior_pairs(terms: Sequence[Term], x1: Tensor, x2: Tensor) -> Tensor:
    return total(term.pairs(x1, x2) for term in terms)
