"""Leaving the rows of failed runs out, for the solvers that cannot mask them."""

from collections.abc import Callable

import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..covariances.training import Training
from ..linalg.batching import add_rows, take_rows
from .base import Solution, Solver


class KeptRowsSolver(Solver["KeptRowsSolution"]):
    """Wraps the solver that ``build`` gives for the rows that are present."""

    def __init__(self, training: Training, build: Callable[[Training], Solver]) -> None:
        assert training.present is not None
        present = training.present.reshape(-1, training.present.shape[-1])
        if not (present == present[0]).all() or training.has_correlated_noise:
            raise ValueError(
                "A composed kernel can leave out only the same rows in every batch, and only with independent "
                'noise. Use observation_nan_policy("mask"), or drop the rows of failed runs.'
            )
        self._kept = present[0].nonzero()[:, 0]
        noise = None if training.noise is None else DiagLinearOperator(training.noise.diagonal()[..., self._kept])
        first_fantasy = training.first_fantasy
        if first_fantasy:
            first_fantasy = int(torch.count_nonzero(self._kept < first_fantasy))
        x = training.x[..., self._kept, :]
        self.inner = build(training._replace(x=x, noise=noise, present=None, first_fantasy=first_fantasy))
        self.terms = self.inner.terms
        self.batch_shape = self.inner.batch_shape

    @property
    def rank(self) -> Tensor | int:
        return self.inner.rank

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> "KeptRowsSolution":
        inner = self.inner.solve(take_rows(vectors, self._kept), are_data, for_likelihood)
        return KeptRowsSolution(inner, self._kept, vectors.shape[-2])

    def logdet(self) -> Tensor:
        return self.inner.logdet()

    def mean(self, solution: "KeptRowsSolution", x: Tensor) -> Tensor:
        return self.inner.mean(solution.inner, x)

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        return self.inner.variance(x, fast)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.inner.covariance(x1, x2)

    def entries_per_point(self, outputs: int) -> int:
        return self.inner.entries_per_point(outputs)


class KeptRowsSolution(Solution):
    def __init__(self, inner: Solution, kept: Tensor, rows: int) -> None:
        self.inner = inner
        self._kept = kept
        self._rows = rows

    def weights(self) -> Tensor:
        return add_rows(self.inner.weights(), self._kept, self._rows)

    def gram(self) -> Tensor:
        return self.inner.gram()

    def quadratic(self) -> Tensor:
        return self.inner.quadratic()
