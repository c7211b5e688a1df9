"""The frozen surrogate."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._arrays import to_numpy
from ..._tracing import is_traced
from ..._views import is_tracked
from ...designs.inputs import Inputs
from ..transform import OutputTransform
from .products import Products

_EPSILON = torch.finfo(torch.float64).eps


class Variance(nn.Module):
    """From the terms' values: ``size`` basis functions, the extra points' correlations and then the prior variance."""

    explained: Tensor
    unknown: Tensor
    scales: Tensor

    def __init__(self, size: int, explained: Tensor, unknown: Tensor, scales: Tensor, nugget: Tensor | None) -> None:
        super().__init__()
        self.register_buffer("nugget", nugget)
        self._size = size
        for name, part in {"explained": explained, "unknown": unknown, "scales": scales}.items():
            self.register_buffer(name, part.contiguous())

    def forward(self, values: Tensor) -> Tensor:
        slots = self.explained.shape[-2]
        values = values.permute(1, 2, 0)
        features = values[..., :slots]
        prior = values[..., slots]
        variance = prior - features[..., : self._size].square().sum(-1)
        for sign, forms in ((-1, self.explained), (1, self.unknown)):
            variance = variance + sign * (features @ forms).square().sum(-1) if forms.shape[-1] else variance
        variance = torch.maximum(variance, _EPSILON * prior).T * self.scales
        if (least := getattr(self, "least", None)) is not None:  # set if the tables cannot resolve the variance
            variance = torch.maximum(variance, least)
        nugget = getattr(self, "nugget", None)  # released pickles have none
        return variance if nugget is None else variance + nugget


class Surrogate(nn.Module):
    """What :func:`freeze` returns. It maps ``... x d`` points to ``...`` values, or ``... x m`` for several outputs.

    A tensor gives a tensor with derivatives. An array, a DataFrame or a mapping gives an array, and a vector of
    ``d`` numbers a float. With ``deviation=True`` the result is a pair: the mean and the standard deviation.

    Attributes:
        error: The RMSE against the model's mean at random points, in the user's units, of the worst output.
        size: The number of terms that are summed.
    """

    def __init__(
        self,
        products: Products,
        variance: Variance | None,
        response: OutputTransform,
        inputs: Inputs | None,
        is_single: bool,
    ) -> None:
        super().__init__()
        self.products = products
        self.variance = variance
        self.response = response
        self.error = 0.0
        self.size = len(products.terms)
        self._inputs = inputs
        self._is_single = is_single
        self._dim = len(products.edges)
        self._is_plain = variance is None and response.is_identity
        self._has_labels = bool(inputs is not None and inputs.labelled)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """The tables move, but stay in float64: large terms of opposite sign would not cancel in less."""

        def moved(part: Tensor) -> Tensor:
            return result if (result := fn(part)).dtype == part.dtype else part.to(result.device)

        return super()._apply(moved, recurse)

    def forward(self, x: Any) -> Any:
        is_tensor = isinstance(x, Tensor)
        if not (is_tensor or (type(x) is np.ndarray and x.dtype == np.float64 and not self._has_labels)):
            x = to_numpy(x if self._inputs is None else self._inputs.to_values(x), "The points")
        if not x.ndim or x.shape[-1] != self._dim:
            raise ValueError(f"Points must end in {self._dim} inputs, but their shape is {tuple(x.shape)}.")
        rows = x.reshape(-1, self._dim)
        results = self._for_tensor(rows) if is_tensor else self._for_array(rows)
        shape = x.shape[:-1] if self._is_single else (*x.shape[:-1], results[0].shape[-1])
        results = [part.reshape(shape) if is_tensor else part.reshape(shape)[()] for part in results]
        return results[0] if self.variance is None else tuple(results)

    def _for_array(self, x: np.ndarray) -> list[Any]:
        if self._is_plain and (sums := self.products.compiled_sums(x)) is not None:
            return [sums]
        points = torch.tensor(np.ascontiguousarray(x), dtype=torch.float64, device=self.products.edges.device)
        return [part.cpu().numpy() for part in self._for_tensor(points)]

    def _for_tensor(self, x: Tensor) -> list[Any]:
        dtype = x.dtype if x.is_floating_point() else torch.float64
        x = x.to(self.products.edges.dtype)
        if is_traced() or type(x) is not Tensor:
            return [part.to(dtype) for part in self._by_torch(x)]
        is_simple = self.variance is None and x.is_cpu and not is_tracked(x)
        if is_simple and (sums := self.products.compiled_sums(x.detach().numpy())) is not None:
            return [self.response.to_user(torch.from_numpy(sums)).to(dtype)]
        chunks = map(self._by_torch, x.split(self.products.points_per_chunk()))
        return [torch.cat(parts).to(dtype) for parts in zip(*chunks, strict=True)]

    def _by_torch(self, x: Tensor) -> tuple[Tensor, ...]:
        values = self.products.values(x)
        mean = self.products.sums(values)
        if self.variance is None:
            return (self.response.to_user(mean),)
        return self.response.moments(mean, self.variance(values).expand_as(mean))
