"""The sweep: a Kronecker product of triangular matrices, restricted to a downward-closed set."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._views import is_tracked
from ..designs.index_set import IndexSet
from .batching import fold_batch
from .native import NativeSweeps
from .torch_sweeps import TorchSweeps, traced_sweep


class Sweep:
    """Multiplies by ``(A_1 ⊗ ... ⊗ A_d)[I, I]`` or its transpose, with derivatives of any order.

    ``factors`` is ``... x d x width x width``. Each ``A_i`` must be lower triangular with ``A_i[0, 0] = 1``,
    which is what lets a sweep skip the dimensions in which a point's index is zero.
    """

    def __init__(self, index_set: IndexSet, factors: Tensor) -> None:
        self._index_set = index_set
        self._batch_shape = factors.shape[:-3]
        self._factors = factors.reshape(-1, *factors.shape[-3:])
        constant = self._factors.detach()
        self._backend = (NativeSweeps if NativeSweeps.suits(index_set, constant) else TorchSweeps)(index_set, constant)

    def __call__(self, vectors: Tensor) -> Tensor:
        """``vectors`` is ``... x N x columns``, in the order of the index set."""
        return fold_batch(lambda columns: self._apply(columns, False), self._batch_shape, vectors)

    def transposed(self, vectors: Tensor) -> Tensor:
        return fold_batch(lambda columns: self._apply(columns, True), self._batch_shape, vectors)

    def normal(self, vectors: Tensor, weights: Tensor) -> Tensor:
        """``Aᵀ diag(weights) A vectors``, without derivatives. Both have the factors' batch shape."""
        members = (part.reshape(len(self._factors), *part.shape[-2:]) for part in (vectors, weights))
        return self._backend.normal(*members).view(vectors.shape)

    def _apply(self, vectors: Tensor, transposed: bool) -> Tensor:
        members = vectors.reshape(len(self._factors), *vectors.shape[-2:])
        most = self._backend.most_columns
        arguments = (self._index_set, self._backend, transposed, self._factors)
        if not is_tracked(self._factors, vectors) and (most is None or members.shape[-1] <= most):
            return (self._backend.transposed if transposed else self._backend.forward)(members)[0].view(vectors.shape)
        if most is None or members.shape[-1] <= most:  # splitting would cost copies in the backward pass
            return _Pass.apply(*arguments, members).view(vectors.shape)
        return torch.cat([_Pass.apply(*arguments, part) for part in members.split(most, -1)], -1).view(vectors.shape)


class _Pass(torch.autograd.Function):
    """One sweep by a back end. Its derivative in the vectors is the transposed sweep."""

    @staticmethod
    def forward(
        ctx: Any, index_set: IndexSet, backend: Any, transposed: bool, factors: Tensor, vectors: Tensor
    ) -> Tensor:
        ctx.index_set = index_set
        ctx.backend = backend
        ctx.transposed = transposed
        recorded: Sequence[Tensor] = ()
        if transposed:
            result, _ = backend.transposed(vectors)
        else:
            result, recorded = backend.forward(vectors, record=ctx.needs_input_grad[3])
        ctx.save_for_backward(factors, vectors, *recorded)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, None, Tensor | None, Tensor]:
        index_set = ctx.index_set
        backend = ctx.backend
        (factors, vectors, *recorded) = ctx.saved_tensors
        by_factors = None
        if not ctx.needs_input_grad[3] or not index_set.max_depth or torch.is_grad_enabled():
            by_vectors = _Pass.apply(index_set, backend, not ctx.transposed, factors, gradient)
            if ctx.needs_input_grad[3] and index_set.max_depth:
                right, left = (gradient, vectors) if ctx.transposed else (vectors, gradient)
                alias = factors.clone()  # the vectors may depend on the factors too
                product = traced_sweep(index_set, alias, right)
                (by_factors,) = torch.autograd.grad(product, alias, left, create_graph=True)
        elif ctx.transposed:
            by_vectors, recorded = backend.forward(gradient, record=True)
            _, by_factors = backend.transposed(vectors, recorded)
        else:
            by_vectors, by_factors = backend.transposed(gradient, recorded)
        return None, None, None, by_factors, by_vectors
