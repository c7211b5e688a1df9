"""GPyTorch kernels as the one-dimensional kernels of a product, evaluated for all dimensions at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn

from .._arrays import from_host
from .._compat import own_buffers, own_parameters
from .._views import module_state
from ..designs.design import Design
from ..linalg.batching import broadcast
from .axis_kernels import AxisKernels, to_unit_cube
from .standins import shallow_copy, stand_in


class FrozenKernel(NamedTuple):
    """A copy of a kernel, which later changes to the user's module do not reach, and how to call it."""

    kernel: Kernel
    names: list[str]  # of its floating-point parameters and buffers
    per_dimension: list[bool]  # which of those end in one entry for each dimension
    paired: bool  # whether diag=True evaluates pairs of different points


def describe(kernel: nn.Module, dim: int, paired: bool) -> tuple[FrozenKernel, list[Tensor]]:
    """A frozen copy of the kernel, and float64 copies of its tensors that keep their derivatives."""
    names = []
    per_dimension = []
    tensors = []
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
        for name, tensor in (*own_parameters(module).items(), *own_buffers(module).items(), *vars(module).items()):
            if isinstance(tensor, Tensor) and tensor.is_floating_point():
                names.append(f"{path}.{name}" if path else name)
                per_dimension.append(path in ard_owners and tensor.shape[-1:] == (dim,))
                tensors.append(tensor.to(torch.float64, copy=True))
    copy = shallow_copy(kernel, {name: tensor.detach() for name, tensor in zip(names, tensors, strict=True)})
    return FrozenKernel(copy, names, per_dimension, paired), tensors


def evaluate(frozen: FrozenKernel, tensors: Sequence[Tensor], first: Tensor, second: Tensor) -> Tensor:
    """The kernel between ``d x ... x P`` pairs of coordinates, with the dimensions as one more batch."""
    first = first.unsqueeze(-1)
    second = second.unsqueeze(-1)
    if not frozen.paired:  # one 1 x 1 matrix for each pair
        first, second = (x.movedim(-2, 0).unsqueeze(-1) for x in (first, second))
    rank = first.dim() if frozen.paired else first.dim() - 1
    state = {
        name: tensor.reshape(*[1] * (rank - 1 - tensor.dim()), *tensor.shape, 1).movedim(-2, 0) if split else tensor
        for name, split, tensor in zip(frozen.names, frozen.per_dimension, tensors, strict=True)
    }
    values = to_dense(stand_in(frozen.kernel, state)(first, second, diag=frozen.paired))
    return values if frozen.paired else values[..., 0, 0].movedim(0, -1)


class ModuleKernels(AxisKernels):
    """Base kernels that are called through their ``forward``.

    Args:
        parts: Results of :func:`describe`: one for all dimensions, or one for each.
        design: The design, if the kernels see all its inputs.
        normalize: Whether they see its bounds as the unit cube.
    """

    def __init__(
        self, parts: Sequence[tuple[FrozenKernel, list[Tensor]]], design: Design | None = None, normalize: bool = False
    ) -> None:
        self._parts = [part for part, _ in parts]
        self._design = design
        self._normalize = normalize
        batch_shape = broadcast(*(part.kernel.batch_shape for part in self._parts))
        super().__init__(batch_shape, [tensor for _, tensors in parts for tensor in tensors])

    def state(self) -> list[object]:
        return [self._normalize, *(value for part in self._parts for value in module_state(part.kernel))]

    def _as_seen(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The pairs of coordinates as the base kernels see them."""
        if self._design is None:
            return first.double(), second.double()
        first, second = (to_unit_cube(self._design, x) if self._normalize else x.double() for x in (first, second))
        if not self._design.is_label.any():
            return first, second
        # Any two labels are a whole range apart.
        is_label = from_host(self._design.is_label, first.device)[:, None, None]
        return torch.where(is_label, 0, first), torch.where(is_label, (first != second).double(), second)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        shape = broadcast(first.shape, second.shape, (*self.batch_shape, 1, 1, 1))
        if not math.prod(shape):
            return first.new_zeros(shape, dtype=torch.float64)
        first, second = (x.expand(shape).movedim(-3, 0).flatten(-2) for x in self._as_seen(first, second))
        served = shape[-3] // len(self._parts)  # dimensions, by each part
        values = []
        start = 0
        for part, one, other in zip(self._parts, first.split(served), second.split(served), strict=True):
            tensors = self.tensors[start : start + len(part.names)]
            values.append(evaluate(part, tensors, one, other).expand(one.shape))
            start += len(part.names)
        joined = torch.cat(values) if len(values) > 1 else values[0]
        return joined.movedim(0, -2).unflatten(-1, shape[-2:])
