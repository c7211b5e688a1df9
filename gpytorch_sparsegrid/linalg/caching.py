"""Lazily computed tensors that autograd can rely on."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch

T = TypeVar("T")


class cached_part(Generic[T]):
    """A cached property computed in the gradient mode that its object recorded as ``differentiable``.

    Otherwise a part first used under ``no_grad``, as in an iteration, would lose its derivatives for good.
    Unlike ``functools.cached_property`` in Python 3.11 it takes no lock, so threads do not wait for each other.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        with torch.inference_mode(False), torch.set_grad_enabled(instance.differentiable):
            return vars(instance).setdefault(self._name, self._compute(instance))
