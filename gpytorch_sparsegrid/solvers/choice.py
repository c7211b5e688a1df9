"""The one place where the structure of a composed kernel is chosen."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
)
from torch import Tensor

from .. import settings
from .._limits import check_dense, check_fallback
from .._views import distinct_batches
from ..covariances.terms import TASK_COLUMN, Term
from ..operators.conditioned import Conditioned
from ..operators.observations import Observations
from .multitask import Multitask, has_derivatives
from .nested_tasks import NestedTasks
from .structures import NoStructure, OneProduct, SeveralProducts, Structure, WithLowRank
from .sums import Summand, TermSum, sums_without_noise


class Training(NamedTuple):
    """The training rows, and what is to be done with them."""

    x: Tensor
    noise: LinearOperator | None
    precision: torch.dtype  # of the values
    num_tasks: int = 1  # above 1 if the rows run through the tasks of a MultitaskKernel at each point
    first_fantasy: int | None = 0  # as for Observations
    for_likelihood: bool = False


def choose_structure(terms: Sequence[Term], training: Training) -> Structure:
    training = training._replace(x=distinct_batches(training.x))
    if (multitask := _multitask(terms, training)) is not None:
        return multitask
    products = [term for term in terms if term.product is not None]
    low_rank = [term for term in terms if term.product is None]
    if names := sorted({other.name for term in terms for other in term.others}):
        cause = f"{', '.join(names)} is neither of low rank nor a factor on the inputs of one design"
        return _dense(
            terms, training, cause, "Use one SparseGridKernel for all the inputs, with a base kernel for each."
        )
    if training.noise is not None and not isinstance(training.noise, DiagLinearOperator):
        return _dense(terms, training, "the noise is correlated", "Use independent noise (rank=0).")
    if (structure := _products(products, training)) is None:
        cause = (
            "without noise, a sum of kernels needs one whole design, and tasks need one kernel and each a design "
            "without holes or extra rows"
        )
        return _dense(terms, training, cause, "Allow some noise.")
    return WithLowRank(structure, low_rank, training.x) if low_rank else structure


def _dense(terms: Sequence[Term], training: Training, cause: str, remedy: str) -> Structure:
    x, noise = training.x, training.noise
    check_fallback(x.shape[-2], cause, remedy)
    check_dense((*x.shape[:-1], x.shape[-2]), "Use fewer rows or batches.")
    return NoStructure(terms, x, 0.0 if noise is None else noise.to_dense().double())


def _products(terms: Sequence[Term], training: Training) -> Structure | None:
    x, noise = training.x, training.noise
    variances = None
    if noise is not None:
        variances = noise.diag_values if isinstance(noise, ConstantDiagLinearOperator) else noise.diagonal()

    def conditioned(term: Term, noise: Tensor | None) -> Conditioned:
        no_values = x.new_zeros(0, dtype=training.precision)
        observations = Observations(term.kernel(x, x), no_values, no_values, noise, None, training.first_fantasy)
        return Conditioned(observations, thorough=not training.for_likelihood)

    first = terms[0]
    if len(terms) == 1 and not first.is_weighted:
        return OneProduct(first, conditioned(first, variances))
    alone = [conditioned(term, None) for term in terms]
    if variances is None and len(terms) == 1 and first.tasks is not None and not first.features:
        numbers = first.tasks.numbers(x)
        if numbers.numel() != x.shape[-2]:
            return None
        nested = NestedTasks(alone[0].covariance, numbers.flatten(), first.tasks.lower())
        return SeveralProducts(terms, alone, nested) if nested.applies() else None
    pairs = zip(terms, alone, strict=True)
    summands = [Summand(part.covariance, term.weights(x) if term.is_weighted else None) for term, part in pairs]
    if variances is None and not sums_without_noise(summands):
        return None
    variances = None if variances is None else variances.to(torch.float64, copy=True)
    return SeveralProducts(terms, alone, TermSum(summands, variances))


def _task_noise(noise: LinearOperator, count: int) -> Tensor | None:
    """``D``, if the noise is ``I ⊗ D`` by its structure."""
    if isinstance(noise, ConstantDiagLinearOperator):
        return noise.diag_values[..., None].double() * torch.eye(count, dtype=torch.float64, device=noise.device)
    if isinstance(noise, KroneckerProductLinearOperator) and len(noise.linear_ops) == 2:
        points, tasks = noise.linear_ops
        if isinstance(points, ConstantDiagLinearOperator) and tasks.shape[-1] == count:
            return points.diag_values[..., None].double() * tasks.to_dense().double()
    return None


def _multitask(terms: Sequence[Term], training: Training) -> Structure | None:
    x, count, tasks = training.x, training.num_tasks, terms[0].tasks
    if count == 1 or tasks is None or tasks.column != TASK_COLUMN or any(term.tasks is not tasks for term in terms):
        return None
    noise = None if training.noise is None else _task_noise(training.noise, count)
    if (noise is None) != (training.noise is None):
        return None
    # The tasks take the place of the batch.
    probe = x[..., :1, :]
    if (
        any(term.pairs(probe, probe).dim() > 1 for term in terms)
        or x.dim() > 2
        or (noise is not None and noise.dim() > 2)
    ):
        return None
    points, first = x[::count], training.first_fantasy
    is_loose = training.for_likelihood and len(points) > settings.max_dense_noisy_size.value()
    if not (is_loose or has_derivatives(tasks.matrix, noise)):
        is_loose = training.for_likelihood  # which needs no gaps
        if not is_loose:
            return None

    def build(scales: Tensor, variances: Tensor | None) -> Structure:
        noise = None if variances is None else ConstantDiagLinearOperator(variances[:, None], len(points))
        return choose_structure(
            [term._replace(scale=term.scale * scales, tasks=None) for term in terms],
            training._replace(x=points, noise=noise, num_tasks=1, first_fantasy=first and first // count),
        )

    return Multitask(tasks, noise, build, is_loose)
