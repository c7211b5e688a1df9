"""How energies fall with the node indices: the one picture behind the variances and the choice of points."""

import math

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from ...designs.index_set import NODE_BITS, NODE_MASK, encode
from ..tuning import tuning
from .axis_decay import AxisDecay
from .mixing import Mixed, negligible
from .surpluses import Surpluses

_MOST_ROWS = 12_000  # of the regression
_MOST_TERMS = 1200
_OWN_TERMS = 12  # later nodes share the last one's term
_DEPTHS = 16  # likewise for the number of inputs that move
_NEAR = 2  # inputs listed at most this far apart get a term for their distance, since models often chain them
_SCATTER = math.pi / math.sqrt(2)  # the standard deviation of the logarithm of a squared normal variable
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
        precision = (x.T @ x).toarray() + np.eye(x.shape[1])
        factor = scipy.linalg.cho_factor(precision, check_finite=False)
        self._precisions = precision.diagonal()
        # One regression matrix serves all outputs. Where one has no value, its own last fit stands in.
        targets = np.where(self._known, offsets, 0).T
        for _ in range(_PASSES):
            self._weights = scipy.linalg.cho_solve(factor, x.T @ targets, check_finite=False)
            fitted = x @ self._weights
            targets = np.where(self._known.T, np.maximum(offsets.T, fitted - tuning.deepest_pull), fitted)

    def _terms(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, numbers that name its terms, and their values (the ridge is 1)."""
        axis = (paths >> NODE_BITS).astype(np.int64)
        node = paths & NODE_MASK
        moves = paths > 0
        depth = moves.sum(1, keepdims=True)
        logs = np.log(node.clip(1)) * ~self._is_label[axis]  # labels have no order
        terms = [
            (0 * depth, np.ones_like(depth)),
            (0 * depth, tuning.order_freedom * (depth - 1)),
            (0 * depth, logs.sum(1, keepdims=True)),
            (axis, moves),
            (axis, logs),
            (axis << NODE_BITS | node.clip(max=_OWN_TERMS), moves),
        ]
        if self._joint:
            one, other = np.triu_indices(paths.shape[1], 1)
            pairs = (moves[:, one] & moves[:, other]) / np.sqrt((depth - 1).clip(1))
            terms += [
                (depth.clip(max=_DEPTHS), np.ones_like(depth)),
                (axis[:, one] << NODE_BITS | axis[:, other], pairs),
                ((axis[:, other] - axis[:, one]).clip(0, _NEAR + 1), pairs),
            ]
        keys = np.hstack([key + (number << 2 * NODE_BITS) for number, (key, _) in enumerate(terms)])
        return keys, np.hstack([value for _, value in terms], dtype=float)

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
        return means, _SCATTER * np.sqrt((np.square(values) / self._precisions[columns]).sum(1))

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
        residuals[:, rows] = (self.log_energies[:, rows] - self.predict(self._paths[rows])[0]).clip(
            -tuning.deepest_pull
        )
        residuals[:, rows] *= self._known
        return residuals
