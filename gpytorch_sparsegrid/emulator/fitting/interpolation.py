"""Checking a fitted model against its own runs."""

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..._warnings import warn
from ...solvers.diagnostics import MISFIT_TOLERANCE, warn_rounding
from ...solvers.posterior import Posterior
from ..layout import by_output, magnitude, moments
from ..view import ModelView

_SPREAD_ROWS = 256
_SMALLEST_ROWS = 32
_RELATIVE_MISS = 0.1  # of a run's own value
_ZERO = 1e-13  # of an output's largest value: anything less may be the simulator's own rounding of zero
_CHANCE = 0.05  # where an output changes sign, this share of its runs may lie near zero by chance


@torch.no_grad()
def check_interpolation(view: ModelView, precision: torch.dtype) -> None:
    """Warn if a model without noise misses its data, at rows spread over the design and at the smallest values."""
    if view.noise() is not None:
        return
    solver, residuals = view.solver_and_residuals(precision=precision)
    posterior = Posterior(solver, residuals)
    targets = view.targets
    x = view.product().x1
    largest = magnitude(targets)[..., None]
    nonzero = targets.abs() > _ZERO * largest
    shares = by_output(torch.where(nonzero, targets.abs() / largest, 1), 1).amin(0)
    spread = torch.linspace(0, len(shares) - 1, _SPREAD_ROWS, dtype=torch.float64, device=x.device).long()
    rows = torch.cat([spread, shares.topk(min(_SMALLEST_ROWS, len(shares)), largest=False).indices]).unique()
    misses = (posterior.mean(x[..., rows, :]) - residuals[..., rows, 0]).abs() * ~targets[..., rows].isnan()

    filled = torch.where(targets.isnan(), moments(targets)[0][..., None], targets)
    lowest, highest = filled.aminmax(dim=-1, keepdim=True)
    # The posterior has itself checked the rows off the design.
    on_design = solver.rows.tables(x.device).slot[rows] < len(solver.index_set)
    if (misses * on_design > MISFIT_TOLERANCE * (highest - lowest) + 1e-12 * largest).any():
        by_axis = solver.kernel.factors.jitter_misfit(posterior.solution.coefficients()[0])[..., 0]
        warn_rounding(int(by_output(by_axis, 1).amax(0).argmax()))
        return
    ratios = torch.where(nonzero[..., rows], misses / targets[..., rows].abs(), 0)
    one_signed = (lowest >= -_ZERO * largest) | (highest <= _ZERO * largest)
    missed = (ratios > _RELATIVE_MISS).sum(-1, keepdim=True)
    if (missed > torch.where(one_signed, 0, _CHANCE * len(rows))).any():
        _warn_small_runs(ratios, shares)


def _warn_small_runs(ratios: Tensor, shares: Tensor) -> None:
    warn(
        f"The model misses its smallest runs by up to {ratios.max():.2g} times their size: the targets span "
        f"{-shares.min().log10():.0f} decades, and its accuracy is relative to the largest. If the small values "
        'matter, model the logarithm of the targets, as SparseGridGP does with transform="log".',
        NumericalWarning,
    )
