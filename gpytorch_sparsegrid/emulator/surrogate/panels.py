"""Piecewise polynomials that stand in for the one-dimensional functions of any kernel."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._chunks import per_chunk
from ..._limits import check_dense
from ...designs.design import Design

ORDER = 8  # coefficients of each polynomial; the compiled back end has the same
_POINTS = np.cos(np.pi * (np.arange(ORDER + 2) + 0.5) / (ORDER + 2))  # two more, which show the error of the fit
_POWERS = np.vander(_POINTS, ORDER)
_SLOPES = np.pad(_POWERS[:, 1:] * np.arange(ORDER - 1, 0, -1), ((0, 0), (0, 1)))
LABEL_WIDTH = 2.0**-10  # a number this near to a label's is that label
_FIRST_PANELS = 16
_OUTER_PANELS = 6
_MOST_KINKS = 160
_ROUNDS = 14
_MOST_ENTRIES = 2**24
_ROUNDING = 4e-15  # of a function's size
_NOISE = 1e-7  # the most that rounding leaves in the basis of an ill-conditioned kernel

# From d x P values, each for its own input, to groups x d x functions x P.
Functions = Callable[[Tensor], Tensor]


class Panels(NamedTuple):
    """The layouts are those of ``csrc/products.h``."""

    edges: Tensor
    first_panel: Tensor
    polynomials: Tensor


def first_edges(design: Design, extra: np.ndarray) -> list[np.ndarray]:
    """In the user's values, from one range below the bounds to one above. Rough kernels have kinks at the runs."""
    edges = []
    outer = np.linspace(0, 1, _OUTER_PANELS + 1) ** 2
    for axis, (lower, upper) in enumerate(design.frame.T):
        width = upper - lower
        kinks = np.unique(extra[:, axis])
        parts = [np.linspace(lower, upper, _FIRST_PANELS + 1), lower - width * outer, upper + width * outer]
        found = np.concatenate([*parts, design.nodes[axis], kinks[:: 1 + len(kinks) // _MOST_KINKS]])
        if design.original is not None and design.inputs is not None:
            found = design.inputs.axes[axis].from_coordinates(found)
            found = found[np.isfinite(design.inputs.axes[axis].coordinates(found))]
        found = np.unique(found)
        found = found[np.append(True, np.diff(found) > 1e-13 * np.abs(found[1:]))]
        if design.is_label[axis]:
            found = np.add.outer(np.arange(design.most_nodes[axis]), [-LABEL_WIDTH, LABEL_WIDTH]).ravel()
        edges.append(found)
    return edges


def _fitted(functions: Functions, panels: Sequence[np.ndarray], like: Tensor, each: int) -> list[tuple[Tensor, ...]]:
    """For each input's ``2 x panels`` ends: coefficients, errors and sizes, all ``groups x functions x panels``."""
    count = max(ends.shape[1] for ends in panels)
    low, high = np.stack([np.pad(ends, ((0, 0), (0, count - ends.shape[1])), "edge") for ends in panels], 1)[..., None]
    x = low + (high - low) * (1 + _POINTS) / 2
    powers = like.new_tensor(_POWERS)
    shifts = ((x - low) - (high - x)) / (high - low) - _POINTS  # by rounding, where an input is far from zero
    parts = []
    to_slopes = like.new_tensor(_SLOPES @ np.linalg.pinv(_POWERS)).T
    for chunk, shift in zip(
        *(like.new_tensor(part).split(per_chunk(each * len(_POINTS)), 1) for part in (x, shifts)), strict=True
    ):
        values = functions(chunk.flatten(1)).unflatten(-1, chunk.shape[1:])
        # Fitting the changes alone keeps the digits of a function that is nearly constant on the panel.
        level = values.mean(-1, keepdim=True)
        changes = values - level
        changes = changes - changes @ to_slopes * shift[:, None]
        coefficients = changes @ torch.linalg.pinv(powers).T
        errors = (coefficients @ powers.T - changes).abs().amax(-1)
        coefficients[..., -1:] += level
        parts.append((coefficients, errors, values.abs().amax(-1)))
    joined = [torch.cat(each, 3) for each in zip(*parts, strict=True)]
    return [tuple(part[:, axis, :, : ends.shape[1]] for part in joined) for axis, ends in enumerate(panels)]


def tabulate(functions: Functions, edges: Sequence[np.ndarray], sizes: Tensor, tolerances: Tensor) -> Panels:
    """Halve the panels until each function is within its tolerance, or no nearer for that.

    ``sizes`` and ``tolerances`` are ``groups x d x functions``. Where a function outgrows its size, so may its error.
    """
    each = sizes[:, 0].numel()
    check_dense((ORDER, sum(map(len, edges)), each), "Freeze a model with fewer outputs or fewer runs off the design.")
    pending = [np.stack([row[:-1], row[1:]]) for row in edges]
    previous = [sizes.new_tensor(torch.inf)] * len(edges)
    done: list[list[tuple[np.ndarray, Tensor]]] = [[] for _ in edges]
    finished = np.zeros(len(edges), dtype=bool)
    allowed = torch.maximum(tolerances, _ROUNDING * sizes)
    for rounds_left in reversed(range(_ROUNDS)):
        count = sum(ends.shape[1] for ends in pending) * 2 + sum(ends.shape[1] for part in done for ends, _ in part)
        may_split = rounds_left and count * ORDER * each <= _MOST_ENTRIES
        for axis, (coefficients, errors, local) in enumerate(_fitted(functions, pending, sizes, sizes.numel())):
            if finished[axis]:
                continue
            size = sizes[:, axis, :, None].clamp_min(1e-300)
            ends = pending[axis]
            errors = errors / (local / size).clamp_min(1)
            # The error of a smooth function falls 256-fold with each halving, and rounding noise not at all.
            falls = (errors < previous[axis] / 16) | (errors > _NOISE * size.clamp_min(1))
            errors = errors * (falls & (errors > allowed[:, axis, :, None]))
            split = errors.amax((0, 1)) > (0 if may_split else torch.inf)
            on_host = split.cpu().numpy()
            done[axis].append((ends[:, ~on_host], coefficients[:, :, ~split]))
            (low, high) = ends[:, on_host]
            finished[axis] = not on_host.any()
            halves = np.concatenate([[low, (low + high) / 2], [(low + high) / 2, high]], 1)
            pending[axis] = ends[:, :1] if finished[axis] else halves
            previous[axis] = errors[..., split].tile(2)
        if finished.all():
            break
    return _joined(done, sizes)


def _joined(done: list[list[tuple[np.ndarray, Tensor]]], like: Tensor) -> Panels:
    edges = []
    polynomials = []
    for parts in done:
        ends = np.concatenate([ends for ends, _ in parts], 1)
        order = np.argsort(ends[0])
        edges.append(np.append(ends[0, order], ends[1].max()))
        polynomials.append(torch.cat([part for _, part in parts], 2)[:, :, torch.from_numpy(order).to(like.device)])
    slots = 2 ** max(map(len, edges)).bit_length()  # for a binary search of fixed length
    padded = np.stack([np.pad(row, (0, slots - len(row)), constant_values=np.inf) for row in edges])
    first = torch.tensor(np.cumsum([0, *(len(row) - 1 for row in edges)]), device=like.device)
    return Panels(like.new_tensor(padded), first, torch.cat(polynomials, 2).permute(3, 2, 0, 1).contiguous())
