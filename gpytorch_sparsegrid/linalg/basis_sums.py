"""Sums over the basis functions ``φ_k = Π_i ψ_i[k_i]`` of a design, which never hold all ``N x P`` values.

Throughout, ``psi`` is ``... x d x width x P``: the one-dimensional factors at ``P`` points.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._chunks import IN_CACHE, ORDINARY, WIDE, per_chunk
from .._views import is_tracked
from ..designs.index_set import IndexSet
from . import native
from .basis_plan import basis_plan, factor_paths, level_table
from .batching import add_rows, broadcast, fold_batch, map_chunks, take_rows

_MANY_COLUMNS = 64  # from here on, one plain matrix product repays forming the basis at both sets of points


def _ratios(index_set: IndexSet, psi: Tensor) -> tuple[Tensor, Tensor]:
    """``φ_0``, and ``ψ_i / ψ_i[0]`` flattened: ``φ_k`` is ``φ_0`` times one ratio per non-zero index."""
    # ψ_i[0] vanishes for compact kernels and far from the first node. Raising it to a negligible share of the
    # largest factor keeps the ratios finite, and their products inside the range of float64.
    depth = max(1, index_set.max_depth)
    # It is as small as that allows: a learned kernel's inverse has exact zeros beside factors of a vast range.
    # Derivatives divide by it again, and so get less.
    share = max(1e-290 ** (1 / depth), 1e-18 if psi.requires_grad else min(1e-18, 1e-240 ** (1 / depth)))
    first = psi[..., :1, :]
    with torch.no_grad():
        floor = (share * psi.abs().amax(-2, keepdim=True)).clamp_min(1e-100)
        shift = torch.where(first.abs() < floor, floor - first, 0)
    first = first + shift
    ratios = psi / first
    ratios[..., 0, :] = 1
    return first.prod(-3), ratios.flatten(-3, -2)


def _products(
    centre: Tensor, ratios: Tensor, paths: Tensor, buffer: Tensor | None = None, spare: Tensor | None = None
) -> Tensor:
    if not len(paths):
        return centre.expand(*centre.shape[:-2], paths.shape[1], centre.shape[-1])
    values = take_rows(centre * ratios, paths[0], buffer)
    for factors in paths[1:]:
        values.mul_(take_rows(ratios, factors, spare))
    return values


def basis_values(index_set: IndexSet, psi: Tensor, points: Tensor | None = None) -> Tensor:
    """``... x N x P``: every basis function at a few points, or those of the ``... x r`` design ``points``."""
    (centre, ratios) = _ratios(index_set, psi)
    paths = index_set.cached(factor_paths, psi.device)
    if points is None:
        return _products(centre, ratios, paths)
    shape = (*broadcast(points.shape[:-1], ratios.shape[:-2]), -1, ratios.shape[-1])
    values = centre.expand(*shape[:-2], points.shape[-1], -1)
    for factors in paths[:, points].long():
        values = values * ratios.expand(shape).gather(-2, factors[..., None].expand(shape))
    return values


def _block_values(index_set: IndexSet, psi: Tensor, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each block, the values of its parents and of its children's last factors, until the next is asked for."""
    plan = index_set.cached(basis_plan, psi.device)
    centre, ratios = _ratios(index_set, psi)
    # Fresh memory for each block would cost as much as the work, but autograd needs it.
    traced = torch.is_grad_enabled() and (psi.requires_grad or weights.requires_grad)
    rows = [plan.grandparent_paths.shape[1], max(len(block.grandparents) for block in plan.blocks)]
    sizes = [count * centre.numel() for count in (*rows, max(rows))]
    kept, current, spare = [None] * 3 if traced else plan.workspace.empty(centre, (sum(sizes),)).split(sizes)
    grandparents = _products(centre, ratios, plan.grandparent_paths, kept, spare)
    for block in plan.blocks:
        parents = take_rows(grandparents, block.grandparents, current)
        yield parents.mul_(take_rows(ratios, block.parent_factors, spare)), take_rows(ratios, block.child_factors)


