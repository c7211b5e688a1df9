"""The one interface that every solver has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor

from .._chunks import per_chunk
from .._views import distinct_batches
from ..covariances.terms import Term
from ..linalg.batching import fold_batch, map_chunks

EPSILON = torch.finfo(torch.float64).eps
_FEWEST_POINTS = 16  # in a chunk, which passes over the coefficients of all outputs however few points it has


class Solution(ABC):
    """What follows from ``Σ⁻¹ V`` for given vectors ``V``. Work that the answers share is done once."""

    @abstractmethod
    def weights(self) -> Tensor:
        """``Σ⁻¹ V``."""

    @abstractmethod
    def gram(self) -> Tensor:
        """``... x columns x columns``: ``Vᵀ Σ⁻¹ V``."""

    def quadratic(self) -> Tensor:
        """``... x columns``: ``vᵀ Σ⁻¹ v`` for each column."""
        return self.gram().diagonal(dim1=-2, dim2=-1)


SolutionT = TypeVar("SolutionT", bound=Solution)


class Solver(ABC, Generic[SolutionT]):
    """Solves with ``Σ``, the covariance of the user's rows with their noise, and predicts from those rows.

    Get one from :func:`choose_solver`. Vectors are ``... x rows x columns`` in float64. Points are ``... x P x d``,
    with the columns that the training rows have. All results are float64. A solver keeps no memory of its caller's.

    Attributes:
        terms: The kernel, as a sum.
        batch_shape: That of ``Σ``.
    """

    terms: Sequence[Term]
    batch_shape: torch.Size

    @property
    @abstractmethod
    def rank(self) -> Tensor | int:
        """The number of independent values. An absent row adds none, and neither does a repeat without noise."""

    @abstractmethod
    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> SolutionT:
        """Solve ``Σ W = vectors``.

        Args:
            vectors: The right-hand sides.
            are_data: Whether to warn if rounding shapes the result. A regression's basis, say, is no data.
            for_likelihood: Whether only quadratic forms are wanted, and no more exactly than :meth:`logdet`.
        """

    @abstractmethod
    def logdet(self) -> Tensor:
        """``log det Σ``. With noise and many rows it is an estimate."""

    @abstractmethod
    def mean(self, solution: SolutionT, x: Tensor) -> Tensor:
        """``... x P x columns``: ``k(x, rows) Σ⁻¹ V``, at one chunk of points."""

    @abstractmethod
    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        """``... x P`` posterior variances. ``fast`` allows an approximation where each exact one takes a solve."""

    @abstractmethod
    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x P1 x P2``: the posterior covariance."""

    @abstractmethod
    def entries_per_point(self, outputs: int) -> int:
        """The size of the largest temporary in :meth:`mean`, for one point and a batch of so many outputs."""

    def check_fit(self, solution: SolutionT, values: Tensor) -> None:
        """Warn if the posterior mean of these values misses them by more than the noise allows."""
        return

    def chunk_size(self, outputs: int) -> int:
        return max(_FEWEST_POINTS, per_chunk(self.entries_per_point(outputs)))

    def map_points(self, function: Callable[[Tensor], Tensor], x: Tensor, batch_shape: torch.Size) -> Tensor:
        """``function``, whose results are ``*batch_shape x P``, over chunks of the points.

        Batches that only the points have are laid end to end, so that they cost what further points would.
        """
        size = self.chunk_size(batch_shape.numel())

        def for_columns(columns: Tensor) -> Tensor:
            return map_chunks(function, distinct_batches(columns.mT), size, -2, -1)

        def as_one_row(columns: Tensor) -> Tensor:
            return for_columns(columns).expand(*batch_shape, -1).unsqueeze(-2)

        x = distinct_batches(x)
        if math.prod(x.shape[:-2]) == 1:
            return for_columns(x.mT)
        return fold_batch(as_one_row, batch_shape, x.mT).squeeze(-2)


def unexplained(prior: Tensor, explained: Tensor) -> Tensor:
    """``prior - explained``, but no less than the prior's last digit. Its derivatives pass that floor."""
    remaining = prior - explained
    return torch.maximum(remaining, EPSILON * prior).detach() + (remaining - remaining.detach())
