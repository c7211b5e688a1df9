"""A product kernel ``k(x, x') = Π_i k_i(x_i, x'_i)`` that belongs to a design."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .. import settings
from .._chunks import IN_CACHE, per_chunk
from .._views import distinct_batches, is_tracked
from .._warnings import warn
from ..designs.design import Design
from ..designs.rows import RowCache, Rows, scattered_rows
from ..linalg.batching import broadcast, map_chunks
from ..linalg.factors import CholeskyFactors, Factors, GivenFactors
from .axis_kernels import AxisKernels
from .training import Training

_QUIET_SCATTERED_ROWS = 800  # up to which linear_operator itself prefers dense algebra


class DesignMatrices(NamedTuple):
    """A scaled product kernel, evaluated on some rows. The batch dimensions of its float64 tensors broadcast.

    Attributes:
        scale: ``...``.
        nodes: ``... x d x width x width``: the one-dimensional kernels among the nodes.
        cross: ``... x d x width x extras``: the same between the nodes and the points off the design.
        corner: ``... x extras x extras``: the product kernel among those points.
        rows: Where the rows lie.
        jitter: Relative, on the diagonal of each one-dimensional matrix.
        is_factored: Whether ``nodes`` and ``cross`` hold :meth:`AxisKernels.factor` and :meth:`AxisKernels.basis`
            in place of covariances.
        extra_points: ``... x extras x d``, if they are known.
    """

    scale: Tensor
    nodes: Tensor
    cross: Tensor
    corner: Tensor
    rows: Rows
    jitter: float
    is_factored: bool = False
    extra_points: Tensor | None = None

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.scale, self.nodes, self.cross, self.corner

    def factors(self) -> Factors:
        if self.is_factored:
            return GivenFactors(self.rows.index_set, self.nodes)
        return CholeskyFactors(self.rows.index_set, self.nodes, self.jitter)

    def as_covariances(self) -> "DesignMatrices":
        if not self.is_factored:
            return self
        return self._replace(nodes=self.nodes @ self.nodes.mT, cross=self.nodes @ self.cross, is_factored=False)


class Product(ABC):
    """What a solve needs of a product kernel. Predictions need a :class:`ProductFunction`."""

    @abstractmethod
    def on_training_rows(self, x: Tensor, scale: Tensor, training: Training) -> DesignMatrices:
        """``x`` holds the training rows in the design's coordinates."""

    @abstractmethod
    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x n1 x n2``: the kernel between all pairs of rows."""


@dataclass(frozen=True, eq=False)
class ProductFunction(Product):
    """The kernel at any points. They are ``... x n x d`` coordinates of any dtype, and results are float64."""

    axes: AxisKernels
    row_cache: RowCache
    jitter: float

    @property
    def design(self) -> Design:
        return self.row_cache.design

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        return replace(self, axes=self.axes.with_tensors(tensors))

    def state(self) -> list[object]:
        """The values that decide the function."""
        return [self.row_cache, self.jitter, *self.axes.state()]

    def _chunk_size(self, x1: Tensor, x2: Tensor, columns: int) -> int:
        batch = broadcast(x1.shape[:-2], x2.shape[:-2], self.axes.batch_shape)
        each = math.prod(batch) * columns * x1.shape[-1]
        if not x1.is_cpu:
            return per_chunk(each)
        # Small chunks stay in the cache, but a kernel with a basis evaluates it at the columns again for each.
        least = min(columns, per_chunk(each)) if self.axes.basis_size else 1
        return max(least, per_chunk(each, 2 * IN_CACHE if self.axes.basis_size else IN_CACHE))

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        def block(rows: Tensor, columns: Tensor) -> Tensor:
            return self.axes.covariance(rows.mT.unsqueeze(-1), columns.mT.unsqueeze(-2)).prod(-3)

        if x1 is x2 and (whole := self.axes.among(x1)) is not None:
            return whole
        # The longer side is split, so that little is evaluated again for each chunk.
        if x1.shape[-2] < x2.shape[-2]:
            return map_chunks(partial(block, x1), x2, self._chunk_size(x1, x2, x1.shape[-2]), -2, -1)
        return map_chunks(lambda rows: block(rows, x2), x1, self._chunk_size(x1, x2, x2.shape[-2]), -2, -2)

    def pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x n``: the kernel between each row of ``x1`` and the same row of ``x2``."""

        def for_chunk(rows: Tensor) -> Tensor:
            first, second = (x[..., rows, :].mT.unsqueeze(-2) for x in (x1, x2))
            return self.axes.covariance(first, second).prod(-3)[..., 0, :]

        size = self._chunk_size(x1, x2, max(1, self.axes.basis_size))
        return map_chunks(for_chunk, torch.arange(x1.shape[-2], device=x1.device), size, 0, -1)

    def _for_each_node(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        size = self._chunk_size(x, x, self.design.index_set.width)
        return map_chunks(lambda part: function(part.mT.unsqueeze(-2)), x, size, -2, -1)

    def at_nodes(self, x: Tensor) -> Tensor:
        """``... x d x width x n``: each ``k_i`` between its nodes and the points."""
        if self.axes.has_factor:
            return self.axes.factor() @ self._for_each_node(self.axes.basis, x)
        nodes = self.design.tables(x.device).nodes[:, :, None]
        return self._for_each_node(lambda part: self.axes.covariance(nodes, part), x)

    def cross(self, x: Tensor) -> Tensor:
        """``... x d x width x n``: the points, in the form that :meth:`Factors.psi` takes for this kernel."""
        return self._for_each_node(self.axes.basis, x) if self.axes.has_factor else self.at_nodes(x)

    def on_rows(self, x: Tensor, scale: Tensor, rows: Rows) -> DesignMatrices:
        """The kernel times ``scale`` among the points ``x``, which lie at ``rows``."""
        if self.axes.has_factor:
            among_nodes = self.axes.factor()
        else:
            nodes = self.design.tables(x.device).nodes
            among_nodes = self.axes.covariance(nodes[:, :, None], nodes[:, None])
        extra = extra_points(x, rows)
        if rows.num_extra:
            cross = self.cross(extra)
            corner = self.matrix(extra, extra)
        else:
            cross = among_nodes.new_zeros(*among_nodes.shape[-3:-1], 0)
            corner = among_nodes.new_zeros(0, 0)
        scale = scale.double().expand(broadcast(x.shape[:-2], scale.shape, self.axes.batch_shape))
        return DesignMatrices(scale, among_nodes, cross, corner, rows, self.jitter, self.axes.has_factor, extra)

    def on_training_rows(self, x: Tensor, scale: Tensor, training: Training) -> DesignMatrices:
        rows = self.training_rows(x, thorough=not training.for_likelihood)
        if training.first_fantasy is not None and is_tracked(x):
            if training.first_fantasy == 0:
                rows = self.free_rows(x)
            else:
                rows = rows.with_free_rows(training.first_fantasy, noisy=training.noise is not None)
        return self.on_rows(x, scale, rows)

    def training_rows(self, x: Tensor, thorough: bool = False) -> Rows:
        """Where the rows of ``x`` lie, for a solve. ``thorough`` is as for :meth:`RowCache.match`."""
        rows = self.row_cache.match(x, thorough)
        if not rows.is_scattered:
            return rows
        is_meant = len(self.design) == 1  # such a design only gives the bounds
        if not is_meant and (len(rows) > _QUIET_SCATTERED_ROWS or rows.num_extra > len(self.design) // 2):
            warn(
                f"The {len(rows):,} rows hold only {len(rows.index_set) - rows.num_missing:,} of the design's "
                f"{len(rows.index_set):,} points, so they are solved by dense Cholesky. Check that the inputs "
                "are in the units of the kernel's design. A learned input transform moves them off it, and so do "
                "batches whose rows differ.",
                PerformanceWarning,
            )
        return scattered_rows(self.design, x, merge=True)

    def free_rows(self, x: Tensor) -> Rows:
        """Every row of ``x`` as an extra point, since derivatives reach only those."""
        if x.shape[-2] > settings.max_irregular_rows.value():
            raise ValueError(
                f"Derivatives with respect to {x.shape[-2]:,} training inputs would move them off the design. "
                "Detach the inputs; derivatives with respect to test points need no such thing."
            )
        return scattered_rows(self.design, x, merge=False)


def extra_points(x: Tensor, rows: Rows) -> Tensor:
    """A copy of the distinct points of ``x`` that lie off the design."""
    if not rows.num_extra:
        return x.new_zeros(0, x.shape[-1])
    return distinct_batches(x)[..., rows.tables(x.device).extra_rows, :]
