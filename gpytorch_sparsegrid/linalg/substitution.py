"""Solves with a triangular matrix that is a sweep's, but for its diagonal and a factor on each column.

Let ``S`` be the part of the sweep's matrix below the diagonal, and ``h`` a vector. Then ``z = v + h ∘ (S z)`` is solved
point by point, since ``(S z)_k`` holds only points below ``k``. The result is ``S z = X v``, with

    X = S (I - diag(h) S)⁻¹.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import from_host
from ..designs.index_set import IndexSet
from . import native
from .batching import take_rows
from .caching import cached_part
from .sweep import Sweep


class Substitution:
    """Products with ``X``, without derivatives. All tensors have the whole batch shape.

    Args:
        index_set: The design.
        factors: ``... x d x width x width``, as for a :class:`Sweep`.
        feedback: ``... x N x 1``: the vector ``h``.
    """

    differentiable = False

    def __init__(self, index_set: IndexSet, factors: Tensor, feedback: Tensor) -> None:
        self._index_set = index_set
        self._factors = factors.detach().reshape(-1, *factors.shape[-3:])
        self._feedback = feedback

    def __call__(self, vectors: Tensor, before: Tensor, after: Tensor, transposed: bool = False) -> Tensor:
        """``diag(after) X diag(before) vectors``, or the same with ``Xᵀ``."""
        parts = (vectors, self._feedback, before, after)
        members, *scales = (part.reshape(len(self._factors), *part.shape[-2:]) for part in parts)
        if native.serves(len(self._index_set), self._factors, members):
            return native.substitute(self._index_set, self._factors, scales, members, transposed).view(vectors.shape)
        feedback, before, after = scales
        solve = _in_steps_transposed if transposed else _in_steps
        return solve(self._sweeps, feedback, before * members).mul_(after).view(vectors.shape)

    @cached_part
    def _sweeps(self) -> list[tuple["_Step", Sweep]]:
        sweeps = []
        for step in self._index_set.cached(_steps, self._factors.device):
            width = step.index_set.width
            sweeps.append((step, Sweep(step.index_set, self._factors[..., :width, :width].contiguous())))
        return sweeps


class _Step(NamedTuple):
    """The points of one index sum. None lies below another, so one sweep of the lower sums serves them all."""

    index_set: IndexSet  # all points up to this sum
    newest: Tensor  # the positions among them of those with just this sum
    points: Tensor  # and their numbers in the whole design
    older: Tensor  # the positions of the others
    earlier: Tensor  # each point's position in the step before, or 0


def _index_sums(index_set: IndexSet) -> np.ndarray:
    return index_set.total(np.tile(np.arange(index_set.width), (index_set.dim, 1)))


def sweeps_in_steps(index_set: IndexSet) -> float:
    """What the PyTorch version costs, in sweeps. Long fibres make it many."""
    return float(np.cumsum(np.bincount(_index_sums(index_set))).sum() / len(index_set))


def _steps(index_set: IndexSet, device: torch.device) -> list[_Step]:
    sums = _index_sums(index_set)
    paths = index_set.paths()
    steps = []
    for total in range(sums.max() + 1):
        members = np.flatnonzero(sums <= total)
        is_older = sums[members] < total
        newest = np.flatnonzero(~is_older)
        earlier = (np.cumsum(is_older) - 1).clip(0)
        part = index_set if len(members) == len(index_set) else IndexSet.from_paths(index_set.dim, paths[members])[0]
        tables = (newest, members[newest], np.flatnonzero(is_older), earlier)
        steps.append(_Step(part, *(from_host(table, device) for table in tables)))
    return steps


def _in_steps(sweeps: list[tuple[_Step, Sweep]], feedback: Tensor, vectors: Tensor) -> Tensor:
    result = torch.empty_like(vectors)
    known = vectors.new_zeros(len(vectors), 1, vectors.shape[-1])  # z so far
    for step, sweep in sweeps:
        known = take_rows(known, step.earlier).index_fill_(-2, step.newest, 0)
        below = take_rows(sweep(known), step.newest)
        result.index_copy_(-2, step.points, below)
        values = take_rows(vectors, step.points).addcmul_(take_rows(feedback, step.points), below)
        known.index_copy_(-2, step.newest, values)
    return result


def _in_steps_transposed(sweeps: list[tuple[_Step, Sweep]], feedback: Tensor, vectors: Tensor) -> Tensor:
    result = torch.empty_like(vectors)
    pushed = torch.zeros_like(vectors)  # by the points solved so far, on those of the present step and below
    for step, sweep in sweeps[::-1]:
        above = take_rows(pushed, step.newest)
        result.index_copy_(-2, step.points, above)
        values = take_rows(vectors, step.points).addcmul_(take_rows(feedback, step.points), above)
        newest = torch.zeros_like(pushed).index_copy_(-2, step.newest, values)
        pushed = take_rows(sweep.transposed(newest).add_(pushed), step.older)
    return result
