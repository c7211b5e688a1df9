"""A product kernel that is given as a plain function for each input, evaluated on a whole design."""

from collections.abc import Callable, Sequence

import torch
from linear_operator import to_dense
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.nn.functional import pad

from .._arrays import from_host
from ..designs.grid import SparseGrid, design_of
from ..designs.rows import whole_rows
from ..linalg.factors import checked_jitter
from .product import DesignMatrices

AxisFunction = Callable[[Tensor, Tensor], Tensor | LinearOperator]

_ASYMMETRY = 1e-10  # relative to the largest entry. Less is taken for rounding, and averaged away


def evaluate_functions(grid: SparseGrid, functions: Sequence[AxisFunction], jitter: float | None) -> DesignMatrices:
    """The arguments are those of :meth:`SparseGridLinearOperator.from_kernels`."""
    if not isinstance(grid, SparseGrid):
        raise TypeError(f"grid must be a SparseGrid, not {type(grid).__name__}. See SparseGrid.from_points.")
    if not isinstance(functions, Sequence | torch.nn.ModuleList):
        raise TypeError(f"kernels must be a list with a function for each input. To share one, pass [k] * {grid.dim}.")
    if len(functions) != grid.dim:
        raise ValueError(f"kernels has {len(functions)} functions, but the design has {grid.dim} inputs.")
    design = design_of(grid)
    jitter = checked_jitter(jitter, design.index_set)
    matrices = []
    for axis, function in enumerate(functions):
        name = f"input {axis}" if design.inputs is None else f"input {design.names[axis]!r}"
        nodes = from_host(design.nodes[axis], design.device)
        matrix = _checked_matrix(function, nodes, jitter, f"The kernel of {name}")
        unused = design.index_set.width - len(nodes)
        matrices.append(pad(matrix, (0, unused, 0, unused)))
    try:
        among_nodes = torch.stack(torch.broadcast_tensors(*matrices), -3)
    except RuntimeError:
        shapes = sorted({tuple(matrix.shape[:-2]) for matrix in matrices})
        raise ValueError(f"The kernels' batch shapes, {shapes}, do not broadcast.") from None
    cross = among_nodes.new_zeros(*among_nodes.shape[-3:-1], 0)
    corner = among_nodes.new_zeros(0, 0)
    return DesignMatrices(among_nodes.new_ones(()), among_nodes, cross, corner, whole_rows(design), jitter)


def _checked_matrix(function: AxisFunction, nodes: Tensor, jitter: float, subject: str) -> Tensor:
    if not callable(function):
        raise TypeError(f"{subject} must be a function k(a, b), not {function!r}.")
    try:
        matrix = function(nodes.clone(), nodes.clone())
    except Exception as error:
        error.add_note(f"{subject} raised this. It was given two float64 vectors of {len(nodes)} values.")
        raise
    if not isinstance(matrix, Tensor | LinearOperator) or matrix.dtype.is_complex:
        raise TypeError(f"{subject} must return a real torch tensor, not {getattr(matrix, 'dtype', type(matrix))}.")
    matrix = to_dense(matrix)
    count = len(nodes)
    if matrix.shape[-2:] != (count, count):
        raise ValueError(
            f"{subject} must give a {count} x {count} matrix for two vectors of {count} values, but its shape is "
            f"{tuple(matrix.shape)}. Form the differences as a[:, None] - b."
        )
    if matrix.dtype != torch.float64 and matrix.is_floating_point():
        raise ValueError(f"{subject} gives {matrix.dtype}, whose rounding the solves would magnify. Use float64.")
    matrix = matrix.double()
    _check_values(matrix.detach(), nodes, jitter, subject)
    return matrix


def _check_values(matrix: Tensor, nodes: Tensor, jitter: float, subject: str) -> None:
    def first_pair(flags: Tensor) -> str:
        first, second = nodes[flags.nonzero()[0, -2:]].tolist()
        return f"k({first:g}, {second:g})"

    if (is_wrong := ~matrix.isfinite()).any():
        raise ValueError(f"{subject} is not finite at {first_pair(is_wrong)}. Give it its limit there.")
    if (is_wrong := (matrix - matrix.mT).abs() > _ASYMMETRY * matrix.abs().amax((-2, -1), keepdim=True)).any():
        raise ValueError(f"{subject} is not symmetric: {first_pair(is_wrong)} changes if its arguments are swapped.")
    if (is_wrong := torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1) <= 0)).any():
        raise ValueError(f"{subject} is not positive definite: {first_pair(is_wrong)} must be above zero.")
    symmetric = (matrix + matrix.mT) / 2
    jittered = symmetric + torch.diag_embed(jitter * symmetric.diagonal(dim1=-2, dim2=-1))
    if torch.linalg.cholesky_ex(jittered).info.any():
        values = torch.linalg.eigvalsh(symmetric)
        raise ValueError(
            f"{subject} is not positive definite at its {len(nodes)} nodes: the eigenvalues run from "
            f"{values.min():.1e} to {values.max():.1e}. If only rounding makes them negative, pass a larger jitter= "
            f"than {jitter:.0e}."
        )
