"""The product kernel as a plain function, with its parameters frozen in float64."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from linear_operator import to_dense
from torch import Tensor, nn

from .._arrays import from_host
from .._chunks import IN_CACHE, ORDINARY, per_chunk
from .._views import module_state
from ..designs.design import Design
from ..designs.rows import RowCache
from ..emulator.learning.newton_basis import ExplicitKernels
from ..linalg.batching import broadcast, map_chunks, stack_rows
from ..linalg.caching import cached_part
from .standins import shallow_copy, stand_in


class ExpandedKernel(nn.Module):
    """A base kernel for all dimensions that may be given by :class:`ExplicitKernels`, whose factors need no jitter."""

    @property
    @abstractmethod
    def is_expanded(self) -> bool:
        """If not, it is evaluated like any other."""

    @abstractmethod
    def fitted_axes(self, nodes: Tensor | None = None) -> tuple[ExplicitKernels, bool]:
        """The part without derivatives, and whether it has just these ``d x width`` nodes."""

    @abstractmethod
    def strengths(self) -> Tensor:
        """The part with derivatives, for :meth:`ExplicitKernels.strengthened`."""


class Component(NamedTuple):
    """A base kernel, and how to call it."""

    kernel: Any  # a copy, which later changes to the user's module do not reach
    names: list[str]  # of its floating-point parameters and buffers
    per_dimension: list[bool]  # which of those end in one entry for each dimension
    paired: bool  # whether diag=True evaluates pairs of different points

    @property
    def is_expanded(self) -> bool:
        return isinstance(self.kernel, ExpandedKernel) and self.kernel.is_expanded

    def strengthened(self, axes: ExplicitKernels, tensors: Sequence[Tensor]) -> ExplicitKernels:
        kernel: Any = shallow_copy(self.kernel, dict(zip(self.names, tensors, strict=True)))
        return axes.strengthened(kernel.strengths())


def describe(kernel: nn.Module, dim: int, paired: bool) -> tuple[Component, list[Tensor]]:
    """The component, and float64 copies of its tensors that keep their derivatives."""
    names, per_dimension, tensors = [], [], []
    ard_owners = set()
    for path, module in kernel.named_modules():
        if isinstance(module, gpytorch.priors.Prior):
            continue
        # A constraint's bounds have the shape of the parameter that it constrains.
        is_constraint = isinstance(module, gpytorch.constraints.Interval)
        if dim > 1 and (
            getattr(module, "ard_num_dims", None) == dim or (is_constraint and path.rpartition(".")[0] in ard_owners)
        ):
            ard_owners.add(path)
        for name, tensor in (*module._parameters.items(), *module._buffers.items(), *vars(module).items()):
            if isinstance(tensor, Tensor) and tensor.is_floating_point():
                names.append(f"{path}.{name}" if path else name)
                per_dimension.append(path in ard_owners and tensor.shape[-1:] == (dim,))
                tensors.append(tensor.to(torch.float64, copy=True))
    frozen = shallow_copy(kernel, {name: tensor.detach() for name, tensor in zip(names, tensors, strict=True)})
    return Component(frozen, names, per_dimension, paired), tensors


def evaluate(component: Component, tensors: Sequence[Tensor], first: Tensor, second: Tensor) -> Tensor:
    """The kernel between ``d x ... x P`` pairs of coordinates, with the dimensions as one more batch."""
    if component.is_expanded:
        axes = component.strengthened(component.kernel.fitted_axes()[0], tensors)
        return axes.kernel(*(x.movedim(0, -2).unsqueeze(-2) for x in (first, second))).squeeze(-2).movedim(-2, 0)
    first, second = first.unsqueeze(-1), second.unsqueeze(-1)
    if not component.paired:  # one 1 x 1 matrix for each pair
        first, second = (x.movedim(-2, 0).unsqueeze(-1) for x in (first, second))
    rank = first.dim() - (not component.paired)
    state = {
        name: tensor.reshape(*[1] * (rank - 1 - tensor.dim()), *tensor.shape, 1).movedim(-2, 0) if split else tensor
        for name, split, tensor in zip(component.names, component.per_dimension, tensors, strict=True)
    }
    values = to_dense(stand_in(component.kernel, state)(first, second, diag=component.paired))
    return values if component.paired else values[..., 0, 0].movedim(0, -1)


@dataclass(frozen=True, eq=False)
class Components:
    """The structure of a product kernel. Derivatives flow through the tensors of a :class:`ProductFunction`."""

    parts: list[Component]  # one for all dimensions, or one for each
    batch_shape: torch.Size
    rows: RowCache
    normalize: bool
    jitter: float
    sees_design: bool = field(default=True, kw_only=True)  # and not just some of its inputs
    differentiable = False  # for its cached part

    @property
    def design(self) -> Design:
        return self.rows.design

    def scaled(self, x: Tensor) -> Tensor:
        """``... x d x P1 x P2`` coordinates as the base kernels see them."""
        if not self.normalize:
            return x.double()
        lower, upper = self.design.tables(x.device).frame[..., None, None]
        return (x.double() - lower) / (upper - lower)

    def label_mask(self, device: torch.device) -> Tensor | None:
        """``d x 1 x 1``, if any input is one of labels."""
        is_label = self.design.is_label if self.sees_design else np.zeros(0)
        return from_host(is_label, device)[:, None, None] if is_label.any() else None

    @cached_part
    def expansion(self) -> tuple[ExplicitKernels | None, bool]:
        """The axes of an expanded base kernel, and whether their nodes are the design's."""
        if len(self.parts) != 1 or not self.parts[0].is_expanded:
            return None, False
        kernel = self.parts[0].kernel
        nodes = self.design.tables(next(kernel.buffers()).device).nodes
        return kernel.fitted_axes(self.scaled(nodes[:, None])[:, 0])

    def state(self) -> list[Any]:
        """What must stay the same for results to be reused."""
        kernels = (value for part in self.parts for value in module_state(part.kernel))
        return [self.rows, self.normalize, self.jitter, *kernels]

    def function(self, tensors: tuple[Tensor, ...]) -> "ProductFunction":
        return ProductFunction(self, tensors)


