"""An output scale that fits the errors, where the likelihood's fits the design."""

import torch
from gpytorch.kernels import ScaleKernel

from ..models.view import ModelView

# Leave-one-out cannot see an error that lies beyond the outermost nodes, so it may narrow intervals only so far.
_LEAST_RATIO = 0.01


@torch.no_grad()
def calibrate_scale(view: ModelView, scale: ScaleKernel) -> None:
    """Set the output scale from the standardised leave-one-out errors, weighted by their deviations.

    The likelihood counts all rows alike. Most rows of a sparse grid measure tiny interactions of high order,
    which say little about the few large terms that make up the prediction error.
    """
    _, posterior = view.posterior()
    errors, variances = torch.broadcast_tensors(*posterior.covariance.leave_one_out(posterior.values))
    weighted, weights = (
        values.sum((-2, -1)).sum_to_size(scale.raw_outputscale.shape)
        for values in (errors.square() / variances.sqrt(), variances.sqrt())
    )
    scale.outputscale = scale.outputscale * (weighted / weights).clamp_min(_LEAST_RATIO)
