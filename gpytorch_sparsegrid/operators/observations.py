"""What a posterior is conditioned on."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._views import is_tracked
from ..designs.rows import Rows
from ..solvers.product import Covariance
from .product import ProductOperator


class Observations(NamedTuple):
    """Values at the training rows, with several outputs as a batch. Tensors are ``... x rows``."""

    kernel: ProductOperator  # its x1 holds the rows
    targets: Tensor
    mean: Tensor
    noise: Tensor | None
    present: Tensor | None = None  # false where an output has no value
    first_fantasy: int | None = None  # from this row on, derivatives reach the points even on the design

    def residuals(self) -> Tensor:
        """``... x rows x 1``, float64, and zero where there is no value."""
        residuals = self.targets.double() - self.mean.double()
        return (residuals if self.present is None else torch.where(self.present, residuals, 0))[..., None]

    def rows(self, thorough: bool) -> Rows:
        rows = self.kernel.training_rows(thorough)
        if self.first_fantasy is None or not is_tracked(self.kernel.x1):
            return rows
        if not self.first_fantasy:
            return self.kernel.free_rows()
        return rows.with_free_rows(self.first_fantasy, self.noise is not None)

    def covariance(self, thorough: bool = True) -> Covariance:
        """``thorough`` is as for :meth:`RowCache.match`."""
        rows, jitter = self.rows(thorough), self.kernel.components.jitter
        noise = None if self.noise is None else self.noise.to(torch.float64, copy=True)
        precision = self.targets.dtype if self.targets.is_floating_point() else torch.float64
        return Covariance(
            rows, self.kernel.term(rows), jitter, noise, precision, self.present, bool(self.first_fantasy)
        )
