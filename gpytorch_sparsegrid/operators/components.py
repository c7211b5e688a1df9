"""The product kernel as a plain function, with its parameters frozen in float64."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gpytorch
import torch
from linear_operator import to_dense
from torch import Tensor, nn

from .._chunks import IN_CACHE, ORDINARY, per_chunk
from .._views import module_state
from ..designs.design import Design
from ..designs.rows import RowCache
from ..linalg.batching import broadcast, map_chunks
from .standins import shallow_copy, stand_in


class Component(NamedTuple):
    """A base kernel, and how to call it."""

    kernel: nn.Module  # a copy, which later changes to the user's module do not reach
    names: list[str]  # of its floating-point parameters and buffers
    per_dimension: list[bool]  # which of those end in one entry for each dimension
    paired: bool  # whether diag=True evaluates pairs of different points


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

    @property
    def design(self) -> Design:
        return self.rows.design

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
        components, first, second = self.components, first.double(), second.double()
        if components.normalize:
            lower, upper = components.design.tables(first.device).frame[..., None, None]
            first, second = (first - lower) / (upper - lower), (second - lower) / (upper - lower)
        shape = broadcast(first.shape, second.shape, (*components.batch_shape, 1, 1, 1))
        if not math.prod(shape):
            return first.new_zeros(shape)
        first, second = (x.expand(shape).movedim(-3, 0).flatten(-2) for x in (first, second))
        values, start, width = [], 0, shape[-3] // len(components.parts)
        for part, one, other in zip(components.parts, first.split(width), second.split(width), strict=True):
            values.append(evaluate(part, self.tensors[start : start + len(part.names)], one, other).expand(one.shape))
            start += len(part.names)
        return (torch.cat(values) if len(values) > 1 else values[0]).movedim(0, -2).unflatten(-1, shape[-2:])

    def _nodes(self, device: torch.device) -> Tensor:
        return self.components.design.tables(device).nodes

    def among_nodes(self, device: torch.device) -> Tensor:
        """``... x d x width x width``."""
        nodes = self._nodes(device)
        return self.factors(nodes[:, :, None], nodes[:, None])

    def at_nodes(self, x: Tensor) -> Tensor:
        """``... x d x width x n``."""
        nodes = self._nodes(x.device)[:, :, None]
        size = self._chunk(x, x, nodes.shape[1])
        return map_chunks(lambda part: self.factors(nodes, part.mT.unsqueeze(-2)), x, size, -2, -1)

    def pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x n``: the kernel between each row of ``x1`` and the same row of ``x2``."""

        def for_chunk(rows: Tensor) -> Tensor:
            return self.factors(x1[..., rows, :].mT.unsqueeze(-2), x2[..., rows, :].mT.unsqueeze(-2)).prod(-3)[
                ..., 0, :
            ]

        return map_chunks(for_chunk, torch.arange(x1.shape[-2], device=x1.device), self._chunk(x1, x2, 1), 0, -1)

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x n1 x n2``."""

        def for_chunk(rows: Tensor) -> Tensor:
            return self.factors(rows.mT.unsqueeze(-1), x2.mT.unsqueeze(-2)).prod(-3)

        return map_chunks(for_chunk, x1, self._chunk(x1, x2, x2.shape[-2]), -2, -2)

    def _chunk(self, x1: Tensor, x2: Tensor, columns: int) -> int:
        batch = broadcast(x1.shape[:-2], x2.shape[:-2], self.components.batch_shape)
        return per_chunk(math.prod(batch) * columns * x1.shape[-1], IN_CACHE if x1.is_cpu else ORDINARY)
