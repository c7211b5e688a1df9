"""Lazily computed tensors that autograd can rely on."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar

import torch

T = TypeVar("T")


def cached_part(compute: Callable[[Any], T]) -> cached_property[T]:
    """A cached property computed in the gradient mode that its object recorded as ``differentiable``.

    Otherwise a part first used under ``no_grad``, as in an iteration, would lose its derivatives for good.
    """

    @wraps(compute)
    def in_recorded_mode(self: Any) -> T:
        with torch.inference_mode(False), torch.set_grad_enabled(self.differentiable):
            return compute(self)

    return cached_property(in_recorded_mode)
