"""Recognising, among the points that could join a design, those that have already been run off it."""

from collections.abc import Sequence

import numpy as np
import torch

from ..._arrays import to_numpy
from ...covariances.product import extra_points
from ...designs.index_set import IndexSet, encode, paths_from_entries
from ...designs.snapping import ROUNDING
from ..view import ModelView


class EarlierRuns:
    """The runs off a model's design, failed ones included, whose every coordinate is one of the given nodes."""

    def __init__(self, view: ModelView, nodes: Sequence[np.ndarray]) -> None:
        kernel = view.product()
        points = extra_points(kernel.x1, kernel.function.training_rows(kernel.x1)).flatten(0, -2)
        if (failed := getattr(view.model, "failed_points", None)) is not None:
            points = torch.cat([points, kernel.function.design.coordinates(failed.to(points))])
        indices = _node_indices(to_numpy(points, "The runs"), nodes)
        row, axis = np.nonzero(indices)
        paths = paths_from_entries(len(indices), row, encode(axis, indices[row, axis]))
        self._index_set, self._runs = IndexSet.from_paths(len(nodes), paths)

    def __call__(self, paths: np.ndarray) -> np.ndarray:
        """Whether each of these points has been run."""
        if not len(self._runs):
            return np.zeros(len(paths), dtype=bool)
        return np.isin(self._index_set.find(paths), self._runs)


def _node_indices(points: np.ndarray, nodes: Sequence[np.ndarray]) -> np.ndarray:
    """The node indices of those points that lie on nodes in every dimension."""
    indices = np.zeros(points.shape, dtype=np.int64)
    on_nodes = np.ones(len(points), dtype=bool)
    for axis, column in enumerate(nodes):
        distances = np.abs(points[:, axis, None] - column)
        indices[:, axis] = distances.argmin(1)
        on_nodes &= distances.min(1) <= ROUNDING * np.abs(column).max()
    return indices[on_nodes]
