"""Choosing the next points of a design."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from .._arrays import table, to_numpy
from .._limits import check_design_size
from ..designs.grid import SparseGrid
from ..designs.growth import Frontier, GrowingSet
from ..designs.index_set import IndexSet, expand_indices, expand_paths
from ..designs.recipes import checked_count
from ..designs.snapping import stack_paths
from .criteria import CandidateScorer
from .exploration import fineness, unscreened

Criterion = str | Callable[[Tensor], Any]

_SLACK = 0.3  # points this close to the best are taken together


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


def _points(scorer: CandidateScorer, frontier: Frontier) -> Tensor:
    check_design_size(len(frontier.paths), scorer.design.dim)
    return table(expand_paths(frontier.paths, scorer.node_table), scorer.device)


def _score_function(scorer: CandidateScorer, criterion: Criterion) -> Callable[[Frontier], np.ndarray]:
    if not callable(criterion):
        if criterion not in ("variance", "entropy"):
            raise ValueError(f"criterion must be 'variance', 'entropy' or a function of the points, not {criterion!r}.")
        return partial(scorer.score, criterion)

    def own_score(frontier: Frontier) -> np.ndarray:
        scores = to_numpy(criterion(_points(scorer, frontier)), "The criterion's scores").astype(np.float64)
        if scores.shape != (len(frontier.paths),) or not np.isfinite(scores).all():
            raise ValueError(f"The criterion must give one finite score for each of the {len(frontier.paths)} points.")
        return scores

    return own_score


@torch.no_grad()
def candidates(
    model: ExactGP, *, criterion: Criterion = "variance", use_data: bool = True, add_nodes: bool = True
) -> Candidates:
    """Every point that could be added to the model's design next. The arguments are those of :func:`propose`."""
    scorer = CandidateScorer(model, 1, add_nodes, use_data)
    frontier = GrowingSet(scorer.design.index_set, scorer.node_counts, scorer.importance).frontier
    scores = _score_function(scorer, criterion)(frontier)
    order = np.argsort(-scores, kind="stable")
    frontier, scores = frontier.select(order), scores[order]
    gains = scores if callable(criterion) else scorer.gain(criterion, frontier)
    values = [np.exp(column) if criterion == "variance" else column for column in (gains, scores)]
    arrays = (expand_indices(frontier.paths, scorer.design.dim), *values)
    return Candidates(_points(scorer, frontier), *(table(array, scorer.device) for array in arrays))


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
    """The model's design with exactly ``n`` more points, which come after the old ones.

    Args:
        model: A fitted :class:`SparseGridGP`, or any ``ExactGP`` with a :class:`SparseGridKernel`. The points
            of failed runs stay in the design and are not proposed again.
        n: The number of points to add.
        criterion: ``"variance"`` lowers the integrated posterior variance, and ``"entropy"`` raises the
            determinant of the design's covariance. A function from ``c x d`` points to ``c`` scores is
            maximised instead.
        use_data: Let the observed coefficients show where the model underrates the function. They place the
            new nodes and weight the variance. With noise, each counts as far as it stands out against it.
        add_nodes: Whether a dimension may get new nodes. Turn it off for inputs with fixed values.
        explore: The share of the points that goes to the coarsest absent ones whatever the criterion says, so
            that an input that looked inert is still tried. It counts five times until every input has had
            five values and every pair of inputs has been moved together.
    """
    n = checked_count(n, "n", 0)
    if not 0 <= explore <= 1:
        raise ValueError(f"explore must lie between 0 and 1, not {explore}.")
    scorer = CandidateScorer(model, n, add_nodes, use_data)
    design, score = scorer.design, _score_function(scorer, criterion)
    growing = GrowingSet(design.index_set, scorer.node_counts, scorer.importance)

    explored = min(n, round(max(explore * n, min(5 * explore * n, unscreened(design, add_nodes)))))
    growing.grow(explored, lambda frontier: -fineness(frontier.paths), lambda best: 0)
    growing.grow(n - len(growing.added.paths), score, lambda best: _SLACK * (abs(best) if callable(criterion) else 1))
    if len(growing.added.paths) < n:
        raise ValueError(
            f"The design's nodes allow only {len(growing.added.paths):,} more points. Pass add_nodes=True."
        )
    index_set, order = IndexSet.from_paths(design.dim, stack_paths([design.paths(), growing.added.paths]))
    return SparseGrid(scorer.nodes, design.bounds, index_set, order, design.device)
