"""Whether an output is predicted better as its logarithm."""

import warnings

import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor

from .._warnings import warn
from ..covariances.training import Training, independent_noise, precision_of
from ..designs.grid import SparseGrid
from ..kernels.sparse_grid import SparseGridKernel
from ..solvers.product import ProductSolver

_LEAST_RATIO = 2.0  # of the largest value to the smallest. Below it the logarithm is nearly linear.
_MANY_DECADES = 4  # that an output must span to get a hint
_SAMPLED = 16  # outputs that are looked at for it
_LEAST_GAIN = 1.3  # in the geometric mean of the errors
_MOST_LOSS = 2.0  # in their root mean square


@torch.no_grad()
def suits_logarithm(x: Tensor, grid: SparseGrid, y: Tensor) -> Tensor:
    """For each column of positive values, by the errors of leave-one-out under one smooth kernel for both."""
    known = ~y.isnan().any(1)
    if not y.shape[1] or known.sum() < 3:
        return y.new_zeros(y.shape[1], dtype=torch.bool)
    x = x[known]
    y = y[known]
    with torch.device(x.device), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the model itself says what is wrong with the rows
        kernel = SparseGridKernel(MaternKernel(nu=2.5).double(), grid, normalize=True)
        kernel.lengthscale = 2.0
        # A little noise lets repeats differ, and is only used if there are any.
        product = kernel.product(x, x)
        has_repeats = product.function.training_rows(product.x1, thorough=True).has_repeats
        noise = independent_noise(y.new_full((1,), 1e-4), len(x)) if has_repeats else None
        solver = ProductSolver(product.terms()[0], Training(product.x1, noise, precision_of(y)))
        both = torch.cat([y, y.log()], 1)
        plain, logged = solver.leave_one_out(both - both.mean(0))[0].chunk(2, 1)
    errors = torch.stack([plain, y * (-logged).clamp_max(50).expm1()]).abs() + 1e-12 * y
    typical = errors.log().mean(1).exp()
    rms = errors.square().mean(1).sqrt()
    is_wide = y.amax(0) >= _LEAST_RATIO * y.amin(0)
    return is_wide & (_LEAST_GAIN * typical[1] < typical[0]) & (rms[1] < _MOST_LOSS * rms[0])


def hint_at_logarithm(x: Tensor, grid: SparseGrid, y: Tensor) -> None:
    """For values that are modelled as they are."""
    columns = y.double().reshape(len(y), -1)
    columns = columns[:, :: 1 + columns.shape[1] // _SAMPLED]
    columns = columns[:, ~(columns <= 0).any(0) | ~(columns >= 0).any(0)].abs()
    decades = (columns.nan_to_num(0.0).amax(0) / columns.nan_to_num(torch.inf).amin(0)).log10()
    if (decades > _MANY_DECADES).any() and suits_logarithm(x, grid, columns[:, decades > _MANY_DECADES]).any():
        warn(
            f"An output spans {decades.max():.0f} decades, so its small values will be lost and may be predicted with "
            'the wrong sign. Its logarithm is predicted better: pass transform="log" or "auto".',
        )
