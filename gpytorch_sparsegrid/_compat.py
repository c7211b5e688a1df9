"""Every use of another library's private parts. ``tests/test_compat.py`` fails when one of them changes.

The one exception is what a subclass inherits or overrides, such as a ``LinearOperator``'s ``_matmul`` and ``_args``:
that is how those libraries are meant to be extended.
"""

import inspect
import multiprocessing
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import IndexKernel, Kernel, RFFKernel
from gpytorch.likelihoods import Likelihood
from gpytorch.likelihoods import _GaussianLikelihoodBase as GaussianLikelihoodBase
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.priors import Prior
from linear_operator.operators import LinearOperator
from linear_operator.settings import _value_context as ValueSetting
from linear_operator.utils.broadcasting import _matmul_broadcast_shape as check_matmul_shapes
from linear_operator.utils.generic import _to_helper as device_and_dtype
from linear_operator.utils.getitem import _is_noop_index as selects_all
from torch import Tensor, nn
from torch.autograd import forward_ad

__all__ = ["GaussianLikelihoodBase", "ValueSetting", "check_matmul_shapes", "device_and_dtype", "selects_all"]

# PyTorch


def change_count(tensor: Tensor) -> int:
    """How often the tensor has been changed in place. It is 0 for an inference tensor, which keeps no count."""
    return 0 if tensor.is_inference() else tensor._version


def viewed_tensor(view: Tensor) -> Tensor | None:
    """The tensor of which this is a view, if it is one."""
    return view._base


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The module's own table, not a copy. Unlike ``named_parameters`` it has repeats and ``None``."""
    return module._parameters


def own_buffers(module: nn.Module) -> dict[str, Any]:
    """As :func:`own_parameters`."""
    return module._buffers


def own_modules(module: nn.Module) -> dict[str, Any]:
    """As :func:`own_parameters`."""
    return module._modules


def adopt_state(copy: nn.Module, original: nn.Module, children: dict[str, nn.Module | None]) -> None:
    """Give an empty module the attributes of another, with these children and its own tables of tensors."""
    tables = {"_parameters": dict(original._parameters), "_buffers": dict(original._buffers), "_modules": children}
    vars(copy).update(vars(original), **tables)


def count_forward_hooks(module: nn.Module) -> int:
    return len(module._forward_hooks) + len(module._forward_pre_hooks)


def before_loading(module: nn.Module, hook: Callable[..., None]) -> None:
    """Have ``load_state_dict`` call ``hook(module, state, prefix, ...)``. This is public from torch 2.5 on."""
    module._register_load_state_dict_pre_hook(hook, with_module=True)


def validates_arguments(distribution: torch.distributions.Distribution) -> bool:
    return bool(distribution._validate_args)


def is_transformed() -> bool:
    """Whether the caller runs under ``torch.func`` or forward-mode differentiation."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """As ``torch.compiler.disable``, but it does not take a second to import the compiler if nobody else has."""
    hidden = torch._disable_dynamo(function)

    def call(*arguments: Any, **keywords: Any) -> Any:
        return (hidden if "torch._dynamo" in sys.modules else function)(*arguments, **keywords)

    return call


def is_negative_step(error: ValueError) -> bool:
    """Whether torch raised this for a slice such as ``[::-1]``."""
    return "step must be" in str(error)


# GPyTorch and linear_operator


def own_priors(module: nn.Module) -> dict[str, tuple[Prior, Any, Any]]:
    """The module's own table of each prior with its closures for reading and setting. Empty if it has none."""
    return getattr(module, "_priors", {})


def own_constraints(module: nn.Module) -> dict[str, Interval]:
    """As :func:`own_priors`."""
    return getattr(module, "_constraints", {})


def prior_attribute(closure: Callable[..., Tensor]) -> str | None:
    """What a prior applies to, if ``register_prior`` was given that by name and not as a function."""
    if getattr(closure, "__qualname__", "") != "Module.register_prior.<locals>.closure_new":
        return None
    return inspect.getclosurevars(closure).nonlocals["param"]


def transform_of(owner: Prior | Interval) -> Callable[[Tensor], Tensor] | None:
    return owner._transform


def inverse_transform_of(constraint: Interval) -> Callable[[Tensor], Tensor] | None:
    return None if constraint._transform is None else constraint._inv_transform


def own_batch_shape(kernel: Kernel) -> torch.Size:
    """Without the batches of inner kernels, which ``batch_shape`` includes."""
    return kernel._batch_shape


def set_own_batch_shape(kernel: Kernel, shape: torch.Size) -> None:
    kernel._batch_shape = shape


def is_interleaved(distribution: MultitaskMultivariateNormal) -> bool:
    """Whether the covariance has the tasks of each point side by side."""
    return distribution._interleaved


def set_task_layout(distribution: MultitaskMultivariateNormal, shape: torch.Size, interleaved: bool) -> None:
    """Store what the constructor of a multitask distribution stores beyond that of its base class."""
    distribution._output_shape = shape
    distribution._interleaved = interleaved


def task_covariance(kernel: IndexKernel) -> Tensor:
    """``covar_matrix`` as a tensor, in the dtype of the parameters."""
    return kernel._eval_covar_matrix()


def fourier_features(kernel: RFFKernel, x: Tensor) -> Tensor:
    """``Z`` such that the kernel is ``Z Zᵀ``."""
    return kernel._featurize(x, normalize=True)


def noise_covariance(likelihood: Likelihood, shape: torch.Size, *inputs: Sequence[Tensor]) -> LinearOperator:
    """What the likelihood adds to the covariance of values of this shape."""
    return likelihood._shaped_noise_covar(shape, *inputs)


def added_diagonal(operator: LinearOperator, diagonal: Tensor) -> LinearOperator:
    """The diagonal operator that ``add_diagonal`` would add, with the shapes checked and broadcast."""
    return LinearOperator.add_diagonal(operator, diagonal)._diag_tensor


def add_priors(mll: ExactMarginalLogLikelihood, log_density: Tensor) -> Tensor:
    """``log_density`` with the model's priors and added loss terms."""
    return mll._add_other_terms(log_density, ())


def fantasy_model_in_making() -> ExactGP | None:
    """The model that ``ExactGP.get_fantasy_model`` is making, if that has called the caller. It is not passed on."""
    return sys._getframe(2).f_locals.get("new_model")


def training_mean(test_mean: Tensor, rows: int) -> Tensor | None:
    """The prior mean at the training rows. ``ExactGP`` passes a slice of the joint mean, in which they come first."""
    start = test_mean.storage_offset() - rows * test_mean.stride(-1)
    if start < 0 or not test_mean.numel():
        return None
    return test_mean.detach().as_strided((*test_mean.shape[:-1], rows), test_mean.stride(), start)


# BoTorch, SciPy and executors


def outcome_batch_shape(transform: nn.Module) -> torch.Size:
    """The batches of a BoTorch outcome transform, which come before its outputs."""
    return torch.Size(getattr(transform, "_batch_shape", ()))


def is_discrete_variable(variable: object) -> bool:
    """For one of SciPy's random variables, whose base classes are not public."""
    return any(base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__)


def count_workers(executor: Executor | None) -> int | None:
    """That of one of the standard library's pools."""
    return getattr(executor, "_max_workers", None)


def is_forked_worker() -> bool:
    return type(multiprocessing.current_process()).__name__ == "ForkProcess"


def is_killed_dask_worker(error: BaseException) -> bool:
    """By name, so that Dask need not be imported."""
    return type(error).__name__ == "KilledWorker"
