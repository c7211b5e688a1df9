"""Several product kernels, on some inputs each, as one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.batching import broadcast
from .axis_kernels import AxisKernels


class MultipliedKernels(AxisKernels):
    """The product of the parts, each on the given axes of one design. It is 1 along any other axis."""

    def __init__(self, parts: Sequence[tuple[AxisKernels, list[int]]]) -> None:
        batch_shape = broadcast(*(kernels.batch_shape for kernels, _ in parts))
        super().__init__(batch_shape, [tensor for kernels, _ in parts for tensor in kernels.tensors])
        self._parts = [(kernels.with_tensors(()), axes, len(kernels.tensors)) for kernels, axes in parts]

    def state(self) -> list[object]:
        return [value for kernels, axes, _ in self._parts for value in (axes, *kernels.state())]

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        shape = broadcast(first.shape, second.shape, (*self.batch_shape, 1, 1, 1))
        product = first.new_ones(shape, dtype=torch.float64)
        start = 0
        for kernels, axes, num_tensors in self._parts:
            part = kernels.with_tensors(self.tensors[start : start + num_tensors])
            values = part.covariance(first[..., axes, :, :], second[..., axes, :, :])
            index = torch.tensor(axes, device=first.device)
            product = product.index_copy(-3, index, product.index_select(-3, index) * values)
            start += num_tensors
        return product
