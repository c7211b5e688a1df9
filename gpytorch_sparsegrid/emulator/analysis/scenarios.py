"""Random points of the inputs, which may be correlated, in replicates whose scatter shows the sampling error."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.stats import qmc

from ..._arrays import check_finite, to_numpy
from ...designs.axes import is_scipy, quantiles
from ...designs.random_variables import ClassicMethods, is_random_variable
from ..quadrature import atoms_of, quadrature
from ..view import ModelView
from .distributions import Distributions, is_joint, is_sample, listed_distributions

REPLICATES = 16
Correlations = Mapping[tuple[str, str], float]
FromScores = Callable[[np.ndarray], np.ndarray]  # an input's values at standard normal scores

_REACH = 6.5  # of the scores. A Sobol sequence of 30 bits stays within it
_TABULATED = 2**12 + 1  # scores, between which quantiles are interpolated: some take microseconds each
_DRAWS = 2**20  # that stand for a distribution with no quantile function
_NORMAL = type(stats.multivariate_normal())


def correlation_root(correlations: Correlations, names: list[str], is_label: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the correlations of the inputs' normal scores (a Gaussian copula)."""
    matrix = np.eye(len(names))
    ordered = [name for name, label in zip(names, is_label, strict=True) if not label]
    for pair, value in correlations.items():
        if not (isinstance(pair, tuple) and len(set(pair)) == len(pair) == 2 and set(pair) <= set(ordered)):
            raise ValueError(f"A correlation needs two different inputs of {ordered}, not {pair!r}. Labels have none.")
        if not -1 < value < 1 or correlations.get((pair[1], pair[0]), value) != value:
            raise ValueError(f"The correlation of {pair} must be one number above -1 and below 1, not {value}.")
        one, other = map(names.index, pair)
        matrix[one, other] = matrix[other, one] = value
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "No inputs can have all these correlations at once. Pairs that are not listed count as uncorrelated, so "
            "list those too, or weaken the others."
        ) from None


def _from_scores(distribution: Any, bounds: np.ndarray) -> FromScores:
    if distribution is None:
        return lambda scores: bounds[0] + (bounds[1] - bounds[0]) * special.ndtr(scores)
    if is_random_variable(distribution):
        distribution = ClassicMethods(distribution)
    if (atoms := atoms_of(distribution)) is not None:
        order = np.argsort(atoms.points)
        sums = (np.ones(len(order)) if atoms.weights is None else atoms.weights[order]).cumsum()
        steps = special.ndtri(sums[:-1] / sums[-1])
        return lambda scores: atoms.points[order][np.searchsorted(steps, scores)]
    scores = np.linspace(-_REACH, _REACH, _TABULATED)
    if is_scipy(distribution) or isinstance(distribution, ClassicMethods):
        return partial(_interpolated, quantiles(distribution, scores))
    draws = to_numpy(distribution.sample((_DRAWS,)), "The draws")
    return partial(_interpolated, np.quantile(draws, special.ndtr(scores)))


def _interpolated(table: np.ndarray, scores: np.ndarray) -> np.ndarray:
    places = ((scores + _REACH) * ((_TABULATED - 1) / (2 * _REACH))).clip(0, _TABULATED - 1.000001)
    cells = places.astype(np.intp)
    return table[cells] + (places - cells) * np.diff(table)[cells]


def _normal_scores(dim: int, size: int) -> np.ndarray:
    """``d x (REPLICATES * size)``, from independently scrambled Sobol sequences."""
    unit = [qmc.Sobol(dim, seed=seed).random(size).T for seed in range(REPLICATES)]
    return torch.special.ndtri(torch.from_numpy(np.hstack(unit)).clamp_min_(2.0**-32)).numpy()


def _from_joint(joint: Any, dim: int, size: int) -> np.ndarray:
    if isinstance(joint, _NORMAL) and joint.dim == dim:
        deviations = np.sqrt(joint.cov.diagonal()).clip(1e-300)  # so that inputs of any size keep their digits
        values, vectors = np.linalg.eigh(joint.cov / np.outer(deviations, deviations))
        return joint.mean + deviations * (vectors * np.sqrt(values.clip(0)) @ _normal_scores(dim, size)).T
    count = REPLICATES * size
    if isinstance(joint, stats.gaussian_kde):
        return joint.resample(count, seed=0).T
    if isinstance(joint, torch.distributions.Distribution):
        return to_numpy(joint.sample(torch.Size([count])), "The draws")
    return np.asarray(joint.rvs(size=count, random_state=np.random.default_rng(0)))


def scenarios(view: ModelView, given: Distributions, correlations: Correlations | None, size: int) -> np.ndarray:
    """``n x d`` of the user's values: ``size`` for each replicate in turn, or a sample that was given, shuffled."""
    if correlations is not None and not isinstance(correlations, Mapping):
        raise TypeError('correlations must map pairs of names to numbers, as in {("width", "height"): 0.8}.')
    design = view.design()
    user = design.original or design
    if not (is_joint(given) or is_sample(given)):
        listed = listed_distributions(given, view.input_names, design.inputs)
        quadrature(user.nodes, user.bounds, listed, torch.device("cpu"))  # refuses what is no distribution
        scores = _normal_scores(design.dim, size)
        if correlations:
            scores = correlation_root(correlations, view.input_names, design.is_label) @ scores
        return np.stack([_from_scores(*each)(row) for *each, row in zip(listed, user.bounds.T, scores, strict=True)], 1)
    if correlations:
        raise ValueError("A joint distribution or a sample has its own correlations. Leave out correlations=.")
    drawn = _from_joint(given, design.dim, size) if is_joint(given) else given
    points = to_numpy(view.points(drawn, "The sample"), "The sample").astype(np.float64)
    if points.ndim != 2 or points.shape[1] != design.dim or len(points) < REPLICATES:
        raise ValueError(
            f"A joint distribution or a sample must give {REPLICATES} or more points of the inputs {view.input_names}, "
            f"in that order, but its shape is {points.shape}."
        )
    check_finite(points, "The sample")
    return points if is_joint(given) else np.random.default_rng(0).permutation(points)
