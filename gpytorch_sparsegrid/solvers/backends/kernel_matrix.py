"""The kernel matrix ``R`` over the slots (all design points, then the extra ones), scaled to 1 at the centre."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._chunks import per_chunk
from ...covariances.product import DesignMatrices
from ...linalg.basis_plan import node_indices
from ...linalg.basis_sums import basis_gram, basis_spread, basis_sum, basis_values
from ...linalg.batching import broadcast, map_chunks, members_of, stack_rows, take_rows
from ...linalg.caching import cached_part
from ...linalg.dense import cholesky, solve_lower


class Features(NamedTuple):
    """What a backend needs to know of ``P`` test points, or of any ``P`` functionals of product form."""

    psi: Tensor  # ... x d x width x P
    extra: Tensor  # ... x extras x P: correlations with the extra points


def map_features(function: Callable[[Features], Tensor], features: Features, size: int) -> Tensor:
    """``function`` over ``size`` features at a time."""
    points = torch.arange(features.psi.shape[-1], device=features.psi.device)
    return map_chunks(lambda part: function(Features(*(f[..., part] for f in features))), points, size, 0, -1)


def extra_nugget(jitter: float, dim: int, extras: int) -> float:
    """The jitter of d factors, and enough more to cover the rounding errors of a Schur complement."""
    return jitter * (dim + math.sqrt(extras))


class KernelMatrix:
    """``R = F Fᵀ + diag(0, C)``, where ``F`` stacks ``L`` on the basis functions at the extra points."""

    def __init__(self, matrices: DesignMatrices) -> None:
        self.rows = matrices.rows
        self.index_set = matrices.rows.index_set
        self.tables = matrices.rows.tables(matrices.nodes.device)
        self.factors = matrices.factors()
        self.differentiable = self.factors.differentiable
        self.jitter = matrices.jitter
        self.log_unit = self.factors.first.abs().log().sum((-3, -2, -1))  # the kernel is exp(log_unit) R
        self.batch_shape = broadcast(self.log_unit.shape, matrices.cross.shape[:-3], matrices.corner.shape[:-2])
        self.nugget = extra_nugget(self.jitter, self.index_set.dim, self.rows.num_extra)
        self._cross = matrices.cross
        self._corner = matrices.corner
        self._matrices = matrices

    def members(self, members: Tensor) -> "KernelMatrix":
        """The same for some members of the last batch dimension."""
        whole = self._matrices
        nodes, cross = (members_of(part, 3, members) for part in (whole.nodes, whole.cross))
        return KernelMatrix(whole._replace(nodes=nodes, cross=cross, corner=members_of(whole.corner, 2, members)))

    @cached_part
    def extra_psi(self) -> Tensor:
        return self.factors.psi(self._cross)

    @cached_part
    def corner(self) -> Tensor:
        corner = self._corner + torch.diag_embed(self.nugget * self._corner.diagonal(dim1=-2, dim2=-1))
        return corner * (-self.log_unit).exp()[..., None, None]

    @cached_part
    def remainder(self) -> Tensor:
        """``C``: what the whole design leaves unexplained of the extra points."""
        return self.corner - basis_gram(self.index_set, self.extra_psi, self.extra_psi)

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The design's slots and the extra ones."""
        size = len(self.index_set)
        return (vectors[..., :size, :] if self.rows.num_extra else vectors), vectors[..., size:, :]

    def root(self, coefficients: Tensor) -> Tensor:
        """``F @ coefficients``."""
        design = self.factors.colour(coefficients)
        if not self.rows.num_extra:
            return design
        return stack_rows(design, basis_sum(self.index_set, coefficients, self.extra_psi))

    def root_transposed(self, vectors: Tensor) -> Tensor:
        """``Fᵀ @ vectors``."""
        design, extra = self.split(vectors)
        coefficients = self.factors.colour.transposed(design)
        return (
            coefficients + basis_spread(self.index_set, extra, self.extra_psi) if self.rows.num_extra else coefficients
        )

    def matmul(self, vectors: Tensor) -> Tensor:
        product = self.root(self.root_transposed(vectors))
        (design, extra) = self.split(vectors)
        return (
            product + stack_rows(torch.zeros_like(design), self.remainder @ extra) if self.rows.num_extra else product
        )

    def coefficients(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """``z`` and ``α`` such that ``r(x)ᵀ weights = Σ_k z_k φ_k(x) + Σ_e α_e r(x, x_e)``."""
        design, extra = self.split(weights)
        return self.factors.colour.transposed(design), extra

    @cached_part
    def _remainder_root(self) -> Tensor:
        return cholesky(self.remainder, "the rows off the design", "Shorten the lengthscales.")

    def cholesky_product(self, coefficients: Tensor) -> Tensor:
        """By the Cholesky factor of ``R``: ``F`` with a further column for each extra point."""
        design, extra = self.split(coefficients)
        if not self.rows.num_extra:
            return self.root(design)
        return self.root(design) + stack_rows(torch.zeros_like(design), self._remainder_root @ extra)

    def cholesky_transposed(self, vectors: Tensor) -> Tensor:
        design = self.root_transposed(vectors)
        return stack_rows(design, self._remainder_root.mT @ self.split(vectors)[1]) if self.rows.num_extra else design

    def leftover(self, features: Features) -> Tensor:
        """``... x extras x P``: the correlations with the extra points that the design's basis does not carry."""
        return features.extra - basis_gram(self.index_set, self.extra_psi, features.psi)

    def extra_basis(self, features: Features) -> Tensor:
        """``... x extras x P``: the basis functions that belong to those further columns."""
        return solve_lower(self._remainder_root, self.leftover(features)) if self.rows.num_extra else features.extra

    def extra_interpolation(self, features: Features) -> tuple[Tensor, Tensor]:
        """:meth:`extra_basis`, and the weights by which the extra points' remainders predict those at the features."""
        basis = self.extra_basis(features)
        return basis, solve_lower(self._remainder_root, basis, transposed=True)

    def columns(self, features: Features) -> Tensor:
        """``... x slots x P``: the correlations of the slots with the features."""
        return stack_rows(self.factors.colour(basis_values(self.index_set, features.psi)), features.extra)

    def diagonal(self) -> Tensor:
        variances = self.factors.correlations.diagonal(dim1=-2, dim2=-1)[..., None]
        return stack_rows(basis_values(self.index_set, variances), self.corner.diagonal(dim1=-2, dim2=-1)[..., None])

    def entries(self, first: Tensor, second: Tensor) -> Tensor:
        """``R[..., first, second]`` for slot numbers that broadcast, at a cost of ``d`` products each."""
        size = len(self.index_set)
        dim = self.index_set.dim
        width = self.index_set.width
        matrices = self.factors.correlations
        cross = self.factors.correlate(self._cross)
        # Extra points are further columns of the one-dimensional matrices.
        blocks = [block.expand(*self.batch_shape, -1, -1, -1) for block in (matrices, cross)]
        values = torch.cat(blocks, -1).flatten(-3).unsqueeze(-1)
        columns = width + self.rows.num_extra
        distinct, position = torch.unique(torch.cat([first.flatten(), second.flatten()]), return_inverse=True)
        nodes = self._node_indices(distinct)
        row_starts = (nodes + width * torch.arange(dim, device=nodes.device)) * columns
        pairs = torch.broadcast_tensors(
            position[: first.numel()].view_as(first), position[first.numel() :].view_as(second)
        )

        def for_chunk(lines: Tensor) -> Tensor:
            one, other = (pair[lines].flatten() for pair in pairs)
            low = torch.minimum(one, other)
            high = torch.maximum(one, other)
            index = row_starts.index_select(0, low).add_(nodes.index_select(0, high)).clamp_max_(values.shape[-2] - 1)
            result = take_rows(values, index.flatten()).view(*self.batch_shape, len(low), dim).prod(-1)
            if self.rows.num_extra:
                low = distinct[low] - size
                high = distinct[high] - size
                result = torch.where(low >= 0, self.corner[..., low.clamp_min(0), high.clamp_min(0)], result)
            return result.reshape(*self.batch_shape, len(lines), *pairs[0].shape[1:])

        lines = torch.arange(len(pairs[0]), device=nodes.device)
        per_line = dim * math.prod(self.batch_shape) * max(1, math.prod(pairs[0].shape[1:]))
        return map_chunks(for_chunk, lines, per_chunk(per_line), 0, len(self.batch_shape))

    def _node_indices(self, slots: Tensor) -> Tensor:
        """``len(slots) x d``. Extra point ``e`` has the index ``width + e`` in every dimension."""
        size = len(self.index_set)
        width = self.index_set.width
        nodes = node_indices(self.index_set, slots.clamp_max(size - 1))
        return torch.where(slots[:, None] < size, nodes, slots[:, None] - size + width).int()
