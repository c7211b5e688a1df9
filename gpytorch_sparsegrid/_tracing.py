"""Keeping PyTorch's tracers out of code that reads tensors' values and addresses."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch

from ._compat import is_transformed, never_compiled

F = TypeVar("F", bound=Callable[..., Any])


def is_traced() -> bool:
    """Whether any tracer is watching, so that tensors' values and addresses are not to be read."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed()


def _refuse_tracers() -> None:
    if torch.jit.is_tracing():
        raise NotImplementedError(
            "A sparse grid model cannot be traced: the trace would keep the branches and sums of its example points. "
            "Trace or export gpytorch_sparsegrid.freeze(model) in its place."
        )
    if is_transformed():
        raise NotImplementedError(
            "A sparse grid model does not run under torch.func transforms or forward-mode differentiation. Use "
            "gpytorch_sparsegrid.freeze(model), which does, or take derivatives with torch.autograd.grad or "
            "torch.autograd.functional."
        )


def eager(function: F) -> F:
    """Marks a way into the package. ``torch.compile`` runs it as a graph break, and other tracers are refused."""

    def checked(*arguments: Any, **keywords: Any) -> Any:
        _refuse_tracers()
        return function(*arguments, **keywords)

    return cast(F, wraps(function)(never_compiled(checked)))
