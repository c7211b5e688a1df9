"""The base of the operators that are given by a design's one-dimensional kernel matrices."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .._compat import device_and_dtype
from .._views import is_tracked
from ..covariances.product import DesignMatrices
from ..covariances.terms import Term
from ..covariances.training import Training, independent_noise
from ..designs.rows import Rows
from ..linalg.batching import broadcast
from ..solvers.product import ProductSolver
from ..solvers.product_matrix import EvaluatedProduct
from .base import StructuredOperator

# How many dimensions of each tensor argument are not batch dimensions.
_RANKS = (0, 3, 3, 2, 1)


class DesignOperator(StructuredOperator):
    """Holds float64 tensors whose batch dimensions broadcast, so that batches share what they can.

    Args:
        tensors: Those of a :class:`DesignMatrices`, and then the noise: ``... x rows``, ``... x 1`` for one
            value, or ``... x 0`` for none. linear_operator follows derivatives only through plain arguments.
        rows: Index tables. They are no tensors to this class, so rebuilding and casting leave them alone.
        jitter: Relative, on the diagonal of each one-dimensional matrix.
        is_factored: As for :class:`DesignMatrices`.
        dtype: That of the results.
    """

    def __init__(
        self, *tensors: Tensor, rows: Rows, jitter: float, is_factored: bool, dtype: torch.dtype, **options: bool
    ) -> None:
        super().__init__(*tensors, rows=rows, jitter=jitter, is_factored=is_factored, dtype=dtype, **options)
        self._rows = rows
        self._dtype = dtype
        batch = broadcast(*(arg.shape[: arg.dim() - rank] for arg, rank in zip(self._args, _RANKS, strict=True)))
        self._shape = torch.Size((*batch, len(rows), len(rows)))
        self._constant_solver: ProductSolver | None = None

    @classmethod
    def of(cls, matrices: DesignMatrices, dtype: torch.dtype) -> Self:
        """The operator without noise."""
        no_noise = matrices.scale.new_zeros(0)
        options = {"rows": matrices.rows, "jitter": matrices.jitter, "is_factored": matrices.is_factored}
        return cls(*matrices.tensors, no_noise, dtype=dtype, **options)  # type: ignore[arg-type]

    @property
    def _matrices(self) -> DesignMatrices:
        scale, nodes, cross, corner, _ = self._args
        options = self._kwargs
        return DesignMatrices(scale, nodes, cross, corner, self._rows, options["jitter"], options["is_factored"])

    @property
    def _noise(self) -> Tensor | None:
        return self._args[-1] if self._args[-1].shape[-1] else None

    def _term(self) -> Term:
        matrices = self._matrices
        return Term(matrices.scale, EvaluatedProduct(matrices))

    def _product_solver(self, present: Tensor | None = None) -> ProductSolver:
        # Factors that carry a graph serve one backward pass only, so just the others are kept.
        keep = present is None and not is_tracked(*self._args) and not torch.is_inference_mode_enabled()
        if keep and self._constant_solver is not None:
            return self._constant_solver
        solver = ProductSolver(self._term(), evaluated_training(self, self._noise, present))
        if keep:
            self._constant_solver = solver
        return solver

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_constant_solver": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "is_factored" in self._kwargs:
            return
        # Pickled with format 2, in which a known factor and its basis followed the covariances as further rows.
        scale, nodes, cross, corner, noise = self._args
        width = nodes.shape[-1]
        is_factored = nodes.shape[-2] > width
        if is_factored:
            nodes = nodes[..., width:, :].mT
            cross = cross[..., width:, :]
        DesignOperator.__init__(self, scale, nodes, cross, corner, noise, is_factored=is_factored, **self._kwargs)

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    def _size(self) -> torch.Size:
        return self._shape

    def _with(self, scale: Tensor, noise: Tensor | None) -> Self:
        matrices = self._matrices._replace(scale=scale)
        return type(self)(*matrices.tensors, scale.new_zeros(0) if noise is None else noise, **self._kwargs)

    def _map_batches(self, function: Callable[[Tensor, int], Tensor], expand: bool = False) -> Self:
        """Apply ``function(tensor, rank)`` to each argument, given all of the operator's batch dimensions."""
        batch = self.batch_shape
        args = []
        for arg, rank in zip(self._args, _RANKS, strict=True):
            full = arg.expand(*batch, *arg.shape[arg.dim() - rank :]) if expand and batch else arg
            args.append(function(full[(None,) * (len(batch) + rank - full.dim())], rank))
        return type(self)(*args, **self._kwargs)

    def _expand_batch(self, batch_shape: torch.Size) -> Self:
        return self._with(self._matrices.scale.expand(batch_shape), self._noise)

    def repeat(self, *sizes: Any) -> Any:
        repeats = tuple(sizes[0]) if len(sizes) == 1 else sizes
        batch = (1,) * (len(repeats) - self.dim()) + tuple(self.batch_shape)
        if repeats[-2:] == (1, 1) and all(1 in pair for pair in zip(repeats, batch, strict=False)):
            return self._expand_batch(broadcast(repeats[:-2], batch))
        return super().repeat(*sizes)

    def _unsqueeze_batch(self, dim: int) -> Self:
        return self._map_batches(lambda arg, rank: arg.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> Self:
        return self._map_batches(lambda arg, rank: arg.permute(*dims, *range(len(dims), len(dims) + rank)))

    def _select_batches(self, *indices: Any) -> Self:
        if all(isinstance(index, slice) and index == slice(None) for index in indices):
            return self
        return self._map_batches(lambda arg, rank: arg[indices], expand=True)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Moves the operator, or changes the dtype of its results. Its factors stay in float64."""
        device, dtype = device_and_dtype(
            *(torch.device(arg) if isinstance(arg, str) else arg for arg in args), **kwargs
        )
        options = {**self._kwargs, "dtype": dtype or self._dtype}
        return type(self)(*(arg.to(device=device) for arg in self._args), **options)

    def type(self, dtype: torch.dtype) -> Self:
        return self.to(dtype)


def evaluated_training(operator: StructuredOperator, noise: Tensor | None, present: Tensor | None) -> Training:
    """For an operator that has been evaluated, and so no longer knows its points: they have no columns."""
    rows = operator.shape[-1]
    no_columns = torch.empty(rows, 0, dtype=torch.float64, device=operator.device)
    return Training(no_columns, independent_noise(noise, rows), operator.dtype, present)
