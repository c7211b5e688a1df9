"""The sweep: a Kronecker product of triangular matrices, restricted to a downward-closed set."""

import math

import torch
from torch import Tensor

from ..designs.index_set import IndexSet
from .batching import add_rows, fold_batch, take_rows
from .fibres import sweep_plan


class Sweep:
    """Multiplies by ``(A_1 ⊗ ... ⊗ A_d)[I, I]`` or its transpose. Autograd gives derivatives of any order.

    ``factors`` is ``... x d x width x width``. Each ``A_i`` must be lower triangular with ``A_i[0, 0] = 1``,
    which is what lets a sweep skip the dimensions in which a point's index is zero.
    """

    def __init__(self, index_set: IndexSet, factors: Tensor) -> None:
        plan = index_set.cached(sweep_plan, factors.device)
        self.batch_shape = factors.shape[:-3]
        self._stages = plan.stages
        batch = math.prod(self.batch_shape)
        entries = take_rows(factors.reshape(batch, -1, 1), plan.entries)
        pieces = iter(entries.split(plan.entry_sizes, 1) if plan.entry_sizes else ())
        self._blocks = [
            [next(pieces).reshape(batch * group.blocks, group.tail, group.tail + 1) for group in stage.groups]
            for stage in plan.stages
        ]

    def __call__(self, vectors: Tensor) -> Tensor:
        """``vectors`` is ``... x N x columns``, in the order of the index set."""
        return fold_batch(self._forward, self.batch_shape, vectors)

    def transposed(self, vectors: Tensor) -> Tensor:
        return fold_batch(self._transposed, self.batch_shape, vectors)

    def _forward(self, vectors: Tensor) -> Tensor:
        state, finished = vectors, []
        for stage, blocks in zip(self._stages, self._blocks, strict=True):
            done, *inputs = take_rows(state, stage.source).split(stage.sizes, -2)
            finished.append(done)
            if blocks:
                state = _joined(list(map(_multiply, blocks, inputs)))
        return _joined(finished)

    def _transposed(self, vectors: Tensor) -> Tensor:
        finished = vectors.split([stage.sizes[0] for stage in self._stages], -2)
        state = vectors
        for stage, blocks, done in zip(self._stages[::-1], self._blocks[::-1], finished[::-1], strict=True):
            outputs = state.split([math.prod(group) for group in stage.groups], -2) if blocks else ()
            inputs = [_multiply(block.mT, output) for block, output in zip(blocks, outputs, strict=True)]
            state = add_rows(_joined([done, *inputs]), stage.source, stage.source_size)
        return state


def _multiply(blocks: Tensor, fibres: Tensor) -> Tensor:
    product = torch.bmm(blocks, fibres.reshape(len(blocks), blocks.shape[-1], -1))
    return product.view(*fibres.shape[:-2], -1, fibres.shape[-1])


def _joined(pieces: list[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -2)
