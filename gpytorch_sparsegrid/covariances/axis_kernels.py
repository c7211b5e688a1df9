"""The interface of the one-dimensional kernels of which a product kernel is made."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from ..designs.design import Design


class AxisKernels(ABC):
    """The kernels ``k_i`` of all ``d`` inputs, with their parameters frozen. Results are float64.

    Only :meth:`covariance` is needed: the solvers then factorise it at the nodes, with a jitter. A kernel that knows
    its Cholesky factor in closed form keeps more digits by also giving :meth:`factor` and :meth:`basis`, and
    saying so in :attr:`has_factor`.

    Attributes:
        batch_shape: That of the parameters.
        tensors: The parameters in float64. Derivatives flow through these and nothing else.
        basis_size: How many basis functions :meth:`covariance` evaluates at each coordinate, if any. It sizes chunks.
    """

    basis_size = 0

    def __init__(self, batch_shape: torch.Size, tensors: Sequence[Tensor]) -> None:
        self.batch_shape = batch_shape
        self.tensors = tuple(tensors)

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """The same kernels with other values of the parameters."""
        changed = copy.copy(self)
        changed.tensors = tuple(tensors)
        return changed

    @abstractmethod
    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """Every ``k_i`` between coordinates that broadcast to ``... x d x P1 x P2``, in that shape."""

    @abstractmethod
    def state(self) -> list[object]:
        """The values that decide the kernels. A cached posterior is kept while they stay the same."""

    def among(self, x: Tensor) -> Tensor | None:
        """The product of all ``k_i`` among ``... x n x d`` points, if there is a faster way than input by input."""
        return None

    @property
    def has_factor(self) -> bool:
        """Whether :meth:`factor` and :meth:`basis` are given."""
        return False

    def factor(self) -> Tensor:
        """``... x d x width x width``: the Cholesky factors ``L_i`` of the kernels among the design's nodes."""
        raise NotImplementedError

    def basis(self, x: Tensor) -> Tensor:
        """``... x d x width x P``: ``L_i⁻¹ k_i(nodes, x_i)`` at ``... x d x 1 x P`` coordinates."""
        raise NotImplementedError

    def check_noise(self, variances: Tensor, weights: Callable[[], Tensor]) -> None:
        """A chance to warn that the kernels do not suit noisy data. ``weights()`` is ``Σ⁻¹ y``, as a column."""
        return


class ProvidesAxisKernels(ABC):
    """For a GPyTorch kernel that serves all inputs of a design at once, with :class:`AxisKernels` of its own."""

    @abstractmethod
    def axis_kernels(self, design: Design, normalize: bool) -> AxisKernels | None:
        """Freeze the kernel, or return ``None`` to have ``forward`` called as for any other base kernel.

        With ``normalize`` the result must map its coordinates by :func:`to_unit_cube` first.
        """


def to_unit_cube(design: Design, x: Tensor) -> Tensor:
    """``... x d x P1 x P2`` coordinates as fractions of the design's bounds."""
    lower, upper = design.tables(x.device).frame[..., None, None]
    return (x.double() - lower) / (upper - lower)
