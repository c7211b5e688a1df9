"""Choosing the next points of a design."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..._arrays import from_host
from ..._limits import check_design_size
from ..._warnings import warn
from ...designs.grid import SparseGrid, grid_of
from ...designs.index_set import IndexSet, expand_indices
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
from .kernel_scorer import KernelScorer
from .scorer import FunctionScorer, Scorer

Criterion = str | Callable[[Tensor], Any]

# Among the coarsest points the score only breaks ties. It is squashed into ±0.08, under the least step in fineness.
_TIE_RANGE = 0.05
_TIE_SCALE = 100
_COARSENESS_SLACK = 0.15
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
        view = ModelView(model)
        self.design = design = view.design()
        check_design_size(len(design) + count, design.dim)
        if len(design) == 1 and view.rows(thorough=False).num_extra:
            raise ValueError(
                "These runs are no sparse grid, so there is no design to extend. To go on from them, add them to a "
                "campaign with Campaign.add."
            )
        base = learnable_kernel(view) if use_data and criterion != "entropy" else None
        runs = TrainingTable(view, view.targets.dtype) if base is not None and base.is_learned else None
        rows = view.rows(thorough=False)
        # Rows that hold little of the design have not failed, but were never meant to fill it.
        failed = rows.count[: len(design)] == 0 if rows.index_set is design.index_set else np.zeros(len(design), bool)
        self._failures = Failures(design, failed)
        reach = self._failures.reach
        name = "variance" if callable(criterion) else criterion
        self.by_kernel = partial(KernelScorer, view, name, count, add_nodes, use_data, reach)
        self.scorer: Scorer
        if runs is not None and runs.is_on_design:
            self.scorer = EnergyScorer(runs, count, add_nodes, reach)
        else:
            self.scorer = self.by_kernel()
        if callable(criterion):
            self.scorer = FunctionScorer(criterion, self.scorer)
        self.was_run = EarlierRuns(view, self.scorer.nodes)

    def growing(self, seeds: np.ndarray | None = None) -> GrowingSet:
        importance = np.column_stack([self.scorer.importance, self._failures.failed])
        return GrowingSet(self.design.index_set, self.scorer.node_counts, importance, seeds)

    def seeds(self, count: int) -> np.ndarray | None:
        """Of a large design, the points above which its best and its coarsest successors probably lie."""
        index_set = self.design.index_set
        count = max(count, _SEARCHED // self.design.dim // 8)
        if len(index_set) <= 8 * count or (promise := self.scorer.promise()) is None:
            return None
        successors = index_set.cached(successor_counts)
        paths = index_set.paths()
        unfinished = np.flatnonzero(successors < index_set.dim)
        leaves = np.flatnonzero(successors == 0)
        choices = [(leaves, -promise), (unfinished, -promise), (unfinished, fineness(paths, self.design.is_label))]
        best = [rows[np.argsort(key[rows], kind="stable")[:count]] for rows, key in choices]
        return np.unique(np.concatenate([*best, np.flatnonzero(index_set.parent == 0)]))

    def _log_success(self, frontier: Frontier) -> np.ndarray:
        return self._failures.log_chances(frontier.paths, frontier.importance[:, -1])

    def coarseness(self, frontier: Frontier) -> np.ndarray:
        """The score for exploring: the coarsest points first, and among those the more promising."""
        levels_lost = np.ceil(self._log_success(frontier) / 2)  # a likely failure counts as a finer point
        coarseness = levels_lost - fineness(frontier.paths, self.design.is_label)
        if self.scorer.is_logarithm:
            coarseness = coarseness + _TIE_RANGE * np.arctan(self.score(frontier) / _TIE_SCALE)
        return np.where(self.was_run(frontier.paths), _LAST, coarseness)

    def score(self, frontier: Frontier) -> np.ndarray:
        scores = self.scorer.score(Frontier(frontier.paths, frontier.importance[:, :-1]))
        if self.scorer.is_logarithm:
            scores = scores + self._log_success(frontier)
        return np.where(self.was_run(frontier.paths), _LAST, scores)


@torch.no_grad()
def candidates(
    model: ExactGP, *, criterion: Criterion = "variance", use_data: bool = True, add_nodes: bool = True
) -> Candidates:
    """Every point that could be added to the model's design next, the best first.

    The arguments are those of :func:`propose`.

    Returns:
        A named tuple of the ``points``, their node ``indices``, their ``gains`` and their ``scores``.

    Raises:
        ValueError: If the runs are no sparse grid, or the criterion is unknown.

    Example:
        >>> x = SparseGrid.regular(3, 2).points
        >>> candidates(SparseGridGP(x, x.sum(1).sin())).points[0].shape
        torch.Size([3])
    """
    ranking = _Ranking(model, criterion, 1, add_nodes, use_data)
    frontier = ranking.growing().frontier
    scorer = ranking.scorer
    frontier = frontier.select(np.flatnonzero(~ranking.was_run(frontier.paths)))
    scores = ranking.score(frontier)
    order = np.argsort(-scores, kind="stable")
    frontier = frontier.select(order)
    scores = scores[order]
    gains = scores if callable(criterion) else ranking.by_kernel(scorer.nodes).gain(frontier)
    values = [np.exp(column) if criterion == "variance" else column for column in (gains, scores)]
    arrays = (expand_indices(frontier.paths, ranking.design.dim), *values)
    return Candidates(scorer.points(frontier), *(from_host(array, scorer.device) for array in arrays))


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

    Returns:
        A larger :class:`SparseGrid`. Its rows from ``len(model.grid)`` on are the points to run.

    Raises:
        ValueError: If the runs are no sparse grid, or the inputs have no further values.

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
        growing.grow(explored, ranking.coarseness, lambda best: _COARSENESS_SLACK)
        growing.grow(n - len(growing.added.paths), ranking.score, ranking.scorer.slack)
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
