"""An output scale that fits the errors, where the likelihood's fits the design."""

import torch
from gpytorch.kernels import ScaleKernel

from ..view import ModelView

# Leave-one-out cannot see an error that lies beyond the outermost nodes, so it may narrow intervals only so far.
_LEAST_RATIO = 1e-3
# Chosen on the benchmark's functions: lower powers leave intervals far too wide, and higher ones lose coverage.
_WEIGHT_POWER = 0.6


@torch.no_grad()
def calibrate_scale(view: ModelView, scale: ScaleKernel) -> None:
    """Set the output scale from the standardised leave-one-out errors, weighted by a power of their variances.

    The likelihood counts all rows alike. Most rows of a sparse grid measure tiny interactions of high order,
    which say little about the few large terms that make up the prediction error.
    """
    posterior = view.posterior()
    errors, variances = torch.broadcast_tensors(*posterior.solver.leave_one_out(posterior.residuals))
    weights = variances.pow(_WEIGHT_POWER)
    weighted, total = (
        values.nansum((-2, -1)).sum_to_size(scale.raw_outputscale.shape)
        for values in (weights * (errors.square() / variances), weights)
    )
    scale.outputscale = scale.outputscale * (weighted / total).clamp_min(_LEAST_RATIO)
