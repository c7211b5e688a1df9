"""The distribution of the outputs, with intervals for the emulator's error and that of sampling.

The posterior mean is evaluated at many points. Posterior paths cost far more, so they are evaluated at few, and show
only by how much a result would change if one of them were the simulator. For a limit or a quantile those few are
picked mostly from the points next to it, and are weighted by the inverse of that chance (Horvitz and Thompson 1952).
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from scipy import stats
from torch import Tensor

from ..._arrays import from_host, to_host
from ..._limits import check_dense
from ..._warnings import warn
from ...designs.recipes import checked_count
from ..surrogate.freeze import freeze
from ..surrogate.paths import Paths
from ..view import ModelView, light_copy
from .distributions import Distributions, is_sample
from .scenarios import REPLICATES, Correlations, scenarios
from .trust import CHECKED_POINTS, spot_check, warn_of_failed_region, warn_of_large_error, warn_of_mass_outside

_PATHS = 100
_PATH_LEVEL = 0.95  # so few paths show no wider interval, so that is extended as for a normal distribution
_PATH_TERMS = 2048
_ROUGH_PATHS = 0.6  # the error in their variance
_PATH_POINTS = 1500
_FEWEST_PATH_POINTS = 100
_MOST_SAMPLES = 2**20
_FEWEST_SAMPLES = 2**10
_MOST_ENTRIES = 2**24  # of the points, the outputs or the paths' values
_WORK = 2**30  # factors of the surrogate to evaluate, which takes a second or two
_FEWEST_HITS = 10  # sampled points beyond a limit, for its chance to count as resolved


class Estimate(NamedTuple):
    """A value and the ends of its interval. Each is a float, or an array with an entry for each output."""

    value: Any
    lower: Any
    upper: Any


@contextmanager
def _seeded(device: torch.device) -> Iterator[None]:
    """The same draws at each call, and the user's random numbers left as they were."""
    with torch.random.fork_rng([device] if device.type == "cuda" else []), torch.no_grad():
        torch.default_generator.manual_seed(0)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index or 0].manual_seed(0)
        yield


def _weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """Along the first dimension. The weights are summed from the nearer end, where they are known best."""
    if share > 0.5:
        return -_weighted_quantile(-values, weights, 1 - share)
    order = values.argsort(0)
    place = (weights[order].cumsum(0) < share).sum(0, keepdims=True).clip(max=len(values) - 1)
    return np.take_along_axis(values, np.take_along_axis(order, place, 0), 0)[0]


