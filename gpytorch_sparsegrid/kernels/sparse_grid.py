"""The product kernel that knows its design."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, SpectralMixtureKernel
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._compat import set_own_batch_shape
from .._hooks import run_kernel_hooks
from .._tracing import eager
from .._views import same_points, same_view
from ..covariances.axis_kernels import AxisKernels, ProvidesAxisKernels
from ..covariances.base_kernels import ModuleKernels
from ..covariances.product import ProductFunction
from ..designs.grid import SparseGrid, design_of
from ..designs.rows import RowCache
from ..linalg.factors import checked_jitter
from ..operators.product import ProductOperator
from .composed import Composing
from .lengthscale import WrappedLengthscale, base_kernels
from .multiply_out import DesignKernel
from .prediction import SparseGridPredictionStrategy, refuse_nan_policy
from .probing import Calling, check_base_kernel, described


class SparseGridKernel(WrappedLengthscale, Composing, DesignKernel):
    r"""The product over the dimensions of a one-dimensional kernel, solved exactly and fast on ``grid``.

    .. math:: k(x, x') = \prod_{i=1}^d k_i(x_i, x'_i)

    As with GPyTorch's ``GridKernel``, the base kernel acts on one dimension at a time. For ``RBFKernel`` the
    product equals the stock kernel. **For** ``MaternKernel`` **and most others it does not.** A ``ScaleKernel``
    inside counts once per dimension; put it outside for one output scale.

    ``lengthscale``, with its prior and constraint, is that of the base kernel. For a list of base kernels it holds
    one entry for each.

    The training rows may be the design in any order, with rows missing, repeated or added.

    Args:
        base_kernel: One kernel for all dimensions (with ``ard_num_dims=d`` for a lengthscale each), or a
            sequence of ``d`` one-dimensional kernels.
        grid: The design.
        normalize: Whether the base kernel sees ``grid.bounds`` as the unit cube, which makes lengthscales
            fractions of each input's range.
        jitter: Added to the diagonal of each one-dimensional matrix, relative to it. Default: 1e-15 times
            the most nodes in any dimension, and at least 1e-14.
        kwargs: ``active_dims`` and ``batch_shape``, as for any kernel.

    Example:
        >>> from gpytorch.kernels import MaternKernel, ScaleKernel
        >>> grid = SparseGrid.regular(10, 4)
        >>> kernel = ScaleKernel(SparseGridKernel(MaternKernel(ard_num_dims=10), grid))
        >>> kernel(grid.points).evaluate_kernel().solve(grid.points.sum(1)).shape
        torch.Size([8361])
    """

    def __init__(
        self,
        base_kernel: Kernel | Sequence[Kernel],
        grid: SparseGrid,
        *,
        normalize: bool = False,
        jitter: float | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(grid, SparseGrid):
            raise TypeError(f"grid must be a SparseGrid, not {type(grid).__name__}. See SparseGrid.from_points.")
        if unknown := set(kwargs) - {"active_dims", "batch_shape"}:
            raise TypeError(f"SparseGridKernel takes no {sorted(unknown)[0]}. Pass it to the base kernel.")
        super().__init__(**kwargs)
        if self.active_dims is not None and len(self.active_dims) != grid.dim:
            raise ValueError(
                f"active_dims has {len(self.active_dims)} entries, but the design has {grid.dim} dimensions."
            )
        shared = not isinstance(base_kernel, Sequence | torch.nn.ModuleList)
        kernels: list[Any] = [base_kernel] if shared else list(base_kernel)
        if not shared and len(kernels) != grid.dim:
            raise ValueError(f"Pass one base kernel, or one for each of the {grid.dim} dimensions, not {len(kernels)}.")
        served = _served_nodes(grid, normalize, len(kernels))
        has_own_axes = _own_axes(kernels, grid, normalize) is not None
        self._calling = [
            check_base_kernel(kernel, nodes, has_own_axes) for kernel, nodes in zip(kernels, served, strict=True)
        ]
        self.base_kernel = base_kernel if shared else torch.nn.ModuleList(kernels)
        self.normalize = normalize
        self.jitter = checked_jitter(jitter, design_of(grid).index_set)
        self._rows = RowCache(grid)
        run_kernel_hooks()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_paired" in state:  # pickled at format 1
            state["_calling"] = [Calling(paired, apart=False) for paired in state.pop("_paired")]
        super().__setstate__(state)
        run_kernel_hooks()

    def train(self, mode: bool = True) -> Self:
        run_kernel_hooks()
        return super().train(mode)

    def _apply(self, *arguments: Any, **keywords: Any) -> Self:
        run_kernel_hooks()  # a BoTorch model calls to() on its parts when it is made
        return super()._apply(*arguments, **keywords)

    @property
    def grid(self) -> SparseGrid:
        """The design."""
        return self._rows.grid

    @property
    def is_stationary(self) -> bool:
        return all(kernel.is_stationary for kernel in base_kernels(self))

    def initialize_from_data(self, train_x: Tensor, train_y: Tensor) -> None:
        """Start each ``SpectralMixtureKernel`` among the base kernels at random, as its method of this name does.

        Its frequencies are those that the design's nodes resolve, and the dimensions share the size of ``train_y``.
        """
        columns = train_x if self.active_dims is None else train_x[..., self.active_dims]
        if columns.dim() > 1 and columns.shape[-1] != self.grid.dim:
            raise ValueError(f"train_x has {columns.shape[-1]} columns, but the design has {self.grid.dim} dimensions.")
        kernels = base_kernels(self)
        if not any(isinstance(part, SpectralMixtureKernel) for part in self.modules()):
            raise TypeError("No base kernel is a SpectralMixtureKernel. Start any other through base_kernel.")
        columns = columns.detach().reshape(-1, self.grid.dim).double()
        if self.normalize:
            lower, upper = columns.new_tensor(design_of(self.grid).frame)
            columns = (columns - lower) / (upper - lower)
        spans = (columns.amax(0) - columns.amin(0)).view(len(kernels), -1).amax(1)
        counts = design_of(self.grid).index_set.node_counts.reshape(len(kernels), -1).max(1)
        # The mixture's weights sum to the targets' standard deviation, which the product must not raise to a power.
        targets = train_y * train_y.std() ** (1 / self.grid.dim - 1)
        for kernel, span, count in zip(kernels, spans.tolist(), counts.tolist(), strict=True):
            for part in kernel.modules():
                if isinstance(part, SpectralMixtureKernel):
                    # Evenly spaced, since the least gap between nodes would suggest far too high frequencies.
                    line = torch.linspace(0, span or 1, max(2, count)).to(part.raw_mixture_means)
                    part.initialize_from_data(line, targets.to(line))

    def product(self, x1: Tensor, x2: Tensor) -> ProductOperator:
        if x1.shape[-1] != self.grid.dim or x2.shape[-1] != self.grid.dim:
            raise ValueError(
                f"The inputs have {x1.shape[-1]} columns, but the design has {self.grid.dim} dimensions. "
                "Pass points as n x d, and choose among more columns with active_dims."
            )
        design = design_of(self.grid)
        first = design.coordinates(x1)
        second = first if same_points(x1, x2) and design.original is not None else design.coordinates(x2)
        function = ProductFunction(self._axis_kernels(), self._rows, self.jitter)
        return ProductOperator.of(function, first, second, x1.new_ones(self._batch_shape, dtype=torch.float64))

    def _axis_kernels(self) -> AxisKernels:
        kernels = base_kernels(self)
        if (own := _own_axes(kernels, self.grid, self.normalize)) is not None:
            return own
        served = self.grid.dim // len(kernels)
        parts = [described(kernel, served, calling) for kernel, calling in zip(kernels, self._calling, strict=True)]
        return ModuleKernels(parts, design_of(self.grid), self.normalize)

    @eager
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            raise NotImplementedError("SparseGridKernel is already a product over the dimensions.")
        operator = self.product(x1, x2)
        if diag:
            return operator.diagonal()
        # With lazy evaluation off, which GPyTorch's other threads can cause, a prediction passes the training and
        # test points as one. Its blocks must stay functions of their points.
        may_be_joint = not self.training and x1.shape[-2] > self._rows.last_length
        evaluated = operator if may_be_joint or not same_view(operator.x1, operator.x2) else operator.evaluated()
        if evaluated is operator:
            return operator.with_own_points()
        refuse_nan_policy(self)
        return evaluated

    def prediction_strategy(
        self,
        train_inputs: Sequence[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> Any:
        to_points = design_of(self.grid).coordinates
        return SparseGridPredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood, to_points)

    # The base class's versions would slice and expand active_dims, and mistake nested kernels for children.
    def _rebatched(self, batch_shape: torch.Size, change: Callable[[Kernel], Kernel]) -> "SparseGridKernel":
        kernel = copy.deepcopy(self)
        changed = [change(base) for base in base_kernels(self)]
        kernel.base_kernel = (
            torch.nn.ModuleList(changed) if isinstance(self.base_kernel, torch.nn.ModuleList) else changed[0]
        )
        set_own_batch_shape(kernel, batch_shape)
        return kernel

    def __getitem__(self, index: Any) -> "SparseGridKernel":
        if not self.batch_shape:
            return self
        batch_shape = torch.empty(self.batch_shape, device="cpu")[index].shape
        return self._rebatched(
            batch_shape, lambda base: base.expand_batch(self.batch_shape)[index] if base.batch_shape else base
        )

    def expand_batch(self, *sizes: Any) -> "SparseGridKernel":
        batch_shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        return self._rebatched(batch_shape, lambda base: base.expand_batch(batch_shape))


def _own_axes(kernels: Sequence[Kernel], grid: SparseGrid, normalize: bool) -> AxisKernels | None:
    if len(kernels) == 1 and isinstance(kernels[0], ProvidesAxisKernels):
        return kernels[0].axis_kernels(design_of(grid), normalize)
    return None


def _served_nodes(grid: SparseGrid, normalize: bool, kernel_count: int) -> list[list[np.ndarray]]:
    """For each base kernel, the nodes of the dimensions that it serves, as it sees them."""
    design = design_of(grid)
    nodes = list(design.nodes)
    if normalize:
        nodes = [(each - lower) / (upper - lower) for each, (lower, upper) in zip(nodes, design.frame.T, strict=True)]
    return [nodes] if kernel_count == 1 else [[each] for each in nodes]
