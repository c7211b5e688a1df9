"""Taking the user's runs into a model: checked, copied, and without those that failed."""

import copy
from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from torch import Tensor

from .._arrays import to_tensor
from .._types import Table
from .._warnings import warn
from .layout import LARGEST_TARGET, SMALLEST_SPREAD, magnitude


def checked_data(train_x: Table, train_y: Table) -> tuple[Tensor, Tensor]:
    x = to_tensor(train_x, "train_x")
    x = x.unsqueeze(-1) if x.dim() == 1 else x
    y = to_tensor(train_y, "train_y").to(x.device)
    if x.dim() != 2 or y.dim() not in (1, 2) or len(y) != len(x) or not y.numel():
        raise ValueError(
            f"train_x must be N x d and train_y N or N x m, but their shapes are {tuple(x.shape)} and {tuple(y.shape)}."
        )
    if y.isinf().any():
        raise ValueError(f"train_y is infinite in row {int(y.isinf().nonzero()[0, 0])}. Mark a failed run with NaN.")
    return x, y


def check_magnitude(targets: Tensor) -> None:
    """Of the ``... x n`` targets, whose variances must neither overflow nor underflow."""
    size = magnitude(targets)
    if (size > LARGEST_TARGET).any():
        raise ValueError(
            f"An output reaches {size.max():.2g}, past the limit of {LARGEST_TARGET:g} at which variances overflow. "
            'If that value marks a failed run, give NaN. Otherwise change its units, or use transform="log".'
        )
    if ((size > 0) & (size < SMALLEST_SPREAD)).any():
        warn(
            f"An output stays below {SMALLEST_SPREAD:g}, where its variance would underflow, so its intervals are "
            'unreliable. If it matters, change its units or use transform="log".'
        )


def failed_rows(y: Tensor) -> list[int]:
    return y.isnan().reshape(len(y), -1).all(1).nonzero()[:, 0].tolist()


def successful_runs(
    x: Tensor, y: Tensor, likelihood: Likelihood, new_from: int = 0
) -> tuple[Tensor, Tensor, Likelihood]:
    """Copies of the rows that have any value. Failures are reported from row ``new_from`` on."""
    failed = y.isnan().reshape(len(y), -1)
    if (empty := failed.all(0)).any():
        where = f" in column {int(empty.nonzero()[0])}" if y.dim() == 2 else ""
        raise ValueError(f"Every row of train_y has a NaN{where}, so there is nothing to fit.")
    good = ~failed.all(1)
    if partly := int((failed.any(1) & good)[new_from:].sum()):
        message = f"{partly:,} of {len(y):,} runs have NaN targets in some outputs and are left out of those alone."
        warn(message)
    if not good.all():
        message = f"{int((~good).sum()):,} of {len(y):,} runs have NaN targets and are left out as failed."
        warn(message)
    if isinstance(likelihood, FixedNoiseGaussianLikelihood) and likelihood.noise_covar.noise.shape[-1] == len(y):
        likelihood = likelihood if good.all() else copy.deepcopy(likelihood)
        likelihood.noise_covar.noise = likelihood.noise_covar.noise.to(y.device)[..., good]
    if good.all():  # faster than indexing
        return x.clone(memory_format=torch.contiguous_format), y.clone(), likelihood
    return x[good], y[good], likelihood


def fantasy_likelihood(likelihood: Likelihood, **kwargs: Any) -> Likelihood:
    """GPyTorch's likelihoods would ignore an argument that they have no use for."""
    fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
    kwargs = {name: value for name, value in kwargs.items() if value is not None}
    is_stock = type(likelihood).get_fantasy_likelihood in (
        Likelihood.get_fantasy_likelihood,
        FixedNoiseGaussianLikelihood.get_fantasy_likelihood,
    )
    if is_stock and (unused := set(kwargs) - ({"noise"} if fixed else set())):
        remedy = " Give the model a FixedNoiseGaussianLikelihood for noise of each row." if "noise" in unused else ""
        raise TypeError(f"A fantasy with a {type(likelihood).__name__} takes no {min(unused)}.{remedy}")
    return likelihood.get_fantasy_likelihood(**kwargs)
