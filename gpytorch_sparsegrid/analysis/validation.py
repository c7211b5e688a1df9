"""How well a model predicts: leave-one-out, and scores on held-out points."""

import math
from typing import Any, NamedTuple

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.distributions import Normal

from .._arrays import to_tensor
from ..models.prediction import noise_variances
from ..models.view import ModelView


@torch.no_grad()
def leave_one_out(model: ExactGP) -> Normal:
    """The exact prediction of each training target from all the others, shaped like ``model.train_targets``.

    The parameters stay as fitted. With noise the variance includes it, and the rows must be few enough for a
    dense matrix. Without noise a row's repeats are left out with it.
    """
    view = ModelView(model)
    _, posterior = view.posterior()
    errors, variances = torch.broadcast_tensors(*posterior.covariance.leave_one_out(posterior.values))
    mean, deviation = view.targets - errors[..., 0], variances[..., 0].sqrt()
    return Normal(view.like_targets(mean).to(view.targets.dtype), view.like_targets(deviation).to(view.targets.dtype))


class Scores(NamedTuple):
    """The result of :func:`validate`: one value for each output.

    Attributes:
        rmse: The root mean squared error.
        coverage: The share of the points inside their central intervals.
        crps: The mean continuous ranked probability score, in the output's units. Lower is better.
    """

    rmse: Tensor
    coverage: Tensor
    crps: Tensor


@torch.no_grad()
def validate(model: ExactGP, x: Any, y: Any, *, level: float = 0.95) -> Scores:
    """Score the predictions at held-out points ``x`` against ``y``, with intervals of probability ``level``.

    Learned noise counts as part of the prediction.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    view = ModelView(model)
    x, y = (to_tensor(values, name).to(view.targets.device) for values, name in ((x, "x"), (y, "y")))
    mean, variance = view.predict(x)
    if y.shape != view.like_targets(mean).shape or not y.isfinite().all():
        raise ValueError(
            f"y must be finite and of shape {tuple(view.like_targets(mean).shape)}; its shape is {tuple(y.shape)}."
        )
    if not isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        noise = noise_variances(model.likelihood, mean.shape, (x,))
        variance = variance if noise is None else variance + noise
    errors, deviation = view.like_targets(y) - mean, variance.sqrt()
    z, standard = errors / deviation, Normal(errors.new_zeros(()), errors.new_ones(()))
    crps = deviation * (z * (2 * standard.cdf(z) - 1) + 2 * standard.log_prob(z).exp() - 1 / math.sqrt(math.pi))
    covered = z.abs() <= standard.icdf(z.new_tensor((1 + level) / 2))
    return Scores(errors.square().mean(-1).sqrt(), covered.to(z).mean(-1), crps.mean(-1))
