"""The paper's Matérn fit, which an output keeps unless there is evidence for the learned kernel."""

from collections.abc import Callable

import numpy as np
import torch

from ..._arrays import from_host, to_host
from ..layout import by_output
from ..view import ModelView
from .kernel import LearnedKernel
from .mixing import MOST_RANK
from .newton_basis import Kind, NewtonBases
from .parameters import LearnedParameters
from .surpluses import Surpluses
from .training_table import TrainingTable
from .variances import KernelFit, stored_nodes

POOR_ERROR = 0.01  # of an output's standard deviation. Below it no other kernel is worth its time.
_COMPARED_POINTS = 128
# Both were chosen on the tuning functions of benchmarks/fixed_designs.py.
_MOST_RATIO = 3.0  # to Matérn's claimed error, of the learned kernel's or of the difference between them
_MOST_DIFFERENCE = 0.3  # between their means, in standard deviations of the output
_MATERN_ORDER = 3
_WHITE_NOISE = Kind(1, 1e-5, stationary=True)


def matern_prior(view: ModelView, base: LearnedKernel, runs: TrainingTable, surpluses: Surpluses) -> KernelFit:
    """The model's present Matérn 5/2 kernel as tables, so that it can serve some outputs and not others."""
    lengthscales = by_output(base.lengthscale, 2)[:, 0]
    is_label = from_host(runs.design.is_label, runs.device)
    kinds = lengthscales.new_tensor(Kind(_MATERN_ORDER, 1.0, stationary=True)).repeat(*lengthscales.shape, 1)
    kinds[..., 1] = lengthscales
    kinds[:, is_label] = kinds.new_tensor(_WHITE_NOISE)
    log_deviations = NewtonBases(surpluses.nodes, surpluses.used, kinds).deviations[..., 0].log()

    # Each later label is the first one times their correlation, plus a part of its own.
    distances = 5**0.5 / lengthscales
    correlations = torch.where(is_label, (1 + distances + distances.square() / 3) * (-distances).exp(), 0)
    is_later = surpluses.used & (torch.arange(surpluses.index_set.width, device=runs.device) > 0)
    mixing = log_deviations.new_zeros(*log_deviations.shape, MOST_RANK)
    mixing[..., 0] = correlations[..., None] * is_later
    log_own = (-correlations.square()).log1p()
    log_deviations = log_deviations + log_own[..., None] / 2 * is_later

    tables = LearnedParameters(stored_nodes(surpluses), kinds, mixing, log_deviations, log_own, lengthscales[:, None])
    level = (view.model.mean_module.constant.flatten() - runs.shift) / runs.spread
    scale = view.kernel.outputscale.flatten() / runs.spread.square()
    return KernelFit(to_host(level), to_host(scale), tables)


def with_evidence(
    learned: KernelFit, runs: TrainingTable, matern: Callable[[], KernelFit], assign: Callable[[KernelFit], None]
) -> KernelFit:
    """For each output whose error is not measured, the learned kernel if there is evidence for it, or else Matérn.

    The learned kernel extrapolates, and can do so wildly. It stays if it claims a small error. Otherwise its mean
    must be near Matérn's, and either that difference or its own claim must be near the error that Matérn claims.

    Args:
        learned: What the model holds now.
        runs: Its runs.
        matern: Fits the other kernel.
        assign: Gives the model a kernel.
    """
    unit = np.random.default_rng(0).random((_COMPARED_POINTS, runs.design.dim))
    means, variances = runs.predictions(unit)
    claim = np.sqrt(variances.mean(1))
    # A small principal component may be poorly known without harm to the outputs.
    importance = to_host(runs.spread / runs.spread.norm()) if runs.share_units else 1
    is_doubtful = ~runs.is_measured & (~(importance * claim < POOR_ERROR) | learned.is_refuted)
    if not is_doubtful.any():
        return learned
    other = matern()
    assign(other)
    other_means, other_variances = runs.predictions(unit)
    other_claim = np.sqrt(other_variances.mean(1))
    difference = np.sqrt(np.square(means - other_means).mean(1))
    is_close = np.fmin(claim, difference) < _MOST_RATIO * other_claim
    is_supported = is_close & (difference < _MOST_DIFFERENCE)
    # Matérn's own intervals are often too narrow, and a kernel that disagrees with it shows by how much.
    widening = np.square(np.fmin(claim, difference).clip(max=1) / other_claim).clip(1)
    other = other._replace(scale=other.scale * widening)
    return other.where(is_doubtful & (~is_supported | learned.is_refuted), learned)
