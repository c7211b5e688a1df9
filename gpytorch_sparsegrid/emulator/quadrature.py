"""One-dimensional quadrature rules, in panels that end at the nodes, where rough kernels have their kinks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution

from ..designs.axes import is_scipy, quantiles
from ..designs.random_variables import ClassicMethods, is_random_variable

_MOST_ATOMS = 4096
# The normal scores at which a rule ends. Far outside its design a model says little, and may say it loudly.
_BOUNDED_REACH = 7.0
_UNBOUNDED_REACH = 4.75


class Atoms(NamedTuple):
    """A discrete distribution. Without weights it is uniform."""

    points: np.ndarray
    weights: np.ndarray | None = None


def _panels(ends: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(order)
    widths = np.diff(ends)[:, None]
    return (ends[:-1, None] + widths * (points + 1) / 2).ravel(), (widths * weights / 2).ravel()


def _uniform_rule(nodes: np.ndarray, lower: float, upper: float, order: int) -> tuple[np.ndarray, np.ndarray]:
    if lower == upper:
        return np.array([lower]), np.ones(1)
    ends = np.unique(np.concatenate([nodes.clip(lower, upper), [lower, upper]]))
    points, weights = _panels(ends, max(order, 16 * order // len(ends)))
    return points, weights / weights.sum()


def _density_rule(
    nodes: np.ndarray, distribution: Distribution, axis: int, order: int
) -> tuple[np.ndarray, np.ndarray]:
    unusable = ValueError(
        f"The distribution of input {axis} must be a frozen SciPy distribution, or a scalar torch one that lists its "
        f"values or has a mean, a variance and a density that quadrature can resolve, not {distribution!r}."
    )
    try:
        mean = distribution.mean
        deviation = float(distribution.stddev)
        support = distribution.support
        if support is None or support.is_discrete or not np.isfinite(deviation):
            raise unusable
    except (AttributeError, NotImplementedError, RuntimeError, ValueError) as error:
        raise unusable from error
    lower = float(getattr(support, "lower_bound", -np.inf))
    upper = float(getattr(support, "upper_bound", np.inf))
    steps = deviation * np.concatenate([np.arange(0, 6, 0.5), 6 * 2.0 ** np.arange(8)])
    # Panels shrink towards the ends of the support, where a density may be infinite.
    near = deviation * 6.0 ** -np.arange(16)
    ends = np.concatenate([nodes, float(mean) - steps, float(mean) + steps, lower + near, upper - near, [lower, upper]])
    ends = np.unique(ends[np.isfinite(ends) & (ends >= lower) & (ends <= upper)])
    points, weights = _panels(ends, order)
    inside = (points > lower) & (points < upper)
    log_density = distribution.log_prob(torch.from_numpy(points[inside]).to(mean.device))
    weights = weights[inside] * log_density.exp().cpu().numpy()
    if not abs(weights.sum() - 1) < 1e-4:
        raise unusable
    return points[inside], weights / weights.sum()


def _quantile_rule(nodes: np.ndarray, distribution: Any, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For a SciPy distribution, in normal scores. There no density is singular and no tail is long."""
    reach = _BOUNDED_REACH if np.isfinite(distribution.support()).all() else _UNBOUNDED_REACH
    ends = np.append(np.linspace(-reach, reach, 25), stats.norm.ppf(distribution.cdf(nodes)))
    scores, weights = _panels(np.unique(ends.clip(-reach, reach)), order)
    return quantiles(distribution, scores), weights * stats.norm.pdf(scores)


def atoms_of(distribution: Any) -> Atoms | None:
    """Of a discrete distribution, as long as they are few."""
    if isinstance(distribution, Distribution) and distribution.has_enumerate_support and not distribution.batch_shape:
        values = distribution.enumerate_support()
        weights = distribution.log_prob(values).exp().cpu().numpy()
        return Atoms(values.double().cpu().numpy(), weights) if values.dim() == 1 else None
    family = getattr(distribution, "dist", distribution)
    if isinstance(family, stats.rv_discrete) or (isinstance(family, ClassicMethods) and family.is_discrete):
        if isinstance(family, stats.rv_discrete) and hasattr(family, "xk"):  # it lists its values, which loc shifts
            return Atoms(family.xk + (distribution.support()[0] - family.xk[0]), family.pk)
        first = distribution.ppf(1e-12)
        last = distribution.isf(1e-12)
        if last - first < _MOST_ATOMS:
            return Atoms(points := np.arange(first, last + 1), distribution.pmf(points))
    return distribution if isinstance(distribution, Atoms) else None


def _rule(
    nodes: np.ndarray, bounds: np.ndarray, distribution: Any, axis: int, order: int
) -> tuple[np.ndarray, np.ndarray]:
    if distribution is None:
        return _uniform_rule(nodes, bounds[0], bounds[1], order)
    if is_random_variable(distribution):
        distribution = ClassicMethods(distribution)
    has_quantiles = is_scipy(distribution) or isinstance(distribution, ClassicMethods)
    if has_quantiles and np.size(distribution.support()[0]) != 1:
        raise ValueError(f"The distribution of input {axis} must have scalar parameters. Pass one for each input.")
    if (atoms := atoms_of(distribution)) is not None:
        points = atoms.points
        weights = np.ones(len(points)) if atoms.weights is None else atoms.weights
    elif has_quantiles:
        points, weights = _quantile_rule(np.append(nodes, bounds), distribution, order)
    else:
        return _density_rule(np.append(nodes, bounds), distribution, axis, order)
    if not (np.isfinite(points).all() and (weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise ValueError(f"The distribution of input {axis} has invalid parameters or probabilities.")
    return points.astype(np.float64), weights.astype(np.float64) / weights.sum(dtype=np.float64)


def quadrature(
    nodes: Sequence[np.ndarray],
    bounds: np.ndarray,
    distributions: Sequence[Any],
    device: torch.device,
    order: int = 8,
) -> tuple[Tensor, Tensor]:
    """``d x Q`` points and weights for each distribution, or for the uniform one between ``bounds`` if ``None``."""
    rules = [
        _rule(column, box, distribution, axis, order)
        for axis, (column, box, distribution) in enumerate(zip(nodes, bounds.T, distributions, strict=True))
    ]
    count = max(max(len(points) for points, _ in rules), max(map(len, nodes)))
    points = np.stack([np.pad(points, (0, count - len(points)), "edge") for points, _ in rules])
    weights = np.stack([np.pad(weights, (0, count - len(weights))) for _, weights in rules])
    return torch.from_numpy(points).to(device), torch.from_numpy(weights).to(device)
