"""Keeping PyTorch's tracers out of code that reads tensors' values and addresses."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., Any])


def _refuse_tracers() -> None:
    if torch.jit.is_tracing():
        raise NotImplementedError(
            "A sparse grid model cannot be traced: the trace would keep the branches and sums of its example points. "
            "Call the model itself, and move it between programs with SparseGridGP.save or its state dict."
        )
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        raise NotImplementedError(
            "A sparse grid model does not run under torch.func transforms or forward-mode differentiation. Pass a "
            "batch of points in place of vmap, and take derivatives with torch.autograd.grad or "
            "torch.autograd.functional."
        )


def eager(function: F) -> F:
    """Marks a way into the package. ``torch.compile`` runs it as a graph break, and other tracers are refused."""

    def checked(*arguments: Any, **keywords: Any) -> Any:
        _refuse_tracers()
        return function(*arguments, **keywords)

    # Its first call takes a second to import the compiler, so it waits until someone else has.
    uncompiled = torch._disable_dynamo(checked)

    @wraps(function)
    def entry(*arguments: Any, **keywords: Any) -> Any:
        return (uncompiled if "torch._dynamo" in sys.modules else checked)(*arguments, **keywords)

    return cast(F, entry)
