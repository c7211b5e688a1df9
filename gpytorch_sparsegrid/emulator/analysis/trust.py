"""Warnings for answers that a model's own checks do not support."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..._arrays import from_host
from ..._chunks import per_chunk
from ..._warnings import warn
from ...designs.design import Design
from ...designs.index_set import expand_paths
from ...linalg.batching import map_chunks
from ...solvers.posterior import Posterior
from ...solvers.product import ProductSolver
from ..layout import by_output, magnitude
from ..view import ModelView

CHECKED_POINTS = 256
# An error of this share of an output's standard deviation leaves 4% of its variance unexplained.
_LARGE_ERROR = 0.2
_ROUNDING = 1e-6  # of an output's size. One that varies by less is constant, and no error of it is large.
_FEWEST_CHECKS = 6  # runs off the design, for their errors to count
_NEIGHBOURS = 3  # a point lies where runs fail if most of its nearest runs, this many, have failed
_LARGE_FAILED_SHARE = 0.02
_NEGLIGIBLE_MASS = 0.01


class SpotCheck(NamedTuple):
    """A model at some random points. Each is ``points x outputs``, in the user's units."""

    mean: Tensor
    median: Tensor
    sd: Tensor


def spot_check(view: ModelView, posterior: Posterior[ProductSolver], x: Tensor) -> SpotCheck:
    """Predict at ``n x d`` points in the kernel's coordinates."""
    mean = view.prior(x.to(view.x.dtype)).mean + posterior.mean(x)
    with warnings.catch_warnings(action="ignore"):  # rough variances serve here
        variance = posterior.variance(x, fast=True)
    mean = by_output(mean, 1).T
    variance = by_output(variance.expand(*view.targets.shape[:-1], -1), 1).T
    user_mean, user_sd = view.transform.moments(mean, variance)
    return SpotCheck(user_mean, view.transform.to_user(mean), user_sd)


def _checks_off_the_design(view: ModelView, posterior: Posterior[ProductSolver]) -> tuple[Tensor, Tensor] | None:
    """Each output's mean squared leave-one-out error and variance at the runs off the design, if they are enough."""
    solver = posterior.solver
    has_declared_noise = solver.noise is not None and posterior.nugget is None
    if has_declared_noise or solver.rows.num_extra < _FEWEST_CHECKS:
        return None
    rows = solver.kernel.tables.extra_rows
    errors = solver.leave_one_out(posterior.residuals)[0][..., rows, 0]
    targets = view.targets[..., rows]
    seen = view.transform.to_user(by_output(targets, 1).T)
    predicted = view.transform.to_user(by_output(targets - errors, 1).T)
    return (seen - predicted).square().nanmean(0), (seen - seen.nanmean(0)).square().nanmean(0)


def relative_errors(view: ModelView, posterior: Posterior[ProductSolver], found: SpotCheck) -> Tensor:
    """Each output's RMSE over its standard deviation, or that of a field as a whole.

    The RMSE is the larger of what the model claims and what its runs off the design show.
    """
    is_field = view.transform.has_components
    explained = found.median.var(0) + (_ROUNDING * magnitude(found.median.T)).square()
    claimed = _error_share(found.sd.square().mean(0).nan_to_num(torch.inf), explained, is_field)
    if (checks := _checks_off_the_design(view, posterior)) is None:
        return claimed
    # Those runs lie all over the bounds, so their errors are not set against the spread of a narrower distribution.
    squared_error, variance = checks
    explained = torch.fmax(explained, variance - squared_error)
    return torch.maximum(claimed, _error_share(squared_error.nan_to_num(0.0), explained, is_field))


def _error_share(squared_error: Tensor, explained: Tensor, is_field: bool) -> Tensor:
    if is_field:
        squared_error = squared_error.sum(0, keepdim=True)
        explained = explained.sum(0, keepdim=True)
    # What the model cannot predict is part of the output's variance too.
    return (1 + explained / squared_error).rsqrt().nan_to_num(0.0)


