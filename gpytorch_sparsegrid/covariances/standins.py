"""Calling a base kernel with other tensors and on single coordinates, without touching the user's module.

``torch.func.functional_call`` swaps tensors inside the module, and GPyTorch's settings are global. Neither is safe
while another thread evaluates the same model.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from inspect import getattr_static
from typing import Any

import torch
from gpytorch.kernels import Kernel, RQKernel
from linear_operator import to_linear_operator
from torch import Tensor, nn

from .._compat import adopt_state, own_buffers, own_modules, own_parameters

_LEAST_DISTANCE = 1e-15  # that of GPyTorch's own covar_dist


class _OnCoordinates(Kernel):
    """Replaces the parts of ``Kernel`` that do not suit one column at a time."""

    _keeps_apart = False

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        # Never lazy, and without the check that an ARD kernel sees all its columns.
        x2 = x1 if x2 is None else x2
        values = self.forward(x1, x2, diag=diag, **params)
        if not diag:
            return to_linear_operator(values)
        ignored_diag = values.dim() == x1.dim() and values.shape[-2:] == (x1.shape[-2], x2.shape[-2])
        return values.diagonal(dim1=-1, dim2=-2) if ignored_diag else values

    def covar_dist(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        square_dist: bool = False,
        **params: Any,
    ) -> Tensor:
        """From differences. GPyTorch's own puts equal points up to 1e-8 apart, and has no Hessian between them."""
        if last_dim_is_batch:
            x1 = x1.mT.unsqueeze(-1)
            x2 = x2.mT.unsqueeze(-1)
        differences = x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)
        if self._keeps_apart:
            squares = differences.square().sum(-1).clamp_min(_LEAST_DISTANCE**2)
            return squares if square_dist else squares.sqrt()
        if differences.shape[-1] > 1:  # the kernel has mapped the coordinate to several features
            squares = differences.square().sum(-1)
            return squares if square_dist else torch.where(squares > 0, squares, 1).sqrt() * (squares > 0)
        differences = differences.squeeze(-1)
        if square_dist:
            return differences.square()
        if getattr(self, "nu", None) == 0.5 or getattr(self, "q", None) == 0:
            return differences.abs()  # at a kink, the mean of the two slopes
        # abs() has slope 0 at 0, which would zero the Hessian there. One side has all derivatives that exist.
        return differences * torch.ones_like(differences).copysign_(differences.detach())


def keep_apart(copy: nn.Module) -> None:
    """Make the stand-ins of this copy of a kernel see no distance of exactly zero, as in GPyTorch."""
    for module in copy.modules():
        vars(module)["_keeps_apart"] = True


def _rational_quadratic(kernel: RQKernel, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
    """GPyTorch's ``(1 + u) ** -alpha`` loses as many digits as alpha has, and smooth data drives alpha past 1e9."""
    squares = kernel.covar_dist(x1 / kernel.lengthscale, x2 / kernel.lengthscale, diag, square_dist=True, **params)
    alpha = kernel.alpha if diag else kernel.alpha.unsqueeze(-1)
    if params.get("last_dim_is_batch"):
        alpha = alpha.unsqueeze(-1)
    return (-alpha * (squares / (2 * alpha)).log1p()).exp()


@lru_cache(maxsize=128)
def _on_coordinates(cls: type) -> type:
    if not issubclass(cls, Kernel):
        return cls
    methods = {"forward": _rational_quadratic} if getattr_static(cls, "forward") is RQKernel.forward else {}
    return type(cls.__name__, (cls, _OnCoordinates), methods)


def shallow_copy(
    module: nn.Module, tensors: Mapping[str, Tensor], retype: Callable[[type], type] = lambda cls: cls
) -> nn.Module:
    """A new tree of modules with the named tensors replaced. A module that occurs twice is copied once."""
    copies: dict[int, nn.Module] = {}

    def copied(original: nn.Module) -> nn.Module:
        if id(original) not in copies:
            copy: nn.Module = object.__new__(retype(type(original)))
            copies[id(original)] = copy
            children = {name: None if child is None else copied(child) for name, child in own_modules(original).items()}
            adopt_state(copy, original, children)
        return copies[id(original)]

    root = copied(module)
    for name, tensor in tensors.items():
        path, _, leaf = name.rpartition(".")
        owner = root.get_submodule(path)
        places: tuple[dict, ...] = (own_parameters(owner), own_buffers(owner), vars(owner))
        next(place for place in places if leaf in place)[leaf] = tensor
    return root


def stand_in(kernel: nn.Module, tensors: Mapping[str, Tensor]) -> nn.Module:
    return shallow_copy(kernel, tensors, _on_coordinates)
