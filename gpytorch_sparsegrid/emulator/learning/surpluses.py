"""Choosing each input's basis, and expanding the runs in those bases.

A point's *surplus* is its value less what the points below it predict, and so the coefficient of its basis
function. Its *energy* is the mean square of that term. Arrays start with the outputs.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..._arrays import from_host, to_host
from ..._chunks import IN_CACHE, per_chunk
from ...designs.axes import TAIL, Axis, Labels, Unbounded
from ...designs.design import Design
from ...designs.index_set import NODE_BITS, NODE_MASK, IndexSet
from ...linalg.basis_sums import basis_sum
from ...linalg.sweep import Sweep
from ..quadrature import Atoms, quadrature
from ..tuning import tuning
from .neighbours import longest_fibres
from .newton_basis import LABELS, POLYNOMIAL, Kind, NewtonBases
from .parameters import unit_nodes

_PLAIN = Kind(POLYNOMIAL, 0.09)
_CUBIC = Kind(2, 2.0)
_BROKEN_LINE = Kind(1, 1e6)
KINDS = (
    _PLAIN,
    *(_PLAIN._replace(warp=sign * warp) for warp in (1.0, 2.5, 5.0) for sign in (1, -1)),
    *(Kind(5, 1.0), Kind(5, 0.25), Kind(3, 2.0), Kind(3, 0.3), _CUBIC, Kind(2, 0.2), _BROKEN_LINE, Kind(1, 0.3)),
)
_LABELS = Kind(LABELS, 1e-5)  # function n is 1 for label n and 0 for the others
_TRIAL_POINTS = 32
_TYPICAL_ROUNDING = 0.05  # the mean square of rounding errors, as a share of their bound
_NORMAL_POINTS = 97
_VANISHING = 1e-10  # of the largest squared surplus
_FEWEST_VANISHING = 3
_INERT = 1e-14  # of the strongest input's energy
_FIBRES = 96  # of each input are enough to judge it


def totals(index_set: IndexSet, terms: np.ndarray) -> np.ndarray:
    """``outputs x N``: each point's sum of the ``outputs x d x width`` terms of its non-zero indices."""
    return index_set.total(np.moveaxis(terms, 0, -1)).T


def _unit_distribution(axis: Axis | None) -> Any:
    """Where the mass of an input lies, on the scale of the unit interval. ``None`` is uniform."""
    if isinstance(axis, Labels):
        return Atoms(np.linspace(0, 1, axis.count))
    if isinstance(axis, Unbounded):
        reach = stats.norm.isf(TAIL)
        points = np.linspace(0, 1, _NORMAL_POINTS)
        return Atoms(points, stats.norm.pdf(reach * (2 * points - 1)))
    return None


