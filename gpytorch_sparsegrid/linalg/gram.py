"""``G = Hᵀ diag(w) H`` for some columns ``H`` of ``L``, which at size are never stored.

An entry sums ``w_k Π_i L_i[k_i, a_i] L_i[k_i, b_i]`` over all points ``k``. Write each product of two columns in the
triangular basis ``B_i[k, c] = L_i[k, 0] L_i[k, c]``, with coefficients

    C_i[a, b, ·] = L_i⁻¹ (L_i[:, a] L_i[:, b] / L_i[:, 0]).

Then ``G[a, b] = Σ_c m_c Π_i C_i[a_i, b_i, c_i]``, where the *moments* ``m = Bᵀ w`` are one transposed sweep. Where
``a_i`` or ``b_i`` is zero, ``C_i`` picks the single term ``c_i = a_i + b_i``, so most entries are one look-up.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from .._arrays import from_host
from .._chunks import ORDINARY, WIDE, per_chunk
from ..designs.index_set import NODE_BITS, NODE_MASK, IndexSet
from . import native
from .batching import map_chunks
from .caching import cached_part
from .factors import Factors
from .native_tables import PATH_END, child_table
from .sweep import Sweep


class Gram(ABC):
    """``weights`` is ``... x N x 1`` and ``columns`` is ``... x r``, both with the whole batch shape."""

    def __init__(self, factors: Factors, weights: Tensor, columns: Tensor) -> None:
        self._factors = factors
        self._index_set = factors.index_set
        self._weights = weights
        self._columns = columns
        self.differentiable = factors.differentiable

    @abstractmethod
    def lower_triangle(self) -> Tensor:
        """``... x r x r``, without derivatives. What lies above the diagonal is not to be read."""

    @abstractmethod
    def pulled_back(self, symmetric: Tensor) -> Tensor:
        """A stand-in for ``sum(symmetric * G)``, with its first derivatives but not its value."""


class SweptGram(Gram):
    """Two sweeps for each column. It needs no division by ``L_i[:, 0]``, which vanishes at short lengthscales."""

    def _rows_of(self, values: Tensor) -> Tensor:
        return values.gather(-2, self._columns[..., None].expand(*self._columns.shape, values.shape[-1]))

    def _swept(self, columns: Tensor) -> Tensor:
        """The ``... x 1 x count`` given columns of ``L``."""
        weights = self._weights
        return self._factors.colour(weights.new_zeros(*weights.shape[:-1], columns.shape[-1]).scatter_(-2, columns, 1))

    @cached_part
    def _whole(self) -> Tensor | None:
        """``H``, if it is small enough to store. A GPU then needs the fewest operations."""
        is_small = not self._weights.is_cpu and self._weights.numel() * self._columns.shape[-1] <= WIDE
        return self._swept(self._columns.unsqueeze(-2)) if is_small else None

    def _matrix(self) -> Tensor:
        def for_chunk(columns: Tensor) -> Tensor:
            return self._rows_of(self._factors.colour.transposed(self._weights * self._swept(columns)))

        if self._whole is not None:
            return self._whole.mT @ (self._weights * self._whole)
        size = max(8, per_chunk(self._weights.numel(), ORDINARY if self._weights.is_cpu else WIDE))
        return map_chunks(for_chunk, self._columns.unsqueeze(-2), size, -1, -1)

    @torch.no_grad()
    def lower_triangle(self) -> Tensor:
        return self._matrix()

    def pulled_back(self, symmetric: Tensor) -> Tensor:
        return (symmetric * self._matrix()).sum((-2, -1))


class MomentGram(Gram):
    def __init__(self, factors: Factors, weights: Tensor, columns: Tensor) -> None:
        super().__init__(factors, weights, columns)
        self._paths = self._index_set.cached(_closed_paths, columns.device)[columns.reshape(-1, columns.shape[-1])]
        nodes = 1 + int(((self._paths & NODE_MASK) * (self._paths != PATH_END)).max())
        lower = factors.lower
        first = lower[..., :1]
        self._moments = Sweep(self._index_set, lower * first).transposed(weights).reshape(len(self._paths), -1)
        used = lower[..., :nodes].mT
        pairs = (used / torch.where(factors.used[:, :, None], first, 1).mT).unsqueeze(-2) * used.unsqueeze(-3)
        products = (pairs.flatten(-3, -2) @ factors.inverse.mT).expand(*columns.shape[:-1], -1, -1, -1)
        self._products = products.reshape(len(self._paths), *pairs.shape[-4:])
        self._is_compiled = native.serves(len(self._index_set), self._moments, self._products)

    def _blocks(self) -> list[Tensor]:
        """Rows of the batch's matrices, numbered end to end, so few that their terms fit in memory."""
        batch, rank, _ = self._paths.shape
        size = per_chunk(int(rank * terms_per_entry(self._index_set)), ORDINARY if self._paths.is_cpu else WIDE)
        return list(torch.arange(batch * rank, device=self._paths.device).split(size))

    @torch.no_grad()
    def lower_triangle(self) -> Tensor:
        arguments = (self._index_set, self._paths, self._moments, self._products)
        if self._is_compiled:
            (matrix,) = native.gram(*arguments)
        else:
            matrix = torch.cat([_walk(*arguments, rows) for rows in self._blocks()])
        return matrix.view(*self._columns.shape, -1)

    def pulled_back(self, symmetric: Tensor) -> Tensor:
        tensors = [part.detach() for part in (self._moments, self._products)]
        weights = (symmetric if symmetric.is_contiguous() else symmetric.mT).reshape(-1, *symmetric.shape[-2:])
        if self._is_compiled:
            by_moments, by_products = native.gram(self._index_set, self._paths, tensors[0], tensors[1], weights)
        else:
            tensors = [part.clone().requires_grad_() for part in tensors]
            weights = (weights.tril() + weights.tril(-1)).flatten(0, 1)
            for rows in self._blocks():
                _walk(self._index_set, self._paths, tensors[0], tensors[1], rows).backward(weights[rows])
            by_moments, by_products = (torch.zeros_like(part) if part.grad is None else part.grad for part in tensors)
        total = (by_moments * self._moments).sum(1) + (by_products * self._products).flatten(1).sum(1)
        return total.view(self._columns.shape[:-1])


