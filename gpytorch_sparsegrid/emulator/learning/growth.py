"""Growing a downward-closed set, best points first."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._chunks import per_chunk
from ...designs.index_set import NODE_BITS, NODE_MASK, IndexSet, compacted, encode, lowered
from ...designs.snapping import stack_paths


class Frontier(NamedTuple):
    """Admissible points: those outside the set that have all their predecessors in it."""

    paths: np.ndarray
    importance: np.ndarray  # points x columns: the mean of their predecessors' importance

    def select(self, rows: np.ndarray) -> "Frontier":
        return Frontier(self.paths[rows], self.importance[rows])


def _joined(parts: list[Frontier]) -> Frontier:
    return Frontier(stack_paths([part.paths for part in parts]), np.concatenate([part.importance for part in parts]))


class GrowingSet:
    """An index set and the points added to it.

    Args:
        index_set: The points at the start.
        node_counts: The nodes that each dimension has to offer.
        importance: ``N x columns``. A new point gets the mean of its predecessors'.
        seeds: The points of the set from which the frontier is sought. Default: all, which misses nothing.
    """

    def __init__(
        self, index_set: IndexSet, node_counts: np.ndarray, importance: np.ndarray, seeds: np.ndarray | None = None
    ) -> None:
        self._old = index_set
        self._node_counts = node_counts
        self._old_importance = importance
        self.added = Frontier(np.zeros((0, 0), dtype=np.int32), importance[:0])
        self._index_added()
        if seeds is None:  # raising only the last axis or a later one reaches each admissible point once
            self.frontier = self._successors(index_set.paths(), index_set.axis)
        else:
            self.frontier = self._distinct_successors(index_set.paths()[seeds])

    def _distinct_successors(self, paths: np.ndarray) -> Frontier:
        found = self._successors(paths, np.zeros(len(paths), dtype=np.int64))
        return found.select(np.unique(IndexSet.from_paths(self._old.dim, found.paths)[1], return_index=True)[1])

    def _index_added(self) -> None:
        self._new, point = IndexSet.from_paths(self._old.dim, self.added.paths)
        self._new_row = np.full(len(self._new) + 1, -1)  # the last entry answers for absent paths
        self._new_row[point] = np.arange(len(point))

    def _find(self, paths: np.ndarray) -> np.ndarray:
        """Numbers that count the added points after the old ones, or -1."""
        found = self._old.find(paths)
        absent = np.flatnonzero(found < 0)
        row = self._new_row[self._new.find(paths[absent])]
        found[absent] = np.where(row < 0, -1, len(self._old) + row)
        return found

    def _successors(self, paths: np.ndarray, first_axis: np.ndarray) -> Frontier:
        dim = self._old.dim
        parts = []
        importance = np.concatenate([self._old_importance, self.added.importance])
        for start in range(0, len(paths), step := per_chunk(dim)):
            row, axis = np.nonzero(np.arange(dim) >= first_axis[start : start + step, None])
            raised = np.pad(paths[start + row], ((0, 0), (0, 1)))
            same_axis = (raised > 0) & (raised >> NODE_BITS == axis[:, None])
            raised += same_axis
            raised[:, -1] = np.where(same_axis.any(1), 0, encode(axis, np.ones_like(axis)))
            raised = compacted(raised[((raised & NODE_MASK) < self._node_counts[raised >> NODE_BITS]).all(1)])
            raised = raised[self._find(raised) < 0]
            total = np.zeros((len(raised), importance.shape[1]))
            for position in range(raised.shape[1]):
                below = raised.copy()
                below[:, position] = lowered(below[:, position])
                real = np.flatnonzero(raised[:, position])
                found = self._find(below[real])
                total[real] += importance[found]
                keep = np.ones(len(raised), dtype=bool)
                keep[real[found < 0]] = False
                raised = raised[keep]
                total = total[keep]
            depth = np.count_nonzero(raised, axis=1)
            parts.append(Frontier(raised[:, : depth.max(initial=0)], total / depth[:, None]))
        return _joined(parts)

    def grow(self, count: int, score: Callable[[Frontier], np.ndarray], slack: Callable[[float], float]) -> None:
        """Add up to ``count`` points. Each round takes all within ``slack(best)`` of the best score."""
        scores = score(self.frontier)
        goal = len(self.added.paths) + count
        set_aside = []
        while (left := goal - len(self.added.paths)) and len(scores):
            if len(scores) > 4 * left + 1000:  # the others cannot be reached in this call
                keep, rest = np.split(np.argsort(-scores, kind="stable"), [left])
                set_aside.append(self.frontier.select(rest))
                self.frontier = self.frontier.select(keep)
                scores = scores[keep]
            order = np.argsort(-scores, kind="stable")
            taken = max(1, min(left, int((scores >= scores.max() - slack(scores.max())).sum())))
            chosen = self.frontier.select(order[:taken])
            self.added = _joined([self.added, chosen])
            self._index_added()
            fresh = self._distinct_successors(chosen.paths)
            self.frontier = _joined([self.frontier.select(order[taken:]), fresh])
            scores = np.concatenate([scores[order[taken:]], score(fresh) if len(fresh.paths) else []])
        self.frontier = _joined([self.frontier, *set_aside])
