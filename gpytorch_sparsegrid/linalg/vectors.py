"""Passes over ``... x N x columns`` vectors. At size, each temporary that they avoid costs as much as a sweep."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._views import is_tracked
from ..designs.rows import Rows
from . import native
from .batching import take_rows
from .native_tables import checked_table


def column_dots(first: Tensor, second: Tensor) -> Tensor:
    """``... x 1 x C``, without derivatives."""
    if first.shape == second.shape and native.serves(0, first, second):
        return native.column_sums(first, second)
    return (first.detach() * second.detach()).sum(-2, keepdim=True)


def add_scaled(target: Tensor, other: Tensor, factors: Tensor) -> None:
    """``target += other * factors``, for a contiguous ``target`` and ``... x 1 x C`` factors."""
    if native.serves(0, target, other):
        native.column_sums(other, target, factors, torch.ones_like(factors))
    else:
        target.addcmul_(other, factors)


def scale_and_add(target: Tensor, factors: Tensor, other: Tensor) -> None:
    """``target = target * factors + other``, in place, with shapes as in :func:`add_scaled`."""
    if native.serves(0, target, other):
        native.column_sums(other, target, torch.ones_like(factors), factors)
    else:
        torch.addcmul(other, target, factors, out=target)


class _SquaredNorms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vectors: Tensor) -> Tensor:
        ctx.save_for_backward(vectors)
        return column_dots(vectors, vectors).squeeze(-2).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * gradient.unsqueeze(-2))


def squared_norms(vectors: Tensor) -> Tensor:
    """``... x C``."""
    return _SquaredNorms.apply(vectors)


def _checked_orders(rows: Rows) -> tuple[np.ndarray, ...]:
    tables = rows.tables(torch.device("cpu"))
    return tuple(checked_table(order.numpy().copy(), len(rows)) for order in (tables.slot, tables.row))


def _reordered(rows: Rows, values: Tensor, to_slots: bool) -> Tensor:
    if native.serves(len(rows), values):
        return native.reorder(rows.index_set, rows.cached(_checked_orders)[to_slots], values)
    tables = rows.tables(values.device)
    return take_rows(values, tables.row if to_slots else tables.slot)


class _Reorder(torch.autograd.Function):
    """The transpose of a permutation is its inverse, where autograd would add into zeros."""

    @staticmethod
    def forward(ctx: Any, rows: Rows, values: Tensor, to_slots: bool) -> Tensor:
        ctx.rows = rows
        ctx.to_slots = to_slots
        return _reordered(rows, values, to_slots)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        return None, reordered(ctx.rows, gradient, not ctx.to_slots), None


def reordered(rows: Rows, values: Tensor, to_slots: bool) -> Tensor:
    """From the order of a whole design's rows to that of its slots, or back."""
    return (_Reorder.apply if is_tracked(values) else _reordered)(rows, values, to_slots)
