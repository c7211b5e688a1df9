"""Turning the decay of the energies into the variances of a product kernel."""

from typing import NamedTuple

import numpy as np
import torch

from ..._arrays import from_host, to_host
from ..tuning import tuning
from .absent_points import absent_share, with_absent_share
from .decay import Decay
from .forecast import absent_energy
from .mixing import Mixed
from .parameters import UNUSED_NODE, LearnedParameters
from .surpluses import Surpluses, totals
from .training_table import TrainingTable

LONGEST_LENGTHSCALE = 100.0
# The prior variance is that of the values, but within these multiples of the squared error. Posterior variances are
# differences, and would be lost in the rounding of a larger one.
_LEAST_PRIOR = 10.0
_MOST_PRIOR = 1e10
_LEAST_LOG_VARIANCE = -45.0  # relative to function 0
# Imputing solves a system whose conditioning is the range of the variances, which this limits in logarithms.
_RANGE_WITH_GAPS = 28.0
_LARGEST_ABSENT = 3.0  # that is forecast, in units of the values' variance
_REFUTING = 1e4  # times the predicted squared error
_SLIGHT_MISS = 1e-4  # of the output's standard deviation
_LEAST_ABSENT = 0.1  # of the error


class KernelFit(NamedTuple):
    """A process for values in units of their spread. Arrays start with the outputs."""

    level: np.ndarray
    scale: np.ndarray
    tables: LearnedParameters
    least_scale: np.ndarray | float = 0.0  # which covers the error at jumps and kinks, that a few checks would miss
    # Whether runs off the design, too few to measure by, lie far beyond the forecast error.
    is_refuted: np.ndarray | bool = False
    nugget: np.ndarray | float = 0.0  # the variance of the noise floor, relative to the scale

    def where(self, condition: np.ndarray, other: "KernelFit") -> "KernelFit":
        """This for the outputs that meet the condition, and ``other`` for the rest."""
        mask = from_host(condition, self.tables.nodes.device)
        pairs = zip(self.tables, other.tables, strict=True)
        tables = LearnedParameters(
            *(torch.where(mask.view(-1, *[1] * (one.dim() - 1)), one, two) for one, two in pairs)
        )
        level = np.where(condition, self.level, other.level)
        scale = np.where(condition, self.scale, other.scale)
        least_scale = np.where(condition, self.least_scale, other.least_scale)
        return KernelFit(level, scale, tables, least_scale, nugget=np.where(condition, self.nugget, other.nugget))


def stored_nodes(surpluses: Surpluses) -> torch.Tensor:
    return surpluses.nodes.masked_fill(~surpluses.used, UNUSED_NODE).expand(len(surpluses.kinds), -1, -1)


def hierarchical_prior(surpluses: Surpluses, expansion: Mixed, runs: TrainingTable, seen: np.ndarray) -> KernelFit:
    """The decay gives the variances their shape, and the expected error gives them their size.

    Args:
        surpluses: The plain expansion.
        expansion: The mixed one.
        runs: Those that were expanded.
        seen: ``outputs``: the mean squared error at the runs off the design, or NaN if there are none.
    """
    known = runs.known
    index_set = surpluses.index_set
    norms = expansion.norms
    decay = Decay(surpluses, expansion, known)
    logs = decay.shape()
    used = index_set.occurrences > 0
    remainders = _remainder_norms(surpluses)
    # The error has two parts: what lies past each input's last node, and the absent combinations of the nodes.
    # An integer input that has had all its values adds nothing to it, though it keeps its tail for values in between.
    is_exhausted = index_set.node_counts >= runs.design.most_nodes
    own_tails = decay.axes.tails(remainders)
    tails = np.where(is_exhausted, 1e-200, own_tails)
    error = seen + surpluses.rounding
    is_refuted = np.zeros(len(error), dtype=bool)
    if not runs.is_measured.all():
        absent = (tuning.forecast_margin * absent_energy(surpluses, expansion, logs, known)).clip(max=_LARGEST_ABSENT)
        forecast = absent + tuning.forecast_margin * tails.sum(1) + surpluses.rounding_error()
        error = np.where(runs.is_measured, error, np.fmax(forecast, tuning.forecast_margin * seen))
        is_refuted = ~runs.is_measured & (seen > _REFUTING * forecast + _SLIGHT_MISS**2)
    error = np.maximum(error, decay.axes.unresolved)
    effects = surpluses.node_energies[..., 1:].sum(-1) + 1e-200
    shares = np.sqrt(effects) * np.where(surpluses.is_open, 1, 1e-30)
    tails = tails * ((1 - tuning.shapeless_share) * error / tails.sum(1)).clip(max=tuning.forecast_margin)[:, None]
    tails += tuning.shapeless_share * error[:, None] * shares / shares.sum(1, keepdims=True)
    absent = np.maximum(error - tails.sum(1), _LEAST_ABSENT * error)
    tails = np.where(is_exhausted, np.maximum(tails, own_tails), tails)

    variance = np.clip(1, _LEAST_PRIOR * error, _MOST_PRIOR * error)
    logs = np.where(used, with_absent_share(index_set, logs, absent / variance).clip(_LEAST_LOG_VARIANCE), -np.inf)
    if not known.all():
        shrinkage = _RANGE_WITH_GAPS / np.abs(totals(index_set, logs)).max(1).clip(_RANGE_WITH_GAPS)
        logs *= np.where(known.all(1), 1, shrinkage)[:, None, None]
    variance = np.minimum(variance, 2 * absent / absent_share(index_set, logs).clip(1e-200))
    variance = np.maximum(variance, _LEAST_PRIOR * tails.sum(1))  # or the products of tails would outweigh all else

    # A tail also multiplies the other inputs' whole variances.
    sums = np.exp(logs).sum(-1)
    log_tails = np.log(tails * norms[..., 0] * sums / variance[:, None]) - np.log(sums).sum(1, keepdims=True)
    log_tails = np.where(remainders > 0, log_tails - np.log(remainders.clip(1e-200)), 0)
    log_tails = np.where(surpluses.is_complete, 2 * _LEAST_LOG_VARIANCE, log_tails)
    log_deviations = np.where(used, logs - np.log(norms / norms[..., :1]), 0) / 2
    # A line of that energy has the mean slope of a Matérn 5/2 process with this lengthscale.
    lengthscales = (0.37 / np.sqrt(effects)).clip(0.01, LONGEST_LENGTHSCALE)[:, None]
    learned = (
        from_host(part, surpluses.device) for part in (expansion.mixing, log_deviations, log_tails, lengthscales)
    )
    tables = LearnedParameters(stored_nodes(surpluses), surpluses.kinds, *learned)
    scale = variance / norms[..., 0].prod(1)
    return KernelFit(expansion.level, scale, tables, scale * decay.axes.unresolved / error, is_refuted)


def _remainder_norms(surpluses: Surpluses) -> np.ndarray:
    """``outputs x d``: the mean variance of each remainder at unit weight."""
    points = surpluses.points[:, None]
    nothing = surpluses.bases.lower * 0
    variances = surpluses.bases.kernel(points, points, nothing, nothing[..., :1, :1] + 1).abs()
    return to_host((variances @ surpluses.weights[:, :, None])[..., 0, 0])
