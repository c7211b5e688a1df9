"""Broadcasting and chunking that keep memory small."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._progress import with_progress


def broadcast(*shapes: Sequence[int]) -> torch.Size:
    """``torch.broadcast_shapes``, which is slow, skipped when there is nothing to do."""
    distinct = {tuple(shape) for shape in shapes if len(shape)}
    return torch.broadcast_shapes(*distinct) if len(distinct) > 1 else torch.Size(next(iter(distinct), ()))


def stack_rows(top: Tensor, bottom: Tensor) -> Tensor:
    batch = broadcast(top.shape[:-2], bottom.shape[:-2])
    return torch.cat([top.expand(*batch, -1, -1), bottom.expand(*batch, -1, -1)], -2)


def members_of(values: Tensor, rank: int, members: Tensor) -> Tensor:
    """Some of the last batch dimension, which ``rank`` dimensions follow. Values that all share stay as they are."""
    is_shared = values.dim() <= rank or values.shape[-rank - 1] == 1
    return values if is_shared else values.index_select(-rank - 1, members)


def total(parts: Iterable[Tensor]) -> Tensor:
    """``sum``, without the copy that adding to zero makes."""
    return reduce(operator.add, parts)


def side_by_side(*blocks: Tensor) -> Tensor:
    batch = broadcast(*(block.shape[:-2] for block in blocks))
    return torch.cat([block.expand(*batch, -1, -1) for block in blocks], -1)


def fold_batch(function: Callable[[Tensor], Tensor], batch_shape: Sequence[int], vectors: Tensor) -> Tensor:
    """Apply a column-wise ``function`` of the given batch shape to vectors that broadcast against it.

    Batch dimensions that only the vectors have become further columns, so one factorisation serves them
    all. ``function`` always receives ``*batch_shape x rows x columns``.
    """
    if vectors.shape[:-2] == tuple(batch_shape):
        return function(vectors)
    full = broadcast(batch_shape, vectors.shape[:-2])
    own = (1,) * (len(full) - len(batch_shape)) + tuple(batch_shape)
    folded = [axis for axis, size in enumerate(own) if size == 1]
    places = list(range(-len(folded) - 1, -1))
    moved = vectors.expand(*full, *vectors.shape[-2:]).movedim(folded, places)
    kept = moved.shape[: -len(folded) - 2]
    columns = moved.shape[-len(folded) - 1 :]
    result = function(moved.reshape(*batch_shape, vectors.shape[-2], math.prod(columns)))
    return result.reshape(*kept, result.shape[-2], *columns).movedim(places, folded)


def _flat(values: Tensor, index: Tensor, size: int) -> tuple[Tensor, Tensor]:
    # PyTorch's index kernels are several times faster on the first dimension, and again on vectors.
    batch = math.prod(values.shape[:-2])
    if batch != 1:
        index = (index + size * torch.arange(batch, device=index.device)[:, None]).flatten()
    return values.flatten(0, -2).squeeze(-1), index


def take_rows(values: Tensor, index: Tensor, buffer: Tensor | None = None) -> Tensor:
    """``values[..., index, :]``, written to the start of the flat ``buffer`` if there is one."""
    flat, flat_index = _flat(values, index, values.shape[-2])
    shape = (len(flat_index), *flat.shape[1:])
    out = None if buffer is None else buffer[: math.prod(shape)].view(shape)
    if flat.dim() > 1 and flat.requires_grad:
        flat_index = flat_index.long()  # for the backward pass: see add_rows
    return torch.index_select(flat, 0, flat_index, out=out).view(*values.shape[:-2], len(index), values.shape[-1])


def add_rows(values: Tensor, index: Tensor, size: int) -> Tensor:
    """The transpose of :func:`take_rows`: the rows of ``values`` summed into ``size`` rows."""
    flat, flat_index = _flat(values, index, size)
    total = flat.new_zeros(math.prod(values.shape[:-2]) * size, *flat.shape[1:])
    # Only 64-bit indices reach the fast kernel for matrices.
    return total.index_add_(0, flat_index.long(), flat).view(*values.shape[:-2], size, values.shape[-1])


def recomputed(function: Callable[..., Tensor], *arguments: object) -> Tensor:
    """``function(*arguments)``, run again in the backward pass in place of keeping its intermediates."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def map_chunks(function: Callable[[Tensor], Tensor], values: Tensor, size: int, dim: int, out_dim: int) -> Tensor:
    """``function`` over pieces of ``values`` along ``dim``, joined along ``out_dim``."""
    if values.shape[dim] <= size:
        return function(values)
    pieces = values.split(size, dim)
    first = recomputed(function, pieces[0])
    if first.requires_grad:
        later = with_progress(pieces[1:], "chunks", len(pieces) - 1)
        return torch.cat([first, *(recomputed(function, piece) for piece in later)], out_dim)
    # Small results kept between large temporaries fragment the heap, so they go straight to their place.
    shape = list(first.shape)
    shape[out_dim] = values.shape[dim]
    result = first.new_empty(shape)
    for number, target in enumerate(with_progress(result.split(size, out_dim), "chunks", len(pieces))):
        target.copy_(function(pieces[number]) if number else first)
    return result
