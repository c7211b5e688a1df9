"""The base of the operators that are given by a design's one-dimensional kernel matrices."""

from collections.abc import Callable
from typing import Any, Self

import torch
from linear_operator.utils.generic import _to_helper
from torch import Tensor

from ..designs.rows import Rows
from ..linalg.batching import broadcast
from ..linalg.factors import Factors
from ..solvers.correlation import Correlation
from ..solvers.covariance import Covariance
from .base import StructuredOperator

# How many dimensions of each tensor argument are not batch dimensions.
_RANKS = (0, 3, 3, 2, 1)


class DesignOperator(StructuredOperator):
    """Holds float64 tensors whose batch dimensions broadcast, so that batches share what they can.

    Args:
        scale: ``...``
        matrices: ``... x d x width x width``, the one-dimensional kernels among the nodes.
        cross: ``... x d x width x extras``, the same between nodes and extra points.
        corner: ``... x extras x extras``, the product kernel among the extra points.
        noise: ``... x rows``, ``... x 1`` for one value, or ``... x 0`` for none.
        rows: Index tables. They are no tensors to this class, so rebuilding and casting leave them alone.
        jitter: Relative, on the diagonal of each one-dimensional matrix.
        dtype: That of the results.
    """

    def __init__(
        self,
        scale: Tensor,
        matrices: Tensor,
        cross: Tensor,
        corner: Tensor,
        noise: Tensor,
        *,
        rows: Rows,
        jitter: float,
        dtype: torch.dtype,
        **options: Any,
    ) -> None:
        super().__init__(scale, matrices, cross, corner, noise, rows=rows, jitter=jitter, dtype=dtype, **options)
        self._rows, self._jitter, self._dtype = rows, jitter, dtype
        batch = broadcast(*(arg.shape[: arg.dim() - rank] for arg, rank in zip(self._args, _RANKS, strict=True)))
        self._shape = torch.Size((*batch, len(rows), len(rows)))
        self._constant_covariance: Covariance | None = None

    def _covariance(self) -> Covariance:
        # Factors that carry a graph serve one backward pass only, so just the others are kept.
        keep = not (torch.is_grad_enabled() and self.requires_grad) and not torch.is_inference_mode_enabled()
        if keep and self._constant_covariance is not None:
            return self._constant_covariance
        scale, matrices, cross, corner, noise = self._args
        correlation = Correlation(self._rows, Factors(self._rows.index_set, matrices, self._jitter), cross, corner)
        covariance = Covariance(correlation, scale, noise if noise.shape[-1] else None, self._dtype)
        if keep:
            self._constant_covariance = covariance
        return covariance

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_constant_covariance": None}

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    def _size(self) -> torch.Size:
        return self._shape

    def _replace(self, position: int, tensor: Tensor) -> Self:
        args = [*self._args[:position], tensor, *self._args[position + 1 :]]
        return type(self)(*args, **self._kwargs)

    def _map_batches(self, function: Callable[[Tensor, int], Tensor], expand: bool = False) -> Self:
        """Apply ``function(tensor, rank)`` to each argument, given all of the operator's batch dimensions."""
        batch = self.batch_shape
        args = []
        for arg, rank in zip(self._args, _RANKS, strict=True):
            full = arg.expand(*batch, *arg.shape[arg.dim() - rank :]) if expand and batch else arg
            args.append(function(full[(None,) * (len(batch) + rank - full.dim())], rank))
        return type(self)(*args, **self._kwargs)

    def _expand_batch(self, batch_shape: torch.Size) -> Self:
        return self._replace(0, self._args[0].expand(batch_shape))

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
        device, dtype = _to_helper(*(torch.device(arg) if isinstance(arg, str) else arg for arg in args), **kwargs)
        options = {**self._kwargs, "dtype": dtype or self._dtype}
        return type(self)(*(arg.to(device=device) for arg in self._args), **options)

    def type(self, dtype: torch.dtype) -> Self:
        return self.to(dtype)
