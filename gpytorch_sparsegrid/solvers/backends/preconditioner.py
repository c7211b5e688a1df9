"""A preconditioner for ``L Lᵀ + σ²``, which has no Kronecker factorisation.

``P = H Hᵀ + M Mᵀ``. ``H`` is the columns of ``L`` that stand out most against the noise, and ``T`` is the rest.
``M = T + σ`` is triangular, and is exact in both limits of the noise. ``P`` is applied through its root, which squares
no condition number.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import from_host
from ..._chunks import ORDINARY, per_chunk
from ...designs.index_set import IndexSet
from ...linalg.basis_sums import basis_spread, basis_sum, basis_values
from ...linalg.batching import map_chunks, stack_rows, take_rows
from ...linalg.dense import lower_logdet, solve_lower
from ...linalg.sweep import Sweep
from .residual_covariance import ResidualCovariance

_RANK = 256
_LOW_RANK_ENTRIES = 2**26


class _Step(NamedTuple):
    """One step of substitution: the points of one index sum, which depend only on points of lower sums."""

    index_set: IndexSet  # all points up to this sum
    newest: Tensor  # the positions among them of those with just this sum
    points: Tensor  # and their numbers in the whole design
    older: Tensor  # the positions of the others
    earlier: Tensor  # each point's position in the step before, or 0


def _index_sums(index_set: IndexSet) -> np.ndarray:
    return index_set.total(np.tile(np.arange(index_set.width), (index_set.dim, 1)))


def substitution_sweeps(index_set: IndexSet) -> float:
    """What one solve with ``M`` costs, in sweeps. Long fibres make it many."""
    return float(np.cumsum(np.bincount(_index_sums(index_set))).sum() / len(index_set))


def low_rank(noise: ResidualCovariance) -> int:
    """The columns of ``H``."""
    size = len(noise.kernel.index_set)
    missing = noise.kernel.rows.num_missing
    return min(size, _RANK + min(missing, _RANK), max(16, _LOW_RANK_ENTRIES // (noise.batch_shape.numel() * size)))


def _substitution_steps(index_set: IndexSet, device: torch.device) -> list[_Step]:
    sums = _index_sums(index_set)
    paths = index_set.paths()
    steps = []
    for total in range(sums.max() + 1):
        members = np.flatnonzero(sums <= total)
        is_older = sums[members] < total
        newest = np.flatnonzero(~is_older)
        earlier = (np.cumsum(is_older) - 1).clip(0)
        part = index_set if len(members) == len(index_set) else IndexSet.from_paths(index_set.dim, paths[members])[0]
        steps.append(
            _Step(
                part,
                *(from_host(array, device) for array in (newest, members[newest], np.flatnonzero(is_older), earlier)),
            )
        )
    return steps


class Preconditioner:
    """``whiten`` is ``S`` with ``SᵀS = P⁻¹``, zero on the missing slots. Use it under ``torch.no_grad()``."""

    def __init__(self, noise: ResidualCovariance) -> None:
        self._kernel = kernel = noise.kernel
        self._noise = noise
        lower = kernel.factors.lower
        index_set = kernel.index_set
        prominence = noise.prominence
        size = len(index_set)
        batch = noise.batch_shape.numel()
        observed = kernel.split(noise.observed)[0]
        # M has no place for the column of a missing point, so those come first.
        chosen = torch.where(observed, prominence, 1e6 * prominence).topk(low_rank(noise), dim=-2).indices
        self._in_rest = torch.ones_like(prominence).scatter_(-2, chosen, 0) * observed
        self._steps = [
            (step, Sweep(step.index_set, lower[..., : step.index_set.width, : step.index_set.width].contiguous()))
            for step in index_set.cached(_substitution_steps, lower.device)
        ]
        pivots = basis_values(index_set, lower.diagonal(dim1=-2, dim2=-1)[..., None])
        diagonal = pivots * self._in_rest + kernel.split(noise.variances)[0].clamp_min(1e-20).sqrt()
        self._inverse_diagonal = observed / diagonal
        self.logdet = 2 * (diagonal.log() * observed).sum((-2, -1))
        if kernel.rows.num_extra:
            self.logdet = self.logdet + lower_logdet(noise.extra_root)

        def low_rank_columns(columns: Tensor) -> Tensor:
            units = lower.new_zeros(*columns.shape[:-2], size, columns.shape[-1]).scatter_(-2, columns, 1)
            return self._substitute(kernel.root(units))

        # With M⁻¹H = U diag(s) Vᵀ, the root of P is M (I + U (sqrt(1 + s²) - 1) Uᵀ).
        basis, triangle = torch.linalg.qr(
            map_chunks(low_rank_columns, chosen.mT, per_chunk(batch * size, 2 * ORDINARY), -1, -1)
        )
        rotation, singular, _ = torch.linalg.svd(triangle)
        self._basis = basis
        self._shrink = rotation * ((1 + singular.square()).rsqrt() - 1).unsqueeze(-2) @ rotation.mT
        self.logdet = self.logdet + singular.square().log1p().sum(-1)

    def whiten(self, vectors: Tensor) -> Tensor:
        return self._deflate(self._substitute(vectors))

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        return self._substitute_transposed(self._deflate(vectors))

    def _deflate(self, vectors: Tensor) -> Tensor:
        # Transposed, since BLAS is several times faster on wide results than on tall ones.
        change = (vectors.mT @ self._basis @ self._shrink) @ self._basis.mT
        return self._noise.masked(vectors.contiguous() + change.mT)

    def _substitute(self, vectors: Tensor) -> Tensor:
        """``M⁻¹ vectors``."""
        design, extra = self._kernel.split(vectors)
        solution = design * self._inverse_diagonal
        known = solution.new_zeros(*solution.shape[:-2], 1, solution.shape[-1])
        for step, sweep in self._steps:
            known = take_rows(known, step.earlier)
            known.index_fill_(-2, step.newest, 0)
            lower = take_rows(sweep(known), step.newest).mul_(take_rows(self._inverse_diagonal, step.points))
            values = take_rows(solution, step.points).sub_(lower)
            solution.index_copy_(-2, step.points, values)
            known.index_copy_(-2, step.newest, values.mul_(take_rows(self._in_rest, step.points)))
        if not extra.shape[-2]:
            return solution
        lower = basis_sum(self._kernel.index_set, known, self._kernel.extra_psi)
        return stack_rows(solution, self._noise.whiten_extra(extra - lower))

    def _substitute_transposed(self, vectors: Tensor) -> Tensor:
        """``M⁻ᵀ vectors``."""
        design, extra = self._kernel.split(vectors)
        if extra.shape[-2]:
            extra = solve_lower(self._noise.extra_root, extra, transposed=True)
            design = design - self._in_rest * basis_spread(self._kernel.index_set, extra, self._kernel.extra_psi)
        solution = design * self._inverse_diagonal
        weights = self._in_rest * self._inverse_diagonal
        pushed = None  # by the points solved so far, on those of the present step and below
        for step, sweep in self._steps[::-1]:
            values = take_rows(solution, step.points)
            if pushed is not None:
                values.sub_(take_rows(pushed, step.newest).mul_(take_rows(weights, step.points)))
                solution.index_copy_(-2, step.points, values)
            newest = values.new_zeros(*values.shape[:-2], len(step.index_set), values.shape[-1])
            product = sweep.transposed(newest.index_copy_(-2, step.newest, values))
            pushed = take_rows(product if pushed is None else product.add_(pushed), step.older)
        return stack_rows(solution, extra) if extra.shape[-2] else solution
