"""Conjugate gradients and Lanczos quadrature.

linear_operator's CG stops on the mean residual of all columns, takes its iteration count for quadrature from
global settings and does not report the residual. SciPy's takes one column at a time, on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Iteration(NamedTuple):
    solution: Tensor
    residual: float  # the largest true relative residual of any column
    steps: list[Tensor]  # α of each iteration, 0 once a column has converged
    momenta: list[Tensor]  # β of each iteration


def conjugate_gradients(multiply: Callable[[Tensor], Tensor], rhs: Tensor, tolerance: float, limit: int) -> Iteration:
    """Solve for ``... x N x C`` columns at once, each to its own relative ``tolerance``."""
    solution, residual, direction = torch.zeros_like(rhs), rhs.clone(), rhs.clone()
    start = square = rhs.square().sum(-2, keepdim=True)
    steps: list[Tensor] = []
    momenta: list[Tensor] = []
    # The recurrence drifts from the true residual, so it aims below the tolerance.
    while len(steps) < limit and (active := square > (tolerance / 2) ** 2 * start).any():
        product = multiply(direction)
        steps.append(torch.where(active, square / (direction * product).sum(-2, keepdim=True), 0))
        solution.addcmul_(steps[-1], direction)
        residual.addcmul_(steps[-1], product, value=-1)
        previous, square = square, residual.square().sum(-2, keepdim=True)
        momenta.append(torch.where(active, square / previous, 0))
        direction = torch.addcmul(residual, momenta[-1], direction)
    true_square = (rhs - multiply(solution)).square().sum(-2, keepdim=True)
    return Iteration(solution, torch.where(start == 0, 0, true_square / start).max().sqrt().item(), steps, momenta)


def log_quadrature(iteration: Iteration) -> Tensor:
    """``... x C``: ``bᵀ log(A) b / bᵀb`` for each right-hand side, from the Lanczos matrix that CG builds."""
    steps, momenta = torch.cat(iteration.steps, -2).mT, torch.cat(iteration.momenta, -2).mT
    active = steps != 0
    # The Lanczos matrix is B Bᵀ with B bidiagonal; past convergence it is the identity.
    diagonal = torch.where(active, steps, 1).rsqrt()
    below = momenta[..., :-1].sqrt() * diagonal[..., :-1] * active[..., 1:]
    root = torch.diag_embed(diagonal) + torch.diag_embed(below, -1)
    values, vectors = torch.linalg.eigh(root @ root.mT)
    return (vectors[..., 0, :].square() * values.log()).sum(-1)