class Surpluses:
    """The expansion of ``outputs x N`` values, given in the order of the index set and in units of their spread.

    Attributes:
        kinds: ``outputs x d x 4``.
        norms: ``outputs x d x width``: the mean squares of the basis functions.
        coefficients: ``outputs x N``, with zero at the centre.
        node_energies: ``outputs x d x width``: of the points that have each node.
        rounding: ``outputs``: the energy that rounding errors in the values would give a point.
    """

    def __init__(self, design: Design, values: Tensor, rounding: np.ndarray, kinds: Tensor | None = None) -> None:
        self.index_set = design.index_set
        self.rounding = rounding
        self.device = values.device
        self.nodes, self.used = unit_nodes(design, self.device)
        self.is_label = design.is_label
        columns = [row[:count] for row, count in zip(to_host(self.nodes), self.index_set.node_counts, strict=True)]
        lower, upper = design.frame
        bounds = (design.bounds - lower) / (upper - lower)
        weights = [_unit_distribution(axis) for axis in (design.inputs.axes if design.inputs else [None] * design.dim)]
        self.points, self.weights = quadrature(columns, bounds, weights, self.device, order=3)
        count = min(_FIBRES, max(8, per_chunk(design.dim * self.index_set.width)))
        self.fibres = self.index_set.cached(longest_fibres, count)
        self.values = values
        self.centre_values = to_host(values[:, 0])
        self._values = (values - values[:, :1]).unsqueeze(-1)

        if kinds is None:
            kinds = self._best_kinds(*quadrature(columns, bounds, weights, self.device, order=1))
        self.is_complete = design.is_label & (self.index_set.node_counts >= design.most_nodes)  # it has no remainder
        self.is_open = ~self.is_complete & (design.bounds[0] < design.bounds[1])  # further nodes could show more
        self.kinds = self._with_labels(kinds)
        self.bases = NewtonBases(self.nodes, self.used, self.kinds)
        self.norms = to_host(self.mean_squares(self.tabulated))
        self.coefficients = to_host(self.solve(self.bases.lower, self._values))
        self.node_energies = np.square(self.along_fibres(self.coefficients, self.norms)).sum(-2) * self.norms
        self.node_energies += rounding[:, None, None]

    def _with_labels(self, kinds: Tensor) -> Tensor:
        return torch.where(from_host(self.is_label, self.device)[:, None], self.nodes.new_tensor(_LABELS), kinds)

    @cached_property
    def tabulated(self) -> Tensor:
        """The basis at the quadrature points."""
        return self.bases(self.points[:, None])

    def mean_squares(self, functions: Tensor, weights: Tensor | None = None) -> Tensor:
        squares = (functions.square() @ (self.weights if weights is None else weights)[:, :, None])[..., 0]
        return torch.where(self.used, squares, 1).clamp_min(1e-100)

    def solve(self, lower: Tensor, vectors: Tensor) -> Tensor:
        """``outputs x N``: the coefficients of ``outputs x N x 1`` vectors under unit triangular factors."""
        return Sweep(self.index_set, _inverse(lower))(vectors)[..., 0]

    def along_fibres(self, coefficients: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """``outputs x d x fibres x width``, each fibre weighted by the size of its function of the other inputs."""
        sizes = np.exp(totals(self.index_set, np.log(norms))[:, self.fibres[..., :1]] / 2)
        return coefficients[:, self.fibres] * (self.fibres >= 0) * sizes

    @cached_property
    def axis_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """``outputs x d x width``: squared leave-one-out errors on the fibres with all nodes, and their precisions."""
        complete = (self.fibres >= 0).sum(-1, keepdims=True) == self.index_set.node_counts[:, None, None]
        surpluses = self.along_fibres(self.coefficients, self.norms) * complete
        inverse = to_host(_inverse(self.bases.lower)).clip(-1e30, 1e30)
        variances = np.square(to_host(self.bases.deviations)).clip(1e-100)
        variances[..., 0, :] = 1e9  # the constant is free
        precisions = (np.square(inverse) / variances).sum(-2)
        errors = (surpluses @ (inverse / variances) / precisions[:, :, None]).clip(-1e30, 1e30)
        return np.square(errors).sum(-2), precisions

    def inert_scatter(self) -> np.ndarray:
        """``outputs``: the largest energy of the weakest input, if that is inert and so shows only rounding, or 0."""
        largest = np.where(to_host(self.used), self.node_energies, 0)[..., 1:].max(-1, initial=0)
        weakest = np.where(self.index_set.node_counts > 2, largest, np.inf).min(1)
        return np.where(weakest < _INERT * largest.max(1), weakest - self.rounding, 0)

    def is_sparse(self) -> bool:
        """Whether, for every output, most inputs that matter are linear, or most pairs or triples do not interact."""
        paths = self.index_set.paths()
        squares = np.square(self.coefficients)
        least = _VANISHING * squares.max(1, keepdims=True) + self.rounding[:, None]
        matters = self.node_energies[..., 1:].max(-1, initial=0) > least
        on_axes = squares[:, : self.index_set.interactions.start]
        matters |= (on_axes <= least).all(1, keepdims=True)  # no input shows itself alone, so any may matter
        found = np.zeros(len(squares), dtype=bool)
        for depth in range(1, min(3, self.index_set.max_depth) + 1):
            rows = self.index_set.layer(depth)
            codes = paths[rows, :depth]
            nodes = codes & NODE_MASK
            counted = matters[:, codes >> NODE_BITS].all(-1) & (nodes > 1 if depth == 1 else nodes == 1).all(-1)
            vanish = ((squares[:, rows] <= least) & counted).sum(1)
            found |= (vanish >= _FEWEST_VANISHING) & (2 * vanish > counted.sum(1))
        return bool(found.all())

    def rounding_error(self) -> np.ndarray:
        """``outputs``: the mean square to which interpolation magnifies the rounding errors, by one random trial."""
        random = np.random.default_rng(0)
        noise = self.solve(self.bases.lower, from_host(random.normal(size=(len(self.index_set), 1)), self.device))
        chosen = from_host(random.integers(0, self.points.shape[1], (len(self.points), _TRIAL_POINTS)), self.device)
        found = basis_sum(self.index_set, noise.unsqueeze(-1), self.bases(self.points.gather(1, chosen)[:, None]))
        return self.rounding * np.maximum(1, _TYPICAL_ROUNDING * to_host(found.square().mean((-2, -1))))

    def _best_kinds(self, points: Tensor, point_weights: Tensor) -> Tensor:
        """For each input, the basis that best predicts each node's values from those at the nodes before it."""

        def bases_of(*kinds: Kind) -> tuple[NewtonBases, Tensor]:
            bases = NewtonBases(self.nodes, self.used, self._with_labels(self.nodes.new_tensor(kinds)[:, None]))
            return bases, self.mean_squares(bases(points[:, None]), point_weights)

        # The other inputs are expanded in a basis that suits any nodes, so that their fibres are near independent.
        neutral, norms = bases_of(_CUBIC, _BROKEN_LINE)
        usable = neutral.is_usable[0, :, None]
        lower = torch.where(usable[..., None], neutral.lower[0], neutral.lower[1])
        neutral_norms = torch.where(usable, norms[0], norms[1])
        fibres = self.along_fibres(to_host(self.solve(lower, self._values)), to_host(neutral_norms)[None])
        values = from_host(fibres, self.device) @ lower.mT
        present = from_host(self.fibres >= 0, self.device)
        # Nodes 0 and 1 are not predicted, but only define a slope.
        is_scored = self.used & (torch.arange(self.index_set.width, device=self.device) > 1)
        rounding = from_host(self.rounding, self.device)[:, None, None]
        scores = []
        step = per_chunk(max(values.numel(), points.numel() * self.index_set.width), IN_CACHE)
        for start in range(0, len(KINDS), step):
            bases, norms = bases_of(*KINDS[start : start + step])
            surpluses = torch.einsum("odfm,kdnm->kodfn", values, _inverse(bases.lower)) * present
            # A large norm reveals a basis that swings between the nodes. A small one is no merit.
            own = surpluses.square().sum(-2) * torch.maximum(norms, neutral_norms)[:, None] + rounding
            energies = own.clone()  # one surplus may be small by chance, so its neighbours count a little
            energies[..., 2:-1] += tuning.neighbour_share * own[..., 3:] * self.used[:, 3:]
            energies[..., 3:] += tuning.neighbour_share**2 * own[..., 2:-1]
            score = (energies.log() * is_scored).sum(-1).nan_to_num(torch.inf, torch.inf)
            scores.append(score.masked_fill(~bases.is_usable[:, None], torch.inf))
        costs = self.nodes.new_tensor([0 if kind == _PLAIN else tuning.basis_cost for kind in KINDS])
        return self.nodes.new_tensor(KINDS)[(torch.cat(scores) + costs[:, None, None]).argmin(0)]


def _inverse(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False, unitriangular=True)
