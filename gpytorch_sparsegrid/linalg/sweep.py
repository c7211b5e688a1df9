"""The sweep: a Kronecker product of triangular matrices, restricted to a downward-closed set."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from .._chunks import IN_CACHE, per_chunk
from ..designs.index_set import IndexSet
from .batching import fold_batch, take_rows
from .fibres import Stage, SweepPlan, sweep_plan


class Sweep:
    """Multiplies by ``(A_1 ⊗ ... ⊗ A_d)[I, I]`` or its transpose, with derivatives of any order.

    ``factors`` is ``... x d x width x width``. Each ``A_i`` must be lower triangular with ``A_i[0, 0] = 1``,
    which is what lets a sweep skip the dimensions in which a point's index is zero.
    """

    def __init__(self, index_set: IndexSet, factors: Tensor) -> None:
        self._plan = index_set.cached(sweep_plan, factors.device)
        self._batch_shape = factors.shape[:-3]
        self._entries = take_rows(factors.reshape(math.prod(self._batch_shape), -1, 1), self._plan.entries)[..., 0]

    def __call__(self, vectors: Tensor) -> Tensor:
        """``vectors`` is ``... x N x columns``, in the order of the index set."""
        return fold_batch(lambda columns: self._apply(columns, False), self._batch_shape, vectors)

    def transposed(self, vectors: Tensor) -> Tensor:
        return fold_batch(lambda columns: self._apply(columns, True), self._batch_shape, vectors)

    def _apply(self, vectors: Tensor, transposed: bool) -> Tensor:
        step = max(8, per_chunk(vectors.shape[-2], 2 * IN_CACHE)) if vectors.is_cpu else max(1, vectors.shape[-1])
        if len(self._entries) == 1 and vectors.shape[-1] <= step:  # splitting would cost copies in the backward pass
            whole = vectors.reshape(vectors.shape[-2:])
            return _Pass.apply(self._plan, transposed, self._entries.squeeze(0), whole).view(vectors.shape)
        members = vectors.reshape(len(self._entries), *vectors.shape[-2:])
        results = [
            _joined([_Pass.apply(self._plan, transposed, entries, part) for part in member.split(step, 1)], 1)
            for entries, member in zip(self._entries, members, strict=True)
        ]
        return _joined(results, 0).view(vectors.shape)


def _joined(pieces: list[Tensor], dim: int) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim)


def _groups(stage: Stage, entries: Tensor, inputs: Tensor, outputs: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Views of each group's matrices, whole fibres and tails, shaped for a batched product."""
    width = math.prod(inputs.shape[1:])
    for blocks, tail, columns, entry, read, write in stage.groups:
        run = columns * width
        yield (
            _view(entries, entry, blocks, tail, tail + 1),
            _view(inputs, read * width, blocks, tail + 1, run),
            _view(outputs, write * width, blocks, tail, run),
        )


def _view(buffer: Tensor, start: int, blocks: int, rows: int, columns: int) -> Tensor:
    return buffer.as_strided((blocks, rows, columns), (rows * columns, columns, 1), buffer.storage_offset() + start)


def _gather(values: Tensor, index: Tensor, out: Tensor) -> None:
    """``index_select`` runs on one thread for a CPU vector, so a long table is dealt out as rows of a ``gather``."""
    if index.dtype == torch.int64 and values.dim() == 1 and (rows := torch.get_num_threads()) > 1:
        dealt = len(index) - len(index) % rows
        torch.gather(values.expand(rows, -1), 1, index[:dealt].view(rows, -1), out=out[:dealt].view(rows, -1))
        index, out = index[dealt:], out[dealt:]
    torch.index_select(values, 0, index, out=out)


def _forward(plan: SweepPlan, entries: Tensor, vectors: Tensor, keep: bool) -> tuple[Tensor, Sequence[Tensor]]:
    """The product and, if ``keep``, the fibres that each stage read. One allocation serves all stages."""
    sizes = [len(stage.source) for stage in plan.stages]
    longest = max(stage.output_size for stage in plan.stages)
    workspace = plan.workspace.empty(vectors, longest + (sum(sizes) if keep else max(sizes)))
    starts = accumulate([longest, *(size * keep for size in sizes)])
    gathered = [workspace[start : start + size] for start, size in zip(starts, sizes, strict=False)]
    result, state = plan.workspace.empty(vectors, len(vectors)), vectors
    for stage, inputs in zip(plan.stages, gathered, strict=True):
        _gather(state, stage.finished, result[stage.layer])
        _gather(state, stage.source, inputs)
        state = workspace[:longest]
        for matrices, fibres, tails in _groups(stage, entries, inputs, state):
            torch.bmm(matrices, fibres, out=tails)
    return result, gathered


