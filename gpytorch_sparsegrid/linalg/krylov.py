"""Conjugate gradients and Lanczos quadrature.

linear_operator's CG stops on the mean residual of all columns, takes its iteration count for quadrature from
global settings and does not report the residual. SciPy's takes one column at a time, on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._progress import with_progress
from .vectors import add_scaled, column_dots, scale_and_add


class Iteration(NamedTuple):
    solution: Tensor
    steps: list[Tensor]  # α of each iteration, 0 once a column has converged
    momenta: list[Tensor]  # β of each iteration
    squares: Tensor  # ... x 1 x C: of the residuals, as the recurrence has them


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    residual: Tensor,
    goal: Tensor,
    limit: int,
    *,
    precondition: Callable[[Tensor], Tensor] | None = None,
) -> Iteration:
    """Solve for ``... x N x C`` columns at once, until each squared residual is below its ``goal``.

    Args:
        multiply: The matrix. It may change its argument, the search direction, in rows where all residuals are zero.
        residual: The right-hand sides, which may be overwritten.
        goal: ``... x 1 x C``.
        limit: The most iterations.
        precondition: The inverse of a preconditioner. Residuals are then measured in its norm.
    """
    residual = residual.contiguous()
    preconditioned = residual if precondition is None else precondition(residual)
    square = column_dots(residual, preconditioned)
    solution = torch.zeros_like(residual)
    direction = preconditioned.clone()
    steps: list[Tensor] = []
    momenta: list[Tensor] = []
    next_test = 0
    for _ in with_progress(range(limit), "CG iterations"):
        active = square > goal
        if len(steps) >= next_test:
            if not active.any():
                break
            # The test makes a GPU's host wait. An iteration too many changes nothing, so there it is made ever less.
            next_test = len(steps) + (1 if active.is_cpu else 1 + len(steps) // 4)
        if momenta:
            scale_and_add(direction, momenta[-1], preconditioned)
        product = multiply(direction)
        steps.append(torch.where(active, square / column_dots(direction, product), 0))
        add_scaled(solution, direction, steps[-1])
        before = square
        add_scaled(residual, product, -steps[-1])
        del product  # so that its memory serves the next one
        preconditioned = residual if precondition is None else precondition(residual)
        square = column_dots(residual, preconditioned)
        momenta.append(torch.where(active, square / before, 0))
    return Iteration(solution, steps, momenta, square)


def log_quadrature(iteration: Iteration) -> Tensor:
    """``... x C``: ``bᵀ log(A) b / bᵀb`` for each right-hand side, from the Lanczos matrix that CG builds."""
    if not iteration.steps:
        return torch.zeros_like(iteration.squares[..., 0, :])
    steps = torch.cat(iteration.steps, -2).mT
    momenta = torch.cat(iteration.momenta, -2).mT
    active = steps != 0
    # The Lanczos matrix is B Bᵀ with B bidiagonal; past convergence it is the identity.
    diagonal = torch.where(active, steps, 1).rsqrt()
    below = momenta[..., :-1].sqrt() * diagonal[..., :-1] * active[..., 1:]
    root = torch.diag_embed(diagonal) + torch.diag_embed(below, -1)
    values, vectors = torch.linalg.eigh(root @ root.mT)
    return (vectors[..., 0, :].square() * values.log()).sum(-1)
