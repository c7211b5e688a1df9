"""The covariance of the user's rows under one product kernel, as a matrix to multiply by, index and sample."""

import torch
from torch import Tensor

from ..covariances.product import DesignMatrices, Product
from ..covariances.training import Training
from ..linalg.batching import add_rows, broadcast, take_rows
from ..linalg.vectors import reordered
from .backends.kernel_matrix import KernelMatrix


class ProductMatrix:
    """``Σ = centre_variance R[slot, slot] + diag(noise)``. Vectors are ``... x rows x columns``, float64.

    Args:
        matrices: The kernel on the rows.
        noise: ``... x rows``, ``... x 1`` or ``None``.

    Attributes:
        kernel: ``R``.
        centre_variance: ``... x 1 x 1``: the kernel's value at the design's first point.
        noise: ``... x rows x 1``, or ``None``.
    """

    def __init__(self, matrices: DesignMatrices, noise: Tensor | None) -> None:
        self.kernel = KernelMatrix(matrices)
        self.rows = matrices.rows
        self.index_set = matrices.rows.index_set
        self.differentiable = self.kernel.differentiable
        self.centre_variance = (matrices.scale * self.kernel.log_unit.exp())[..., None, None]
        self.noise = None if noise is None else noise.expand(*noise.shape[:-1], len(self.rows))[..., None]
        self._tables = self.kernel.tables

    def sum_into_slots(self, vectors: Tensor) -> Tensor:
        if self.rows.is_whole:
            return reordered(self.rows, vectors, to_slots=True)
        return add_rows(vectors, self._tables.slot, self.rows.num_slots)

    def to_rows(self, vectors: Tensor) -> Tensor:
        if self.rows.is_whole:
            return reordered(self.rows, vectors, to_slots=False)
        return take_rows(vectors, self._tables.slot)

    def matmul(self, vectors: Tensor) -> Tensor:
        product = self.centre_variance * self.to_rows(self.kernel.matmul(self.sum_into_slots(vectors)))
        return product if self.noise is None else product + self.noise * vectors

    def diagonal(self) -> Tensor:
        diagonal = self.centre_variance * self.to_rows(self.kernel.diagonal())
        return (diagonal if self.noise is None else diagonal + self.noise)[..., 0]

    def entries(self, first: Tensor, second: Tensor) -> Tensor:
        """``Σ[..., first, second]`` for row numbers that broadcast to one or two dimensions."""
        entries = self.kernel.entries(self._tables.slot[first].long(), self._tables.slot[second].long())
        entries = entries * (
            self.centre_variance if max(first.dim(), second.dim()) == 2 else self.centre_variance[..., 0]
        )
        return entries if self.noise is None else entries + self.noise[..., first, 0] * (first == second)

    def sample(self, batch_shape: torch.Size, count: int) -> Tensor:
        def normals(size: int) -> Tensor:
            shape = (*broadcast(batch_shape, self.centre_variance.shape[:-2]), size, count)
            return torch.randn(shape, dtype=self.centre_variance.dtype, device=self.centre_variance.device)

        samples = self.centre_variance.sqrt() * self.to_rows(self.kernel.cholesky_product(normals(self.rows.num_slots)))
        return samples if self.noise is None else samples + self.noise.sqrt() * normals(len(self.rows))


class EvaluatedProduct(Product):
    """A product kernel that is known only on its rows, as GPyTorch's own sums and wrappers hand it on."""

    def __init__(self, matrices: DesignMatrices) -> None:
        self._matrices = matrices

    def on_training_rows(self, x: Tensor, scale: Tensor, training: Training) -> DesignMatrices:
        return self._matrices._replace(scale=scale)

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The points are taken to be its rows."""
        unscaled = self._matrices._replace(scale=self._matrices.scale.new_ones(()))
        everything = torch.arange(len(unscaled.rows), device=x1.device)
        return ProductMatrix(unscaled, None).entries(everything[:, None], everything[None])
