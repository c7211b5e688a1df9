"""The default base kernel: Matérn 5/2 until ``fit`` gives each input a basis and variances of its own."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor

from ..._warnings import warn
from ...covariances.base_kernels import ExpandedKernel
from .newton_basis import ExplicitKernels, NewtonBases, mixing_matrices

UNUSED_NODE = -1.0


class LearnedParameters(NamedTuple):
    """What is learned. Each tensor starts with the batch of the outputs."""

    nodes: Tensor  # d x width, on the scale of the unit interval and padded with UNUSED_NODE
    kinds: Tensor  # d x 4
    mixing: Tensor  # d x width x rank: the share of later functions in each of the first
    log_deviations: Tensor  # d x width: of the mixed functions' coefficients
    log_tails: Tensor  # d: the weight of the remainder
    fitted_lengthscale: Tensor  # 1 x d

    def used(self) -> Tensor:
        return self.nodes.reshape(-1, *self.nodes.shape[-2:])[0] != UNUSED_NODE

    def axes(self, nodes: Tensor | None = None) -> ExplicitKernels:
        """``nodes`` may give the stored ones to more digits."""
        stored, kinds, mixing, log_deviations, log_tails, _ = (part.double() for part in self)
        nodes = stored.reshape(-1, *stored.shape[-2:])[0] if nodes is None else nodes
        root = mixing_matrices(mixing) * log_deviations.exp().unsqueeze(-2)
        return ExplicitKernels(NewtonBases(nodes, self.used(), kinds), root, log_tails.exp()[..., None, None])


class LearnedKernel(MaternKernel, ExpandedKernel):
    """A product over ``ard_num_dims`` inputs on the unit cube, once it has tables. Without them, a Matérn kernel.

    With tables, an input's lengthscale says how much it matters, and all its effects shrink in proportion as an
    optimiser raises it. Assigning another lengthscale, or loading a state dict without tables, drops them.
    """

    lengthscale: Tensor
    raw_lengthscale: Tensor
    fitted_lengthscale: Tensor

    @property
    def is_expanded(self) -> bool:
        return "kinds" in self._buffers

    @property
    def is_stationary(self) -> bool:
        return not self.is_expanded

    @property
    def tables(self) -> LearnedParameters | None:
        return (
            LearnedParameters(*(getattr(self, name) for name in LearnedParameters._fields))
            if self.is_expanded
            else None
        )

    def set_tables(self, tables: LearnedParameters | None) -> None:
        for number, name in enumerate(LearnedParameters._fields):
            self._buffers.pop(name, None)
            if tables is not None:
                self.register_buffer(name, tables[number].detach().to(self.raw_lengthscale, copy=True))

    def expect(self, state: Mapping[str, Any], prefix: str) -> None:
        """Make room for the tables in ``state``, or drop the present ones if it has none."""
        found = [state.get(prefix + name) for name in LearnedParameters._fields]
        self.set_tables(
            None if any(part is None for part in found) else LearnedParameters(*map(torch.as_tensor, found))
        )

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if f"{prefix}raw_lengthscale" in state_dict:
            self.expect(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def initialize(self, **kwargs: Any) -> Self:
        before = self.lengthscale.detach()
        MaternKernel.initialize(self, **kwargs)
        if self.is_expanded and not torch.allclose(before, self.lengthscale, rtol=1e-6, atol=0):
            self.set_tables(None)
            warn(
                "Assigning a lengthscale has turned the learned kernel back into Matérn 5/2, which its output scale "
                "and mean do not suit. Set those too, or fit again with predictive=False.",
            )
        return self

    def fitted_axes(self, nodes: Tensor | None = None) -> tuple[ExplicitKernels, bool]:
        tables = self.tables
        assert tables is not None
        stored, used = tables.nodes.reshape(-1, *tables.nodes.shape[-2:])[0], tables.used()
        # The stored nodes may have passed through float32. The padding of the others repeats their first.
        padded = torch.where(used, stored, stored[:, :1])
        same = nodes is not None and nodes.shape == stored.shape and bool(((nodes - padded).abs() < 2e-7).all())
        return tables.axes(nodes if same else None), same

    def strengths(self) -> Tensor:
        return (self.fitted_lengthscale / self.lengthscale).double().mT.unsqueeze(-1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if not self.is_expanded:
            return super().forward(x1, x2, diag=diag, **params)
        if params.get("last_dim_is_batch") or not x1.shape[-1] == x2.shape[-1] == self.ard_num_dims:
            raise ValueError(
                f"A fitted default kernel needs all its {self.ard_num_dims} inputs at once. Make it the only base "
                "kernel of a SparseGridKernel, and form sums and products outside that."
            )
        axes, first, second = self.fitted_axes()[0].strengthened(self.strengths()), x1.double(), x2.double()
        if not diag:
            return axes.product(first, second).to(x1.dtype)
        return axes.kernel(first.mT.unsqueeze(-2), second.mT.unsqueeze(-2)).prod(-3).squeeze(-2).to(x1.dtype)
