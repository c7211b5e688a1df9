"""An output scale that inputs without effect do not dilute."""

import torch
from gpytorch.kernels import ScaleKernel

from ..linalg.basis import basis_values
from ..models.view import ModelView
from ..solvers.exact import ExactSolver

# An input is inert if its correlation falls by less than this times the squared share of its range that is
# crossed. For a Matérn 5/2 that is a lengthscale of 65 ranges or more.
_INERT_DECAY = 2e-4
_FEWEST_POINTS = 10


@torch.no_grad()
def discount_inert_inputs(view: ModelView, scale: ScaleKernel) -> float:
    """Raise the output scale to its estimate from the points that move no inert input.

    The other points' coefficients are all near zero however long the lengthscale, so they make the scale too small
    and the intervals too narrow. Returns the change in the log likelihood.
    """
    _, posterior = view.posterior()
    covariance, grid = posterior.covariance, view.kernels[0].grid
    correlations = covariance.correlation.factors.correlations
    if grid._index_set.width == 1 or not isinstance(solver := covariance.solver, ExactSolver):
        return 0.0
    nodes = correlations.new_tensor(grid._node_table)
    distance = (nodes[:, 1] - nodes[:, 0]) / grid.bounds.to(nodes).diff(dim=0)[0]
    active = 1 - correlations[..., 1, 0] > _INERT_DECAY * distance.square()
    indicator = (
        active[..., None, None].expand(*active.shape, correlations.shape[-1], 1).to(correlations).clone()
    )
    indicator[..., 0, :] = 1
    whitened = solver.whiten(covariance.merge(posterior.values))[..., : len(grid), :]
    informative = basis_values(grid._index_set, indicator).expand_as(whitened)
    shape = scale.raw_outputscale.shape
    total, count = (
        (informative * v).sum((-2, -1)).sum_to_size(shape)
        for v in (whitened.square() / covariance.variance, 1)
    )
    ratio = torch.where(count >= _FEWEST_POINTS, total / count, 1).clamp_min(1)
    ratio = torch.where(count * shape.numel() < informative.numel(), ratio, 1)
    scale.outputscale = scale.outputscale * ratio
    rows = covariance.rows.num_distinct * whitened.shape[:-2].numel() / shape.numel()
    return (-0.5 * rows * (ratio.log() + 1 / ratio - 1)).sum().item()
