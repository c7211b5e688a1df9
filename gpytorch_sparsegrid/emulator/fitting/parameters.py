"""The optimiser's coordinates: logarithms of positive parameters, in a box."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, PeriodicKernel
from torch import Tensor, nn

from ...designs.grid import design_of
from ...kernels.lengthscale import base_kernels
from ..view import ModelView

# Lengthscales with no bounds of their own stay between half the usual gap between nodes, below which the
# likelihood is a plateau that traps the optimiser, and this multiple of their input's range, at which a
# Matérn 5/2 matrix is singular to rounding on all but the first few nodes.
_LONGEST_LENGTHSCALE = 100.0
_SCATTERED_GAP = 0.04  # of the range, which stands for that gap where the runs are no grid
_LOG_REACH = 60.0  # of other positive parameters from their start, so that no step overflows
_MARGIN = 1e-6  # inside a constraint's bounds, where the raw value is infinite


@dataclass
class _Coordinate:
    name: str
    parameter: nn.Parameter
    constraint: Interval | None
    logarithmic: bool
    extent: Tensor | None  # for a lengthscale: the usual gap between its input's nodes, and that input's range

    def read(self) -> Tensor:
        raw = self.parameter.detach()
        return self.constraint.transform(raw).log() if self.constraint is not None and self.logarithmic else raw

    def to_raw(self, value: Tensor) -> Tensor:
        return (
            self.constraint.inverse_transform(value.exp())
            if self.constraint is not None and self.logarithmic
            else value
        )

    def box(self) -> Tensor:
        start = self.read()
        box = torch.stack([start - math.inf, start + math.inf])
        if self.constraint is None or (self.constraint.enforced and not self.logarithmic):
            return box
        lower, upper = (bound.expand_as(start) for bound in (self.constraint.lower_bound, self.constraint.upper_bound))
        if not self.logarithmic:
            return torch.stack([lower, upper])
        box = torch.stack([start - _LOG_REACH, start + _LOG_REACH])
        if self.extent is not None:
            gap, span = self.extent
            box = torch.stack([limit.log().expand_as(start) for limit in (gap / 2, _LONGEST_LENGTHSCALE * span)])
        low = torch.where(lower > 0, lower.log() + _MARGIN, box[0])
        high = torch.where(upper.isfinite(), upper.log() - _MARGIN, torch.maximum(box[1], low))
        return torch.stack([torch.minimum(low, high), high])


def _extents(view: ModelView) -> dict[int, Tensor]:
    """The extent of the input that each lengthscale parameter measures, by the parameter's id."""
    ranges = {}
    for kernel in view.kernels:
        lower, upper = torch.from_numpy(design_of(kernel.grid).frame)
        all_nodes = design_of(kernel.grid).nodes
        gaps = [np.median(np.diff(np.sort(nodes))) if len(nodes) > 1 else np.inf for nodes in all_nodes]
        widest = (upper - lower) * (_SCATTERED_GAP if len(kernel.grid) == 1 else 1)
        extents = torch.stack([torch.minimum(lower.new_tensor(gaps), widest), upper - lower])
        extents = extents / (upper - lower) if kernel.normalize else extents
        bases = base_kernels(kernel)
        for base, extent in zip(bases, extents.chunk(len(bases), 1), strict=True):
            shared = torch.stack([extent[0].min(), extent[1].max()])
            for module in base.modules():
                # The periodic kernel's lengthscale has no unit.
                if isinstance(module, Kernel) and module.has_lengthscale and not isinstance(module, PeriodicKernel):
                    parameter = module.raw_lengthscale
                    ranges[id(parameter)] = (extent if parameter.shape[-1] > 1 else shared).to(parameter)
    return ranges


class SearchSpace:
    """The trainable parameters of a model, but for ``profiled``, as one NumPy vector."""

    def __init__(self, view: ModelView, profiled: Collection[nn.Parameter]) -> None:
        ranges = _extents(view)
        skipped = set(map(id, profiled))
        self._coordinates = []
        for path, module in view.model.named_modules():
            for name, parameter in module.named_parameters(recurse=False):
                if parameter.requires_grad and id(parameter) not in skipped:
                    skipped.add(id(parameter))
                    constraint = getattr(module, f"{name}_constraint", None)
                    positive = constraint is not None and bool((constraint.lower_bound >= 0).all())
                    label = f"{path}.{name.removeprefix('raw_')}".lstrip(".")
                    self._coordinates.append(
                        _Coordinate(label, parameter, constraint, positive, ranges.get(id(parameter)))
                    )
        boxes = [coordinate.box() for coordinate in self._coordinates]
        self.lower, self.upper = (_vector([box[side] for box in boxes]) for side in (0, 1))
        self._traced: list[tuple[Tensor, Tensor]] = []

    def current(self) -> np.ndarray:
        return _vector([coordinate.read() for coordinate in self._coordinates]).clip(self.lower, self.upper)

    def with_lengthscales(self, factor: float) -> np.ndarray:
        """The current point with every lengthscale at ``factor`` times its input's range."""
        values = [
            c.read() if c.extent is None or not c.logarithmic else (factor * c.extent[1]).log().expand_as(c.parameter)
            for c in self._coordinates
        ]
        return _vector(values).clip(self.lower, self.upper)

    def shared_lengthscales(self) -> np.ndarray:
        """A number for each coordinate that is the same for all the ARD lengthscales of one kernel and batch."""
        groups = np.arange(len(self.lower))
        start = 0
        for coordinate in self._coordinates:
            members = groups[start : start + coordinate.parameter.numel()]
            if coordinate.extent is not None and coordinate.logarithmic and coordinate.extent[1].unique().numel() == 1:
                members -= (members - start) % coordinate.parameter.shape[-1]
            start += len(members)
        return groups

    def assign(self, point: np.ndarray) -> None:
        self._traced = []
        start = 0
        for coordinate in self._coordinates:
            parameter = coordinate.parameter
            value = parameter.new_tensor(point[start : start + parameter.numel()]).view_as(parameter).requires_grad_()
            self._traced.append((value, coordinate.to_raw(value)))
            parameter.data = self._traced[-1][1].detach().clone()
            start += parameter.numel()

    def gradient(self, loss: Tensor) -> np.ndarray:
        """Of a loss computed after the last :meth:`assign`."""
        parameters = [coordinate.parameter for coordinate in self._coordinates]
        by_raw = torch.autograd.grad(loss, parameters, materialize_grads=True)
        values, raws = zip(*self._traced, strict=True)
        return _vector(list(torch.autograd.grad(raws, values, by_raw)))

    def at_bound(self, point: np.ndarray) -> tuple[str, ...]:
        names = [
            coordinate.name + (f"[{position}]" if coordinate.parameter.numel() > 1 else "")
            for coordinate in self._coordinates
            for position in range(coordinate.parameter.numel())
        ]
        touching = np.minimum(point - self.lower, self.upper - point) < 1e-4
        return tuple(name for name, touches in zip(names, touching, strict=True) if touches)


def _vector(tensors: list[Tensor]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(tensor.detach().cpu().numpy().ravel() for tensor in tensors)])