class ProductFunction(NamedTuple):
    """``k(x, x') = Π_i k_i(x_i, x'_i)``. Points are ``... x n x d`` of any dtype; results are float64."""

    components: Components
    tensors: tuple[Tensor, ...]

    def factors(self, first: Tensor, second: Tensor) -> Tensor:
        """``... x d x P1 x P2``: every ``k_i`` between coordinates that broadcast to that shape."""
        components, first, second = self.components, self.components.scaled(first), self.components.scaled(second)
        shape = broadcast(first.shape, second.shape, (*components.batch_shape, 1, 1, 1))
        if not math.prod(shape):
            return first.new_zeros(shape)
        if components.expansion[0] is not None:
            return self._axes().kernel(first, second).expand(shape)
        if (is_label := components.label_mask(first.device)) is not None:  # any two labels are a whole range apart
            first, second = first * ~is_label, torch.where(is_label, (first != second).double(), second)
        first, second = (x.expand(shape).movedim(-3, 0).flatten(-2) for x in (first, second))
        values, start, width = [], 0, shape[-3] // len(components.parts)
        for part, one, other in zip(components.parts, first.split(width), second.split(width), strict=True):
            values.append(evaluate(part, self.tensors[start : start + len(part.names)], one, other).expand(one.shape))
            start += len(part.names)
        return (torch.cat(values) if len(values) > 1 else values[0]).movedim(0, -2).unflatten(-1, shape[-2:])

    def _axes(self) -> ExplicitKernels:
        axes = self.components.expansion[0]
        assert axes is not None
        return self.components.parts[0].strengthened(axes, self.tensors)

    def _nodes(self, device: torch.device) -> Tensor:
        return self.components.design.tables(device).nodes

    def among_nodes(self, device: torch.device) -> Tensor:
        """``... x d x width x width``. Where ``ψ`` is known exactly, ``width`` more rows hold it."""
        if self.components.expansion[1]:
            lower = self._axes().lower()
            return stack_rows(lower @ lower.mT, lower.mT)
        nodes = self._nodes(device)
        return self.factors(nodes[:, :, None], nodes[:, None])

    def at_nodes(self, x: Tensor) -> Tensor:
        """``... x d x width x n``, with the same further rows as :meth:`among_nodes`."""
        nodes, axes = self._nodes(x.device)[:, :, None], self._axes() if self.components.expansion[1] else None

        def for_chunk(part: Tensor) -> Tensor:
            if axes is None:
                return self.factors(nodes, part.mT.unsqueeze(-2))
            psi = axes.psi(self.components.scaled(part.mT.unsqueeze(-2)))
            return stack_rows(axes.lower() @ psi, psi)

        return map_chunks(for_chunk, x, self._chunk(x, x, nodes.shape[1]), -2, -1)

    def pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x n``: the kernel between each row of ``x1`` and the same row of ``x2``."""

        def for_chunk(rows: Tensor) -> Tensor:
            return self.factors(x1[..., rows, :].mT.unsqueeze(-2), x2[..., rows, :].mT.unsqueeze(-2)).prod(-3)[
                ..., 0, :
            ]

        size = self._chunk(x1, x2, self.components.design.index_set.width if self.components.expansion[0] else 1)
        return map_chunks(for_chunk, torch.arange(x1.shape[-2], device=x1.device), size, 0, -1)

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x n1 x n2``."""

        def for_chunk(rows: Tensor) -> Tensor:
            return self.factors(rows.mT.unsqueeze(-1), x2.mT.unsqueeze(-2)).prod(-3)

        return map_chunks(for_chunk, x1, self._chunk(x1, x2, x2.shape[-2]), -2, -2)

    def _chunk(self, x1: Tensor, x2: Tensor, columns: int) -> int:
        batch = broadcast(x1.shape[:-2], x2.shape[:-2], self.components.batch_shape)
        # An expanded kernel would evaluate its basis at the same columns again for each chunk.
        small = x1.is_cpu and not self.components.expansion[0]
        return per_chunk(math.prod(batch) * columns * x1.shape[-1], IN_CACHE if small else ORDINARY)
