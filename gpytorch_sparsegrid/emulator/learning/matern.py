"""The paper's Matérn fit, which an output keeps unless there is evidence for the learned kernel."""

from collections.abc import Callable

import numpy as np
import torch

from ..._arrays import from_host, to_host
from ..layout import by_output
from ..tuning import tuning
from ..view import ModelView
from .kernel import LearnedKernel
from .newton_basis import LABELS, Kind, kind_field
from .parameters import stationary_parameters
from .training_table import TrainingTable
from .variances import KernelFit

_COMPARED_POINTS = 128
_MATERN_ORDER = 3


def matern_prior(view: ModelView, base: LearnedKernel, runs: TrainingTable) -> KernelFit:
    """The model's present Matérn 5/2 kernel as tables, so that it can serve some outputs and not others."""
    lengthscales = by_output(base.lengthscale, 2)[:, 0]
    distances = 5**0.5 / lengthscales  # between two labels
    log_correlations = (distances + distances.square() / 3).log1p() - distances
    is_label = from_host(runs.design.is_label, runs.device)
    kinds = lengthscales.new_tensor(Kind(_MATERN_ORDER, 1.0, stationary=True)).repeat(*lengthscales.shape, 1)
    kind_field(kinds, "order")[:, is_label] = LABELS
    kind_field(kinds, "lengthscale").copy_(torch.where(is_label, -1 / log_correlations, lengthscales))
    tables = stationary_parameters(runs.design, kinds)._replace(fitted_lengthscale=lengthscales[:, None])
    level = (view.model.mean_module.constant.flatten() - runs.shift) / runs.spread
    scale = view.kernel.outputscale.flatten() / runs.spread.square()
    return KernelFit(to_host(level), to_host(scale), tables)


def with_evidence(
    learned: KernelFit, runs: TrainingTable, matern: Callable[[], KernelFit], assign: Callable[[KernelFit], None]
) -> tuple[KernelFit, np.ndarray]:
    """For each output whose error is not measured, the learned kernel if there is evidence for it, or else Matérn.

    The learned kernel extrapolates, and can do so wildly. It stays if it claims a small error. Otherwise its mean
    must be near Matérn's, and either that difference or its own claim must be near the error that Matérn claims.

    Args:
        learned: What the model holds now.
        runs: Its runs.
        matern: Fits the other kernel.
        assign: Gives the model a kernel.

    Returns:
        The kernels, and the RMSE that each claims.
    """
    unit = np.random.default_rng(0).random((_COMPARED_POINTS, runs.design.dim))
    means, variances = runs.predictions(unit)
    claim = np.sqrt(variances.mean(1))
    # A small principal component may be poorly known without harm to the outputs.
    importance = to_host(runs.spread / runs.spread.norm()) if runs.share_units else 1
    is_doubtful = ~runs.is_measured & (~(importance * claim < tuning.poor_error) | learned.is_refuted)
    if not is_doubtful.any():
        return learned, claim
    other = matern()
    assign(other)
    other_means, other_variances = runs.predictions(unit)
    other_claim = np.sqrt(other_variances.mean(1))
    difference = np.sqrt(np.square(means - other_means).mean(1))
    is_close = np.fmin(claim, difference) < tuning.matern_ratio * other_claim
    is_supported = is_close & (difference < tuning.matern_difference)
    # Matérn's own intervals are often too narrow, and a kernel that disagrees with it shows by how much.
    widening = np.square(np.fmin(claim, difference).clip(max=1) / other_claim).clip(1)
    other = other._replace(scale=other.scale * widening)
    takes_other = is_doubtful & (~is_supported | learned.is_refuted)
    return other.where(takes_other, learned), np.where(takes_other, other_claim * np.sqrt(widening), claim)
