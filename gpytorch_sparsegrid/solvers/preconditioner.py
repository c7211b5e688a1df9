"""A preconditioner for ``L Lᵀ + σ²``, which has no Kronecker factorisation.

``P = H Hᵀ + M Mᵀ``. ``H`` is the columns of ``L`` that stand out most against the noise, and ``T`` is the rest.
Where the noise swamps ``T``, ``M`` is diagonal. Otherwise ``M = T + σ``, which is triangular and is exact in both
limits of the noise. ``P`` is applied through its root, which squares no condition number.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import table
from .._chunks import ORDINARY, per_chunk
from ..designs.index_set import IndexSet
from ..linalg.basis import basis_spread, basis_sum, basis_values
from ..linalg.batching import map_chunks, stack_rows, take_rows
from ..linalg.dense import cholesky, lower_logdet, restricted, solve_lower
from ..linalg.sweep import Sweep
from .kernel_matrix import KernelMatrix

_RANK = 256
_LOW_RANK_ENTRIES = 2**26
# A column of T this far above the noise (in squares) makes the triangular solves worth their cost.
_TRIANGULAR_FROM = 25.0
# Substitution may cost this many sweeps. Long fibres need more, but there H holds almost everything.
_MAX_SUBSTITUTION_SWEEPS = 12


class _Step(NamedTuple):
    """One step of substitution: the points of one index sum, which depend only on points of lower sums."""

    index_set: IndexSet  # all points up to this sum
    members: Tensor  # their numbers in the whole design
    newest: Tensor  # the positions among them of those with just this sum
    points: Tensor  # and their numbers in the whole design


def _substitution_steps(index_set: IndexSet, device: torch.device) -> list[_Step] | None:
    sums = index_set.total(np.tile(np.arange(index_set.width), (index_set.dim, 1)))
    if np.cumsum(np.bincount(sums)).sum() > _MAX_SUBSTITUTION_SWEEPS * len(index_set):
        return None
    paths, steps = index_set.paths(), []
    for total in range(sums.max() + 1):
        members = np.flatnonzero(sums <= total)
        newest = np.flatnonzero(sums[members] == total)
        part = index_set if len(members) == len(index_set) else IndexSet.from_paths(index_set.dim, paths[members])[0]
        steps.append(_Step(part, *(table(array, device) for array in (members, newest, members[newest]))))
    return steps


class Preconditioner:
    """``whiten`` is ``S`` with ``SᵀS = P⁻¹``, zero on the missing slots. Use it under ``torch.no_grad()``."""

    def __init__(self, kernel: KernelMatrix, observed: Tensor, noise: Tensor) -> None:
        self._kernel = kernel
        factors, index_set, rows = kernel.factors, kernel.index_set, kernel.rows
        size, batch = len(index_set), math.prod(noise.shape[:-2])
        self._observed = observed
        observed, self._seen = kernel.split(observed)
        design_noise, extra_noise = kernel.split(noise.clamp_min(1e-20))

        squares = Sweep(index_set, factors.lower.square())
        prominence = squares.transposed(observed / design_noise)
        # M has no place for the column of a missing point, so those come first.
        rank = min(size, _RANK + min(rows.num_missing, _RANK), max(16, _LOW_RANK_ENTRIES // (batch * size)))
        chosen = torch.where(observed, prominence, 1e6 * prominence).topk(rank, dim=-2).indices
        in_rest = torch.ones_like(prominence).scatter_(-2, chosen, 0)

        steps = None
        if (prominence * in_rest).max() > _TRIANGULAR_FROM:
            steps = index_set.cached(_substitution_steps, noise.device)
        self._steps = [
            (
                step,
                Sweep(step.index_set, factors.lower[..., : step.index_set.width, : step.index_set.width].contiguous()),
            )
            for step in steps or []
        ]
        self.is_triangular = bool(steps)
        self._in_rest = in_rest * observed
        if steps:
            pivots = basis_values(index_set, factors.lower.diagonal(dim1=-2, dim2=-1)[..., None])
            diagonal = pivots * self._in_rest + design_noise.sqrt()
        else:
            diagonal = (squares(in_rest) + design_noise).sqrt()
        self._inverse_diagonal = observed / diagonal
        self.logdet = 2 * (diagonal.log() * observed).sum((-2, -1))
        if rows.num_extra:
            border = kernel.remainder + torch.diag_embed(extra_noise[..., 0])
            self._border = cholesky(restricted(border, self._seen), "the rows off the design", "Allow more noise.")
            self.logdet = self.logdet + lower_logdet(self._border)

        def low_rank_columns(columns: Tensor) -> Tensor:
            units = noise.new_zeros(*columns.shape[:-2], size, columns.shape[-1]).scatter_(-2, columns, 1)
            return self._substitute(kernel.root(units))

        # With M⁻¹H = U diag(s) Vᵀ, the root of P is M (I + U (sqrt(1 + s²) - 1) Uᵀ).
        basis, triangle = torch.linalg.qr(
            map_chunks(low_rank_columns, chosen.mT, per_chunk(batch * size, 2 * ORDINARY), -1, -1)
        )
        rotation, singular, _ = torch.linalg.svd(triangle)
        self._basis = basis
        self._shrink = rotation * (1 - (1 + singular.square()).rsqrt()).unsqueeze(-2) @ rotation.mT
        self.logdet = self.logdet + singular.square().log1p().sum(-1)

    def whiten(self, vectors: Tensor) -> Tensor:
        return self._deflate(self._substitute(vectors))

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        return self._substitute_transposed(self._deflate(vectors))

    def _deflate(self, vectors: Tensor) -> Tensor:
        return (vectors - self._basis @ (self._shrink @ (self._basis.mT @ vectors))) * self._observed

    def _substitute(self, vectors: Tensor) -> Tensor:
        """``M⁻¹ vectors``."""
        design, extra = self._kernel.split(vectors)
        solution = design * self._inverse_diagonal
        known = torch.zeros_like(solution)
        for step, sweep in self._steps:
            lower = take_rows(sweep(take_rows(known, step.members)), step.newest)
            values = take_rows(solution, step.points) - lower * take_rows(self._inverse_diagonal, step.points)
            solution[..., step.points, :] = values
            known[..., step.points, :] = values * take_rows(self._in_rest, step.points)
        if not extra.shape[-2]:
            return solution
        lower = basis_sum(self._kernel.index_set, solution * self._in_rest, self._kernel.extra_psi)
        return stack_rows(solution, solve_lower(self._border, (extra - lower) * self._seen))

    def _substitute_transposed(self, vectors: Tensor) -> Tensor:
        """``M⁻ᵀ vectors``."""
        design, extra = self._kernel.split(vectors)
        if extra.shape[-2]:
            extra = solve_lower(self._border, extra, transposed=True)
            design = design - self._in_rest * basis_spread(self._kernel.index_set, extra, self._kernel.extra_psi)
        solution = design * self._inverse_diagonal
        weights = self._in_rest * self._inverse_diagonal
        for step, sweep in self._steps[:0:-1]:
            values = take_rows(solution, step.points)
            newest = values.new_zeros(*values.shape[:-2], len(step.members), values.shape[-1])
            newest[..., step.newest, :] = values
            pushed = sweep.transposed(newest) * take_rows(weights, step.members)
            solution[..., step.members, :] = take_rows(solution, step.members) - pushed
            solution[..., step.points, :] = values
        return stack_rows(solution, extra) if extra.shape[-2] else solution
