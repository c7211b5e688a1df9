"""The arithmetic of sweeps in PyTorch, for any device. Vectors are ``batch x N x columns``."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from .._chunks import IN_CACHE, per_chunk
from ..designs.index_set import IndexSet
from .batching import add_rows, take_rows
from .fibres import Stage, sweep_plan


class TorchSweeps:
    """Sweeps with ``batch x d x width x width`` factors, in buffers of their own and unseen by autograd."""

    def __init__(self, index_set: IndexSet, factors: Tensor) -> None:
        self._plan = index_set.cached(sweep_plan, factors.device)
        self._shape = factors.shape
        self._entries = take_rows(factors.reshape(len(factors), -1, 1), self._plan.entries)
        # Few enough columns for a pass's buffers to stay in the cache, and with the allocator between passes.
        self.most_columns = max(8, per_chunk(len(factors) * len(index_set), 2 * IN_CACHE)) if factors.is_cpu else None

    def _empty(self, like: Tensor, rows: int) -> Tensor:
        return self._plan.workspace.empty(like, (len(like), rows, like.shape[-1]))

    def forward(self, vectors: Tensor, record: bool = False) -> tuple[Tensor, Sequence[Tensor]]:
        """The product and, if ``record``, the fibres that each stage read. One allocation serves all stages."""
        stages = self._plan.stages
        sizes = [len(stage.source) for stage in stages]
        longest = max(stage.output_size for stage in stages)
        workspace = self._empty(vectors, longest + (sum(sizes) if record else max(sizes)))
        starts = accumulate([longest, *(size * record for size in sizes)])
        gathered = [workspace[:, start : start + size] for start, size in zip(starts, sizes, strict=False)]
        result = self._empty(vectors, vectors.shape[1])
        state = vectors.contiguous()
        for stage, inputs in zip(stages, gathered, strict=True):
            _gather(state, stage.finished, result[:, stage.layer])
            _gather(state, stage.source, inputs)
            state = workspace[:, :longest]
            for matrices, fibres, tails in _groups(stage, self._entries, inputs, state):
                _multiply(matrices, fibres, tails)
        return result, gathered if record else ()

    def transposed(self, vectors: Tensor, recorded: Sequence[Tensor] = ()) -> tuple[Tensor, Tensor | None]:
        """The transposed product and, given the record of ``L u``, the derivative of ``vᵀ L u`` in the factors."""
        stages = self._plan.stages
        longest = max(len(stage.returned) for stage in stages)
        widest = max(len(stage.source) + len(stage.finished) for stage in stages) + 1
        state, inputs = self._empty(vectors, longest + widest).split([longest, widest], 1)
        gradient = torch.empty_like(self._entries)
        inputs[:, 0] = 0  # what padding reads
        for number, stage in reversed(list(enumerate(stages))):
            inputs[:, 1 : 1 + len(stage.finished)] = vectors[:, stage.layer]
            for matrices, fibres, tails in _groups(stage, self._entries, inputs[:, 1 + len(stage.finished) :], state):
                _multiply(matrices.mT, tails, fibres)
            if recorded:
                for matrices, fibres, tails in _groups(stage, gradient, recorded[number], state):
                    _multiply(tails, fibres.mT, matrices)
            # Only heads are read more than once, so all else comes back by a gather, which is far faster.
            returned = state[:, : len(stage.returned)] if number else self._empty(vectors, len(stage.returned))
            _gather(inputs, stage.returned, returned)
            previous, heads = returned.split([len(stage.returned) - len(stage.heads), len(stage.heads)], 1)
            _packed(previous).index_add_(int(len(vectors) > 1), stage.heads, _packed(heads))
        if not recorded:
            return previous, None
        return previous, add_rows(gradient, self._plan.entries, math.prod(self._shape[1:])).view(self._shape).tril_()

    def normal(self, vectors: Tensor, weights: Tensor) -> Tensor:
        """``Lᵀ diag(weights) L vectors``."""
        return self.transposed(self.forward(vectors)[0].mul_(weights))[0]


def traced_sweep(index_set: IndexSet, factors: Tensor, vectors: Tensor) -> Tensor:
    """The product in operations that autograd can follow, for higher derivatives."""
    plan = index_set.cached(sweep_plan, factors.device)
    entries = take_rows(factors.tril().reshape(len(factors), -1, 1), plan.entries)
    state = vectors
    finished = []
    for stage in plan.stages:
        finished.append(state[:, stage.finished])
        unused = state.new_empty(len(state), stage.output_size, state.shape[-1])
        groups = _groups(stage, entries, state[:, stage.source].contiguous(), unused)
        tails = [(matrices @ fibres).view(len(state), -1, state.shape[-1]) for matrices, fibres, _ in groups]
        state = torch.cat(tails, 1) if tails else unused
    return torch.cat(finished, 1)


def _groups(stage: Stage, entries: Tensor, inputs: Tensor, outputs: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Views of each group's matrices, whole fibres and tails, shaped for a batched product."""
    width = inputs.shape[-1]
    for blocks, tail, columns, entry, read, write in stage.groups:
        run = columns * width
        yield (
            _view(entries, entry, blocks, tail, tail + 1),
            _view(inputs, read * width, blocks, tail + 1, run),
            _view(outputs, write * width, blocks, tail, run),
        )


def _view(buffer: Tensor, start: int, blocks: int, rows: int, columns: int) -> Tensor:
    shape = (len(buffer), blocks, rows, columns)
    strides = (buffer.stride(0), rows * columns, columns, 1)
    lone = len(buffer) == 1
    return buffer.as_strided(shape[lone:], strides[lone:], buffer.storage_offset() + start)


def _multiply(left: Tensor, right: Tensor, out: Tensor) -> None:
    if out.dim() == 3:
        torch.bmm(left, right, out=out)
    else:
        out.copy_(left @ right)


def _packed(values: Tensor) -> Tensor:
    # The index kernels are several times faster on the first dimension, and again on vectors.
    return values.squeeze((0, 2))


def _gather(values: Tensor, index: Tensor, out: Tensor) -> None:
    """``index_select`` runs on one thread for a CPU vector, so a long table is dealt out as rows of a ``gather``."""
    if len(values) > 1:
        out.copy_(values.index_select(1, index))
        return
    values = _packed(values)
    out = _packed(out)
    if index.dtype == torch.int64 and values.dim() == 1 and (rows := torch.get_num_threads()) > 1:
        dealt = len(index) - len(index) % rows
        torch.gather(values.expand(rows, -1), 1, index[:dealt].view(rows, -1), out=out[:dealt].view(rows, -1))
        index = index[dealt:]
        out = out[dealt:]
    torch.index_select(values, 0, index, out=out)
