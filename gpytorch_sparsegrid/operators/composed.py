"""A composed kernel between any two sets of points, and its posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from .._limits import check_dense
from .._views import is_tracked, module_state, same_points
from ..covariances.terms import Term, prior_matrix, prior_pairs, with_tasks
from ..linalg.batching import broadcast, total
from ..solvers.backends.base import System
from ..solvers.choice import Training, choose_structure
from .base import SelfSolving, as_columns, like_rhs
from .conditioned import PosteriorCovariance, map_points
from .pointwise import PointwiseOperator
from .sums import SolvedSum, is_summand


@dataclass(frozen=True, eq=False)
class Composition:
    """A tree of kernels, frozen. Derivatives flow through the tensors that ``expand`` is given."""

    kernel: Any
    expand: Callable[[Sequence[Tensor]], list[Term]]
    num_tasks: int


class ComposedOperator(SelfSolving, PointwiseOperator):
    """With a ``MultitaskKernel`` the points are those of :func:`with_tasks`, so that each is one row."""

    _dense_remedy = (
        "Ask for fewer points at a time. Turn fast_pred_var off, or wrap the whole kernel in a ComposedKernel."
    )

    @property
    def composition(self) -> Composition:
        return self._kwargs["composition"]

    def terms(self) -> list[Term]:
        return [term._replace(scale=term.scale * self.scale) for term in self._unscaled_terms()]

    def state(self) -> list[Any]:
        """What decides the function, whatever the points are."""
        kernel = self.composition.kernel
        return [self.scale, *module_state(kernel), *(getattr(part, "grid", None) for part in kernel.modules())]

    def _function_batch(self) -> torch.Size:
        return self.composition.kernel.batch_shape

    def _unscaled_terms(self) -> list[Term]:
        return self.composition.expand([tensor.double() for tensor in self.tensors])

    def _matrix(self) -> Tensor:
        return prior_matrix(self._unscaled_terms(), self.x1, self.x2)

    def _pairs(self) -> Tensor:
        return prior_pairs(self._unscaled_terms(), self.x1, self.x2)

    def _product(self, rhs: Tensor) -> Tensor:
        vectors, terms = as_columns(self, rhs), self.terms()
        if any(term.others for term in terms):
            check_dense(self.shape, self._dense_remedy)
        product = total(term.matmul(self.x1, self.x2, vectors) for term in terms)
        return like_rhs(self, product.expand(*broadcast(self.batch_shape, vectors.shape[:-2]), -1, -1), rhs)

    def __add__(self, other: Any) -> LinearOperator:
        if is_summand(other) and self.is_square and same_points(self.x1.detach(), self.x2.detach()):
            return _WithNoise(self) + other
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def training(self, noise: LinearOperator | None, **options: Any) -> Training:
        if not same_points(self.x1.detach(), self.x2.detach()):
            raise RuntimeError("Only the kernel between a set of points and itself can be factorised.")
        # They are equal, but each is owed its half of the derivative.
        x = (self.x1 + self.x2) / 2 if self.x1 is not self.x2 and is_tracked(self.x1, self.x2) else self.x1
        return Training(x, noise, **{"precision": self.dtype, "num_tasks": self._tasks_in_turn(x), **options})

    def observed(
        self, noise: LinearOperator | None, present: Tensor
    ) -> tuple["ComposedOperator", LinearOperator | None, Tensor]:
        """The covariance and the noise of the ``... x rows`` that are present, and which those are."""
        kept = present.reshape(-1, present.shape[-1])
        if not (kept == kept[0]).all() or (noise is not None and not isinstance(noise, DiagLinearOperator)):
            raise ValueError(
                "A composed kernel can leave out only the same rows in every batch, and only with independent "
                'noise. Use observation_nan_policy("mask"), or drop the rows of failed runs.'
            )
        x = self.x1[..., kept[0], :]
        return self.at(x, x), None if noise is None else DiagLinearOperator(noise.diagonal()[..., kept[0]]), kept[0]

    def _tasks_in_turn(self, x: Tensor) -> int:
        """The number of tasks if the rows still run through them all at each point, which indexing may undo."""
        count = self.composition.num_tasks
        in_turn = count > 1 and torch.equal(x, with_tasks(x[..., ::count, :-1], count))
        return count if in_turn else 1

    def _system(self, for_likelihood: bool = False) -> System:
        return choose_structure(self.terms(), self.training(None, for_likelihood=for_likelihood)).system


class _WithNoise(SolvedSum):
    """A :class:`ComposedOperator`, and whatever was added to it."""

    def _system(self, for_likelihood: bool = False) -> System:
        kernel, *added = self.linear_ops
        training = kernel.training(total(added), for_likelihood=for_likelihood)
        return choose_structure(kernel.terms(), training).system


class ComposedPosterior(PosteriorCovariance):
    """The process less its prior mean, given ``... x rows`` residuals, of which only the ``present`` rows count."""

    def __init__(
        self,
        kernel: ComposedOperator,
        residuals: Tensor,
        noise: LinearOperator | None,
        present: Tensor | None,
        **options: Any,
    ) -> None:
        if present is not None:
            kernel, noise, kept = kernel.observed(noise, present)
            residuals, first = residuals[..., kept], options["first_fantasy"]
            options["first_fantasy"] = first and int(kept[:first].sum())
        self._terms = kernel.terms()
        self._structure = choose_structure(self._terms, kernel.training(noise, **options))
        self.batch_shape = self._structure.system.batch_shape
        self._solved = self._structure.system.solve(residuals[..., None])
        self._mean_batch = broadcast(self.batch_shape, residuals.shape[:-1])

    def mean(self, x: Tensor) -> Tensor:
        def for_chunk(part: Tensor) -> Tensor:
            return self._structure.predicted(self._solved, part)[..., 0]

        return map_points(for_chunk, self._mean_batch, x, self._structure.chunk_size())

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        if not x.shape[:-1].numel():
            return x.new_zeros(*broadcast(self.batch_shape, x.shape[:-2]), x.shape[-2], dtype=torch.float64)
        return self._structure.variance(x, fast)

    def prior_variance(self, x: Tensor) -> Tensor:
        return prior_pairs(self._terms, x, x)

    def _matrix(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        return self._structure.matrix(x1, x1 if x2 is None else x2)