def terms_per_entry(index_set: IndexSet) -> float:
    """Roughly how many moments an entry sums: it runs along a fibre in each dimension that both its columns use."""
    return index_set.cached(_terms_per_entry)


def _terms_per_entry(index_set: IndexSet) -> float:
    counts = index_set.occurrences[:, 1:]
    share = counts.sum(1) / len(index_set)
    beyond = (counts @ np.arange(counts.shape[1])) / counts.sum(1).clip(1)  # nodes past a typical one, on its fibre
    return float(min(len(index_set), np.exp(np.log1p(share**2 * beyond).sum().clip(max=50))))


def _closed_paths(index_set: IndexSet, device: torch.device) -> Tensor:
    paths = np.pad(index_set.paths(), ((0, 0), (0, 1)))
    return from_host(np.where(paths > 0, paths, PATH_END).astype(np.int32), device)


def _child_tensors(index_set: IndexSet, device: torch.device) -> list[Tensor]:
    return [from_host(array.copy(), device) for array in index_set.cached(child_table)]


def _walk(index_set: IndexSet, paths: Tensor, moments: Tensor, products: Tensor, rows: Tensor) -> Tensor:
    """Some rows of the lower triangles. All pairs of paths go down the tree together, one dimension at a step."""
    (parent_row, children) = index_set.cached(_child_tensors, paths.device)
    (_, rank, depth) = paths.shape
    codes = paths.flatten().long()
    total = moments.new_zeros(len(rows) * rank)
    row, column = (torch.arange(rank, device=rows.device) <= rows[:, None] % rank).nonzero().T
    entry = row * rank + column
    one = rows[row] * depth
    other = (rows[row] // rank * rank + column) * depth
    point = torch.zeros_like(row)
    weight = total.new_ones(len(row))
    while len(entry):
        member = one // (rank * depth)
        axis = torch.minimum(codes[one], codes[other]) >> NODE_BITS
        done = axis == PATH_END >> NODE_BITS
        total = total.index_add(0, entry[done], weight[done] * moments[member[done], point[done]])
        a, b = (torch.where(codes[at] >> NODE_BITS == axis, codes[at] & NODE_MASK, 0) for at in (one, other))
        axis = axis.clamp_max(index_set.dim - 1)
        lowest = torch.maximum(a, b)
        start, end = (children[parent_row[point].long(), axis + step] for step in (0, 1))
        shared = (a > 0) & (b > 0)
        count = (end - start - lowest + 1).clamp_min(0)
        count = torch.where(shared, count, count.clamp_max(1)) * ~done
        source = torch.repeat_interleave(count)
        node = torch.arange(len(source), device=rows.device) + (lowest + count - count.cumsum(0))[source]
        a = a[source]
        b = b[source]
        shared = shared[source]
        weight = weight[source] * torch.where(shared, products[member[source], axis[source], a, b, node], 1)
        entry = entry[source]
        one = one[source] + (a > 0)
        other = other[source] + (b > 0)
        point = start[source] + node - 1
    return total.view(len(rows), rank)
