"""What a further point is worth: the two criteria of Section 7 of Plumlee (2014), and what the data adds."""

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from scipy.sparse import csr_array
from torch import Tensor

from ..._arrays import to_host
from ..._chunks import per_chunk
from ...covariances.product import ProductFunction
from ...designs.index_set import NODE_BITS, NODE_MASK, IndexSet
from ...designs.level_sets import bounded_set
from ...linalg.factors import CholeskyFactors, Factors, default_jitter
from ..layout import by_output, moments
from ..learning.growth import Frontier
from ..learning.neighbours import steps
from ..quadrature import quadrature
from ..view import ModelView
from .placement import next_nodes, room_for_nodes
from .scorer import Scorer

_TINY = 1e-300
# A point's importance blends its squared coefficient, with this weight, and the mean of its predecessors'.
# One coefficient alone may be zero by symmetry or by chance.
_OWN_SHARE = 0.5
_SLACK = 0.3
_INHERITING_PASSES = 30
_MOST_JITTER = 1e-4  # a matrix that needs more is indefinite, and not merely rounded


class KernelScorer(Scorer):
    """The nodes that up to ``count`` more points may use, and the logarithms of those points' criteria.

    Adding the admissible point ``k`` lowers the integrated variance by ``σ² Π_i ∫ψ_i[k_i]²`` and adds
    ``log σ² Π_i L_i[k_i, k_i]²`` to ``log det Σ``.
    """

    def __init__(
        self,
        view: ModelView,
        criterion: str,
        count: int,
        add_nodes: bool,
        use_data: bool,
        reach: np.ndarray,
        given_nodes: list[np.ndarray] | None = None,
    ) -> None:
        self._criterion = criterion
        design = view.design()
        posterior = view.posterior()
        solver = posterior.solver
        index_set = solver.index_set
        variance = solver.centre_variance[..., 0, 0].expand(posterior.solution.coefficients()[0].shape[:-2])
        self._log_variance = np.log(to_host(by_output(variance, 0)) + _TINY)
        self._log_weight = np.zeros(variance.numel())
        if variance.numel() > 1 and not view.transform.has_components:
            # Outputs in different units count by their error relative to their own variance.
            spread = moments(view.targets)[1].expand_as(variance)
            self._log_weight = -np.log(to_host(by_output(torch.where(spread > 0, spread, 1), 0)))

        importance = np.ones((len(index_set), variance.numel()))
        roughness = np.ones((index_set.dim, index_set.width))
        if use_data and (found := solver.coefficient_moments(posterior.solution)) is not None:
            whitened = found[0]
            parts = (to_host(by_output(part[..., 0], 1)).T for part in torch.broadcast_tensors(*found))
            importance = _importance(index_set, *parts)
            roughness = to_host(by_output(solver.kernel.factors.axis_surprise(whitened), 2)).mean(0)

        extra = room_for_nodes(design, count, add_nodes)
        self._local = np.ones((index_set.dim, (index_set.node_counts + extra).max()))
        placed = []
        for axis, nodes in enumerate(design.nodes):
            added, local = next_nodes(nodes, reach[:, axis], roughness[axis, : len(nodes)], extra[axis])
            placed.append(design.with_added_nodes(axis, added))
            self._local[axis, len(nodes) : len(nodes) + len(added)] = local
        super().__init__(design, given_nodes or placed, importance, view.targets.device)
        self._tabulate(solver.function)

    def slack(self, best: float) -> float:
        return _SLACK

    def _tabulate(self, function: ProductFunction) -> None:
        nodes = torch.from_numpy(self.node_table).to(self.device)
        axes, _ = bounded_set(
            [np.arange(count).clip(0, 1) for count in self.node_counts], 1, int(self.node_counts.sum())
        )
        jitter = max(function.jitter, default_jitter(axes))
        factors = _definite_factors(axes, function.axes.covariance(nodes[:, :, None], nodes[:, None]), jitter)
        points, weights = quadrature(self.nodes, self.design.bounds, [None] * axes.dim, self.device, order=4)

        def squares(columns: Tensor) -> Tensor:
            psi = factors.psi(function.axes.covariance(nodes[:, :, None], points[:, None, columns]))
            return psi.square() * weights[:, None, columns]

        columns = torch.arange(points.shape[1], device=self.device).split(per_chunk(nodes.numel()))
        integrals = torch.stack([squares(part).sum(-1) for part in columns]).sum(0)
        pivots = factors.lower.diagonal(dim1=-2, dim2=-1).square() * factors.used
        self._tables = {
            "variance": np.log(by_output(integrals, 2).cpu().numpy() + _TINY),
            "entropy": np.log(by_output(pivots, 2).cpu().numpy() + _TINY),
        }

    def _log_terms(self, table: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """``outputs x points``."""
        relative = table - table[:, :, :1]
        terms = (self._log_variance + table[:, :, 0].sum(1))[:, None] + np.zeros(len(paths))
        for codes in paths.T:
            terms += relative[:, codes >> NODE_BITS, codes & NODE_MASK]
        return terms

    def _combined(self, terms: np.ndarray) -> np.ndarray:
        return terms.sum(0) if self._criterion == "entropy" else np.logaddexp.reduce(terms + self._log_weight[:, None])

    def promise(self) -> np.ndarray:
        """The score that each point of the design would have had."""
        return self.score(Frontier(self.design.index_set.paths(), self.importance))

    def gain(self, frontier: Frontier) -> np.ndarray:
        return self._combined(self._log_terms(self._tables[self._criterion], frontier.paths))

    def score(self, frontier: Frontier) -> np.ndarray:
        """The gain as the data suggests it, with each node worth the best at or after it.

        Otherwise a weak node would block a strong successor.
        """
        table = self._tables[self._criterion]
        importance = 0.0
        if self._criterion == "variance":
            table = table + np.log(self._local)
            importance = np.log(frontier.importance.T + _TINY)
        envelope = np.maximum.accumulate(table[..., ::-1], -1)[..., ::-1]
        return self._combined(self._log_terms(envelope, frontier.paths) + importance)


def _definite_factors(axes: IndexSet, matrices: Tensor, jitter: float) -> Factors:
    """The factors at the least jitter, in steps of ten, that has any.

    A kernel that was fitted on the design's nodes may be singular to rounding on more of them. These factors only
    rank the candidates, so a larger jitter costs the model nothing.
    """
    while True:
        factors = CholeskyFactors(axes, matrices, jitter)
        try:
            _ = factors.lower
        except NotPSDError:
            if jitter > _MOST_JITTER:
                raise
            jitter *= 10
        else:
            return factors


def _predecessor_means(index_set: IndexSet) -> csr_array:
    """The matrix that averages over the points just below each point."""
    (below, above) = index_set.cached(steps)
    size = len(index_set)
    return csr_array((1 / np.bincount(above)[above], (above, below)), (size, size))


def _importance(index_set: IndexSet, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Each point's squared coefficient, blended with those of the points just below it."""
    average = _predecessor_means(index_set)
    squares = np.square(means)
    # As far as the noise hides a coefficient, it is taken to be like its predecessors. Each pass looks one further.
    if variances.any():
        for _ in range(_INHERITING_PASSES):
            squares = np.square(means) + variances * (average @ squares)
    return _OWN_SHARE * squares + (1 - _OWN_SHARE) * (average @ squares)
