"""A composed kernel between any two sets of points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._compat import added_diagonal
from .._limits import check_dense
from .._views import is_tracked, module_state, same_points
from ..covariances.terms import Term, prior_matrix, prior_pairs
from ..covariances.training import Training
from ..linalg.batching import broadcast, total
from ..solvers.base import Solver
from ..solvers.choice import choose_solver
from .base import SelfSolving, as_columns, like_rhs
from .pointwise import PointwiseOperator
from .product import ProductOperator
from .sums import SolvedSum, is_summand


@dataclass(frozen=True, eq=False)
class Composition:
    """A tree of kernels, frozen. Derivatives flow through the tensors that ``expand`` is given."""

    kernel: Kernel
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

    def state(self) -> list[object]:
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
        vectors = as_columns(self, rhs)
        terms = self.terms()
        if any(term.others for term in terms):
            check_dense(self.shape, self._dense_remedy)
        product = total(self._term_product(term, vectors) for term in terms)
        return like_rhs(self, product.expand(*broadcast(self.batch_shape, vectors.shape[:-2]), -1, -1), rhs)

    def _term_product(self, term: Term, vectors: Tensor) -> Tensor:
        if term.others:
            return term.matrix(self.x1, self.x2) @ vectors
        left = term.weights(self.x1)
        right = term.weights(self.x2)
        if term.product is None:
            return left @ (right.mT @ vectors * term.scale[..., None, None])
        first = term.coordinates(self.x1)
        second = first if self.x2 is self.x1 else term.coordinates(self.x2)
        # (K ∘ W Wᵀ) v is the sum of w ∘ K (w ∘ v) over the columns w of the weights.
        weighted = (right.unsqueeze(-1) * vectors.unsqueeze(-2)).flatten(-2)
        product = ProductOperator.of(term.function, first, second, term.scale) @ weighted
        return (left.unsqueeze(-1) * product.unflatten(-1, (left.shape[-1], -1))).sum(-2)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if is_summand(other) and self.is_square and same_points(self.x1.detach(), self.x2.detach()):
            return _WithNoise(self) + other
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + added_diagonal(self, diag)

    def _solver(
        self, for_likelihood: bool = False, present: Tensor | None = None, noise: LinearOperator | None = None
    ) -> Solver:
        if not same_points(self.x1.detach(), self.x2.detach()):
            raise RuntimeError("Only the kernel between a set of points and itself can be factorised.")
        x = self.x1
        if self.x1 is not self.x2 and is_tracked(self.x1, self.x2):
            x = (self.x1 + self.x2) / 2  # they are equal, but each is owed its half of the derivative
        num_tasks = self.composition.num_tasks
        training = Training(x, noise, self.dtype, present, num_tasks, first_fantasy=0, for_likelihood=for_likelihood)
        return choose_solver(self.terms(), training)


class _WithNoise(SolvedSum):
    """A :class:`ComposedOperator`, and whatever was added to it."""

    def _solver(self, for_likelihood: bool = False, present: Tensor | None = None) -> Solver:
        kernel, *added = self.linear_ops
        return kernel._solver(for_likelihood, present, total(added))
