"""How each input's energies fall from node to node, and how much is left past its last."""

import numpy as np

from ..._arrays import to_host
from .mixing import Mixed
from .newton_basis import POLYNOMIAL
from .surpluses import Surpluses

_KINK_SHARE = 1 / 16  # of a leave-one-out energy, which spans twice the gap, that is left at a kink
_FASTEST_DECAY = 5.0  # in log energy for each node


class AxisDecay:
    """Each input's log energies by node, and their continuation past its last one."""

    def __init__(self, surpluses: Surpluses, expansion: Mixed) -> None:
        self._counts = counts = surpluses.index_set.node_counts[:, None]
        self._is_label = surpluses.is_label[:, None]
        node = np.arange(surpluses.index_set.width)
        known = (node > 0) & (node < counts)
        # Function 0 of the other inputs carries a new node's effect to all of their values.
        reach = (expansion.norms[..., :1].prod(1, keepdims=True) / expansion.norms[..., :1]).clip(1)
        on_axes = np.square(surpluses.coefficients[:, surpluses.fibres[:, 0]]) * surpluses.norms
        self._energies = np.maximum(surpluses.node_energies, on_axes * reach) * known
        # A parent kernel knows how wide the gaps are, so it gives its own estimate.
        is_predicted = known & (node > 1)
        variances = np.square(to_host(surpluses.bases.deviations)[..., 0]).clip(1e-100)
        standardised = self._energies / surpluses.norms / variances
        self._parent_weight = (is_predicted * standardised).sum(-1) / is_predicted.sum(-1).clip(1)
        self._parent_weight *= to_host(surpluses.kinds)[..., 0] != POLYNOMIAL
        # Symmetry can cancel every other coefficient, so windows hold at least two.
        window = np.maximum(2, (counts - 1) // 4)
        lag = np.minimum(np.maximum(2, (counts - 1) // 2), counts - 2).clip(1)

        def mean(values: np.ndarray, end: np.ndarray) -> np.ndarray:
            inside = known & (node >= end - window) & (node < end)
            return (values * inside).sum(-1, keepdims=True) / inside.sum(-1, keepdims=True).clip(1) + 1e-200

        slope = np.log(mean(self._energies, counts) / mean(self._energies, counts - lag)) / lag
        self._slope = np.where(counts > 2, slope.clip(-_FASTEST_DECAY, -2 / counts.clip(3)), -1.0)
        self._next = np.log(mean(self._energies * np.exp(self._slope * (counts - node).clip(0)), counts))
        rough = _unresolved(surpluses) * surpluses.is_open[:, None]
        self.unresolved = rough.sum((1, 2))  # for each output
        self._next = np.logaddexp(self._next, np.log(rough * reach + 1e-200))
        # An input that has never moved is taken to be like the others.
        typical = self._energies.sum((1, 2), keepdims=True) / max(1, (counts > 1).sum()) + (counts.max() == 1)
        self._next = np.where(counts > 1, self._next, np.log(typical + 1e-200))
        self._next = np.where(surpluses.is_open[:, None], self._next, np.log(1e-200))
        self._parent_weight *= surpluses.is_open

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
        later = np.where(
            self._is_label, energies.sum(-1, keepdims=True) / self._counts, later
        )  # no label comes after another
        ahead = np.arange(width) - self._counts
        known = np.log(energies + (later.clip(0) + np.exp(self._next)) / np.e)
        return np.where(ahead < 0, known, self._next + self._slope * ahead.clip(0))


def _unresolved(surpluses: Surpluses) -> np.ndarray:
    """``outputs x d x 1``: the energy at the worst place of a rough input, which the last nodes may have passed by."""
    nodes = to_host(surpluses.nodes)
    used = to_host(surpluses.used)
    orders = to_host(surpluses.kinds)[..., :1]
    rising = np.argsort(np.where(used, nodes, np.inf), 1)
    places = np.take_along_axis(np.where(used, nodes, np.nan), rising, 1)
    before = np.diff(places, prepend=np.nan)
    after = np.diff(places, append=np.nan)
    at_kinks = _KINK_SHARE * np.nan_to_num(before + after) / 2
    # A broken line stays level past its outermost node, whose own error tells the slope that it leaves out.
    margins = np.where(np.isnan(before), places, 1 - places) * (np.isnan(before) != np.isnan(after))
    at_edges = np.nan_to_num(margins**3 / (3 * np.fmin(before, after) ** 2))
    squares = np.take_along_axis(surpluses.axis_errors[0], rising[None], -1)
    return (squares * (at_kinks * np.isin(orders, (1, 2)) + at_edges * (orders == 1))).max(-1, keepdims=True)