def warn_of_large_error(view: ModelView, posterior: Posterior[ProductSolver], found: SpotCheck) -> None:
    errors = relative_errors(view, posterior, found)
    is_constant = view.targets.nan_to_num(torch.inf).amin(-1) == view.targets.nan_to_num(-torch.inf).amax(-1)
    if not view.transform.has_components:
        errors = errors.masked_fill(is_constant.flatten(), 0)
    if errors.max() <= _LARGE_ERROR:
        return
    subject = "the output"
    if len(errors) > 1:
        worst = int(errors.argmax())
        names = getattr(view.model, "output_names", None)
        subject = f"output {worst}" if names is None else f"the output {names[worst]!r}"
    if (others := int((errors > _LARGE_ERROR).sum()) - 1) > 0:
        subject += f" (and over {_LARGE_ERROR:.0%} for {others:,} more)"
    warn(
        f"The emulator is inaccurate: by its own checks, its error is {errors.max():.0%} of the standard deviation of "
        f"{subject}. Its predictions, averages, effects and Sobol indices may be far off. Add runs, narrow the "
        "inputs' ranges, or check the runs for noise and failure codes.",
    )


def _failed_share(view: ModelView, posterior: Posterior[ProductSolver], x: Tensor) -> float:
    """The largest share, over the outputs, of the ``n x d`` points whose nearest runs have mostly failed."""
    design = posterior.solver.function.design
    rows = posterior.solver.rows
    failed_points = [x[:0]]
    if rows.index_set is design.index_set and not rows.is_scattered:
        missing = np.flatnonzero(rows.count[: len(design)] == 0)
        failed_points.append(from_host(expand_paths(design.index_set.paths()[missing], design.node_table), x.device))
    if (recorded := getattr(view.model, "failed_points", None)) is not None:
        recorded = design.coordinates(recorded.to(x))
        failed_points.append(recorded[~design.contains(recorded)])
    failed = torch.cat(failed_points)
    lacks_value = by_output(view.targets.isnan(), 1)
    if not len(failed) and not lacks_value.any():
        return 0.0

    lower, upper = design.tables(x.device).frame
    widths = torch.where(from_host(design.is_label, x.device), 1, upper - lower)
    runs = design.coordinates(view.x[(0,) * (view.x.dim() - 2)].double())
    runs = (torch.cat([runs, failed]) - lower) / widths
    has_failed = torch.cat([lacks_value, lacks_value.new_ones(len(lacks_value), len(failed))], 1)

    def nearest_runs(points: Tensor) -> Tensor:
        return torch.cdist(points, runs).topk(min(_NEIGHBOURS, len(runs)), largest=False).indices

    nearest = map_chunks(nearest_runs, (x - lower) / widths, per_chunk(len(runs)), 0, 0)
    in_failed_region = has_failed[:, nearest].double().mean(-1) > 0.5
    return in_failed_region.double().mean(-1).max().item()


def warn_of_failed_region(view: ModelView, posterior: Posterior[ProductSolver], x: Tensor) -> None:
    """Warn if many of the ``n x d`` points, a sample of the inputs in coordinates, lie where runs have failed."""
    if (share := _failed_share(view, posterior, x)) > _LARGE_FAILED_SHARE:
        warn(
            f"About {share:.0%} of the inputs' distribution lies where runs failed or are missing. This result "
            "includes the model's extrapolation there, which no run supports. Pass distributions that avoid that "
            "region, or redefine the inputs so that all their combinations can be run.",
        )


def warn_of_mass_outside(design: Design, axis: int, share: float) -> None:
    """``share`` of that input's distribution lies outside the design's bounds."""
    if share > _NEGLIGIBLE_MASS:
        bounds = (design.original or design).bounds[:, axis].tolist()
        warn(
            f"{share:.0%} of the distribution of input {design.mention(axis)} lies outside the design's bounds "
            f"{bounds}, where the model only extrapolates. Run a wider design, or narrow the distribution.",
        )


@torch.no_grad()
def warn_if_inaccurate(model: ExactGP) -> None:
    """Check a model over the whole of its design's bounds."""
    view = ModelView(model)
    posterior = view.posterior()
    design = view.design()
    unit = np.random.default_rng(0).random((CHECKED_POINTS, design.dim))
    x = design.coordinates(from_host((design.original or design).at(unit), view.x.device))
    warn_of_large_error(view, posterior, spot_check(view, posterior, x))
