"""Trying a base kernel on a few coordinates, to refuse one that is unusable and to learn how to call the others."""

from typing import NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from ..covariances.base_kernels import FrozenKernel, describe, evaluate
from ..covariances.standins import keep_apart, stand_in

_WITH_DERIVATIVES = (
    kernels.Matern52KernelGrad,
    kernels.PolynomialKernelGrad,
    kernels.RBFKernelGrad,
    kernels.RBFKernelGradGrad,
)
_PAIRS = [[0.1, 0.4, 0.7, 0.3], [0.2, 0.4, 0.1, 0.9]]  # one of them is a point with itself


class Calling(NamedTuple):
    """How to call a base kernel."""

    paired: bool  # whether its diag=True mode evaluates pairs of different points
    apart: bool  # whether it needs distances above zero, as sin(r) / r does


def described(kernel: Kernel, dim: int, calling: Calling) -> tuple[FrozenKernel, list[Tensor]]:
    """A copy of the kernel that is called in that way, and its tensors."""
    frozen, tensors = describe(kernel, dim, calling.paired)
    if calling.apart:
        keep_apart(frozen.kernel)
    return frozen, tensors


def check_base_kernel(kernel: object, nodes: list[np.ndarray], has_own_axes: bool = False) -> Calling:
    """Refuse a kernel that cannot serve the dimensions that have these nodes, which are given as it will see them.

    A kernel that ``has_own_axes`` is not called on single coordinates, so only its settings are checked.
    """
    dim = len(nodes)
    if not isinstance(kernel, Kernel):
        raise TypeError(f"A base kernel must be a gpytorch Kernel instance, not {kernel!r}.")
    parts = [module for module in kernel.modules() if isinstance(module, Kernel)]
    for part in parts:
        _check_settings(part, dim)
    if has_own_axes:
        return Calling(paired=True, apart=False)
    try:
        calling = Calling(paired=False, apart=False)
        if not _is_finite(kernel, dim, calling):
            calling = Calling(paired=False, apart=True)
        expected = _values(kernel, dim, calling)
        alone = _values(kernel, dim, calling, count=1)
    except Exception as error:  # kernels raise errors of their own, and failed assertions
        raise ValueError(
            f"{type(kernel).__name__} is unusable as a base kernel, which must take batches of "
            f"one-dimensional points and give one value per pair ({error}). Try a list of one-dimensional "
            "kernels. For several tasks, use ComposedKernel(MultitaskKernel(SparseGridKernel(...)))."
        ) from error
    if not torch.allclose(alone, expected[..., :1], rtol=1e-6, atol=1e-12, equal_nan=True):
        raise ValueError(
            f"{type(kernel).__name__} is unusable as a base kernel: its value for a pair of points changes from call "
            "to call. Fix what it draws or takes from its inputs, as with RFFKernel(num_dims=1)."
        )
    for part in reversed(parts):  # the innermost first, which is the one to name
        _check_sees_input(part, nodes)
    try:
        found = _values(kernel, dim, calling._replace(paired=True))
    except Exception:  # it has no such mode
        return calling
    return calling._replace(paired=torch.allclose(found, expected, rtol=1e-7, atol=0))


def _check_settings(part: Kernel, dim: int) -> None:
    name = type(part).__name__
    if part.active_dims is not None:
        raise ValueError("A base kernel sees one dimension at a time. Give active_dims to the SparseGridKernel.")
    if part.ard_num_dims not in (None, 1, dim):
        raise ValueError(f"A base kernel has ard_num_dims={part.ard_num_dims} but serves {dim} dimensions.")
    if isinstance(part, _WITH_DERIVATIVES):
        raise ValueError(
            f"{name} is unusable as a base kernel: observed derivatives have no place on a sparse "
            "grid. Train on the values alone with the plain kernel, and get derivatives of the prediction with "
            "torch.autograd.grad(model(x).mean.sum(), x)."
        )
    if isinstance(part, kernels.GridInterpolationKernel) and part.grid_is_dynamic:
        raise ValueError(
            f"{name} is unusable as a base kernel without grid_bounds: its values would change from call to call. "
            "Pass the kernel that it interpolates, which is exact."
        )


def _check_sees_input(part: Kernel, nodes: list[np.ndarray]) -> None:
    name = type(part).__name__
    if _needs_several_columns(part):
        raise ValueError(
            f"{name} is unusable as a base kernel: it needs several columns at once, and is constant on one. "
            "Use a kernel of one input, such as MaternKernel, for each column."
        )
    if isinstance(part, kernels.IndexKernel) and any(len(set(np.trunc(each))) < len(each) for each in nodes):
        raise ValueError(
            f"{name} is unusable as a base kernel here: it cuts its input to a whole number, and so cannot tell the "
            "design's nodes apart. Give that input the nodes 0, 1, 2, ... and leave normalize off."
        )


def _probe(kernel: Kernel, dim: int, calling: Calling, count: int | None = None) -> tuple[Tensor, Tensor]:
    """The values at the first ``count`` pairs, and the coordinates that they are a function of."""
    frozen, tensors = described(kernel, dim, calling)
    device = tensors[0].device if tensors else "cpu"
    pairs = torch.tensor(_PAIRS, dtype=torch.float64, device=device, requires_grad=torch.is_grad_enabled())
    first, second = (row[:count].expand(dim, *kernel.batch_shape, -1) for row in pairs)
    if kernel.num_outputs_per_input(first, second) != 1:
        raise ValueError("it has several outputs")
    values = evaluate(frozen, [tensor.detach() for tensor in tensors], first, second)
    if calling.paired and values.shape != first.shape:
        raise ValueError("it ignores diag=True")
    return values.expand(first.shape), pairs


@torch.no_grad()
def _values(kernel: Kernel, dim: int, calling: Calling, count: int | None = None) -> Tensor:
    return _probe(kernel, dim, calling, count)[0]


def _is_finite(kernel: Kernel, dim: int, calling: Calling) -> bool:
    """Whether the kernel's values and slopes are, also between a point and itself."""
    if not _values(kernel, dim, calling).isfinite().all():
        return False
    try:
        with torch.inference_mode(False), torch.enable_grad():
            values, pairs = _probe(kernel, dim, calling)
            (slopes,) = torch.autograd.grad(values.sum(), pairs)
    except RuntimeError:  # it has no derivative in the points
        return True
    return bool(slopes.isfinite().all())


@torch.no_grad()
def _needs_several_columns(part: Kernel) -> bool:
    """Whether it is constant on one column but not on two. A kernel that is meant to be constant is so on both."""
    frozen, tensors = describe(part, 1, paired=False)
    device = tensors[0].device if tensors else "cpu"
    points = torch.tensor(_PAIRS, dtype=torch.float64, device=device).T
    # Integers too, since a kernel of categories may round.
    points = torch.cat([points, points.new_tensor([[0, 0], [1, 1]])])

    def variation(x: Tensor) -> Tensor:
        matrix = to_dense(stand_in(frozen.kernel, {})(x, x))
        return ((matrix - matrix[..., :1, :1]) / matrix[..., :1, :1]).abs().max()

    try:
        return bool(variation(points[:, :1]) == 0 and variation(points) > 1e-12)
    except Exception:  # it takes only one of the two
        return False
