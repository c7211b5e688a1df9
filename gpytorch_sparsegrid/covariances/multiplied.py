"""Several product kernels, on some inputs each, as one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..linalg.batching import broadcast
from ..operators.product import ProductOperator
from .base_kernels import Components, ProductFunction


class Factor(NamedTuple):
    components: Components
    axes: list[int]  # of the whole product's design
    num_tensors: int


@dataclass(frozen=True, eq=False)
class _Multiplied(Components):
    factors: list[Factor]

    def function(self, tensors: tuple[Tensor, ...]) -> ProductFunction:
        return _MultipliedFunction(self, tensors)


class _MultipliedFunction(ProductFunction):
    def factors(self, first: Tensor, second: Tensor) -> Tensor:
        components: Any = self.components
        shape = broadcast(first.shape, second.shape, (*components.batch_shape, 1, 1, 1))
        total, start = first.new_ones(shape, dtype=torch.float64), 0
        for part, axes, count in components.factors:
            function = part.function(self.tensors[start : start + count])
            values = function.factors(first[..., axes, :, :], second[..., axes, :, :])
            index = torch.tensor(axes, device=first.device)
            total, start = total.index_copy(-3, index, total.index_select(-3, index) * values), start + count
        return total


def multiplied(host: Components, factors: list[tuple[ProductOperator, list[int]]]) -> ProductOperator:
    """The product, at no points, of kernels on the given axes of the design of ``host``. It is 1 along the others."""
    first, axes = factors[0]
    if len(factors) == 1 and first.components.rows is host.rows and axes == list(range(host.design.dim)):
        return first
    parts = [Factor(kernel.components, axes, len(kernel.tensors)) for kernel, axes in factors]
    batch_shape = broadcast(*(part.components.batch_shape for part in parts))
    components = _Multiplied([], batch_shape, host.rows, False, host.jitter, factors=parts)
    scale = torch.stack(torch.broadcast_tensors(*(kernel.scale for kernel, _ in factors))).prod(0)
    points = first.x1.new_zeros(0, host.design.dim)
    tensors = (tensor for kernel, _ in factors for tensor in kernel.tensors)
    return ProductOperator(points, points, scale, *tensors, components=components)
