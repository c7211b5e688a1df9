"""Reading a constant or linear prior mean off its values, whatever module computes it."""

from collections.abc import Callable

import torch
from torch import Tensor


def linear_mean(
    mean: Callable[[Tensor], Tensor], centre: Tensor, steps: Tensor, checks: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Its ``...`` values at ``centre`` and its ``... x d`` slopes, which must also hold at the ``n x d`` checks."""
    probes = torch.cat([centre[None], centre + steps.diag(), checks])
    values = mean(probes.to(dtype)).double()
    level, slopes = values[..., 0], (values[..., 1 : 1 + len(steps)] - values[..., :1]) / steps
    error = values - level[..., None] - slopes @ (probes - centre).T
    sizes = (values.abs() + slopes.abs() @ probes.abs().T).amax(-1, keepdim=True)  # its terms may cancel
    if (error.abs() > 1e3 * torch.finfo(dtype).eps * sizes).any():
        raise ValueError(
            "Integrals and surrogates have a closed form only for a constant or linear mean. Refit with one of those."
        )
    return level, slopes
