"""The normal form of a composed kernel: a sum of terms."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batching import broadcast, total
from ..linalg.dense import cholesky
from ..operators.product import ProductOperator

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
    """A kernel that can only be evaluated: ``evaluate(x1, x2, diag)``."""

    name: str
    evaluate: Callable[[Tensor, Tensor, bool], Tensor]


class Term(NamedTuple):
    """The product of all its fields. Points are ``... x n x d`` with all the columns; results are float64."""

    scale: Tensor
    product: ProductOperator | None = None  # at no points
    columns: Sequence[int] = ()  # those that the product sees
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

    def coordinates(self, x: Tensor) -> Tensor:
        """The points as the product sees them."""
        assert self.product is not None
        return self.product.components.design.coordinates(take_columns(x, self.columns))

    def kernel(self, x1: Tensor, x2: Tensor) -> ProductOperator:
        """The scaled product."""
        assert self.product is not None
        first = self.coordinates(x1)
        second = first if x2 is x1 else self.coordinates(x2)
        return self.product.at(first, second).mul(self.scale[..., None, None])

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        matrix = self.weights(x1) @ self.weights(x2).mT
        is_plain = self.product is None
        matrix = matrix * (
            self.scale[..., None, None] if is_plain else self.kernel(x1.double(), x2.double()).to_dense()
        )
        return reduce(torch.mul, (other.evaluate(x1, x2, False) for other in self.others), matrix)

    def pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        pairs = (self.weights(x1) * self.weights(x2)).sum(-1)
        is_plain = self.product is None
        pairs = pairs * (self.scale[..., None] if is_plain else self.kernel(x1.double(), x2.double()).diagonal())
        return reduce(torch.mul, (other.evaluate(x1, x2, True) for other in self.others), pairs)

    def matmul(self, x1: Tensor, x2: Tensor, vectors: Tensor) -> Tensor:
        if self.others:
            return self.matrix(x1, x2) @ vectors
        left, right = self.weights(x1), self.weights(x2)
        if self.product is None:
            return left @ (right.mT @ vectors * self.scale[..., None, None])
        product = self.kernel(x1, x2) @ (right.unsqueeze(-1) * vectors.unsqueeze(-2)).flatten(-2)
        return (left.unsqueeze(-1) * product.unflatten(-1, (left.shape[-1], -1))).sum(-2)


def prior_matrix(terms: Sequence[Term], x1: Tensor, x2: Tensor) -> Tensor:
    matrix = total(term.matrix(x1, x2) for term in terms)
    return matrix.expand(*broadcast(matrix.shape[:-2], x1.shape[:-2], x2.shape[:-2]), -1, -1)


def prior_pairs(terms: Sequence[Term], x1: Tensor, x2: Tensor) -> Tensor:
    return total(term.pairs(x1, x2) for term in terms)
