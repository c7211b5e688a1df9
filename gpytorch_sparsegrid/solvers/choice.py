"""Choosing the solver for a kernel and its training rows."""

from collections.abc import Sequence
from functools import partial

import torch
from linear_operator.operators import ConstantDiagLinearOperator, KroneckerProductLinearOperator, LinearOperator
from torch import Tensor

from .. import settings
from .._limits import check_dense, check_fallback
from .._views import distinct_batches
from ..covariances.terms import TASK_COLUMN, Term, with_tasks
from ..covariances.training import Training
from .base import Solver
from .dense import DenseSolver
from .kept_rows import KeptRowsSolver
from .low_rank import LowRankSolver
from .multitask import MultitaskSolver, has_derivatives
from .nested_tasks import NestedTaskSolver
from .product import ProductSolver
from .summand import Summand
from .sums import SumSolver, sums_without_noise


def choose_solver(terms: Sequence[Term], training: Training) -> Solver:
    """The solver for the sum of the terms. It is the first of these that applies.

    1. One product kernel, with independent noise or none: :class:`ProductSolver`.
    2. Some rows have no value: :class:`KeptRowsSolver`, around the choice for the others.
    3. Every task at every point: :class:`MultitaskSolver`, around the choice for the points alone.
    4. A term without structure, or correlated noise: :class:`DenseSolver`.
    5. Terms of low rank: :class:`LowRankSolver`, around the choice for the others.
    6. One product kernel times tasks, each on a whole design, without noise: :class:`NestedTaskSolver`.
    7. Product kernels with noise, or without it on one whole design: :class:`SumSolver`.
    8. Anything else: :class:`DenseSolver`.
    """
    if _is_one_product(terms) and not training.has_correlated_noise:
        return ProductSolver(terms[0], training)
    training = training._replace(x=distinct_batches(training.x))
    if training.present is not None:
        return KeptRowsSolver(training, partial(choose_solver, terms))
    if (multitask := _multitask(terms, training)) is not None:
        return multitask
    if others := [other for term in terms for other in term.others]:
        return _dense(terms, training, others[0].cause, others[0].remedy)
    if training.has_correlated_noise:
        return _dense(terms, training, "the noise is correlated", "Use independent noise (rank=0).")
    solver = _products([term for term in terms if term.product is not None], training)
    if solver is None:
        cause = (
            "without noise, a sum of kernels needs one whole design, and tasks need one kernel and each a design "
            "without holes or extra rows"
        )
        return _dense(terms, training, cause, "Allow some noise.")
    low_rank = [term for term in terms if term.product is None]
    return LowRankSolver(solver, low_rank, training.x) if low_rank else solver


def _is_one_product(terms: Sequence[Term]) -> bool:
    return len(terms) == 1 and terms[0].product is not None and not terms[0].is_weighted and not terms[0].others


def _dense(terms: Sequence[Term], training: Training, cause: str, remedy: str) -> Solver:
    rows = training.x.shape[-2]
    check_fallback(rows, cause, remedy)
    check_dense((*training.x.shape[:-2], rows, rows), "Use fewer rows or batches.")
    return DenseSolver(terms, training)


def _products(terms: Sequence[Term], training: Training) -> Solver | None:
    """The solver for terms that each hold a product kernel, if their structure has one."""
    if _is_one_product(terms):
        return ProductSolver(terms[0], training)
    summands = [Summand.of(term, training) for term in terms]
    if training.noise is not None or sums_without_noise(summands):
        return SumSolver(summands, training.noise_variances())
    tasks = terms[0].tasks
    if len(terms) > 1 or tasks is None or terms[0].features:
        return None
    numbers = tasks.numbers(training.x)
    if numbers.numel() != training.x.shape[-2]:  # they differ between the batches
        return None
    nested = NestedTaskSolver(summands[0], numbers.flatten(), tasks.lower())
    return nested if nested.applies() else None


def _task_noise(noise: LinearOperator, count: int) -> Tensor | None:
    """``D``, if the noise is ``I ⊗ D`` by its structure."""
    if isinstance(noise, ConstantDiagLinearOperator):
        return noise.diag_values[..., None].double() * torch.eye(count, dtype=torch.float64, device=noise.device)
    if isinstance(noise, KroneckerProductLinearOperator) and len(noise.linear_ops) == 2:
        points, tasks = noise.linear_ops
        if isinstance(points, ConstantDiagLinearOperator) and tasks.shape[-1] == count:
            return points.diag_values[..., None].double() * tasks.to_dense().double()
    return None


def _multitask(terms: Sequence[Term], training: Training) -> Solver | None:
    """The solver for ``Σ ⊗ B + I ⊗ D``, if the covariance has that form."""
    x = training.x
    count = training.num_tasks
    tasks = terms[0].tasks
    if count == 1 or tasks is None or tasks.column != TASK_COLUMN or any(term.tasks is not tasks for term in terms):
        return None
    points = x[..., ::count, :]
    if not torch.equal(x, with_tasks(points[..., :-1], count)):  # indexing has broken up the tasks of a point
        return None
    noise = None
    if training.noise is not None and (noise := _task_noise(training.noise, count)) is None:
        return None
    # The tasks take the place of the batch, so there must be no other.
    has_batch = x.dim() > 2 or (noise is not None and noise.dim() > 2)
    if has_batch or any(term.pairs(x[:1], x[:1]).dim() > 1 for term in terms):
        return None

    # The mixing of the tasks has no derivative where two eigenvalues meet, and the likelihood's iterative solves are
    # too loose to be divided by their gaps. The likelihood can hold it constant; a prediction cannot.
    if training.for_likelihood and len(points) > settings.max_dense_noisy_size.value():
        hold_constant = True
    elif has_derivatives(tasks.matrix, noise):
        hold_constant = False
    elif training.for_likelihood:
        hold_constant = True
    else:
        return None

    def build(scales: Tensor, variances: Tensor | None) -> Solver:
        noise = None if variances is None else ConstantDiagLinearOperator(variances[:, None], len(points))
        first_fantasy = None if training.first_fantasy is None else training.first_fantasy // count
        return choose_solver(
            [term._replace(scale=term.scale * scales, tasks=None) for term in terms],
            training._replace(x=points, noise=noise, num_tasks=1, first_fantasy=first_fantasy),
        )

    return MultitaskSolver(terms, tasks, noise, build, hold_constant)
