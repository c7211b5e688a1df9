"""How well a model predicts: leave-one-out, and scores on held-out points."""

import math
from typing import Any, NamedTuple

import torch
from gpytorch.models import ExactGP
from torch import Tensor
from torch.distributions import Normal
from torch.special import ndtr

from ..._arrays import to_tensor
from ..._warnings import warn
from ..layout import by_output, by_point
from ..naming import output_columns
from ..view import ModelView


@torch.no_grad()
def leave_one_out(model: ExactGP) -> Normal:
    """The exact prediction of each training target from all the others, shaped like ``model.train_targets``.

    The parameters stay as fitted. With noise the variance includes it, and past the size of a dense matrix
    the result is an estimate, as a warning says. Without noise a row's repeats are left out with it. An output's
    failed runs are predicted too. With a transform or components it concerns what is modelled.

    Returns:
        A torch ``Normal`` with the ``mean`` and the ``stddev`` of each prediction.

    Raises:
        ValueError: If the kernel is more than a scaled ``SparseGridKernel``.

    Example:
        >>> x = SparseGrid.regular(2, 5).points
        >>> y = x.sum(1).sin()
        >>> bool((leave_one_out(SparseGridGP(x, y)).mean - y).abs().median() < 0.01)
        True
    """
    view = ModelView(model)
    shift, scale = view.transform.units(view.targets)
    posterior = view.posterior()
    errors, variance = (
        part[..., 0] for part in torch.broadcast_tensors(*posterior.solver.leave_one_out(posterior.residuals))
    )
    mean = view.targets - errors
    variance = variance.clone()
    if view.present is not None:  # where an output has no value, there is nothing to leave out
        rows = ~by_output(view.present, 1).all(0)
        x = view.product().x1[..., rows, :]
        present = view.present[..., rows]
        all_noise = view.noise()
        noise = 0 if all_noise is None or posterior.nugget is not None else all_noise[..., rows]
        mean[..., rows] = torch.where(present, mean[..., rows], view.prior().mean[..., rows] + posterior.mean(x))
        variance[..., rows] = torch.where(present, variance[..., rows], posterior.variance(x) + noise)
    mean, deviation = (view.outputs.from_batch(part) for part in (shift + scale * mean, scale.abs() * variance.sqrt()))
    return Normal(mean.to(view.targets.dtype), deviation.to(view.targets.dtype))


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


def _normal_crps(y: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    """The closed form of Gneiting and Raftery (2007), with the sign that makes lower better."""
    z = (y - mean) / deviation
    return deviation * (z * (2 * ndtr(z) - 1) + (math.sqrt(2) * (-z.square() / 2).exp() - 1) / math.sqrt(math.pi))


def _lognormal_crps(y: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    """The closed form of Baran and Lerch (2015). The moments are those of the logarithm."""
    z = (y.clamp_min(0).log() - mean) / deviation
    spread = ndtr(z - deviation) + ndtr(deviation / math.sqrt(2)) - 1
    return y * (2 * ndtr(z) - 1) - 2 * (mean + deviation.square() / 2).exp() * spread


@torch.no_grad()
def validate(model: ExactGP, x: Any, y: Any, *, level: float = 0.95) -> Scores:
    """Score the predictions at held-out points ``x`` against ``y``, with intervals of probability ``level``.

    Learned noise counts as part of the prediction. A NaN or masked entry of ``y`` is a failed run and is left out.

    Returns:
        A named tuple of the ``rmse``, the ``coverage`` of the intervals and the ``crps``, for each output.

    Raises:
        ValueError: If the shapes of ``x`` and ``y`` do not suit the model.

    Example:
        >>> model = emulate(lambda x: x[:, 0] + 2 * x[:, 1], [[0, 0], [1, 1]], 30)
        >>> bool(validate(model, [[0.1, 0.2], [0.7, 0.3]], [0.5, 1.3]).rmse < 1e-6)
        True
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    view = ModelView(model)
    x = view.points(x, "x")
    transform = view.transform
    outputs = view.outputs
    y, names = output_columns(y, getattr(model, "output_names", None), or_by_position=True)
    y = to_tensor(y, "y").to(x.device)
    mean, variance = view.predict(x, noisy=True)
    if names is not None and mean.dim() == 1 and y.dim() == 2:
        y = y.squeeze(-1)
    found = transform.prediction(mean, variance, level)
    mean, variance = transform.logged_moments(mean, variance)
    y = view.like_targets(y, len(mean))
    shape = outputs.from_batch(mean.movedim(0, -1)).shape
    if y.shape != shape:
        raise ValueError(f"y must be of shape {tuple(shape)}, but its shape is {tuple(y.shape)}.")
    if y.isinf().any():
        raise ValueError(f"y is infinite at {y.isinf().nonzero()[0].tolist()}. Mark a failed run with NaN.")
    y = by_point(outputs.to_batch(y))
    if (failed := y.isnan()).all(0).any():
        raise ValueError("Every value of an output in y is NaN, so there is nothing to score.")
    if failed.any():
        message = f"{int(failed.sum()):,} of {y.numel():,} held-out values are NaN and are left out as failed runs."
        warn(message)
    crps = _normal_crps(y, mean, variance.sqrt())
    if transform.signs is not None:
        crps = torch.where(transform.signs != 0, _lognormal_crps(transform.signs * y, mean, variance.sqrt()), crps)
    covered = (found.lower <= y) & (y <= found.upper)
    square, coverage, crps = (
        part.masked_fill(failed, torch.nan).nanmean(0) for part in ((y - found.mean).square(), covered.to(crps), crps)
    )
    return Scores(square.sqrt(), coverage, crps)
