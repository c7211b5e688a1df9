"""The driver that all iterative methods share: CG with a check of its result, and determinants from fixed probes.

A method supplies only its matrix product and its preconditioner. For a probe ``b`` with ``E[b bᵀ] = I``,
``log det A = E[bᵀ log(A) b]``, and CG on ``b`` yields that form by Lanczos quadrature (Ubaru, Chen and Saad 2017). The
derivative is ``trace(A⁻¹ dA) = E[(A⁻¹ b)ᵀ dA b]``, from the same solve (Gardner et al. 2018). The probes are the same
at each call, so that the estimate is smooth enough for a line search.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .. import settings
from .._arrays import from_host
from .._warnings import warn
from ..designs.index_set import IndexSet
from ..linalg.krylov import Iteration, conjugate_gradients, log_quadrature

MOST_RANK = 4096  # of the part of a matrix that a preconditioner factorises densely
LIKELIHOOD_SCATTER = 3e-4  # the aim for the standard error of the estimated log likelihood of a row


class Probes(NamedTuple):
    """An estimate of ``log det A``, whose derivative is the mean of ``leftᵀ dA right`` over the probes' columns."""

    logdet: Tensor
    left: Tensor
    right: Tensor


def likelihood_goal(rows: int) -> float:
    """The squared residual at which a solve for the likelihood stops. It is in units of the log density.

    The probes' scatter is of order 1 for few rows, and a hundred times this goal for many.
    """
    return max(0.05, 1e-5 * rows)


def iterate(
    multiply: Callable[[Tensor], Tensor],
    residual: Tensor,
    goal: Tensor,
    *,
    precondition: Callable[[Tensor], Tensor] | None = None,
) -> Iteration:
    """:func:`conjugate_gradients`, for as many iterations as the settings allow."""
    limit = settings.max_cg_iterations.value()
    return conjugate_gradients(multiply, residual, goal, limit, precondition=precondition)


def check_residual(squares: Tensor, reference: Tensor, tolerance: float, iterations: int) -> None:
    """Warn if the squared residuals are over ``tolerance²`` times the ``reference``."""
    if not squares.numel():
        return
    residual = torch.where(squares == 0, 0, squares / reference).max().sqrt().item()
    if not math.isfinite(residual):
        raise NotPSDError("Conjugate gradients failed: the covariance is not positive definite. Check the noise.")
    if residual > tolerance:
        warn(
            f"CG stopped after {iterations} iterations at a relative residual of {residual:.1e}, short of "
            f"{tolerance:.0e}, so results are less precise. Raise gpytorch_sparsegrid.settings.max_cg_iterations, "
            "or use NoiselessLikelihood if the noise is negligible.",
            NumericalWarning,
        )


def estimate_logdet(iteration: Iteration, squared_lengths: Tensor, first_probe: int = 0) -> Tensor:
    """``log det A`` from a run of CG whose columns, from ``first_probe`` on, were probes.

    ``squared_lengths`` are those of all columns at the start, as ``... x 1 x columns``.
    """
    forms = squared_lengths[..., 0, :] * log_quadrature(iteration)
    return forms[..., first_probe:].mean(-1)


def random_signs(shape: tuple[int, ...], like: Tensor, seed: int) -> Tensor:
    """Entries of ±1 that are the same on every device, drawn without touching the global random state."""
    count = math.prod(shape)
    bits = np.unpackbits(np.frombuffer(np.random.default_rng(seed).bytes(count // 8 + 1), np.uint8), count=count)
    return from_host(2 * bits.view(np.int8).reshape(shape) - 1, like.device).to(like.dtype)


def design_signs(index_set: IndexSet, count: int, device: torch.device) -> Tensor:
    """``N x count`` random signs that are kept with the design, since drawing them costs as much as a sweep.

    Each column is always the same, whatever the count is.
    """
    return index_set.cached(_signs, 2 ** math.ceil(math.log2(count)), device)[:, :count]


def _signs(index_set: IndexSet, count: int, device: torch.device) -> Tensor:
    bits = np.random.default_rng(0).integers(2, size=(count, len(index_set))).astype(np.int8)
    return from_host(2 * bits.T - 1, device)
