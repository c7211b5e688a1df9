"""The Python side of the compiled CPU back end. It checks all that it hands over, since the C++ checks nothing."""

import importlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .._warnings import warn
from ..designs.index_set import NODE_BITS, NODE_MASK, IndexSet
from .native_tables import PATH_END, SparseTable, child_table, fibre_table, stage_table, tree_table
from .workspace import workspace

extension: Any
try:
    extension = importlib.import_module("._compiled", __package__)
    _absence = ""
except ImportError as error:
    extension = None
    _absence = str(error)

_LARGE = 50_000  # points, from which its absence is worth a warning
_WORK_PER_THREAD = 2**17  # multiplications, below which waking a thread costs more than it saves
# Matrix products win where each loaded number can be used this many times over.
_LONGEST_FIBRES = 512
_MOST_BASIS_COLUMNS = 4
_BLOCK = 4  # as in substitution.h


def serves(size: int, *tensors: Tensor) -> bool:
    """Whether the back end takes a job on this many points. If only its absence prevents that, it says so once."""
    global _absence
    if not all(type(t) is Tensor and t.is_cpu and t.dtype == torch.float64 and t.numel() for t in tensors):
        return False
    if _absence and size >= _LARGE:
        cause = _absence
        _absence = ""
        warn(
            f"The compiled back end is missing ({cause}), so CPU work takes the slower PyTorch path. Install a C++ "
            "compiler, and then this package again with pip's --no-cache-dir --force-reinstall --no-deps.",
            PerformanceWarning,
        )
    return extension is not None and size < 2**31


def address(tensor: Tensor | None, *shape: int, dtype: torch.dtype = torch.float64) -> int:
    if tensor is None:
        return 0
    if not (tensor.is_cpu and tensor.dtype == dtype and tensor.shape == shape and tensor.is_contiguous()):
        raise ValueError(
            f"The compiled back end needs a contiguous CPU tensor of {dtype} and shape {shape}, but got one of "
            f"{tensor.dtype} and shape {tuple(tensor.shape)} with strides {tensor.stride()} on {tensor.device}."
        )
    if tensor.is_neg() or not tensor.data_ptr():
        raise ValueError("The compiled back end needs a tensor whose memory holds its values.")
    return tensor.data_ptr()