class Propagation:
    """What :func:`propagate` returns. Results are floats, or NumPy arrays with an entry for each output.

    Attributes:
        mean: Of each output over the inputs' distribution.
        sd: Its standard deviation.
        mean_interval: The lower and the upper end of the mean's interval.
        sd_interval: Likewise.
        values: ``n``, or ``n x m``: the emulator at the sampled points, as for a histogram.
    """

    def __init__(self, view: ModelView, points: np.ndarray, values: np.ndarray, level: float) -> None:
        self.values = values
        self._view = view
        self._points = points
        self._values = values.reshape(len(points), -1)
        self._level = level
        self._paths = Paths(view.model, _PATHS, _PATH_TERMS)
        if not self._paths.error < _ROUGH_PATHS:
            warn(
                f"The emulator's share of these intervals is rough, since its sampled variance is off by about "
                f"{self._paths.error:.0%}. Allow for twice their width."
            )
        self._path_points = max(
            _FEWEST_PATH_POINTS, min(_PATH_POINTS, _MOST_ENTRIES // _PATHS // self._values.shape[1])
        )
        self._spread = self._values.std(0)

        parts = np.array_split(self._values, REPLICATES)
        rows = np.arange(min(len(points), self._path_points))
        drawn, own = self._drawn(rows), self._values[rows]
        shifts = drawn.mean(0) - own.mean(0)
        # The surrogate gives the median of a logged output, which lies below its mean.
        mean = self._values.mean(0) + (0 if view.transform.is_linear else np.median(shifts, 0))
        shifts -= mean - self._values.mean(0)
        self.mean, *self.mean_interval = self._estimate(mean, shifts, self._error([part.mean(0) for part in parts]))
        error = self._error([part.std(0) for part in parts])
        self.sd, *self.sd_interval = self._estimate(self._spread, drawn.std(0) - own.std(0), error, least=0)

    def __repr__(self) -> str:
        return f"Propagation(mean={self.mean}, sd={self.sd})"

    def quantile(self, share: float) -> Estimate:
        """The value that each output stays below with that probability, and its interval.

        Raises:
            ValueError: If ``share`` does not lie between 0 and 1.
        """
        if np.ndim(share) or not 0 < share < 1:
            raise ValueError(f"A quantile needs one probability between 0 and 1, not {share}.")
        value = np.quantile(self._values, share, axis=0, method="hazen")
        parts = [np.quantile(part, share, axis=0, method="hazen") for part in np.array_split(self._values, REPLICATES)]
        # A quantile of all points is not the mean of the replicates' quantiles, whose error this is.
        error = self._error(parts) + np.abs(value - np.mean(parts, 0))
        distances = np.abs(self._values - value) / self._spread.clip(1e-300)
        is_constant = self._spread <= 1e-12 * np.abs(value)  # all points would count as next to its quantile
        rows, weights = self._nearest(np.where(is_constant, np.inf, distances))
        shifts = _weighted_quantile(self._drawn(rows), weights, share)
        shifts -= _weighted_quantile(self._values[rows], weights, share)
        found = self._estimate(value, shifts, error)
        if (beyond := min(share, 1 - share) * len(self._values)) >= _FEWEST_HITS:
            return found
        self._warn_of_few(beyond, f"the quantile {share}")
        unknown = self._shaped(np.full_like(value, np.inf))
        return found._replace(upper=unknown) if share > 0.5 else found._replace(lower=-unknown)

    def probability(self, *, above: Any = None, below: Any = None) -> Estimate:
        """The chance that the outputs lie above one limit, below another, or both, and its interval.

        Args:
            above: A number, or one for each output, gives a chance for each output. A mapping from outputs' names
                or numbers to limits gives the one chance that all the limits hold, which is the yield.
            below: Likewise.

        Raises:
            ValueError: If there is no limit, a name is no output's, or ``above`` is not less than ``below``.
        """
        is_joint = isinstance(above, Mapping) or isinstance(below, Mapping)
        lower = self._limits(above, -np.inf, is_joint)
        upper = self._limits(below, np.inf, is_joint)
        if not (lower < upper).all() or (np.isinf(lower) & np.isinf(upper)).all():
            raise ValueError("Pass a limit as above=, below= or both. With both, above must be the smaller number.")

        def margins(values: np.ndarray) -> np.ndarray:
            """Positive where the limits hold."""
            each = np.minimum(values - lower, upper - values) / np.where(self._spread > 0, self._spread, 1)
            return each.min(-1, keepdims=True) if is_joint else each

        own = margins(self._values)
        holds = own > 0
        value = holds.mean(0)
        rows, weights = self._nearest(np.abs(own))
        shifts = np.tensordot(weights, (margins(self._drawn(rows)) > 0).astype(float) - holds[rows, None], 1)
        error = self._error([part.mean(0) for part in np.array_split(holds, REPLICATES)])
        rarer = np.minimum(holds.sum(0), (~holds).sum(0))
        if (rarer < _FEWEST_HITS).any():  # the scatter of so few says little, so take the bound for a Poisson count
            bound = (stats.gamma.ppf((1 + self._level) / 2, rarer + 1) - rarer) / len(holds)
            error = np.where(rarer < _FEWEST_HITS, bound, error)
            self._warn_of_few(rarer.min(), "a limit")
        found = self._estimate(value, shifts, error, least=0, most=1)
        return Estimate(*(float(np.ravel(part)[0]) for part in found)) if is_joint else found

    def _limits(self, given: Any, absent: float, is_joint: bool) -> np.ndarray:
        count = self._values.shape[1]
        limits = np.full(count, absent)
        if given is None:
            return limits
        if not isinstance(given, Mapping):
            if is_joint or hasattr(given, "to_dict") or np.shape(given) not in ((), (count,)):
                raise ValueError(f"Limits must be one number, a list of {count:,}, or mappings on both sides.")
            return np.zeros(count) + np.asarray(given, dtype=float)
        names = getattr(self._view.model, "output_names", None) or []
        places = {key: number for keys in (range(count), names) for number, key in enumerate(keys)}
        for key, limit in given.items():
            if key not in places:
                raise ValueError(
                    f"There is a limit for {key!r}, but the outputs are {str(names or range(count))[:200]}."
                )
            limits[places[key]] = limit
        return limits

    def _warn_of_few(self, count: float, subject: str) -> None:
        warn(
            f"Of {len(self._values):,} sampled points, {count:.0f} lie on the far side of {subject}. That is "
            "too few to resolve so small a chance. Rely on the interval alone, or sample more points."
        )

    def _nearest(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some rows, mostly of those with a small entry in ``distances``, and the share of all that each stands for."""
        count = len(distances)
        # Ranks in geometric steps. Each step is a stratum, and gives one row.
        edges = np.unique(np.geomspace(1, count + 1, self._path_points).astype(np.int64) - 1)
        edges = np.union1d(edges, [count])
        ranks = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        order = torch.from_numpy(distances.min(1)).argsort().numpy()
        return order[ranks], np.diff(edges) / count

    def _drawn(self, rows: np.ndarray) -> np.ndarray:
        """``rows x paths x outputs``: what the simulator may give at those points."""
        view = self._view
        with _seeded(view.targets.device):
            targets = self._paths.targets(from_host(self._points[rows], view.targets.device)).double()
            nugget = view.nugget()
            floor = torch.zeros_like(targets) + (0 if nugget is None else nugget[..., 0])
            logged, variance = view.transform.logged_moments(targets, floor)  # with what components discard
            values = view.transform.unlogged(logged + variance.sqrt() * torch.randn_like(logged))
        return to_host(values).reshape(_PATHS, len(rows), -1).swapaxes(0, 1)

    def _error(self, replicates: list[np.ndarray]) -> np.ndarray:
        """Half the width of the interval for sampling alone."""
        return stats.t.ppf((1 + self._level) / 2, REPLICATES - 1) * stats.sem(replicates)

    def _estimate(
        self, value: np.ndarray, shifts: np.ndarray, error: np.ndarray, least: float = -np.inf, most: float = np.inf
    ) -> Estimate:
        """``shifts`` has each path's change in the value. That error and the sampling ``error`` are independent."""
        seen = min(self._level, _PATH_LEVEL)
        stretch = stats.norm.ppf((1 + self._level) / 2) / stats.norm.ppf((1 + seen) / 2)
        down, up = stretch * np.quantile(shifts, [(1 - seen) / 2, (1 + seen) / 2], axis=0)
        lower = value - np.hypot(down.clip(max=0), error)
        upper = value + np.hypot(up.clip(min=0), error)
        return Estimate(*(self._shaped(part.clip(least, most)) for part in (value, lower, upper)))

    def _shaped(self, entries: np.ndarray) -> Any:
        return float(entries[0]) if self.values.ndim == 1 else entries


def _sample_count(view: ModelView, terms: int, outputs: int) -> int:
    dim = view.x.shape[-1]
    groups = view.targets.shape[:-1].numel()
    # A run off the design has a factor for each input, which costs several terms of the design.
    cost = groups * (terms + 2 * dim * view.rows(thorough=False).num_extra)
    most = min(_MOST_SAMPLES, _WORK // cost, _MOST_ENTRIES // max(dim, outputs))
    return max(_FEWEST_SAMPLES, 2 ** int(math.log2(max(1, most))))


def _check_trust(view: ModelView, points: np.ndarray) -> None:
    design = view.design()
    lower, upper = (design.original or design).bounds
    some = points[: 100 * CHECKED_POINTS]
    outside = ((some < lower) | (some > upper)).mean(0)
    warn_of_mass_outside(design, int(outside.argmax()), outside.max())
    posterior = view.posterior()
    x = design.coordinates(from_host(points[:CHECKED_POINTS], view.targets.device))
    warn_of_large_error(view, posterior, spot_check(view, posterior, x))
    warn_of_failed_region(view, posterior, x)


def _far_values(view: ModelView, x: Tensor) -> Tensor:
    """Where the surrogate's tables end."""
    mean = view.predict(x.to(view.x.dtype))[0]
    return view.transform.to_user(mean.double())


def propagate(
    model: ExactGP,
    distributions: Distributions = None,
    *,
    correlations: Correlations | None = None,
    samples: int | None = None,
    level: float = 0.95,
) -> Propagation:
    """The distribution of the outputs when the inputs are random: moments, quantiles and chances of passing limits.

    Its intervals count the emulator's own uncertainty and the sampling error. The result is the same at each call.
    The noise of a declared ``likelihood`` is left out, so that it then concerns the simulator's mean.

    Args:
        model: A fitted model that :func:`freeze` takes.
        distributions: As for :func:`integrate`. Or a joint distribution of all inputs in their order, from SciPy or
            torch. Or a sample: an ``n x d`` array or a table, which can also hold constraints between the inputs.
        correlations: From pairs of inputs' names to the correlation of their normal scores. Each input keeps its own
            distribution, and for normal inputs this is the usual correlation.
        samples: The number of points, rounded up to a power of two. Default: up to a million, as time allows.
        level: The probability of the intervals.

    Returns:
        An object with ``mean``, ``sd``, ``quantile(share)`` and ``probability(above=, below=)``.

    Raises:
        ValueError: If the distributions do not suit the inputs.

    Example:
        >>> model = emulate(lambda x: x["a"] + x["b"], {"a": (0, 1), "b": (0, 1)}, 30)
        >>> print(f"{propagate(model).probability(above=1.9).value:.3f}")
        0.005
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    if samples is not None and is_sample(distributions):
        raise ValueError("A sample has its own number of points. Leave out samples=.")
    ModelView(model).refuse_mean_uncertainty()
    view = ModelView(light_copy(model).eval())  # later changes to the model do not reach the result
    device = view.targets.device
    with _seeded(device):
        surrogate = freeze(model)
        outputs = view.transform.output_shape(view.targets).numel()
        count = (
            _sample_count(view, surrogate.size, outputs) if samples is None else checked_count(samples, "samples", 1)
        )
        size = 2 ** (max(1, -(-count // REPLICATES)) - 1).bit_length()
        check_dense((REPLICATES * size, max(outputs, view.x.shape[-1])), "Ask for fewer samples.")
        points = scenarios(view, distributions, correlations, size)
        _check_trust(view, points)
        x = from_host(points, device)
        values = surrogate(x)
        if (is_far := values.reshape(len(x), -1).isnan().any(1)).any():
            values[is_far] = _far_values(view, x[is_far]).view(-1, *values.shape[1:])
        return Propagation(view, points, to_host(values), level)
