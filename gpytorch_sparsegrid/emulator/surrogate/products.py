"""A sum of products of piecewise polynomials, in operations that every tracer and ONNX know."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._chunks import WIDE, per_chunk
from ..._compat import change_count
from ...linalg import native
from .panels import ORDER, Panels

_LANES = 8  # as in the compiled back end
_TABLES = ("edges", "first_panel", "polynomials", "pairs", "terms", "coefficients")


def _tree(choices: np.ndarray, functions: int) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The products of ``terms x d`` chosen functions, by halves, so that terms share their work and nothing divides.

    Returns the pairs to multiply, each term's value, and how many pairs each round has.
    """
    parts = [column.astype(np.int64) + axis * functions for axis, column in enumerate(choices.T)]
    count = len(parts) * functions
    pairs = [np.zeros((2, 0), dtype=np.int64)]
    rounds = []
    while len(parts) > 1:
        start = count
        joined = []
        for left, right in zip(parts[::2], parts[1::2], strict=False):
            keys, inverse = np.unique(left * start + right, return_inverse=True)
            pairs.append(np.stack(np.divmod(keys, start)))
            joined.append(count + inverse)
            count += len(keys)
        parts = joined + parts[2 * len(joined) :]
        rounds.append(count - start)
    return np.concatenate(pairs, 1), parts[0], rounds


class Products(nn.Module):
    """``Σ_t coefficients[t] Π_i f_i[choices[t, i]](x_i)`` for each group of functions. It is NaN off the panels."""

    edges: Tensor
    first_panel: Tensor
    polynomials: Tensor
    pairs: Tensor
    terms: Tensor
    coefficients: Tensor

    def __init__(self, panels: Panels, choices: np.ndarray, coefficients: Tensor) -> None:
        super().__init__()
        pairs, terms, self._rounds = _tree(choices, panels.polynomials.shape[-1])
        tree = (
            coefficients.new_empty(part.shape, dtype=torch.int64).copy_(torch.from_numpy(part))
            for part in (pairs, terms)
        )
        for name, part in zip(_TABLES, (*panels, *tree, coefficients), strict=True):
            self.register_buffer(name, part.contiguous())
        self._edges_shape = tuple(panels.edges.shape)  # plain numbers, also under a tracer
        self._checked: tuple[list[tuple[int, int]], Any] = ([], None)

    def points_per_chunk(self) -> int:
        _, _, groups, functions = self.polynomials.shape
        return per_chunk(groups * (len(self.edges) * functions + self.pairs.shape[1]), WIDE // 4)

    def values(self, x: Tensor) -> Tensor:
        """``terms x groups x n`` for ``n x d`` points."""
        (dim, slots) = self._edges_shape
        edges = self.edges.flatten()
        x = x.T
        row = slots * torch.arange(dim, device=x.device)[:, None]
        panel = torch.zeros_like(x, dtype=torch.int64)
        step = slots
        while step := step // 2:
            panel = panel + step * (x >= edges[row + panel + step]).long()
        panel = torch.minimum(panel, (self.first_panel[1:] - self.first_panel[:-1] - 1)[:, None])
        low = edges[row + panel]
        high = edges[row + panel + 1]
        t = torch.where((x >= low) & (x <= high), ((x - low) - (high - x)) / (high - low), torch.nan)[..., None, None]
        panel = panel + self.first_panel[:-1, None]
        values = self.polynomials[0][panel]
        for order in range(1, ORDER):
            values = values * t + self.polynomials[order][panel]
        values = values.permute(0, 3, 2, 1).flatten(0, 1)
        for left, right in self.pairs.split(self._rounds, 1) if self._rounds else ():
            values = torch.cat([values, values.index_select(0, left) * values.index_select(0, right)])
        return values.index_select(0, self.terms)

    def sums(self, values: Tensor) -> Tensor:
        """``n x (groups columns)`` from the terms' values."""
        return (values.permute(1, 2, 0) @ self.coefficients).transpose(0, 1).flatten(1)

    def _arguments(self) -> Any:
        """For the back end, which checks nothing. ``None`` if the tables do not suit it."""
        tables: list[Any] = [self._buffers[name] for name in _TABLES]
        key = [(part.data_ptr(), change_count(part)) for part in tables]
        if key == self._checked[0]:
            return self._checked[1]
        arguments = None
        (dim, slots) = self.edges.shape
        (_, panels, groups, functions) = self.polynomials.shape
        if native.serves(0, self.edges, self.polynomials, self.coefficients):
            nodes = self.pairs.shape[1]
            (_, count, columns) = self.coefficients.shape
            widths = self.first_panel.diff()
            own = dim * functions + torch.arange(nodes + 1, device="cpu")
            in_range = (
                self.first_panel[[0, -1]].tolist() == [0, panels] and ((widths > 0) & (widths < slots)).all(),
                ((self.pairs >= 0) & (self.pairs < own[:-1])).all(),
                ((self.terms >= 0) & (self.terms < own[-1])).all(),
            )
            if not all(in_range):
                raise ValueError("The surrogate's tables do not belong together. Freeze the model again.")
            shapes = (dim, slots), (dim + 1,), (ORDER, panels, groups, functions), (2, nodes), (count,)
            addresses = [
                native.address(part, *shape, dtype=part.dtype if part.is_floating_point() else torch.int64)
                if part.numel()
                else 0
                for part, shape in zip(tables, (*shapes, (groups, count, columns)), strict=True)
            ]
            arguments = addresses, (dim, slots, groups, functions, nodes, count, columns)
        self._checked = key, arguments
        return arguments

    def compiled_sums(self, x: np.ndarray) -> np.ndarray | None:
        """:meth:`sums` of :meth:`values` by the compiled back end, if that can serve."""
        if native.extension is None or (arguments := self._arguments()) is None:
            return None
        addresses, (dim, _, groups, functions, nodes, count, columns) = arguments
        x = np.require(x, np.float64, ["C", "A"]).reshape(len(x), dim)
        threads = native.threads_for(len(x) * groups * (ORDER * dim * functions + count * columns))
        output = np.empty((len(x), groups * columns))
        scratch = np.empty(threads * (_LANES * (dim * functions + nodes) + functions))
        places = (part.ctypes.data for part in (x, output, scratch))
        native.extension.products(*addresses, *places, *arguments[1], len(x), threads)
        return output

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_checked": ([], None)}
