"""Choosing the next points of a design."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..._arrays import from_host, to_numpy
from ..._limits import check_design_size
from ..._warnings import warn
from ...designs.grid import SparseGrid, grid_of
from ...designs.index_set import IndexSet, expand_indices, expand_paths
from ...designs.recipes import checked_count
from ...designs.snapping import stack_paths
from ..learning.growth import Frontier, GrowingSet
from ..learning.learn import learnable_kernel
from ..learning.neighbours import successor_counts
from ..learning.training_table import TrainingTable
from ..view import ModelView
from .earlier_runs import EarlierRuns
from .energy_scorer import EnergyScorer
from .exploration import fineness, unscreened
from .failures import Failures
from .kernel_scorer import CandidateScorer

Criterion = str | Callable[[Tensor], Any]

_OWN_SLACK = 0.3  # of the best score, for a criterion of the user's
_LAST = -1e300  # the score of a point that has been run off the design, which is taken only if no other is left
_SEARCHED = 2**20  # points times dimensions, beyond which only a part of the frontier is searched


class Candidates(NamedTuple):
    """The result of :func:`candidates`, best first.

    Attributes:
        points: ``c x d``, in the user's units.
        indices: ``c x d`` node indices.
        gains: The criterion itself for adding that one point to the whole design, without noise: the fall in
            the integrated variance (relative to each output's variance if there are several), or the rise in
            the log determinant.
        scores: What :func:`propose` ranks by, on the same scale.
    """

    points: Tensor
    indices: Tensor
    gains: Tensor
    scores: Tensor


class _Ranking:
    """The scorer that suits a model and a criterion, with the penalty for likely failures."""

    def __init__(self, model: ExactGP, criterion: Criterion, count: int, add_nodes: bool, use_data: bool) -> None:
        if not callable(criterion) and criterion not in ("variance", "entropy"):
            raise ValueError(f"criterion must be 'variance', 'entropy' or a function of the points, not {criterion!r}.")
        view, self._criterion = ModelView(model), criterion
        self.design = design = view.design()
        check_design_size(len(design) + count, design.dim)
        base = learnable_kernel(view) if use_data and criterion != "entropy" else None
        runs = TrainingTable(view, view.targets.dtype) if base is not None and base.is_expanded else None
        rows = view.observations().rows(thorough=False)
        # Rows that hold little of the design have not failed, but were never meant to fill it.
        failed = rows.count[: len(design)] == 0 if rows.index_set is design.index_set else np.zeros(len(design), bool)
        self._failures = Failures(design, failed)
        reach, name = self._failures.reach, "variance" if callable(criterion) else criterion
        self.by_kernel = partial(CandidateScorer, view, name, count, add_nodes, use_data, reach)
        self.scorer: EnergyScorer | CandidateScorer
        if runs is not None and runs.is_on_design:
            self.scorer = EnergyScorer(runs, count, add_nodes, reach)
        else:
            self.scorer = self.by_kernel()
        self.was_run = EarlierRuns(view, self.scorer.nodes)

    def growing(self, seeds: np.ndarray | None = None) -> GrowingSet:
        importance = np.column_stack([self.scorer.importance, self._failures.failed])
        return GrowingSet(self.design.index_set, self.scorer.node_counts, importance, seeds)

    def seeds(self, count: int) -> np.ndarray | None:
        """Of a large design, the points above which its best and its coarsest successors probably lie."""
        index_set, count = self.design.index_set, max(count, _SEARCHED // self.design.dim // 8)
        if callable(self._criterion) or len(index_set) <= 8 * count:
            return None
        successors, paths = index_set.cached(successor_counts), index_set.paths()
        unfinished, promise = np.flatnonzero(successors < index_set.dim), self.scorer.promise()
        leaves = np.flatnonzero(successors == 0)
        choices = [(leaves, -promise), (unfinished, -promise), (unfinished, fineness(paths))]
        best = [rows[np.argsort(key[rows], kind="stable")[:count]] for rows, key in choices]
        return np.unique(np.concatenate([*best, np.flatnonzero(index_set.parent == 0)]))

    def points(self, frontier: Frontier) -> Tensor:
        check_design_size(len(frontier.paths), self.design.dim)
        points = self.design.values(from_host(expand_paths(frontier.paths, self.scorer.node_table), self.scorer.device))
        lower, upper = points.new_tensor((self.design.original or self.design).bounds)
        return points.clamp(lower, upper)  # mapping a bound there and back may round it

    def _penalty(self, frontier: Frontier) -> np.ndarray:
        return self._failures.log_chances(frontier.paths, frontier.importance[:, -1])

    def coarseness(self, frontier: Frontier) -> np.ndarray:
        """Among points that are equally coarse, the more promising go first."""
        promise = 0 if callable(self._criterion) else np.arctan(self.score(frontier) / 100) / 20
        coarseness = np.ceil(self._penalty(frontier) / 2) - fineness(frontier.paths) + promise
        return np.where(self.was_run(frontier.paths), _LAST, coarseness)

    def score(self, frontier: Frontier) -> np.ndarray:
        return np.where(self.was_run(frontier.paths), _LAST, self._own_score(frontier))

    def _own_score(self, frontier: Frontier) -> np.ndarray:
        if not callable(self._criterion):
            return self.scorer.score(Frontier(frontier.paths, frontier.importance[:, :-1])) + self._penalty(frontier)
        scores = to_numpy(self._criterion(self.points(frontier)), "The criterion's scores").astype(np.float64)
        if scores.shape != (len(frontier.paths),) or not np.isfinite(scores).all():
            raise ValueError(f"The criterion must give one finite score for each of the {len(frontier.paths)} points.")
        return scores

    def slack(self, best: float) -> float:
        """Points this close to the best are taken together."""
        return _OWN_SLACK * abs(best) if callable(self._criterion) else self.scorer.slack


@torch.no_grad()
def candidates(
    model: ExactGP, *, criterion: Criterion = "variance", use_data: bool = True, add_nodes: bool = True
) -> Candidates:
    """Every point that could be added to the model's design next. The arguments are those of :func:`propose`."""
    ranking = _Ranking(model, criterion, 1, add_nodes, use_data)
    frontier, scorer = ranking.growing().frontier, ranking.scorer
    frontier = frontier.select(np.flatnonzero(~ranking.was_run(frontier.paths)))
    scores = ranking.score(frontier)
    order = np.argsort(-scores, kind="stable")
    frontier, scores = frontier.select(order), scores[order]
    gains = scores if callable(criterion) else ranking.by_kernel(scorer.nodes).gain(frontier)
    values = [np.exp(column) if criterion == "variance" else column for column in (gains, scores)]
    arrays = (expand_indices(frontier.paths, ranking.design.dim), *values)
    return Candidates(ranking.points(frontier), *(from_host(array, scorer.device) for array in arrays))


@torch.no_grad()
def propose(
    model: ExactGP,
    n: int,
    *,
    criterion: Criterion = "variance",
    use_data: bool = True,
    add_nodes: bool = True,
    explore: float = 0.1,
) -> SparseGrid:
    """The model's design with ``n`` more points, which come after the old ones.

    Args:
        model: A fitted :class:`SparseGridGP`, or any ``ExactGP`` with a :class:`SparseGridKernel`. The points
            of failed runs stay in the design and are not proposed again, and regions where runs keep failing
            are avoided. So are the points of runs off the design.
        n: The number of points to add. Fewer come, with a warning, if more would repeat a run off the design.
        criterion: ``"variance"`` lowers the integrated posterior variance, and ``"entropy"`` raises the
            determinant of the design's covariance. A function from ``c x d`` points to ``c`` scores is
            maximised instead.
        use_data: Let the observed coefficients show where the model underrates the function. They place the
            new nodes and weight the variance. For a fitted default model they replace it: a point is worth the
            coefficient that their decay predicts for it. With noise, each counts as far as it stands out against it.
        add_nodes: Whether a dimension may get new nodes. Turn it off for inputs with fixed values.
        explore: The share of the points that goes to the coarsest absent ones whatever the criterion says, so
            that an input that looked inert is still tried. It counts five times until every input has had
            four values and every pair of inputs has been moved together.

    Example:
        >>> model = emulate(lambda x: x[:, 0] + 2 * x[:, 1], [[0, 0], [1, 1]], 30)
        >>> propose(model, 10).points[len(model.grid) :].shape
        torch.Size([10, 2])
    """
    n = checked_count(n, "n", 0)
    if not 0 <= explore <= 1:
        raise ValueError(f"explore must lie between 0 and 1, not {explore}.")
    ranking = _Ranking(model, criterion, n, add_nodes, use_data)
    design = ranking.design
    explored = min(n, round(max(explore * n, min(5 * explore * n, unscreened(design, add_nodes)))))
    for seeds in (ranking.seeds(n), None):  # the whole frontier is searched only if the seeds run out
        growing = ranking.growing(seeds)
        growing.grow(explored, ranking.coarseness, lambda best: 0.15)
        growing.grow(n - len(growing.added.paths), ranking.score, ranking.slack)
        if seeds is None or len(growing.added.paths) == n:
            break
    if len(growing.added.paths) < n:
        remedy = "Its inputs have no other values." if add_nodes else "Pass add_nodes=True."
        raise ValueError(f"The design's nodes allow only {len(growing.added.paths):,} more points. {remedy}")
    added = _without_repeats(growing.added.paths, ranking.was_run(growing.added.paths), len(design))
    index_set, order = IndexSet.from_paths(design.dim, stack_paths([design.paths(), added]))
    return grid_of(design.extended(ranking.scorer.nodes, index_set, order))


def _without_repeats(paths: np.ndarray, was_run: np.ndarray, first_row: int) -> np.ndarray:
    """The added points up to the first that has been run. If there are none, the design can only grow by such runs."""
    if not was_run.any():
        return paths
    if fresh := int(was_run.argmax()):
        warn(
            f"Only {fresh:,} of the {len(paths):,} points are proposed, since any more would repeat a run that lies "
            "off the design. Run these, and call propose again.",
        )
        return paths[:fresh]
    rows = first_row + np.flatnonzero(was_run)
    warn(
        f"The design can grow only by points that have been run off it. They are its rows {rows[:20].tolist()}: "
        "do not run those again.",
    )
    return paths
