"""The base of the operators that are given by a design's one-dimensional kernel matrices."""

from collections.abc import Callable
from typing import Any, Self

import torch
from linear_operator.utils.generic import _to_helper
from torch import Tensor

from .._views import is_tracked
from ..designs.rows import Rows
from ..linalg.batching import broadcast
from ..solvers.backends.kernel_matrix import ProductTerm
from ..solvers.product import Covariance
from .base import StructuredOperator

# How many dimensions of each tensor argument are not batch dimensions.
_RANKS = (0, 3, 3, 2, 1)


class DesignOperator(StructuredOperator):
    """Holds float64 tensors whose batch dimensions broadcast, so that batches share what they can.

    Args:
        tensors: The fields of a :class:`ProductTerm`, and then the noise: ``... x rows``, ``... x 1`` for one
            value, or ``... x 0`` for none. linear_operator follows derivatives only through plain arguments.
        rows: Index tables. They are no tensors to this class, so rebuilding and casting leave them alone.
        jitter: Relative, on the diagonal of each one-dimensional matrix.
        dtype: That of the results.
    """

    def __init__(self, *tensors: Tensor, rows: Rows, jitter: float, dtype: torch.dtype, **options: Any) -> None:
        super().__init__(*tensors, rows=rows, jitter=jitter, dtype=dtype, **options)
        self._rows, self._jitter, self._dtype = rows, jitter, dtype
        batch = broadcast(*(arg.shape[: arg.dim() - rank] for arg, rank in zip(self._args, _RANKS, strict=True)))
        self._shape = torch.Size((*batch, len(rows), len(rows)))
        self._constant_covariance: Covariance | None = None

    @property
    def _term(self) -> ProductTerm:
        return ProductTerm(*self._args[:-1])

    @property
    def _noise(self) -> Tensor | None:
        return self._args[-1] if self._args[-1].shape[-1] else None

    def _covariance(self, present: Tensor | None = None) -> Covariance:
        # Factors that carry a graph serve one backward pass only, so just the others are kept.
        keep = present is None and not is_tracked(*self._args) and not torch.is_inference_mode_enabled()
        if keep and self._constant_covariance is not None:
            return self._constant_covariance
        covariance = Covariance(self._rows, self._term, self._jitter, self._noise, self._dtype, present)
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

    def _with(self, scale: Tensor, noise: Tensor | None) -> Self:
        term = self._term._replace(scale=scale)
        return type(self)(*term, scale.new_zeros(0) if noise is None else noise, **self._kwargs)

    def _map_batches(self, function: Callable[[Tensor, int], Tensor], expand: bool = False) -> Self:
        """Apply ``function(tensor, rank)`` to each argument, given all of the operator's batch dimensions."""
        batch = self.batch_shape
        args = []
        for arg, rank in zip(self._args, _RANKS, strict=True):
            full = arg.expand(*batch, *arg.shape[arg.dim() - rank :]) if expand and batch else arg
            args.append(function(full[(None,) * (len(batch) + rank - full.dim())], rank))
        return type(self)(*args, **self._kwargs)

    def _expand_batch(self, batch_shape: torch.Size) -> Self:
        return self._with(self._term.scale.expand(batch_shape), self._noise)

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