def threads_for(work: int) -> int:
    return max(1, min(torch.get_num_threads(), work // _WORK_PER_THREAD))


def _plain(tensor: Tensor) -> Tensor:
    # Autograd passes gradients that it knows to be zero as tensors without memory.
    return (tensor if tensor.data_ptr() else tensor.clone()).resolve_neg().contiguous()


class NativeSweeps:
    """The twin of :class:`TorchSweeps`, which explains the methods."""

    most_columns = None

    def __init__(self, index_set: IndexSet, factors: Tensor) -> None:
        self._table = index_set.cached(fibre_table)
        self._workspace = index_set.cached(workspace)
        self._size = len(index_set)
        self._factors = _plain(factors)
        self._shape = (len(factors), index_set.dim, index_set.width, index_set.width)

    @staticmethod
    def suits(index_set: IndexSet, factors: Tensor) -> bool:
        return serves(len(index_set), factors) and index_set.cached(fibre_table).typical_length <= _LONGEST_FIBRES

    def forward(self, vectors: Tensor, record: bool = False) -> tuple[Tensor, Sequence[Tensor]]:
        recorded = self._empty(vectors, len(self._table.positions)) if record else None
        return self._run(int(record), vectors, record=recorded)[0], () if recorded is None else (recorded,)

    def transposed(self, vectors: Tensor, recorded: Sequence[Tensor] = ()) -> tuple[Tensor, Tensor | None]:
        return self._run(2 + len(recorded), vectors, record=recorded[0] if recorded else None)

    def normal(self, vectors: Tensor, weights: Tensor) -> Tensor:
        product = self._run(0, vectors)[0]
        return self._run(2, product, scale=_plain(weights), output=product)[0]

    def _empty(self, like: Tensor, rows: int) -> Tensor:
        return self._workspace.empty(like, (len(like), rows, like.shape[-1]))

    def _run(
        self,
        mode: int,
        vectors: Tensor,
        record: Tensor | None = None,
        scale: Tensor | None = None,
        output: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """``mode`` is the ``Mode`` of sweep.h."""
        table = self._table
        size = self._size
        (batch, dim, width, _) = self._shape
        columns = vectors.shape[-1]
        vectors = _plain(vectors)
        entries = len(table.positions)
        output = self._empty(vectors, size) if output is None else output
        if not columns or not entries:
            output.copy_(vectors if scale is None else scale * vectors)
            return output, vectors.new_zeros(self._shape) if mode == 3 else None
        threads = threads_for(batch * entries * max(1, columns // 4))
        gradient = vectors.new_zeros(threads, *self._shape) if mode == 3 else None
        scratch = vectors.new_empty(threads, 16 * width)
        extension.sweep(
            table.groups.ctypes.data,
            table.positions.ctypes.data,
            address(self._factors, *self._shape),
            address(vectors, batch, size, columns),
            address(scale, batch, size, 1),
            address(output, batch, size, columns),
            address(record, batch, entries, columns),
            address(gradient, threads, *self._shape),
            scratch.data_ptr(),
            *(mode, len(table.groups), entries, batch, dim, width, size, columns, threads),
        )
        return output, None if gradient is None else gradient.sum(0)


def substitute(
    index_set: IndexSet, factors: Tensor, scales: Sequence[Tensor], vectors: Tensor, transposed: bool
) -> Tensor:
    """The twin of ``substitution._in_steps``. The ``batch x N x 1`` scales are the feedback, before and after."""
    table = index_set.cached(stage_table)
    memory = index_set.cached(workspace)
    batch, size, columns = len(factors), len(index_set), vectors.shape[-1]
    factors, vectors, *scales = map(_plain, (factors, vectors, *scales))
    jobs = batch * -(-columns // _BLOCK)
    threads = min(jobs, threads_for(4 * jobs * len(table.stages)))
    output = memory.empty(vectors, vectors.shape)
    states = memory.empty(vectors, (threads, table.num_states, _BLOCK))
    extension.substitution(
        *(array.ctypes.data for array in table[:4]),
        address(factors, batch, index_set.dim, index_set.width, index_set.width),
        *(address(scale, batch, size, 1) for scale in scales),
        address(vectors, batch, size, columns),
        output.data_ptr(),
        states.data_ptr(),
        *(transposed, len(table.starts) - 1, len(table.stages), table.num_states),
        *(batch, index_set.dim, index_set.width, size, columns, threads),
    )
    return output


def suits_basis_sum(index_set: IndexSet, coefficients: Tensor, psi: Tensor) -> bool:
    return coefficients.shape[-1] <= _MOST_BASIS_COLUMNS and serves(len(index_set), coefficients, psi)


def basis_sum(index_set: IndexSet, coefficients: Tensor, ratios: Tensor) -> Tensor:
    """``batch x columns x P`` from ``batch x N x columns`` coefficients and ``batch x (d width) x P`` ratios."""
    tree = index_set.cached(tree_table)
    size = len(index_set)
    factors = index_set.dim * index_set.width
    (batch, _, columns) = coefficients.shape
    points = ratios.shape[-1]
    coefficients = _plain(coefficients)
    ratios = _plain(ratios)
    threads = threads_for(batch * size * columns * -(-points // extension.POINTS))
    output = ratios.new_empty(batch, columns, points)
    scratch = ratios.new_empty(threads, factors, extension.POINTS)
    extension.basis_sum(
        tree.first_child.ctypes.data,
        tree.factor.ctypes.data,
        address(coefficients, batch, size, columns),
        address(ratios, batch, factors, points),
        output.data_ptr(),
        scratch.data_ptr(),
        *(batch, size, columns, factors, points, threads),
    )
    return output


def column_sums(x: Tensor, y: Tensor, x_factor: Tensor | None = None, y_factor: Tensor | None = None) -> Tensor:
    """``... x 1 x columns``, as columns.h describes. The factors have that shape too."""
    x = _plain(x)
    y = _plain(y) if y_factor is None else y
    *batch, size, columns = y.shape
    threads = threads_for(y.numel())
    small = (*batch, 1, columns)
    sums = y.new_zeros(threads, *small)
    pointers = address(x, *y.shape), address(y, *y.shape), address(x_factor, *small), address(y_factor, *small)
    if (x_factor is None) != (y_factor is None):
        raise ValueError("The compiled back end needs both factors or neither.")
    extension.columns(*pointers, sums.data_ptr(), y.shape[:-2].numel(), size, columns, threads)
    return sums[0] if threads == 1 else sums.sum(0)


def reorder(index_set: IndexSet, order: np.ndarray, values: Tensor) -> Tensor:
    """``values[..., order, :]``, for an ``order`` from :func:`checked_table`."""
    values = _plain(values)
    *batch, size, columns = values.shape
    if order.shape != (size,) or size != len(index_set) or order.dtype != np.int32 or order.flags.writeable:
        raise ValueError("The compiled back end needs a checked table with one entry for each row.")
    output = index_set.cached(workspace).empty(values, values.shape)
    pointers = order.ctypes.data, address(values, *batch, size, columns), output.data_ptr()
    extension.reorder(*pointers, math.prod(batch), size, columns, threads_for(2 * values.numel()))
    return output


def sparse_product(index_set: IndexSet, table: SparseTable, weights: Tensor, values: Tensor) -> Tensor:
    """The matrix of that pattern, with one of the ``weights`` for each entry, times ``rows x columns`` values."""
    values = _plain(values)
    size = len(table.starts) - 1
    columns = values.shape[-1]
    output = index_set.cached(workspace).empty(values, (size, columns))
    extension.sparse_product(
        table.starts.ctypes.data,
        table.sources.ctypes.data,
        address(weights, len(table.sources)),
        address(values, table.width, columns),
        *(output.data_ptr(), size, columns, threads_for(2 * len(weights) * columns)),
    )
    return output


def gram(
    index_set: IndexSet, paths: Tensor, moments: Tensor, products: Tensor, weights: Tensor | None = None
) -> tuple[Tensor, ...]:
    """The twin of ``gram._walk``: the lower triangle or, given symmetric ``weights``, the adjoint."""
    (batch, rank, depth) = paths.shape
    (_, dim, nodes, _, width) = products.shape
    if (dim, width) != (index_set.dim, index_set.width):
        raise ValueError("The products of a Gram matrix do not fit the design.")
    codes = paths[paths != PATH_END]
    if (paths[..., -1] != PATH_END).any() or (
        (codes < 0) | (codes >> NODE_BITS >= dim) | (codes & NODE_MASK >= nodes)
    ).any():
        raise ValueError("The paths of a Gram matrix point outside its tables.")
    table = index_set.cached(child_table)
    threads = threads_for(16 * batch * rank**2)
    moments = _plain(moments)
    products = _plain(products)
    matrix = index_set.cached(workspace).empty(moments, (batch, rank, rank)) if weights is None else _plain(weights)
    sums = [None if weights is None else part.new_zeros(threads, *part.shape) for part in (moments, products)]
    extension.gram(
        table.parent_row.ctypes.data,
        table.children.ctypes.data,
        address(paths, batch, rank, depth, dtype=torch.int32),
        address(moments, batch, len(index_set)),
        address(products, batch, dim, nodes, nodes, width),
        address(matrix, batch, rank, rank),
        *(0 if part is None else part.data_ptr() for part in sums),
        *(batch, rank, depth, len(index_set), dim, nodes, width, threads),
    )
    return (matrix,) if weights is None else tuple(part.sum(0) for part in sums if part is not None)
