"""Learning the shapes that recur along an input, so that long fibres can complete short ones.

If ``f = g(x_1) h(x_2, ...)``, every fibre along input 1 is a multiple of ``g``. With ``g`` as function 0 of that
input, all its other coefficients vanish. In general each node's surpluses are regressed, over the fibres, on the
first few coefficients. The slopes say how much of the later functions to *mix* into the first few.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import from_host, to_host
from ..._chunks import per_chunk
from ..tuning import tuning
from .newton_basis import mixing_matrices
from .parameters import MOST_RANK
from .surpluses import Surpluses, totals

_SLOPE_VARIANCES = np.array([1.0, 30.0, 1e3, 1e6])  # the priors that leave-one-out chooses among
_REWEIGHTINGS = 2
# A regressor counts as at least this share of what it predicts, or slopes would attach themselves to rounding errors.
_LEAST_REGRESSOR = 1e-2
_LARGEST_NORM = 10.0  # of a mixed function, relative to the plain one
_FARTHEST_LEVEL = 100.0  # from the centre's value, in spreads
_NEGLIGIBLE = 1e-2  # of the lower quartile of the energies


class Mixed(NamedTuple):
    """The expansion in mixed bases. Arrays start with the outputs."""

    level: np.ndarray  # the constant mean
    mixing: np.ndarray  # d x width x MOST_RANK
    coefficients: np.ndarray  # N
    norms: np.ndarray  # d x width
    energies: np.ndarray  # N, raised where a point has helped to fit the slopes that predict it

    def where(self, condition: np.ndarray, other: "Mixed") -> "Mixed":
        """This for the outputs that meet the condition, and ``other`` for the rest."""
        return Mixed(*(np.where(condition, one.T, two.T).T for one, two in zip(self, other, strict=True)))


def negligible(energies: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """``outputs``: the energy below which differences no longer matter to the error."""
    return np.maximum(_NEGLIGIBLE * np.quantile(energies[:, :: 1 + energies.shape[1] // 10_000], 0.25, 1), rounding)


def mixed(surpluses: Surpluses, rank: int) -> Mixed:
    """Mix later functions into the first ``rank`` of each input, where leave-one-out over its fibres favours that."""
    index_set = surpluses.index_set
    norms = surpluses.norms
    device = surpluses.device
    coefficients = surpluses.coefficients
    sizes = np.exp(totals(index_set, np.log(norms)))
    mixing = np.zeros((*norms.shape, MOST_RANK))
    energies = np.square(coefficients) * sizes
    if not rank or index_set.max_depth < 2:
        return Mixed(surpluses.centre_values, mixing, coefficients, norms, energies)

    rank = min(rank, index_set.width - 1)
    ranks = np.where(surpluses.is_label, 1, rank)  # only the first label differs from the others in kind
    present = surpluses.fibres >= 0
    roots = np.sqrt(norms)
    coefficients = np.column_stack([_centre_coefficients(surpluses, sizes), coefficients[:, 1:]])
    fibres = surpluses.along_fibres(coefficients, norms) * roots[:, :, None]
    floor = negligible(energies, surpluses.rounding)
    step = per_chunk(len(_SLOPE_VARIANCES) * present.size)
    chunks = (slice(start, start + step) for start in range(0, len(fibres), step))
    found = (_best_regression(fibres[outputs], present, ranks, floor[outputs]) for outputs in chunks)
    slopes, leverages = map(np.concatenate, zip(*found, strict=True))
    rank = slopes.shape[-1]
    mixing[..., :rank] = slopes * roots[..., None, :rank] / roots[..., None]
    matrices = mixing_matrices(from_host(mixing, device))
    centre = coefficients[:, 0] * mixing.any((1, 2, 3))
    coefficients[:, 0] = centre
    coefficients = to_host(surpluses.solve(matrices, from_host(coefficients[..., None], device)))
    norms = to_host(surpluses.mean_squares(matrices.mT @ surpluses.tabulated))
    logs = totals(index_set, np.log(norms / norms[..., :1])) + np.log(norms[..., 0]).sum(1, keepdims=True)
    np.subtract.at(logs.T, surpluses.fibres[present], np.log1p(-leverages[:, present]).T)
    return Mixed(surpluses.centre_values - centre, mixing, coefficients, norms, np.square(coefficients) * np.exp(logs))


def _centre_coefficients(surpluses: Surpluses, sizes: np.ndarray) -> np.ndarray:
    """How far the centre's value lies from the constant whose removal leaves the function most like a product.

    In a product, a pair's surplus is that of its two points on the axes, multiplied and divided by the centre's.
    """
    index_set = surpluses.index_set
    values = surpluses.coefficients
    pairs = index_set.layer(2)
    others = surpluses.fibres[index_set.axis[pairs], 0, index_set.node[pairs]]
    products = values[:, index_set.parent[pairs]] * values[:, others]
    ratios = values[:, pairs] / np.where(np.abs(products) < 1e-100, 1, products)
    order = ratios.argsort(1)
    weights = np.take_along_axis(np.sqrt(np.abs(products) * np.sqrt(sizes[:, pairs])), order, 1).cumsum(1)
    middle = (weights >= weights[:, -1:] / 2).argmax(1)[:, None]
    median = np.take_along_axis(ratios, np.take_along_axis(order, middle, 1), 1)[:, 0]
    return 1 / np.where(np.abs(median) * _FARTHEST_LEVEL > 1, median, np.inf)


def _best_regression(
    fibres: np.ndarray, present: np.ndarray, ranks: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and leverages under each input's best prior, or zeros where none gains enough."""
    floor = floor[:, None, None, None]
    scales = np.square(fibres).sum(-1, keepdims=True) + floor
    scales = np.broadcast_to(scales, (len(_SLOPE_VARIANCES), *scales.shape))
    for _ in range(_REWEIGHTINGS + 1):
        slopes, residuals, leverages, variances = _regression(fibres, present / scales, ranks, floor)
        # Each fibre has a scale of its own, so one that follows another pattern loses its say (Tyler's estimator).
        standardised = (np.square(residuals) / (1 - leverages) + floor) * present / variances
        scales = standardised.sum(-1, keepdims=True) / present.sum(-1, keepdims=True).clip(1) + ~present[..., :1]
    ratios = (np.square(residuals / (1 - leverages)) + floor) / (np.square(fibres) + floor)
    losses = (np.log(ratios) * present)[..., 1:, 1:].sum((-2, -1)) + tuning.mixing_cost
    losses += 1e-3 * np.log(_SLOPE_VARIANCES)[:, None, None]  # ties go to the firmest prior
    losses[~(np.square(slopes).sum(-2).max(-1) < _LARGEST_NORM**2)] = np.inf
    best = losses.argmin(0)[None, ..., None, None]
    gains = losses.min(0)[..., None, None] < 0
    slopes, leverages = (np.where(gains, np.take_along_axis(part, best, 0)[0], 0) for part in (slopes, leverages))
    return slopes, leverages


