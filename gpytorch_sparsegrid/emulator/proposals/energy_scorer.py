"""What a further point is worth to the default model: the energy that the decay so far predicts for it."""

import numpy as np

from ..._arrays import to_host
from ...designs.index_set import NODE_BITS, NODE_MASK
from ..learning.decay import Decay
from ..learning.growth import Frontier
from ..learning.learn import best_expansion
from ..learning.newton_basis import POLYNOMIAL
from ..learning.training_table import TrainingTable
from ..tuning import tuning
from .placement import leja_nodes, next_nodes, room_for_nodes
from .scorer import Scorer

# A new node whose energy is within this factor of rounding errors loses so much, since nodes cost time.
_NEAR_ROUNDING = 1e4
_AT_ROUNDING = 15.0
_SMOOTH_ORDER = 3  # from this order on, a Matérn basis is a step on the way to polynomials, and gets their nodes
# Each fit takes time cubic in the nodes. Past this multiple of the root of the runs, they must promise ever more.
_AMPLE_NODES = 3.5
_CROWDING = 20.0
_SPREAD_NODES = 7  # so many nodes suit polynomials whatever the basis is, since it is too early to rule them out


class EnergyScorer(Scorer):
    """The nodes that up to ``count`` more points may use, and the logarithms of those points' energies."""

    def __init__(self, runs: TrainingTable, count: int, add_nodes: bool, reach: np.ndarray) -> None:
        design = runs.design
        surpluses = runs.surpluses(runs.fitted_kinds())
        counts = design.index_set.node_counts
        extra = room_for_nodes(design, count, add_nodes)
        expansion = best_expansion(runs, surpluses)[0]
        self._decay = Decay(surpluses, expansion, runs.known, joint=True, width=(counts + extra).max())
        self._log_rounding = np.log(_NEAR_ROUNDING * runs.rounding)[:, None]
        self._ample = _AMPLE_NODES * np.sqrt(len(design) + count)
        # Outputs in different units count by their error relative to their own standard deviation.
        in_own_units = len(runs.spread) == 1 or runs.share_units
        self._log_units = 2 * np.log(to_host(runs.spread)) if in_own_units else np.zeros(len(runs.spread))
        # Each input's nodes suit the output that has most left to learn of it.
        outputs = self._decay.axes.beyond().argmax(0)
        axes = np.arange(len(counts))
        squares, precisions = surpluses.axis_errors
        kinds = to_host(surpluses.kinds)[outputs, axes]
        roughness = (squares * precisions)[outputs, axes]
        placed = []
        for axis, nodes in enumerate(design.nodes):
            order, _, warp, *_ = kinds[axis]
            if order == POLYNOMIAL or order >= _SMOOTH_ORDER or len(nodes) < _SPREAD_NODES:
                added = leja_nodes(nodes, reach[:, axis], warp, extra[axis])
            else:
                added = next_nodes(nodes, reach[:, axis], roughness[axis, : len(nodes)], extra[axis], 2 * order + 1)[0]
            placed.append(design.with_added_nodes(axis, added))
        super().__init__(design, placed, self._decay.residuals().T, runs.device)

    def slack(self, best: float) -> float:
        return tuning.score_slack

    def promise(self) -> np.ndarray:
        """The log energy of each point of the design."""
        return np.logaddexp.reduce(self._decay.log_energies)

    def score(self, frontier: Frontier) -> np.ndarray:
        means, errors = self._decay.predict(frontier.paths)
        logs = means + tuning.inherited_share * frontier.importance.T + errors
        first = frontier.paths.max(1, initial=0)
        on_axis = self._decay.profile[:, first >> NODE_BITS, first & NODE_MASK] + tuning.new_node_bonus
        on_axis -= np.where(on_axis < self._log_rounding, _AT_ROUNDING, 0)
        on_axis -= _CROWDING * ((first & NODE_MASK) / self._ample - 1).clip(0)
        logs = np.where(np.count_nonzero(frontier.paths, axis=1) > 1, logs, on_axis)
        return np.logaddexp.reduce(logs + self._log_units[:, None])
