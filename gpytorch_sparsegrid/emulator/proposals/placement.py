"""Where a dimension's next nodes go."""

import heapq
import math

import numpy as np
import torch

from ..._limits import check_node_count
from ...designs.design import Design
from ..learning.newton_basis import warped
from ..tuning import tuning

# The integrated squared error in a gap grows as this power of its width for a Matérn 5/2 process.
_ERROR_POWER = 6
# A gap between the outermost node and a bound is an extrapolation: it counts as this much wider, and its new
# node goes this far towards the bound.
_EDGE_WIDTH = 3.0
_EDGE_REACH = 0.8
# Gaps narrower than this share of the range are split last, so that rounded coordinates still match.
_NARROWEST = 4e-4
# Nodes go where the function is rough, but no place counts as smoother than this share of the average.
_LEAST_ROUGHNESS = 1e-3


def room_for_nodes(design: Design, count: int, add_nodes: bool) -> np.ndarray:
    """How many nodes each dimension may gain with ``count`` more points."""
    counts = design.index_set.node_counts
    size = len(design) + count
    # A level-sum design of this many levels would already hold all the points.
    levels = next(j for j in range(size) if math.comb(j + design.dim, j) >= size)
    extra = np.minimum(count, np.maximum(counts, 2 * levels))
    extra = np.minimum(extra, (design.most_nodes - counts).clip(0)).astype(np.int64) * add_nodes
    check_node_count(int((counts + extra).max()), design.dim)
    return extra


def padded_nodes(nodes: list[np.ndarray]) -> np.ndarray:
    width = max(map(len, nodes))
    return np.stack([np.append(column, np.full(width - len(column), column[-1])) for column in nodes])


def leja_nodes(nodes: np.ndarray, bounds: np.ndarray, warp: float, count: int) -> np.ndarray:
    """``count`` more nodes, each where the weighted polynomial that vanishes at the others is largest."""
    if not count:
        return np.zeros(0)
    lower, upper = bounds
    size = max(1000, 8 * (len(nodes) + count))
    mesh = np.sin(np.pi / 2 * (np.arange(size) + 0.5) / size) ** 2
    inside = (nodes[(nodes >= lower) & (nodes <= upper)] - lower) / (upper - lower)
    strength = torch.from_numpy(np.array(warp))
    mapped, old = (warped(torch.from_numpy(x), strength).numpy() for x in (mesh, inside))
    chosen = []
    with np.errstate(divide="ignore"):
        logs = tuning.leja_weight * np.log(mapped * (1 - mapped)) + np.log(np.abs(mapped[:, None] - old)).sum(1)
        for _ in range(count):
            chosen.append(np.argmax(logs >= logs.max() - 1e-9))  # mirror images tie; take the lower on any platform
            logs += np.log(np.abs(mapped - mapped[chosen[-1]]))
    return lower + (upper - lower) * mesh[chosen]


def next_nodes(
    nodes: np.ndarray, bounds: np.ndarray, roughness: np.ndarray, count: int, power: float = _ERROR_POWER
) -> tuple[np.ndarray, np.ndarray]:
    """``count`` more nodes, each splitting the gap of largest expected error, and the roughness at each.

    The rule is geometric because at long lengthscales a kernel's own posterior variance is lost in rounding.
    ``roughness`` says how much the function departs from the model at each node, and the error in a gap grows as
    that ``power`` of its width.
    """
    if not count:
        return np.zeros(0), np.zeros(0)
    lower, upper = bounds
    roughness = (roughness + 1e-300) / (roughness.mean() + 1e-300) + _LEAST_ROUGHNESS
    order = np.argsort(nodes)
    order = order[(nodes[order] >= lower) & (nodes[order] <= upper)] if lower < nodes[0] < upper else order
    ends = np.concatenate([[lower], nodes[order], [upper]])
    values = roughness[order]
    gaps: list[tuple[bool, float, float, float, float, int]] = []

    def add(left: float, right: float, weight: float, edge: int) -> None:
        width = (right - left) / (upper - lower)
        error = weight * (width * (_EDGE_WIDTH if edge else 1)) ** power
        if width > 0:
            heapq.heappush(gaps, (width < _NARROWEST, -error, left, right, weight, edge))

    padded = np.concatenate([values[:1], values, values[-1:]])
    for gap, weight in enumerate((padded[:-1] + padded[1:]) / 2):
        edge = {0: -1, len(order): 1}.get(gap, 0)  # which bound the gap reaches, if any
        add(ends[gap], ends[gap + 1], weight, edge)
    added = np.zeros((2, count))
    for number in range(count):
        _, _, left, right, weight, edge = heapq.heappop(gaps)
        node = left + (right - left) * (0.5 + edge * (_EDGE_REACH - 0.5))
        added[:, number] = node, weight
        add(left, node, weight, min(edge, 0))
        add(node, right, weight, max(edge, 0))
    return added[0], added[1] / (1 + _LEAST_ROUGHNESS)
