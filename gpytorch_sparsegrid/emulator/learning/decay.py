"""How energies fall with the node indices: the one picture behind the variances and the choice of points."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from ...designs.index_set import NODE_BITS, NODE_MASK, encode
from .axis_decay import AxisDecay
from .mixing import Mixed, negligible
from .surpluses import Surpluses

_MOST_ROWS = 12_000  # of the regression
_MOST_TERMS = 1200
_OWN_TERMS = 12  # later nodes share the last one's term
_DEPTHS = 16  # likewise for the number of inputs that move
_NEAR = 2  # inputs listed at most this far apart get a term for their distance, since models often chain them
# Prior deviations in log energy: of a point from the regression, and of each kind of term.
_SCATTER = 2.0
_CONSTANT = 2.0
_PER_ORDER = 10.0
_SLOPE = 3.0
_DEPTH = 2.0
_INPUT = 2.0
_INPUT_SLOPE = 1.0
_NODE = 1.5
_PAIR = 2.5
_LOWEST_RESIDUAL = -4.0  # a coefficient that vanishes pulls no harder than this
_LEAST_LOG_SHAPE = -45.0  # keeps products of variances inside the range of float64
_BELOW_TAILS = 1e-4  # of the energy past the last nodes
_PASSES = 6  # of raising the targets that lie too far below the regression
_LEAST_SHARE = 1e-8  # of the strongest input's energy


class Decay:
    """A robust ridge regression of the points' log energies on their indices.

    It starts from the product of the inputs' own profiles, and has terms for each input and node. That much is a
    product kernel. With ``joint`` it also has terms for pairs of inputs and for the number of inputs that move.

    Args:
        surpluses: The plain expansion.
        expansion: The mixed one.
        known: ``outputs x N``, false for points whose values were imputed.
        joint: See above.
        width: The most nodes that will be asked about, if more than the design has.
    """

    def __init__(
        self, surpluses: Surpluses, expansion: Mixed, known: np.ndarray, joint: bool = False, width: int = 0
    ) -> None:
        index_set = surpluses.index_set
        self._joint = joint
        self._is_label = surpluses.is_label
        self._used = index_set.occurrences > 0
        width = max(width, index_set.width)
        self.axes = AxisDecay(surpluses, expansion)
        self.profile = self.axes.profile(width)
        floor = negligible(expansion.energies, surpluses.rounding)
        if not joint:  # a kernel's shape should not hang on rounding errors that lie far below its own error
            least = _BELOW_TAILS * np.exp(self.axes.beyond()).sum(1)
            self.profile = np.maximum(self.profile, np.log(least)[:, None, None])
            floor = np.maximum(floor, least)
        self._top = np.logaddexp.reduce(self.profile[..., min(1, width - 1)], 1)[:, None]
        shares = self.profile - self._top[..., None]
        self._shares = shares + (np.log(_LEAST_SHARE) - shares[..., 1:2]).clip(0) if width > 1 else shares
        self._shares[..., 0] = 0
        self.log_energies = np.log(expansion.energies + floor[:, None])

        self._paths = index_set.paths()
        first = index_set.interactions.start
        rows = first + np.flatnonzero(known[:, first:].any(0))
        if len(rows) > _MOST_ROWS:
            rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
        self._rows = rows
        self._known = known[:, rows]
        self._fit(rows)

    def _fit(self, rows: np.ndarray) -> None:
        keys, values = self._terms(self._paths[rows])
        names, counts = np.unique(keys[values != 0], return_counts=True)
        self._keys = np.sort(np.append(names[np.argsort(-counts, kind="stable")[:_MOST_TERMS]], np.iinfo(np.int64).max))
        x = self._matrix(self._columns(keys), values)
        offsets = self.log_energies[:, rows] - self._start(self._paths[rows])
        precision = (x.T @ x).toarray() / _SCATTER**2 + np.eye(x.shape[1])
        factor = scipy.linalg.cho_factor(precision, check_finite=False)
        self._precisions = precision.diagonal()
        # One regression matrix serves all outputs. Where one has no value, its own last fit stands in.
        targets = np.where(self._known, offsets, 0).T
        for _ in range(_PASSES):
            self._weights = scipy.linalg.cho_solve(factor, x.T @ targets / _SCATTER**2, check_finite=False)
            fitted = x @ self._weights
            targets = np.where(self._known.T, np.maximum(offsets.T, fitted + _LOWEST_RESIDUAL), fitted)

    def _terms(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, numbers that name its terms, and their values in units of their prior deviations."""
        axis = (paths >> NODE_BITS).astype(np.int64)
        node = paths & NODE_MASK
        moves = paths > 0
        depth = moves.sum(1, keepdims=True)
        logs = np.log(node.clip(1)) * ~self._is_label[axis]  # labels have no order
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

    def _matrix(self, columns: np.ndarray, values: np.ndarray) -> csr_array:
        starts = np.arange(len(columns) + 1) * columns.shape[1]
        entries = values * (columns < len(self._keys) - 1)
        return csr_array((entries.ravel(), columns.ravel(), starts), (len(columns), len(self._keys)))

    def _start(self, paths: np.ndarray) -> np.ndarray:
        return self._top + self._shares[:, paths >> NODE_BITS, paths & NODE_MASK].sum(-1)

    def predict(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ``outputs x points`` log energies and, roughly, their standard errors."""
        keys, values = self._terms(paths)
        columns = self._columns(keys)
        means = self._start(paths) + (self._matrix(columns, values) @ self._weights).T
        return means, np.sqrt((np.square(values) / self._precisions[columns]).sum(1))

    def shape(self) -> np.ndarray:
        """``outputs x d x width``: the log energy of each node relative to node 0, and -inf past the last."""
        axis, node = np.nonzero(self._used)
        logs = np.full_like(self.profile, -np.inf)
        found = self.predict((encode(axis, node) * (node > 0))[:, None])[0]
        logs[:, axis, node] = (found - found[:, :1]).clip(_LEAST_LOG_SHAPE, 0)
        return logs

    def residuals(self) -> np.ndarray:
        """``outputs x N``: how far each point lies above the regression. Zero for those that it was not fitted to."""
        residuals = np.zeros_like(self.log_energies)
        rows = self._rows
        residuals[:, rows] = (self.log_energies[:, rows] - self.predict(self._paths[rows])[0]).clip(_LOWEST_RESIDUAL)
        residuals[:, rows] *= self._known
        return residuals