def _points_per_chunk(index_set: IndexSet, psi: Tensor, columns: int) -> int:
    plan = index_set.cached(basis_plan, psi.device)
    rows = max(max(len(block.grandparents), len(block.child_factors) * columns // 8) for block in plan.blocks)
    rows = max(rows, plan.grandparent_paths.shape[1] // 4) * math.prod(psi.shape[:-3])
    return max(32, per_chunk(rows, 4 * IN_CACHE if psi.is_cpu else WIDE))


def basis_sum(index_set: IndexSet, coefficients: Tensor, psi: Tensor) -> Tensor:
    """``... x P x C``: ``Σ_k φ_k(x) coefficients[k]`` for ``... x N x C`` coefficients."""

    def compiled(coefficients: Tensor, flat: Tensor) -> Tensor:
        centre, ratios = _ratios(index_set, flat.unflatten(-2, psi.shape[-3:-1]))
        members = (part.reshape(-1, *part.shape[-2:]) for part in (coefficients, ratios))
        return centre * native.basis_sum(index_set, *members).view(*flat.shape[:-2], coefficients.shape[-1], -1)

    def for_columns(coefficients: Tensor) -> Tensor:
        if not is_tracked(coefficients, psi) and native.suits_basis_sum(index_set, coefficients, psi):
            return fold_batch(partial(compiled, coefficients), coefficients.shape[:-2], psi.flatten(-3, -2)).mT
        plan = index_set.cached(basis_plan, psi.device)
        batch = coefficients.shape[:-2]
        columns = coefficients.shape[-1]
        pieces = take_rows(pad(coefficients, (0, 0, 0, 1)), plan.points).split(plan.sizes, -2)
        matrices = [
            piece.mT.reshape(*batch, -1, len(block.grandparents))
            for piece, block in zip(pieces, plan.blocks, strict=True)
        ]

        def for_chunk(psi: Tensor) -> Tensor:
            total = psi.new_zeros(())
            for matrix, (parents, children) in zip(matrices, _block_values(index_set, psi, coefficients), strict=True):
                total = total + ((matrix @ parents).unflatten(-2, (columns, -1)) * children.unsqueeze(-3)).sum(-2)
            return total

        def for_points(flat: Tensor) -> Tensor:
            factors = flat.unflatten(-2, psi.shape[-3:-1])
            return map_chunks(for_chunk, factors, _points_per_chunk(index_set, factors, columns), -1, -1)

        # Batches that only the points have are further points.
        return fold_batch(for_points, batch, psi.flatten(-3, -2)).mT

    # Batches that only the coefficients have are further columns.
    if math.prod(psi.shape[:-3]) == 1 < math.prod(coefficients.shape[:-2]):
        return fold_batch(for_columns, psi.shape[:-3], coefficients)
    return for_columns(coefficients)


def basis_spread(index_set: IndexSet, weights: Tensor, psi: Tensor) -> Tensor:
    """``... x N x C``: ``Σ_x φ_k(x) weights[x]`` for ``... x P x C`` weights. The transpose of the basis sum."""
    plan = index_set.cached(basis_plan, psi.device)
    size = _points_per_chunk(index_set, psi, weights.shape[-1])
    totals = [psi.new_zeros(())] * len(plan.blocks)
    for factors, part in zip(psi.split(size, -1), weights.mT.split(size, -1), strict=True):
        for number, (parents, children) in enumerate(_block_values(index_set, factors, weights)):
            weighted = (part.unsqueeze(-2) * children.unsqueeze(-3)).flatten(-3, -2)
            totals[number] = totals[number] + weighted @ parents.mT
    flat = torch.cat([total.reshape(*total.shape[:-2], weights.shape[-1], -1) for total in totals], -1)
    return add_rows(flat.mT, plan.points, len(index_set) + 1)[..., :-1, :]


def _level_sum(levels: Tensor, psi: Tensor) -> Tensor:
    """Let ``p_i(t) = Σ_n ψ_i[n] t^level(n)``. This sums the coefficients of ``Π_i p_i`` up to the design's level."""
    terms = levels @ psi
    count = terms.shape[-2]
    while (dim := terms.shape[-3]) > 1:
        left, right, odd = terms.split([dim // 2, dim // 2, dim % 2], -3)
        product = left[..., :1, :] * right
        for level in range(1, count):
            product[..., level:, :].addcmul_(left[..., level : level + 1, :], right[..., : count - level, :])
        terms = torch.cat([product, odd], -3) if dim % 2 else product
    return terms.sum((-3, -2))


def basis_total(index_set: IndexSet, psi: Tensor) -> Tensor:
    """``... x P``: ``Σ_k φ_k(x)``. For a regular design the cost does not depend on ``N``."""
    levels = index_set.cached(level_table, psi.device)
    if levels is None:
        return basis_sum(index_set, psi.new_ones(len(index_set), 1), psi).squeeze(-1)
    return _level_sum(levels, psi)


def basis_gram(index_set: IndexSet, left: Tensor, right: Tensor) -> Tensor:
    """``... x P1 x P2``: ``Σ_k φ_k(x) φ_k(x')`` for every ``x`` of ``left`` and ``x'`` of ``right``."""
    batch = math.prod(broadcast(left.shape[:-3], right.shape[:-3]))
    # Pair by pair costs least for regular designs, and needs no N x batch values for small blocks.
    if index_set.cached(level_table, left.device) is not None or right.shape[-1] <= 4:
        size = per_chunk(batch * math.prod(right.shape[-3:]), 2 * ORDINARY)
        return map_chunks(partial(_gram_by_pairs, index_set, right), left, size, -1, -2)
    size = per_chunk(math.prod(left.shape[:-3]) * len(index_set), WIDE)

    def for_chunk(part: Tensor) -> Tensor:
        values = basis_values(index_set, part)
        if part.shape[-1] < _MANY_COLUMNS:
            return basis_sum(index_set, values, right).mT
        other_size = per_chunk(math.prod(right.shape[:-3]) * len(index_set), WIDE)
        return map_chunks(lambda other: values.mT @ basis_values(index_set, other), right, other_size, -1, -1)

    return map_chunks(for_chunk, left, size, -1, -2)


def _gram_by_pairs(index_set: IndexSet, right: Tensor, left: Tensor) -> Tensor:
    pairs = left.unsqueeze(-1) * right.unsqueeze(-2)
    return basis_total(index_set, pairs.flatten(-2)).unflatten(-1, pairs.shape[-2:])
