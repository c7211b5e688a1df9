"""First derivatives of results that were found without autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Implicit(torch.autograd.Function):
    """Has the value ``value``, and passes ``pull_back(gradient)`` to ``carrier``. Right to first order only."""

    @staticmethod
    def forward(ctx: Any, carrier: Tensor, value: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.pull_back = pull_back
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "Second derivatives are not available where noise is solved by CG. Use NoiselessLikelihood, "
                "or raise gpytorch_sparsegrid.settings.max_dense_noisy_size above the number of rows."
            )
        return ctx.pull_back(gradient), None, None


def first_order(carrier: Tensor, value: Tensor | None = None) -> Tensor:
    """``value`` with the first derivatives of ``carrier``. Higher ones, which would be wrong, are refused."""
    return Implicit.apply(carrier, carrier.detach() if value is None else value, torch.clone)
