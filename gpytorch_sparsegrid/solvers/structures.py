"""For each structure that a sum of terms can have, its training covariance and its posterior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._chunks import per_chunk
from .._views import distinct_batches
from ..covariances.terms import Term, prior_matrix, prior_pairs
from ..linalg.batching import side_by_side
from ..linalg.caching import cached_part
from ..linalg.dense import solve_lower
from ..operators.conditioned import Conditioned, map_points, unexplained
from .backends.base import System
from .dense import DenseSystem
from .low_rank import Woodbury
from .nested_tasks import NestedTasks
from .sums import Probe, TermSum


class Structure(ABC):
    """Points are ``... x P x d``; results are float64."""

    system: System

    @abstractmethod
    def predicted(self, solved: Any, x: Tensor) -> Tensor:
        """``... x P x columns``: the posterior means for the values that ``system`` has solved for."""

    @abstractmethod
    def variance(self, x: Tensor, fast: bool) -> Tensor: ...

    @abstractmethod
    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor: ...

    @abstractmethod
    def entries_per_point(self) -> int:
        """Of the largest temporary in :meth:`predicted`."""

    def chunk_size(self) -> int:
        return max(16, per_chunk(self.entries_per_point() * self.system.batch_shape.numel()))


def _entries(conditioned: Conditioned) -> int:
    return max(conditioned.index_set.dim * conditioned.index_set.width, conditioned.extra.shape[-2])


class OneProduct(Structure):
    """One product kernel, with all that the plain model has."""

    def __init__(self, term: Term, conditioned: Conditioned) -> None:
        self._term, self._conditioned, self.system = term, conditioned, conditioned.covariance

    def predicted(self, solved: Any, x: Tensor) -> Tensor:
        features = self._conditioned.features(self._term.coordinates(x))
        return self._conditioned.interpolate(features, *solved.coefficients())

    def variance(self, x: Tensor, fast: bool) -> Tensor:
        return self._conditioned.variance(self._term.coordinates(x), fast)

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        second = None if x2 is x1 else self._term.coordinates(x2)
        return self._conditioned.matrix(self._term.coordinates(x1), second)

    def entries_per_point(self) -> int:
        return _entries(self._conditioned)


class SeveralProducts(Structure):
    """A sum of product kernels, or one that is weighted by task. ``alone`` has each without the others."""

    def __init__(self, terms: Sequence[Term], alone: Sequence[Conditioned], system: TermSum | NestedTasks) -> None:
        self._terms, self._alone, self._solver, self.system = terms, alone, system, system

    def _probes(self, x: Tensor) -> list[Probe]:
        pairs = zip(self._terms, self._alone, strict=True)
        return [Probe(alone.features(term.coordinates(x)), term.weights(x)) for term, alone in pairs]

    def predicted(self, solved: Any, x: Tensor) -> Tensor:
        return self._solver.predicted(solved, self._probes(x))

    def variance(self, x: Tensor, fast: bool) -> Tensor:
        def for_chunk(part: Tensor) -> Tensor:
            explained = self._solver.explained_diagonal(self._probes(part), fast)
            return unexplained(prior_pairs(self._terms, part, part), explained)

        self._solver.prepare(distinct_batches(x).shape[:-1].numel(), fast)
        return map_points(for_chunk, self.system.batch_shape, x, self.chunk_size())

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        self._solver.prepare(x2.shape[:-1].numel(), False)
        return prior_matrix(self._terms, x1, x2) - self._solver.explained(self._probes(x1), self._probes(x2))

    def entries_per_point(self) -> int:
        return sum(map(_entries, self._alone))


class WithLowRank(Structure):
    """Adds the uncertainty of the low-rank coefficients, times the error of interpolating their features."""

    def __init__(self, inner: Structure, terms: Sequence[Term], x: Tensor) -> None:
        self._inner, self._terms, self.differentiable = inner, terms, torch.is_grad_enabled()
        self.system = self._woodbury = Woodbury(inner.system, self._features(x))

    def _features(self, x: Tensor) -> Tensor:
        return side_by_side(*(term.weights(x) * term.scale.sqrt()[..., None, None] for term in self._terms))

    def _errors(self, solved: Any, x: Tensor) -> tuple[Tensor, Tensor]:
        """The errors of interpolating the features, and the interpolants of the values."""
        features, predicted = self._features(x), self._inner.predicted(solved.inner, x)
        return features - predicted[..., : features.shape[-1]], predicted[..., features.shape[-1] :]

    def predicted(self, solved: Any, x: Tensor) -> Tensor:
        errors, predicted = self._errors(solved, x)
        return predicted + errors @ solved.coefficients()

    @cached_part
    def _solved_root(self) -> Any:
        return self._woodbury.solve(self._woodbury.root[..., :0])

    def _whitened_errors(self, x: Tensor) -> Tensor:
        return solve_lower(self._solved_root.capacitance, self._errors(self._solved_root, x)[0].mT)

    def variance(self, x: Tensor, fast: bool) -> Tensor:
        added = map_points(
            lambda part: self._whitened_errors(part).square().sum(-2), self.system.batch_shape, x, self.chunk_size()
        )
        return self._inner.variance(x, fast) + added

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._inner.matrix(x1, x2) + self._whitened_errors(x1).mT @ self._whitened_errors(x2)

    def entries_per_point(self) -> int:
        return self._inner.entries_per_point() + self._woodbury.root.shape[-1]


class NoStructure(Structure):
    """Dense algebra."""

    def __init__(self, terms: Sequence[Term], x: Tensor, noise: Tensor | float) -> None:
        self._terms, self._x = terms, x.clone()
        self.system = self._dense = DenseSystem(prior_matrix(terms, x, x) + noise)

    def _whitened(self, x: Tensor) -> Tensor:
        return self._dense.whiten(prior_matrix(self._terms, self._x, x))

    def predicted(self, solved: Any, x: Tensor) -> Tensor:
        return prior_matrix(self._terms, x, self._x) @ solved.weights()

    def variance(self, x: Tensor, fast: bool) -> Tensor:
        def for_chunk(part: Tensor) -> Tensor:
            return unexplained(prior_pairs(self._terms, part, part), self._whitened(part).square().sum(-2))

        return map_points(for_chunk, self.system.batch_shape, x, self.chunk_size())

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        return prior_matrix(self._terms, x1, x2) - self._whitened(x1).mT @ self._whitened(x2)

    def entries_per_point(self) -> int:
        return self._x.shape[-2]
