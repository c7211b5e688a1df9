"""The posterior variance as sums of squares of linear forms, for a module that has no backend.

With ``f`` the basis functions ``φ`` and then the correlations with the extra points, the variance is
``r(x, x) - ‖φ‖² - ‖Eᵀf‖² + ‖Uᵀf‖²``. ``E`` is what the extra points explain given the design's coefficients, and ``U``
what the data leaves open of those coefficients.
"""

import torch
from torch import Tensor

from ..._limits import check_dense
from ...linalg.basis_sums import basis_values
from ...linalg.batching import side_by_side
from ...linalg.dense import cholesky, restricted, solve_lower
from .kernel_matrix import KernelMatrix
from .partly_exact import exact_and_noisy, joined

_REMEDY = "Freeze the mean alone, and get the deviation from the model."


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _open_directions(kernel: KernelMatrix, seen: Tensor, noise: Tensor | None) -> Tensor:
    """``... x N x q``: a root of the coefficients' covariance, given the rows on the design."""
    size = len(kernel.index_set)
    factors = kernel.factors
    count = size if noise is not None else int((~seen).sum(-2).max())
    check_dense((4, max(kernel.batch_shape.numel(), seen.shape[:-2].numel()), size, count), _REMEDY)
    if noise is not None:
        weighted = factors.colour(_identity(size, noise)) * (seen / noise.clamp_min(1e-20)).sqrt()
        lower = cholesky(_identity(size, noise) + weighted.mT @ weighted, "the coefficients", "Allow more noise.")
        return solve_lower(lower, _identity(size, noise)).mT
    if not count:
        return factors.lower.new_zeros(size, 0)
    is_missing, points = (~seen).byte().topk(count, -2)
    units = factors.lower.new_zeros(*points.shape[:-2], size, count).scatter_(-2, points.mT, 1)
    # The missing points come first, so the padding does not change their span.
    return torch.linalg.qr(factors.whiten(units)).Q * is_missing.mT


def variance_forms(kernel: KernelMatrix, observed: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    """``E`` and ``U``, each ``... x slots x forms``. The arguments are those of ``choose_backend``."""
    if parts := exact_and_noisy(kernel, observed, noise):
        first, second = zip(*(variance_forms(*part[1:]) for part in parts), strict=True)
        return joined(parts, first, 2), joined(parts, second, 2)
    (seen, extra_seen) = kernel.split(observed)
    slots = kernel.rows.num_slots
    count = kernel.rows.num_extra
    noises = (None, None) if noise is None else kernel.split(noise.expand(*noise.shape[:-2], slots, 1))
    directions = _open_directions(kernel, seen, noises[0])
    if not count:
        return directions[..., :0], directions
    check_dense((4, *kernel.batch_shape, slots, count), _REMEDY)
    matrix = kernel.remainder if noises[1] is None else kernel.remainder + torch.diag_embed(noises[1][..., 0])
    lower = cholesky(restricted(matrix, extra_seen), "the rows off the design", _REMEDY)
    basis = basis_values(kernel.index_set, kernel.extra_psi).mT
    explained = solve_lower(lower, side_by_side(-basis, _identity(count, basis)) * extra_seen)
    informed = -explained[..., :-count] @ directions
    precision = _identity(informed.shape[-1], basis) + informed.mT @ informed
    loadings = torch.nn.functional.pad(directions.mT, (0, count)) - informed.mT @ explained
    return explained.mT, (
        solve_lower(cholesky(precision, "the coefficients", _REMEDY), loadings) if loadings.numel() else loadings
    ).mT
