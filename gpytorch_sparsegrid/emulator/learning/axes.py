"""A learned kernel as the solvers see it."""

from collections.abc import Callable

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..._warnings import warn
from ...covariances.axis_kernels import AxisKernels, to_unit_cube
from ...designs.design import Design
from ...linalg.batching import broadcast
from ...linalg.caching import cached_part
from ...linalg.checks import when
from .newton_basis import ExplicitKernels
from .parameters import LearnedParameters

_MOST_NOISE_RATIO = 25  # of the mean squared misfit at the runs to their noise
_NODE_ROUNDING = 2e-7  # the stored nodes may have passed through float32


class _Bases:
    """The part without derivatives. It is built on first use, and shared by all copies of the kernels."""

    differentiable = False

    def __init__(self, tables: LearnedParameters, design: Design, normalize: bool) -> None:
        self.tables = LearnedParameters(*(part.detach().clone() for part in tables))
        self.design = design
        self.normalize = normalize

    def as_seen(self, x: Tensor) -> Tensor:
        return to_unit_cube(self.design, x) if self.normalize else x.double()

    @cached_part
    def design_nodes(self) -> Tensor | None:
        """The design's nodes, if the kernel was learned on just those."""
        stored = self.tables.stored_nodes()
        nodes = self.as_seen(self.design.tables(stored.device).nodes[:, None])[:, 0]
        padded = torch.where(self.tables.used(), stored, stored[:, :1])  # as the design pads its own
        if nodes.shape == stored.shape and ((nodes - padded).abs() < _NODE_ROUNDING).all():
            return nodes
        return None

    @cached_part
    def kernels(self) -> ExplicitKernels:
        return self.tables.axes(self.design_nodes)


class LearnedAxes(AxisKernels):
    """On the nodes that it was learned for, it knows its Cholesky factors. Its one tensor holds the strengths."""

    def __init__(self, tables: LearnedParameters, strengths: Tensor, design: Design, normalize: bool) -> None:
        super().__init__(strengths.shape[:-3], [strengths])
        self._bases = _Bases(tables, design, normalize)
        self._strengths = strengths.detach()
        self.basis_size = design.index_set.width

    def _kernels(self) -> ExplicitKernels:
        return self._bases.kernels.strengthened(self.tensors[0])

    def state(self) -> list[object]:
        return [self._bases.normalize, self._strengths, *self._bases.tables]

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        shape = broadcast(first.shape, second.shape, (*self.batch_shape, 1, 1, 1))
        if 0 in shape:
            return first.new_zeros(shape, dtype=torch.float64)
        return self._kernels().kernel(self._bases.as_seen(first), self._bases.as_seen(second)).expand(shape)

    @property
    def has_factor(self) -> bool:
        return self._bases.design_nodes is not None

    def factor(self) -> Tensor:
        return self._kernels().lower()

    def basis(self, x: Tensor) -> Tensor:
        return self._kernels().psi(self._bases.as_seen(x))

    @torch.no_grad()
    def check_noise(self, variances: Tensor, weights: Callable[[], Tensor]) -> None:
        def report() -> None:
            warn(
                "The model misses its runs by far more than their noise, since its kernel was learned for exact "
                "values. Fit it again with this likelihood.",
                NumericalWarning,
            )

        # The posterior mean misses a run by its weight times its noise variance.
        when((weights().square() * variances).mean((-2, -1)) > _MOST_NOISE_RATIO, report)
