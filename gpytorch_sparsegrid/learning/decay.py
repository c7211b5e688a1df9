"""How energies fall with the node indices: the one picture behind the variances and the choice of points."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from ..designs.index_set import NODE_BITS, NODE_MASK, encode
from ..linalg.bases import POLYNOMIAL
from .mixing import Mixed, negligible
from .surpluses import Surpluses, host

_MOST_ROWS, _MOST_TERMS = 12_000, 1200  # of the regression
_OWN_TERMS = 12  # later nodes share the last one's term
_DEPTHS = 16
_NEAR = 2  # inputs listed at most this far apart get a term for their distance, since models often chain them
# Prior deviations in log energy: of a point from the regression, and of each kind of term.
_SCATTER = 2.0
_CONSTANT, _PER_ORDER, _SLOPE, _DEPTH, _INPUT, _INPUT_SLOPE, _NODE, _PAIR = 2.0, 10.0, 3.0, 2.0, 2.0, 1.0, 1.5, 2.5
_LOWEST_RESIDUAL = -4.0  # a coefficient that vanishes pulls no harder than this
_LEAST_LOG_SHAPE = -45.0
_BELOW_TAILS = 1e-4
_PASSES = 6
_RECENCY = 5  # a node counts as this power of its place
_KINK_SHARE = 1 / 16  # of a leave-one-out energy, which spans twice the gap, that is left at a kink
_FASTEST_DECAY = 5.0  # in log energy for each node
_LEAST_SHARE = 1e-8  # of the strongest input's energy


class AxisDecay:
    """Each input's log energies by node, and their continuation past its last one."""

    def __init__(self, surpluses: Surpluses, expansion: Mixed) -> None:
        self._counts = counts = surpluses.index_set.node_counts[:, None]
        node = np.arange(surpluses.index_set.width)
        known = (node > 0) & (node < counts)
        # Function 0 of the other inputs carries a new node's effect to all of their values.
        reach = (expansion.norms[..., :1].prod(1, keepdims=True) / expansion.norms[..., :1]).clip(1)
        on_axes = np.square(surpluses.coefficients[:, surpluses.fibres[:, 0]]) * surpluses.norms
        self._energies = np.maximum(surpluses.node_energies, on_axes * reach) * known
        # A parent kernel knows how wide the gaps are, so it gives its own estimate. The last nodes count most.
        recent = known * (node > 1) * (node / counts) ** _RECENCY
        variances = np.square(host(surpluses.bases.deviations)[..., 0]).clip(1e-100)
        standardised = self._energies / surpluses.norms / variances
        self._parent_weight = (recent * standardised).sum(-1) / recent.sum(-1).clip(1e-9)
        self._parent_weight *= host(surpluses.kinds)[..., 0] != POLYNOMIAL
        # Symmetry can cancel every other coefficient, so windows hold at least two.
        window = np.maximum(2, (counts - 1) // 4)
        lag = np.minimum(np.maximum(2, (counts - 1) // 2), counts - 2).clip(1)

        def mean(values: np.ndarray, end: np.ndarray) -> np.ndarray:
            inside = known & (node >= end - window) & (node < end)
            return (values * inside).sum(-1, keepdims=True) / inside.sum(-1, keepdims=True).clip(1) + 1e-200

        slope = np.log(mean(self._energies, counts) / mean(self._energies, counts - lag)) / lag
        self._slope = np.where(counts > 2, slope.clip(-_FASTEST_DECAY, -2 / counts.clip(3)), -1.0)
        self._next = np.log(mean(self._energies * np.exp(self._slope * (counts - node).clip(0)), counts))
        self._next = np.logaddexp(self._next, np.log(_unresolved(surpluses) * reach + 1e-200))
        # An input that has never moved is taken to be like the others.
        typical = self._energies.sum((1, 2), keepdims=True) / max(1, (counts > 1).sum()) + (counts.max() == 1)
        self._next = np.where(counts > 1, self._next, np.log(typical + 1e-200))

    def beyond(self) -> np.ndarray:
        """``outputs x d``: the log of the energy past the last node."""
        return (self._next - np.log(-np.expm1(self._slope)))[..., 0]

    def tails(self, remainders: np.ndarray) -> np.ndarray:
        """``outputs x d``: a cautious figure for that energy, given the mean variances of the bases' remainders."""
        return np.maximum(np.exp(self.beyond()), self._parent_weight * remainders)

    def profile(self, width: int) -> np.ndarray:
        """``outputs x d x width``. A node counts a share of all later ones, so that a weak one blocks none."""
        energies = np.pad(self._energies, ((0, 0), (0, 0), (0, width - self._energies.shape[-1])))
        later = np.cumsum(energies[..., ::-1], -1)[..., ::-1] - energies
        ahead = np.arange(width) - self._counts
        known = np.log(energies + (later.clip(0) + np.exp(self._next)) / np.e)
        return np.where(ahead < 0, known, self._next + self._slope * ahead.clip(0))


def _unresolved(surpluses: Surpluses) -> np.ndarray:
    """``outputs x d x 1``: the energy at the worst place of a rough input, which the last nodes may have passed by."""
    nodes, used, orders = host(surpluses.nodes), host(surpluses.used), host(surpluses.kinds)[..., :1]
    rising = np.argsort(np.where(used, nodes, np.inf), 1)
    places = np.take_along_axis(np.where(used, nodes, np.nan), rising, 1)
    before, after = np.diff(places, prepend=np.nan), np.diff(places, append=np.nan)
    at_kinks = _KINK_SHARE * np.nan_to_num(before + after) / 2
    # A broken line stays level past its outermost node, whose own error tells the slope that it leaves out.
    margins = np.where(np.isnan(before), places, 1 - places) * (np.isnan(before) != np.isnan(after))
    at_edges = np.nan_to_num(margins**3 / (3 * np.fmin(before, after) ** 2))
    squares = np.take_along_axis(surpluses.axis_errors[0], rising[None], -1)
    return (squares * (at_kinks * np.isin(orders, (1, 2)) + at_edges * (orders == 1))).max(-1, keepdims=True)


class Decay:
    """A robust ridge regression of the points' log energies on their indices.

    It starts from the product of the inputs' own profiles, and has terms for each input and node. That much is a
    product kernel. With ``joint`` it also has terms for pairs of inputs and for the number of inputs that move.

    Args:
        surpluses: The plain expansion.
        expansion: The mixed one.
        known: ``N``, false for points whose values were imputed.
        joint: See above.
        width: The most nodes that will be asked about, if more than the design has.
    """

    def __init__(
        self, surpluses: Surpluses, expansion: Mixed, known: np.ndarray, joint: bool = False, width: int = 0
    ) -> None:
        index_set, self._joint, self._used = surpluses.index_set, joint, surpluses.index_set.occurrences > 0
        width = max(width, index_set.width)
        self.axes = AxisDecay(surpluses, expansion)
        self.profile, floor = self.axes.profile(width), negligible(expansion.energies, surpluses.rounding)
        if not joint:  # a kernel's shape should not hang on rounding errors that lie far below its own error
            least = _BELOW_TAILS * np.exp(self.axes.beyond()).sum(1)
            self.profile, floor = np.maximum(self.profile, np.log(least)[:, None, None]), np.maximum(floor, least)
        self._top = np.logaddexp.reduce(self.profile[..., min(1, width - 1)], 1)[:, None]
        shares = self.profile - self._top[..., None]
        self._shares = shares + (np.log(_LEAST_SHARE) - shares[..., 1:2]).clip(0) if width > 1 else shares
        self._shares[..., 0] = 0
        self.log_energies = np.log(expansion.energies + floor[:, None])

        self._paths, first = index_set.paths(), index_set.interactions.start
        rows = first + np.flatnonzero(known[first:])
        if len(rows) > _MOST_ROWS:
            rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
        self._rows = rows
        self._fit(rows)

    def _fit(self, rows: np.ndarray) -> None:
        keys, values = self._terms(self._paths[rows])
        names, counts = np.unique(keys[values != 0], return_counts=True)
        self._keys = np.sort(np.append(names[np.argsort(-counts, kind="stable")[:_MOST_TERMS]], np.iinfo(np.int64).max))
        x, offsets = self._matrix(keys, values), self.log_energies[:, rows] - self._start(self._paths[rows])
        precision = (x.T @ x).toarray() / _SCATTER**2 + np.eye(x.shape[1])
        factor, self._precisions = scipy.linalg.cho_factor(precision, check_finite=False), precision.diagonal()
        targets = offsets.T
        for _ in range(_PASSES):
            self._weights = scipy.linalg.cho_solve(factor, x.T @ targets / _SCATTER**2, check_finite=False)
            targets = np.maximum(offsets.T, x @ self._weights + _LOWEST_RESIDUAL)

    def _terms(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, numbers that name its terms, and their values in units of their prior deviations."""
        axis, node, moves = (paths >> NODE_BITS).astype(np.int64), paths & NODE_MASK, paths > 0
        depth, logs = moves.sum(1, keepdims=True), np.log(node.clip(1))
        terms = [
            (0 * depth, _CONSTANT + 0 * depth),
            (0 * depth, _PER_ORDER * (depth - 1)),
            (0 * depth, _SLOPE * logs.sum(1, keepdims=True)),
            (axis, _INPUT * moves),
            (axis, _INPUT_SLOPE * logs),
            (axis << NODE_BITS | node.clip(max=_OWN_TERMS), _NODE * moves),
        ]
        if self._joint:
            one, other = np.triu_indices(paths.shape[1], 1)
            pairs = _PAIR * (moves[:, one] & moves[:, other]) / np.sqrt((depth - 1).clip(1))
            terms += [
                (depth.clip(max=_DEPTHS), _DEPTH + 0 * depth),
                (axis[:, one] << NODE_BITS | axis[:, other], pairs),
                ((axis[:, other] - axis[:, one]).clip(0, _NEAR + 1), pairs),
            ]
        keys = np.hstack([key + (number << 2 * NODE_BITS) for number, (key, _) in enumerate(terms)])
        return keys, np.hstack([value for _, value in terms])

    def _columns(self, keys: np.ndarray) -> np.ndarray:
        """Terms without a weight of their own get the last column, which is empty."""
        found = np.searchsorted(self._keys, keys)
        return np.where(self._keys[found] == keys, found, len(self._keys) - 1)

    def _matrix(self, keys: np.ndarray, values: np.ndarray) -> csr_array:
        columns, starts = self._columns(keys), np.arange(len(keys) + 1) * keys.shape[1]
        entries = values * (columns < len(self._keys) - 1)
        return csr_array((entries.ravel(), columns.ravel(), starts), (len(keys), len(self._keys)))

    def _start(self, paths: np.ndarray) -> np.ndarray:
        return self._top + self._shares[:, paths >> NODE_BITS, paths & NODE_MASK].sum(-1)

    def predict(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ``outputs x points`` log energies and, roughly, their standard errors."""
        keys, values = self._terms(paths)
        columns = self._columns(keys)
        means = self._start(paths) + np.einsum("pt,pto->op", values, self._weights[columns])
        return means, np.sqrt((np.square(values) / self._precisions[columns]).sum(1))

    def shape(self) -> np.ndarray:
        """``outputs x d x width``: the log energy of each node relative to node 0, and -inf past the last."""
        axis, node = np.nonzero(self._used)
        logs, found = np.full_like(self.profile, -np.inf), self.predict((encode(axis, node) * (node > 0))[:, None])[0]
        logs[:, axis, node] = (found - found[:, :1]).clip(_LEAST_LOG_SHAPE, 0)
        return logs

    def residuals(self) -> np.ndarray:
        """``outputs x N``: how far each point lies above the regression. Zero for those that it was not fitted to."""
        residuals, rows = np.zeros_like(self.log_energies), self._rows
        residuals[:, rows] = (self.log_energies[:, rows] - self.predict(self._paths[rows])[0]).clip(_LOWEST_RESIDUAL)
        return residuals
