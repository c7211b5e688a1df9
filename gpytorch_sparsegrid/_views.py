"""Telling what memory tensors share, and whether their values have changed."""

from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from ._chunks import IN_CACHE, ORDINARY
from ._compat import own_buffers, own_parameters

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


def same_points(first: Tensor, second: Tensor) -> bool:
    """Whether one tensor may stand for the other, in derivatives too."""
    if first is second:
        return True
    comparable = first.shape == second.shape and first.dtype == second.dtype and not is_tracked(first, second)
    return comparable and (same_view(first, second) or torch.equal(first, second))


def own_copy(x: Tensor) -> Tensor:
    """A copy that keeps derivatives, and leaves expanded batches unallocated."""
    return distinct_batches(x).clone().expand(x.shape)


def kept(x: Tensor) -> Tensor:
    """Points for a lazy result to hold: a copy, unless that would double the time of a step or a prediction."""
    return own_copy(x) if distinct_batches(x).numel() <= ORDINARY else x


def module_state(module: nn.Module) -> list[object]:
    """Whatever decides what a module computes: its tensors, and its plain attributes such as a Matérn's ``nu``."""
    state: list[object] = []
    for part in module.modules():
        state += [type(part), *own_parameters(part).values(), *own_buffers(part).values()]
        state += [
            value
            for name, value in vars(part).items()
            if name[0] != "_" and name != "training" and isinstance(value, Tensor | int | float | str | FunctionType)
        ]
    return state


class Snapshot:
    """Copies of some tensors and plain values, to tell later whether any has changed."""

    def __init__(self, state: list[object]) -> None:
        self._state = [value.detach().clone() if isinstance(value, Tensor) else value for value in state]

    def matches(self, state: list[object]) -> bool:
        return len(state) == len(self._state) and all(map(_unchanged, self._state, state))


def _unchanged(old: Any, new: Any) -> bool:
    if not (isinstance(old, Tensor) and isinstance(new, Tensor)):
        return type(old) is type(new) and old == new
    if (old.shape, old.dtype, old.device) != (new.shape, new.dtype, new.device):
        return False
    return torch.equal(old, new) or torch.allclose(old, new, rtol=0, atol=0, equal_nan=True)