def _regression(
    fibres: np.ndarray, weights: np.ndarray, ranks: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Ridge regressions of each node on the residuals of the first nodes before it, for all priors at once."""
    rank = int(ranks.max())
    counts = (weights > 0).sum(-2, keepdims=True).clip(1)
    residuals = fibres + np.zeros_like(weights)
    leverages = np.zeros_like(weights)
    slopes = np.zeros((*weights.shape[:-2], weights.shape[-1], rank))
    variances = ((np.square(fibres) + floor) * weights).sum(-2, keepdims=True) / counts + 1e-200
    least = _LEAST_REGRESSOR * np.maximum.accumulate(variances[..., ::-1], -1)[..., ::-1]
    for known in range(1, rank + 1):
        nodes = slice(known, known + 1 if known < rank else None)
        units = np.sqrt(variances + least)[..., :known]
        weight = weights[..., nodes]
        x = residuals[..., :known] / units * (np.arange(known) < ranks[:, None, None])
        y = fibres[..., nodes]
        outer = (x[..., None] * x[..., None, :]).reshape(*x.shape[:-1], -1)
        gram = (weight.swapaxes(-1, -2) @ outer).reshape(*x.shape[:-2], -1, known, known)
        inverse = np.linalg.inv(gram + np.eye(known) / _SLOPE_VARIANCES.reshape(-1, 1, 1, 1, 1, 1))
        found = (inverse @ ((weight * y).swapaxes(-1, -2) @ x)[..., None])[..., 0]
        residual = residuals[..., nodes] = (y - x @ found.swapaxes(-1, -2)) * (weight > 0)
        leverage = (outer @ inverse.reshape(*inverse.shape[:-2], -1).swapaxes(-1, -2) * weight).clip(0, 1 - 1e-9)
        leverages[..., nodes] = leverage
        slopes[..., nodes, :known] = found / units
        squares = (np.square(residual) / (1 - leverage) + floor) * weight
        variances[..., nodes] = squares.sum(-2, keepdims=True) / counts[..., nodes] + 1e-200
    return slopes, residuals, leverages, variances
