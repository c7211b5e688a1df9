"""One-dimensional quadrature rules, in panels that end at the nodes, where rough kernels have their kinks."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution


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
        f"The distribution of input {axis} must be a continuous, scalar torch distribution with a mean, a "
        f"variance and a density that quadrature can resolve, not {distribution!r}."
    )
    try:
        mean, deviation, support = distribution.mean, float(distribution.stddev), distribution.support
        if support is None or support.is_discrete or not np.isfinite(deviation):
            raise unusable
    except (AttributeError, NotImplementedError, RuntimeError, ValueError) as error:
        raise unusable from error
    lower, upper = (float(getattr(support, "lower_bound", -np.inf)), float(getattr(support, "upper_bound", np.inf)))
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


def quadrature(
    nodes: Sequence[np.ndarray],
    bounds: np.ndarray,
    distributions: Sequence[Distribution | None],
    device: torch.device,
    order: int = 8,
) -> tuple[Tensor, Tensor]:
    """``d x Q`` points and weights for each distribution, or for the uniform one between ``bounds`` if ``None``."""
    rules = [
        _uniform_rule(column, lower, upper, order)
        if distribution is None
        else _density_rule(np.append(column, [lower, upper]), distribution, axis, order)
        for axis, (column, (lower, upper), distribution) in enumerate(zip(nodes, bounds.T, distributions, strict=True))
    ]
    count = max(max(len(points) for points, _ in rules), max(map(len, nodes)))
    points = np.stack([np.pad(points, (0, count - len(points)), "edge") for points, _ in rules])
    weights = np.stack([np.pad(weights, (0, count - len(weights))) for _, weights in rules])
    return torch.from_numpy(points).to(device), torch.from_numpy(weights).to(device)
