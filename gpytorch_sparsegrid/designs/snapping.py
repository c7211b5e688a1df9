"""The one place where coordinates are matched to nodes."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._chunks import per_chunk
from .index_set import encode, paths_from_entries

# A coordinate is a node if they differ by no more than rounding to six significant digits explains,
# and by no more than a hundredth of the node's distance to its neighbour.
ROUNDING = 6e-6
SPACING_FRACTION = 0.01


class NodeFinder:
    """Finds the nearest nodes of many rows, at a cost that grows with their non-central coordinates only."""

    def __init__(self, nodes: Sequence[np.ndarray]) -> None:
        self.centre = np.array([column[0] for column in nodes])
        self.lower = np.array([column.min() for column in nodes])
        self.span = np.array([np.ptp(column) or 1.0 for column in nodes])
        self.rounding = ROUNDING * np.array([np.abs(column).max() for column in nodes])
        orders = [np.argsort(column) for column in nodes]
        columns = [column[order] for column, order in zip(nodes, orders, strict=True)]
        gaps = [np.diff(column, prepend=-np.inf, append=np.inf) for column in columns]
        axis = np.repeat(np.arange(len(nodes)), [len(column) for column in nodes])
        self.node = np.concatenate(orders)
        self.value = np.concatenate(columns)
        self.tolerance = SPACING_FRACTION * np.concatenate([np.minimum(gap[:-1], gap[1:]) for gap in gaps])
        keys = self._keys(axis, self.value)
        self.midpoints = (keys[:-1] + keys[1:]) / 2

    def _keys(self, axis: np.ndarray, value: np.ndarray) -> np.ndarray:
        # Shifting the dimensions apart lets one search serve them all.
        return 4.0 * axis + np.clip((value - self.lower[axis]) / self.span[axis], -0.5, 1.5)

    def chunks(self, x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For successive rows of ``x``: their paths, and whether they lie on nodes in every dimension."""
        step = per_chunk(x.shape[1])
        for start in range(0, len(x), step):
            chunk = x[start : start + step]
            row, axis = np.divmod(np.flatnonzero(chunk != self.centre), x.shape[1])
            value = chunk[row, axis].astype(np.float64)
            nearest = np.searchsorted(self.midpoints, self._keys(axis, value))
            distance = np.abs(value - self.value[nearest])
            on_nodes = np.ones(len(chunk), dtype=bool)
            on_nodes[row[~(distance <= self.rounding[axis])]] = False
            unsure = np.flatnonzero(on_nodes[row] & (distance > self.tolerance[nearest]))
            if len(unsure):
                first = unsure[0]
                raise ValueError(
                    f"Ambiguous match: row {start + row[first]} has {value[first]!s} in column {axis[first]}, "
                    f"which may be the node {self.value[nearest[first]]!s} after rounding or a point between "
                    "nodes. Keep more digits (float64), or shift that input so that its range starts near zero."
                )
            node = self.node[nearest]
            keep = on_nodes[row] & (node > 0)
            yield paths_from_entries(len(chunk), row[keep], encode(axis[keep], node[keep])), on_nodes


def stack_paths(pieces: Sequence[np.ndarray]) -> np.ndarray:
    depth = max(piece.shape[1] for piece in pieces)
    return np.concatenate([np.pad(piece, ((0, 0), (0, depth - piece.shape[1]))) for piece in pieces])
