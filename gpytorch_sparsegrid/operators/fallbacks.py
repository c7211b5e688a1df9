"""Warnings and refusals for work that leaves the fast path."""

import torch
from linear_operator import settings as operator_settings
from linear_operator.utils.warnings import PerformanceWarning

from .._limits import check_dense, check_fallback
from .._warnings import warn

COMPOSE = "Wrap the whole kernel in gpytorch_sparsegrid.ComposedKernel."
_QUIET_DENSE_ROWS = 4096
_QUIET_ROOT_ROWS = 256
_QUIET_WRAPPED_ROWS = 800  # up to which linear_operator itself prefers dense algebra


def announce_bypass(iterated_rows: int = 0) -> None:
    """Warn that linear_operator solves in our place, and refuse once it is seen iterating on many rows."""
    cause = "linear_operator's approximate solver is in use in place of the sparse grid's"
    remedy = (
        f"{COMPOSE} In place of from_batch_mvn, use SparseGridGP. Call evaluate_kernel() on a covariance before "
        "solving with it, put it first in a sum of operators, and give the model the batch shape of its targets."
    )
    check_fallback(iterated_rows, cause, remedy)
    warn(f"{cause}. {remedy}", PerformanceWarning)


def announce_dense_roots(rows: int) -> None:
    cause = "linear_operator is taking dense roots or eigenvalues of the covariance, which is slow or approximate"
    remedy = f"{COMPOSE} In a product of covariances, put that one first."
    check_fallback(rows, cause, remedy)
    if rows > _QUIET_ROOT_ROWS:
        warn(f"{cause}. {remedy}", PerformanceWarning)


def announce_dense_wrapper(rows: int) -> None:
    """Warn that an operator around ours has asked for all its entries."""
    if rows > _QUIET_WRAPPED_ROWS:
        message = f"A stock wrapper, such as a MultitaskKernel, is using dense algebra on {rows:,} sparse grid rows."
        warn(f"{message} {COMPOSE}", PerformanceWarning)


def announce_dense(shape: torch.Size, noisy: bool) -> None:
    """Before a covariance of training rows is formed."""
    check_dense(shape, dense_remedy())
    if shape[-1] > _QUIET_DENSE_ROWS:
        if noisy and operator_settings.fast_computations.log_prob.off():
            raise RuntimeError(f"Refusing to form a dense covariance of {shape[-1]:,} rows. {dense_remedy()}")
        message = f"Forming the dense covariance of {shape[-1]:,} sparse grid rows. {dense_remedy()}"
        warn(message, PerformanceWarning)


def dense_remedy() -> str:
    if operator_settings.fast_computations.log_prob.off():
        return (
            "gpytorch.settings.fast_computations(log_prob=False), which importing botorch sets, makes a stock "
            "likelihood do this. Wrap the call in gpytorch.settings.fast_computations(log_prob=True), or use "
            "gpytorch_sparsegrid.fit(model), NoiselessLikelihood or SparseGridGP."
        )
    return f"Its matmul, solve, logdet, diagonal and indexing need no dense matrix. If it is composed: {COMPOSE}"
