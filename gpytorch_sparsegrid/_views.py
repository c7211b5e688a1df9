"""Telling what memory tensors share, and whether their values have changed."""

import torch
from torch import Tensor

from ._chunks import IN_CACHE

_SAMPLED_ROWS = 512


def distinct_batches(x: Tensor) -> Tensor:
    """``x`` with each batch dimension that is merely expanded cut to size one."""
    return x[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in x.stride()[:-2])]


def same_view(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors show the same memory in the same way."""

    def layout(x: Tensor) -> tuple:
        steps = [stride for size, stride in zip(x.shape, x.stride(), strict=True) if size > 1]
        return x.data_ptr(), x.dtype, x.device, x.shape, steps

    return first is second or layout(first) == layout(second)


def is_tracked(*tensors: Tensor) -> bool:
    """Whether autograd follows any of them."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def sampled_rows(x: Tensor) -> slice:
    """The rows of ``... x n x d`` points that a spot check reads: all, while that costs next to nothing."""
    count = x.shape[-2]
    # An odd step does not fall in line with the pairs in which nodes come.
    step = 1 if x.numel() <= 2 * IN_CACHE else (count // _SAMPLED_ROWS) | 1
    return slice((count - 1) % step, None, step)
