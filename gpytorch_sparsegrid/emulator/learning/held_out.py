"""Judging the learned kernel by the runs off the design.

They play no part in its bases or slopes. They do choose the rank of the mixing and set the size of the variances.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import from_host, to_host
from ...linalg.basis_sums import basis_gram, basis_sum
from ...linalg.dense import restricted
from ...linalg.factors import default_jitter
from ...solvers.backends.kernel_matrix import extra_nugget
from ..tuning import tuning
from .mixing import Mixed
from .newton_basis import mixing_matrices
from .surpluses import Surpluses
from .training_table import TrainingTable
from .variances import KernelFit

_EPSILON = torch.finfo(torch.float64).eps
_INTERVAL = 1.96
_COVERED = 0.9  # the share of the held-out runs that the 95% intervals must hold


def squared_miss(runs: TrainingTable, surpluses: Surpluses, expansion: Mixed) -> np.ndarray:
    """``outputs``: the mean square by which the design's interpolant misses the runs off it, or NaN for none."""
    if not len(runs.extra):
        return np.full(len(runs.values), np.nan)
    psi = mixing_matrices(from_host(expansion.mixing, runs.device)).mT @ surpluses.bases(runs.extra.T[:, None])
    found = basis_sum(surpluses.index_set, from_host(expansion.coefficients[..., None], runs.device), psi)[..., 0]
    squares = (found + from_host(expansion.level[:, None], runs.device) - runs.extra_values).square()
    return to_host(squares.nanmean(-1))


class Checked(NamedTuple):
    prior: KernelFit  # with the scale that the errors call for
    squares: Tensor  # outputs x extras: NaN without a value, and infinite if too few have one or the solve fails


def checked(runs: TrainingTable, surpluses: Surpluses, prior: KernelFit) -> Checked:
    """Predict each run off the design from all the other runs."""
    index_set = surpluses.index_set
    axes = prior.tables.axes(surpluses.nodes)
    x = runs.extra.T[:, None]
    lower = axes.lower()
    psi = axes.psi(x)
    pivots = lower.diagonal(dim1=-2, dim2=-1)
    level = from_host(prior.level[:, None], runs.device)
    coefficients = surpluses.solve(lower / pivots[..., None, :], (surpluses.values - level).unsqueeze(-1))
    mean = level + basis_sum(index_set, coefficients.unsqueeze(-1), psi / pivots[..., None])[..., 0]

    covariance = axes.product(runs.extra, runs.extra)
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    present = ~runs.extra_values.isnan()
    nugget = extra_nugget(default_jitter(index_set), index_set.dim, len(runs.extra)) * variances
    covariance = covariance - basis_gram(index_set, psi, psi) + torch.diag_embed(nugget)
    root, failed = torch.linalg.cholesky_ex(restricted(covariance, present.unsqueeze(-1)))
    identity = torch.eye(len(runs.extra), dtype=root.dtype, device=root.device)
    precision = torch.cholesky_inverse(torch.where(failed[:, None, None] > 0, identity, root))
    claimed = 1 / precision.diagonal(dim1=-2, dim2=-1)
    errors = (precision @ (runs.extra_values - mean).nan_to_num().unsqueeze(-1))[..., 0] * claimed
    squares = errors.square().masked_fill(~present, torch.nan)
    claimed = torch.maximum(claimed - 1.01 * nugget, _EPSILON * variances).masked_fill(~present, torch.nan)

    scale = np.maximum(to_host(calibrated_scale(squares, claimed)), runs.rounding / _EPSILON)
    scale = np.maximum(scale, prior.least_scale)
    is_usable = to_host((failed == 0) & squares.nanmean(-1).isfinite()) & runs.is_measured
    squares = squares.masked_fill(~from_host(is_usable[:, None], runs.device), torch.inf)
    return Checked(prior._replace(scale=np.where(is_usable, scale, prior.scale)), squares)


def calibrated_scale(squares: Tensor, claimed: Tensor) -> Tensor:
    """The least factor on the ``claimed`` variances that gives both the size of the errors and their coverage."""
    by_size = squares.nanmean(-1) / claimed.nanmean(-1)
    by_coverage = (squares / claimed).nanquantile(_COVERED, -1) / _INTERVAL**2
    return torch.maximum(by_size, by_coverage) * (
        1 + tuning.sampling_margin / (~squares.isnan()).sum(-1).double().sqrt()
    )
