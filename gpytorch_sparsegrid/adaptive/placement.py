"""Where a dimension's next nodes go."""

import heapq

import numpy as np

# The integrated squared error in a gap grows as this power of its width for a Matérn 5/2 process.
_ERROR_POWER = 6
# A gap between the outermost node and a bound is an extrapolation: it counts as this much wider, and its new
# node goes this far towards the bound.
_EDGE_WIDTH, _EDGE_REACH = 3.0, 0.8
# Gaps narrower than this share of the range are split last, so that rounded coordinates still match.
_NARROWEST = 4e-4


def next_nodes(
    nodes: np.ndarray, bounds: np.ndarray, roughness: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """``count`` more nodes, each splitting the gap of largest expected error, and the roughness at each.

    The rule is geometric because at long lengthscales a kernel's own posterior variance is lost in rounding.
    ``roughness`` says how much the function departs from the model at each node.
    """
    if not count:
        return np.zeros(0), np.zeros(0)
    lower, upper = bounds
    order = np.argsort(nodes)
    ends, values = np.concatenate([[lower], nodes[order], [upper]]), roughness[order]
    gaps: list[tuple[bool, float, float, float, float, int]] = []

    def add(left: float, right: float, weight: float, edge: int) -> None:
        width = (right - left) / (upper - lower)
        error = weight * (width * (_EDGE_WIDTH if edge else 1)) ** _ERROR_POWER
        if width > 0:
            heapq.heappush(gaps, (width < _NARROWEST, -error, left, right, weight, edge))

    padded = np.concatenate([values[:1], values, values[-1:]])
    for gap, weight in enumerate((padded[:-1] + padded[1:]) / 2):
        add(ends[gap], ends[gap + 1], weight, (gap == len(nodes)) - (gap == 0))
    added = np.zeros((2, count))
    for number in range(count):
        _, _, left, right, weight, edge = heapq.heappop(gaps)
        node = left + (right - left) * (0.5 + edge * (_EDGE_REACH - 0.5))
        added[:, number] = node, weight
        add(left, node, weight, min(edge, 0))
        add(node, right, weight, max(edge, 0))
    return added[0], added[1]