def _backward(
    plan: SweepPlan, entries: Tensor, vectors: Tensor, gathered: Sequence[Tensor] = ()
) -> tuple[Tensor, Tensor]:
    """The transposed product and, given what a forward pass read, the derivative in the entries."""
    longest = max(len(stage.returned) for stage in plan.stages)
    widest = max(len(stage.source) + len(stage.finished) for stage in plan.stages) + 1
    state, inputs = plan.workspace.empty(vectors, longest + widest).split([longest, widest])
    gradient = torch.empty_like(entries)
    inputs[0] = 0  # what padding reads
    for number, stage in reversed(list(enumerate(plan.stages))):
        inputs[1 : 1 + len(stage.finished)] = vectors[stage.layer]
        for matrices, fibres, tails in _groups(stage, entries, inputs[1 + len(stage.finished) :], state):
            torch.bmm(matrices.mT, tails, out=fibres)
        if gathered:
            for matrices, fibres, tails in _groups(stage, gradient, gathered[number], state):
                torch.bmm(tails, fibres.mT, out=matrices)
        # Only heads are read more than once, so all else comes back by a gather, which is far faster.
        returned = state[: len(stage.returned)] if number else plan.workspace.empty(vectors, len(stage.returned))
        _gather(inputs, stage.returned, returned)
        previous, heads = returned.split([len(returned) - len(stage.heads), len(stage.heads)])
        previous.index_add_(0, stage.heads, heads)
    return previous, gradient


def _traced(plan: SweepPlan, entries: Tensor, vectors: Tensor) -> Tensor:
    """The product in operations that autograd can follow, for higher derivatives."""
    state, finished = vectors, []
    for stage in plan.stages:
        finished.append(state[stage.finished])
        unused = state.new_empty(stage.output_size, *state.shape[1:])
        tails = [matrices @ fibres for matrices, fibres, _ in _groups(stage, entries, state[stage.source], unused)]
        state = torch.cat([tail.view(-1, *state.shape[1:]) for tail in tails]) if tails else unused
    return torch.cat(finished)


def _packed(vectors: Tensor) -> Tensor:
    # The index kernels are several times faster on a vector than on a matrix of one column.
    return vectors.squeeze(1).contiguous()


class _Pass(torch.autograd.Function):
    """One sweep over ``N x columns`` vectors, in buffers of its own. Fresh memory costs as much as the work."""

    @staticmethod
    def forward(ctx: Any, plan: SweepPlan, transposed: bool, entries: Tensor, vectors: Tensor) -> Tensor:
        ctx.plan, ctx.transposed = plan, transposed
        gathered: Sequence[Tensor] = ()
        if transposed:
            result, _ = _backward(plan, entries, _packed(vectors))
        else:
            result, gathered = _forward(plan, entries, _packed(vectors), ctx.needs_input_grad[2])
        ctx.save_for_backward(entries, vectors, *gathered)
        return result.view(vectors.shape)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor | None, Tensor]:
        plan, (entries, vectors, *gathered) = ctx.plan, ctx.saved_tensors
        if not ctx.needs_input_grad[2] or not len(entries):
            return None, None, None, _Pass.apply(plan, not ctx.transposed, entries, gradient)
        if torch.is_grad_enabled():
            right, left = (gradient, vectors) if ctx.transposed else (vectors, gradient)
            alias = entries.clone()  # the vectors may depend on the entries too
            (by_entries,) = torch.autograd.grad(_traced(plan, alias, right), alias, left, create_graph=True)
            return None, None, by_entries, _Pass.apply(plan, not ctx.transposed, entries, gradient)
        if ctx.transposed:
            by_vectors, read = _forward(plan, entries, _packed(gradient), True)
            _, by_entries = _backward(plan, entries, _packed(vectors), read)
        else:
            by_vectors, by_entries = _backward(plan, entries, _packed(gradient), gathered)
        return None, None, by_entries, by_vectors.view(vectors.shape)
