"""Kernels that keep a composition with a ``SparseGridKernel`` on the fast path.

GPyTorch lets only the outermost kernel choose how to predict, and its sums and products evaluate each part before
they combine them. So a composition needs one of these outermost.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._tracing import eager
from ..covariances.base_kernels import describe
from ..covariances.terms import take_columns, with_tasks
from ..operators.composed import ComposedOperator, Composition
from .multiply_out import DesignKernel, Expanded, draw_features, expand
from .prediction import SparseGridPredictionStrategy, refuse_nan_policy


class Composing(Kernel):
    """A kernel that stays in charge of its sums and products, with other kernels or with their covariances."""

    def __add__(self, other: Kernel) -> Kernel:
        return _Sum(*super().__add__(other).kernels)

    def __mul__(self, other: Kernel) -> Kernel:
        return _Product(*super().__mul__(other).kernels)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        result = super().__call__(*arguments, **keywords)
        if type(result) is not LazyEvaluatedKernelTensor or result.kernel is not self:
            return result
        return _LazyKernel(result.x1, result.x2, self, result.last_dim_is_batch, **result.params)


class _LazyKernel(LazyEvaluatedKernelTensor):
    """Combined with another lazy kernel, as in ``data(x).mul(tasks(i))``, it gives one kernel of both inputs."""

    def _joined(self, other: Tensor | LinearOperator | float, combine: Callable[..., Kernel]) -> LinearOperator | None:
        if not isinstance(other, LazyEvaluatedKernelTensor) or other.matrix_shape != self.matrix_shape:
            return None
        if any(lazy.params or lazy.last_dim_is_batch or lazy.shape[-2] != lazy.x1.shape[-2] for lazy in (self, other)):
            return None

        def joined(first: Tensor, second: Tensor) -> Tensor:
            batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
            return torch.cat([first.expand(*batch, -1, -1), second.to(first).expand(*batch, -1, -1)], -1)

        width = self.x1.shape[-1]
        x1 = joined(self.x1, other.x1)
        x2 = x1 if self.x1 is self.x2 and other.x1 is other.x2 else joined(self.x2, other.x2)
        kernel = combine(_OnColumns(self.kernel, range(width)), _OnColumns(other.kernel, range(width, x1.shape[-1])))
        kernel.training = self.kernel.training
        return _LazyKernel(x1, x2, kernel)

    def mul(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        joined = self._joined(other, _Product)
        return super().mul(other) if joined is None else joined

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        joined = self._joined(other, _Sum)
        return super().__add__(other) if joined is None else joined


class _Composed(Composing, Expanded):
    def _stock_forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Tensor | LinearOperator:
        return super().forward(x1, x2, **params)

    @eager
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            params["last_dim_is_batch"] = True
        if params:  # only the parts know what to do with these
            return self._stock_forward(x1, x2, diag=diag, **params)
        draw_features(self, x1.shape[-1])
        refuse_nan_policy(self)
        (frozen, tensors) = describe(self, 1, paired=False)
        one = x1.new_ones((), dtype=torch.float64)
        count = self.num_outputs_per_input(x1, x2)
        composition = Composition(frozen.kernel, partial(expand, frozen.kernel, frozen.names, x1.shape[-1], one), count)
        first = with_tasks(x1, count)
        second = first if x2 is x1 else with_tasks(x2, count)
        operator = ComposedOperator(first, second, one, *tensors, composition=composition)
        return operator.diagonal() if diag else operator.with_own_points()

    def prediction_strategy(
        self,
        train_inputs: Sequence[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> Any:
        if train_prior_dist.lazy_covariance_matrix.params:
            return super().prediction_strategy(train_inputs, train_prior_dist, train_labels, likelihood)
        to_points = partial(with_tasks, count=train_prior_dist.event_shape[1:].numel())
        return SparseGridPredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood, to_points)


class _Sum(_Composed, AdditiveKernel):
    """What ``ours + other`` gives."""


class _Product(_Composed, ProductKernel):
    """What ``ours * other`` gives."""


class _OnColumns(_Composed):
    """A kernel on those ``columns``, in place of its own ``active_dims``. By default it keeps those."""

    def __init__(self, base_kernel: Kernel, columns: range | None = None) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.columns = columns
        self.training = base_kernel.training

    def _stock_forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Tensor | LinearOperator:
        if self.columns is None:
            return self.base_kernel(x1, x2, **params)
        return self.base_kernel.forward(take_columns(x1, self.columns), take_columns(x2, self.columns), **params)

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.base_kernel.num_outputs_per_input(x1, x2)

    def __getitem__(self, index: Any) -> Kernel:
        return _OnColumns(self.base_kernel[index], self.columns) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> Kernel:
        return _OnColumns(self.base_kernel.expand_batch(*sizes), self.columns)


class ComposedKernel(_OnColumns):
    """Any sum, product, ``ScaleKernel``, ``MultitaskKernel`` or ``LCMKernel`` that holds a :class:`SparseGridKernel`.

    It is the same covariance function as ``base_kernel``, solved by its structure whatever the order of its parts.
    A sum or product that starts with a bare ``SparseGridKernel`` needs no such wrapper.

    Example:
        >>> from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
        >>> from gpytorch_sparsegrid import ComposedKernel, SparseGrid, SparseGridKernel
        >>> grid = SparseGrid.regular(10, 4)
        >>> kernel = ComposedKernel(LinearKernel() + ScaleKernel(SparseGridKernel(MaternKernel(), grid)))
        >>> kernel(grid.points).evaluate_kernel().solve(grid.points[:, 0]).shape
        torch.Size([8361])

    Args:
        base_kernel: The composition.
    """

    def __init__(self, base_kernel: Kernel) -> None:
        if not isinstance(base_kernel, Kernel) or not _has_design(base_kernel):
            raise TypeError("ComposedKernel needs a kernel that holds a SparseGridKernel.")
        super().__init__(base_kernel)


def _has_design(kernel: Kernel) -> bool:
    return any(isinstance(part, DesignKernel) for part in kernel.modules())


def composed(covariance: LinearOperator) -> LinearOperator:
    """The same by way of a :class:`ComposedKernel`, if it is a stock composition that has not been evaluated."""
    if not isinstance(covariance, LazyEvaluatedKernelTensor) or covariance.params or covariance.last_dim_is_batch:
        return covariance
    kernel = outermost = covariance.kernel
    while isinstance(outermost, ScaleKernel):
        outermost = outermost.base_kernel
    if isinstance(outermost, Composing) or not _has_design(kernel):
        return covariance
    return _LazyKernel(covariance.x1, covariance.x2, _OnColumns(kernel, range(covariance.x1.shape[-1])))
