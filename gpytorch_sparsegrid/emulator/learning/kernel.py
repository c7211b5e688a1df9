"""The default base kernel: Matérn 5/2 until ``fit`` gives each input a basis and variances of its own."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor

from ..._warnings import warn
from ...covariances.axis_kernels import AxisKernels, ProvidesAxisKernels
from ...designs.design import Design
from .axes import LearnedAxes
from .parameters import LearnedParameters


class LearnedKernel(MaternKernel, ProvidesAxisKernels):
    """A product over ``ard_num_dims`` inputs on the unit cube, once it has tables. Without them, a Matérn kernel.

    With tables, an input's lengthscale says how much it matters, and all its effects shrink in proportion as an
    optimiser raises it. Assigning another lengthscale, or loading a state dict without tables, drops them.
    """

    lengthscale: Tensor
    raw_lengthscale: Tensor
    fitted_lengthscale: Tensor

    @property
    def is_learned(self) -> bool:
        return "kinds" in self._buffers

    @property
    def is_stationary(self) -> bool:
        return not self.is_learned

    @property
    def tables(self) -> LearnedParameters | None:
        if not self.is_learned:
            return None
        return LearnedParameters(*(getattr(self, name) for name in LearnedParameters._fields))

    @property
    def relative_nugget(self) -> Tensor | None:
        """The variance of each output's noise floor, over its output scale. ``None`` if no output has one."""
        return self._buffers.get("nugget")

    def set_tables(self, tables: LearnedParameters | None, nugget: Tensor | None = None) -> None:
        self._buffers.pop("nugget", None)
        for number, name in enumerate(LearnedParameters._fields):
            self._buffers.pop(name, None)
            if tables is not None:
                self.register_buffer(name, tables[number].detach().to(self.raw_lengthscale, copy=True))
        if nugget is not None and nugget.any():
            self.register_buffer("nugget", nugget.detach().to(self.raw_lengthscale, copy=True))

    def expect(self, state: Mapping[str, Any], prefix: str) -> None:
        """Make room for the tables in ``state``, or drop the present ones if it has none."""
        found = [state.get(prefix + name) for name in LearnedParameters._fields]
        if any(part is None for part in found):
            self.set_tables(None)
            return
        nugget = torch.as_tensor(state.get(f"{prefix}nugget", 0.0))
        self.set_tables(LearnedParameters(*map(torch.as_tensor, found)), nugget)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if f"{prefix}raw_lengthscale" in state_dict:
            self.expect(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def initialize(self, **kwargs: Any) -> Self:
        before = self.lengthscale.detach()
        MaternKernel.initialize(self, **kwargs)
        if self.is_learned and not torch.allclose(before, self.lengthscale, rtol=1e-6, atol=0):
            self.set_tables(None)
            warn(
                "Assigning a lengthscale has turned the learned kernel back into Matérn 5/2, which its output scale "
                "and mean do not suit. Set those too, or fit again with predictive=False.",
            )
        return self

    def _strengths(self) -> Tensor:
        """``... x d x 1 x 1``: the factor on each input's effects. It is 1 until an optimiser moves the lengthscale."""
        return (self.fitted_lengthscale / self.lengthscale).double().mT.unsqueeze(-1)

    def axis_kernels(self, design: Design, normalize: bool) -> AxisKernels | None:
        tables = self.tables
        return None if tables is None else LearnedAxes(tables, self._strengths(), design, normalize)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if (tables := self.tables) is None:
            return super().forward(x1, x2, diag=diag, **params)
        if params.get("last_dim_is_batch") or not x1.shape[-1] == x2.shape[-1] == self.ard_num_dims:
            raise ValueError(
                f"A fitted default kernel needs all its {self.ard_num_dims} inputs at once. Make it the only base "
                "kernel of a SparseGridKernel, and form sums and products outside that."
            )
        axes = tables.axes().strengthened(self._strengths())
        first = x1.double()
        second = x2.double()
        if not diag:
            return axes.product(first, second).to(x1.dtype)
        return axes.kernel(first.mT.unsqueeze(-2), second.mT.unsqueeze(-2)).prod(-3).squeeze(-2).to(x1.dtype)
