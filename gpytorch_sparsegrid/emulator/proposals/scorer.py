"""What a further point is worth: the interface, and a criterion of the user's."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._arrays import from_host, to_numpy
from ..._limits import check_design_size
from ...designs.design import Design
from ...designs.index_set import expand_paths
from ..learning.growth import Frontier
from .placement import padded_nodes

_OWN_SLACK = 0.3  # of the best score, for a criterion of the user's


class Scorer(ABC):
    """Scores the points that could join a design.

    Args:
        design: As it is.
        nodes: Those of each input, with the new ones that further points may use.
        importance: ``N x outputs``: what the data says of each point. A frontier inherits it from its predecessors.
        device: That of the model.
    """

    is_logarithm = True  # whether scores are logarithms of a worth, to which the log of a chance can be added

    def __init__(self, design: Design, nodes: list[np.ndarray], importance: np.ndarray, device: torch.device) -> None:
        self.design = design
        self.nodes = nodes
        self.importance = importance
        self.device = device
        self.node_counts = np.array([len(each) for each in nodes])
        self.node_table = padded_nodes(nodes)

    @abstractmethod
    def score(self, frontier: Frontier) -> np.ndarray:
        """One score for each point. Higher is better."""

    @abstractmethod
    def slack(self, best: float) -> float:
        """Points that score this close to the best are taken together."""

    def promise(self) -> np.ndarray | None:
        """For each point of the design, how well its successors are likely to score. ``None`` if that is unknown."""
        return None

    def points(self, frontier: Frontier) -> Tensor:
        """``c x d``, in the user's units."""
        check_design_size(len(frontier.paths), self.design.dim)
        points = self.design.values(from_host(expand_paths(frontier.paths, self.node_table), self.device))
        lower, upper = points.new_tensor((self.design.original or self.design).bounds)
        return points.clamp(lower, upper)  # mapping a bound there and back may round it


class FunctionScorer(Scorer):
    """Scores by the user's function of the points, on the nodes that another scorer has placed."""

    is_logarithm = False

    def __init__(self, function: Callable[[Tensor], ArrayLike | Tensor], placed_by: Scorer) -> None:
        super().__init__(placed_by.design, placed_by.nodes, placed_by.importance, placed_by.device)
        self._function = function

    def score(self, frontier: Frontier) -> np.ndarray:
        scores = to_numpy(self._function(self.points(frontier)), "The criterion's scores").astype(np.float64)
        if scores.shape != (len(frontier.paths),) or not np.isfinite(scores).all():
            raise ValueError(f"The criterion must give one finite score for each of the {len(frontier.paths)} points.")
        return scores

    def slack(self, best: float) -> float:
        return _OWN_SLACK * abs(best)
