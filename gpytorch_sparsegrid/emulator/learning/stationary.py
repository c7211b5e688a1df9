"""A Matérn product fitted densely to a few hundred runs, for functions that are better learned off the grid."""

import math

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from ..._arrays import to_host
from ...linalg.dense import lower_logdet, restricted
from .mixing import MOST_RANK
from .newton_basis import MATERN_TERMS, NewtonBases
from .parameters import LearnedParameters
from .surpluses import Surpluses
from .variances import LONGEST_LENGTHSCALE, KernelFit, stored_nodes

_ORDERS = (3, 2, 5)  # each search starts where the first ended
_EVALUATIONS = 20  # for each order
_LINE_STEPS = 5
MOST_EVALUATIONS = (len(_ORDERS) + 1) * (_EVALUATIONS + 2 * _LINE_STEPS + 1)
_NUGGET = 1e-9
_LARGEST_MISS = 1e-2  # of the output's standard deviation
_SMOOTHING_COST = 1e6  # added to the loss
_SHORTEST_LENGTHSCALE = 0.02
_SHORT_START = 0.15
_PRIOR_DEVIATION = 2.0  # of a log lengthscale about 0, which keeps a few runs from declaring an input inert


class _Likelihood:
    """Twice the negative log posterior of log lengthscales, with the mean and the scale in closed form."""

    def __init__(self, x: Tensor, values: Tensor) -> None:
        self.evaluations = 0
        self._pairs = torch.tril_indices(len(x), len(x), -1, device=x.device).unbind()
        self._distances = (x[self._pairs[0]] - x[self._pairs[1]]).abs().T.contiguous()
        self._present = ~values.isnan().unsqueeze(-1)
        self._vectors = torch.stack([torch.ones_like(values), values.nan_to_num()], -1) * self._present

    def __call__(self, logs: Tensor, order: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For ``outputs x d`` logs: the values, their gradients, the means, and the most that the nugget takes up."""
        self.evaluations += 1
        r = math.sqrt(2 * order - 1) * (-logs).exp().unsqueeze(-1) * self._distances
        terms = [1, *MATERN_TERMS[order]][:order]
        polynomial = torch.full_like(r, terms[-1])
        slope = torch.zeros_like(r)
        for term in terms[-2::-1]:
            slope.mul_(r).add_(polynomial)
            polynomial.mul_(r).add_(term)
        correlations = (polynomial * (-r).exp()).prod(-2)
        count = self._present.sum((-2, -1))
        (rows, columns) = self._pairs
        matrix = torch.diag_embed(torch.full_like(self._vectors[..., 0], 1 + _NUGGET))
        matrix[:, rows, columns] = matrix[:, columns, rows] = correlations
        lower = torch.linalg.cholesky(restricted(matrix, self._present))
        inverse = torch.cholesky_inverse(lower)
        solved = inverse @ self._vectors
        level = solved[..., 1].sum(-1) / solved[..., 0].sum(-1)
        weights = solved[..., 1] - level[:, None] * solved[..., 0]
        scale = ((weights * self._vectors[..., 1]).sum(-1) / count).clamp_min(1e-30)
        value = count * scale.log() + lower_logdet(lower) + logs.square().sum(-1) / _PRIOR_DEVIATION**2
        by_pair = inverse[:, rows, columns] - weights[:, rows] * weights[:, columns] / scale[:, None]
        by_logs = (r * (1 - slope / polynomial)) @ (2 * by_pair * correlations).unsqueeze(-1)
        return value, by_logs[..., 0] + 2 * logs / _PRIOR_DEVIATION**2, level, _NUGGET * weights.abs().amax(-1)


def _search(likelihood: _Likelihood, start: Tensor, order: int, unit: float) -> Tensor:
    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _, _ = likelihood(start.new_tensor(flat).view_as(start), order)
        return value.sum().item() / unit, to_host(gradient).ravel() / unit

    bounds = scipy.optimize.Bounds(math.log(_SHORTEST_LENGTHSCALE), math.log(LONGEST_LENGTHSCALE))
    options = {"maxfun": _EVALUATIONS, "ftol": 1e-3, "maxls": _LINE_STEPS}
    found = scipy.optimize.minimize(
        objective, to_host(start).ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return start.new_tensor(found.x).view_as(start)


def stationary_prior(surpluses: Surpluses, x: Tensor, values: Tensor) -> tuple[KernelFit, int]:
    """By maximum likelihood on ``outputs x n`` values at the points ``x`` of the unit cube.

    Its scale is left at 1. The evaluations of the likelihood are returned with it.
    """
    likelihood = _Likelihood(x, values)
    start = x.new_zeros(len(values), x.shape[-1])
    results = []
    for order in _ORDERS:
        # A smoother kernel matches the same data with a shorter lengthscale.
        logs = _search(likelihood, start + math.log(_ORDERS[0] / order), order, len(x))
        value, _, level, miss = likelihood(logs, order)
        # A long lengthscale can pass a kink off as noise. The roughest kernel, at least, must find another way.
        if order == min(_ORDERS) and (smooths := miss[:, None] > _LARGEST_MISS).any():
            logs = _search(likelihood, logs.masked_fill(smooths, math.log(_SHORT_START)), order, len(x))
            value, _, level, miss = likelihood(logs, order)
        value = torch.where(miss > _LARGEST_MISS, value + _SMOOTHING_COST, value)
        kinds = torch.stack([torch.full_like(logs, order), logs.exp(), 0 * logs, 1 + 0 * logs], -1)
        results.append((value, level, kinds))
        start = logs if order == _ORDERS[0] else start
    losses, levels, kinds = map(torch.stack, zip(*results, strict=True))
    best = losses.argmin(0), torch.arange(len(values), device=x.device)
    kinds = kinds[best]
    logs = NewtonBases(surpluses.nodes, surpluses.used, kinds).deviations[..., 0].log()
    mixing = logs.new_zeros(*logs.shape, MOST_RANK)
    tables = LearnedParameters(stored_nodes(surpluses), kinds, mixing, logs, 0 * logs[..., 0], kinds[:, None, :, 1])
    return KernelFit(to_host(levels[best]), np.ones(len(values)), tables), likelihood.evaluations
