"""Describing GPyTorch modules in JSON, so that a file can rebuild them without unpickling."""

import inspect
from typing import Any

import numpy as np
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import nn

from .._compat import (
    count_forward_hooks,
    inverse_transform_of,
    own_batch_shape,
    own_buffers,
    own_constraints,
    own_modules,
    own_parameters,
    own_priors,
    prior_attribute,
    transform_of,
    validates_arguments,
)
from ..designs.grid import SparseGrid
from ..kernels.base_kernels import GeneralMaternKernel, PowerExponentialKernel
from ..kernels.likelihood import NoiselessLikelihood
from ..kernels.sparse_grid import SparseGridKernel
from .learning.kernel import LearnedKernel
from .means import PartlyLinearMean

# Each class with the attributes that its constructor takes under the same names.
_KERNEL = ("ard_num_dims", "batch_shape")
_ARGUMENTS: dict[type, tuple[str, ...]] = {
    kernels.RBFKernel: _KERNEL,
    kernels.MaternKernel: (*_KERNEL, "nu"),
    kernels.RQKernel: _KERNEL,
    kernels.PeriodicKernel: _KERNEL,
    kernels.PiecewisePolynomialKernel: (*_KERNEL, "q"),
    kernels.CosineKernel: ("batch_shape",),
    kernels.LinearKernel: _KERNEL,
    kernels.PolynomialKernel: ("batch_shape", "power"),
    kernels.ScaleKernel: ("batch_shape", "base_kernel"),
    kernels.AdditiveKernel: ("kernels",),
    kernels.ProductKernel: ("kernels",),
    LearnedKernel: (*_KERNEL, "nu"),
    GeneralMaternKernel: _KERNEL,
    PowerExponentialKernel: _KERNEL,
    SparseGridKernel: ("base_kernel", "normalize", "jitter", "batch_shape"),
    means.ZeroMean: ("batch_shape",),
    means.ConstantMean: ("batch_shape",),
    means.LinearMean: (),
    PartlyLinearMean: (),
    NoiselessLikelihood: (),
    likelihoods.GaussianLikelihood: (),
    likelihoods.FixedNoiseGaussianLikelihood: (),
    likelihoods.MultitaskGaussianLikelihood: ("num_tasks", "rank", "has_global_noise", "has_task_noise"),
}
_CLASSES = {cls.__name__: cls for cls in _ARGUMENTS}
_PRIORS = {"GammaPrior": ("concentration", "rate"), "LogNormalPrior": ("loc", "scale"), "NormalPrior": ("loc", "scale")}
# The priors whose constructor keyword is not their name.
_PRIOR_KEYWORDS = {
    "mean_prior": "constant_prior",
    "raw_noise_prior": "noise_prior",
    "raw_task_noises_prior": "noise_prior",
}
_BOUNDS = {"Interval": (0.0, 1.0), "GreaterThan": (0.0,), "LessThan": (0.0,), "Positive": ()}  # until they are loaded
# The transforms of constraints and priors.
_FUNCTIONS: dict[str, Any] = {
    "none": None,
    "softplus": constraints.constraints.softplus,
    "functional_softplus": nn.functional.softplus,
    "inv_softplus": inv_softplus,
    "inv_sigmoid": inv_sigmoid,
    **{
        name: getattr(torch, name)
        for name in (
            "sigmoid",
            "logit",
            "exp",
            "expm1",
            "log",
            "log2",
            "log10",
            "log1p",
            "sqrt",
            "square",
            "reciprocal",
        )
    },
}
_VERSION_1_INVERSES = {"none": "none", "softplus": "inv_softplus", "sigmoid": "inv_sigmoid", "exp": "log"}


class Undescribable(Exception):
    """A module of the user's own, which only its code can rebuild."""


def describe(module: nn.Module, grid: SparseGrid) -> dict[str, Any]:
    """What builds a module of the same structure. The values of its tensors, and its ties, are not included."""
    spec: dict[str, Any] = {"structure": _structure(module), "constraints": {}, "priors": {}}
    for path, part in module.named_modules(remove_duplicate=False):
        for name in own_constraints(part):
            spec["constraints"][f"{path}:{name.removesuffix('_constraint')}"] = _constraint(getattr(part, name))
        for name, (prior, closure, _) in own_priors(part).items():
            if attribute := prior_attribute(closure):
                spec["priors"][f"{path}:{name}"] = [_prior(prior), attribute]
    # A stock module can be changed in many ways after it is made. Building it again shows what would be lost.
    try:
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            rebuilt = build(spec, grid)
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise Undescribable(f"modified {type(module).__name__}") from error
    _check_same(module, rebuilt)
    return spec


def _structure(value: Any) -> Any:
    if isinstance(value, nn.ModuleList):
        return [_structure(member) for member in value]
    if not isinstance(value, nn.Module):
        return value.tolist() if isinstance(value, np.generic | torch.Tensor) else value
    if type(value) not in _ARGUMENTS or getattr(value, "active_dims", None) is not None:
        raise Undescribable(type(value).__name__)
    arguments = {
        name: _structure(getattr(value, name)) for name in _ARGUMENTS[type(value)] if getattr(value, name) is not None
    }
    if "batch_shape" in arguments and isinstance(value, kernels.Kernel):
        arguments["batch_shape"] = own_batch_shape(value)
    if isinstance(value, PartlyLinearMean):
        arguments = {"has_slope": value.has_slope, "batch_shape": value.weights.shape[:-2]}
    elif isinstance(value, means.LinearMean):
        arguments = {
            "input_size": value.weights.shape[-2],
            "batch_shape": value.weights.shape[:-2],
            "bias": value.bias is not None,
        }
    if isinstance(value, likelihoods.FixedNoiseGaussianLikelihood):
        arguments = {"learn_additional_noise": value.second_noise_covar is not None}
    noise_models = [part for name, part in value.named_children() if name.endswith("noise_covar")]
    for part in (value, *noise_models):
        for name, (prior, closure, _) in own_priors(part).items():
            if not prior_attribute(closure):
                arguments[_PRIOR_KEYWORDS.get(name, name)] = _prior(prior)
    return {"class": type(value).__name__, "arguments": arguments}


def _function_name(function: Any, owner: nn.Module) -> str:
    if type(function) is nn.Softplus and (function.beta, function.threshold) == (1, 20):
        return "softplus"  # a copied module has its own instance
    for name, known in _FUNCTIONS.items():
        if function is known:
            return name
    raise Undescribable(f"transform of the {type(owner).__name__}")


def _constraint(constraint: Any) -> list[str]:
    kind = type(constraint).__name__
    if kind not in _BOUNDS or type(constraint) is not getattr(constraints, kind):
        raise Undescribable(f"constraint {constraint}")
    inverse = inverse_transform_of(constraint)
    return [kind, _function_name(transform_of(constraint), constraint), _function_name(inverse, constraint)]


def _prior(prior: Any) -> dict[str, Any]:
    kind = type(prior).__name__
    if kind not in _PRIORS or type(prior) is not getattr(priors, kind):
        raise Undescribable(f"prior {kind}")
    return {
        "prior": kind,
        "values": [getattr(prior, field).tolist() for field in _PRIORS[kind]],
        "transform": _function_name(transform_of(prior), prior),
        "validate_args": validates_arguments(prior),
    }


def _prior_summary(module: nn.Module, name: str) -> Any:
    if name not in own_priors(module):
        return None
    prior, *closures = own_priors(module)[name]
    codes = [getattr(closure, "__code__", closure) for closure in closures]
    return _prior(prior), prior is getattr(module, name), codes


def _check_same(module: Any, rebuilt: Any) -> None:
    """Raise if ``rebuilt`` differs from ``module`` in more than the values of its tensors."""

    def contents(part: nn.Module) -> tuple:
        # Learned tables come and go with the values.
        members = (own_parameters(part), {} if type(part) is LearnedKernel else own_buffers(part), own_modules(part))
        names = [{name for name, member in kind.items() if member is not None} for kind in members]
        replaced_methods = {name for name in vars(part) if inspect.isfunction(getattr(type(part), name, None))}
        return type(part), names, replaced_methods, count_forward_hooks(part)

    for name in own_priors(module):
        if _prior_summary(module, name) != _prior_summary(rebuilt, name):
            raise Undescribable(f"prior {name}")
    if contents(module) != contents(rebuilt):
        raise Undescribable(f"modified {type(module).__name__}")
    for name, child in own_modules(module).items():
        if child is not None:
            _check_same(child, own_modules(rebuilt)[name])


def build(spec: dict[str, Any], grid: SparseGrid) -> nn.Module:
    """Undoes :func:`describe`. Only the listed classes can come of it, whatever a file says."""
    module = _build(spec["structure"], grid)
    for place, (kind, transform, *inverse) in spec["constraints"].items():
        path, name = place.split(":")
        functions = _FUNCTIONS[transform], _FUNCTIONS[inverse[0] if inverse else _VERSION_1_INVERSES[transform]]
        bounds = _BOUNDS[kind]
        module.get_submodule(path).register_constraint(name, getattr(constraints, kind)(*bounds, *functions))
    for place, (prior, attribute) in spec.get("priors", {}).items():
        path, name = place.split(":")
        module.get_submodule(path).register_prior(name, _build(prior, grid), attribute)
    return module


def _build(spec: Any, grid: SparseGrid) -> Any:
    if isinstance(spec, list):
        return [_build(member, grid) for member in spec]
    if not isinstance(spec, dict):
        return spec
    if "prior" in spec:
        fields = zip(_PRIORS[spec["prior"]], spec["values"], strict=True)
        return getattr(priors, spec["prior"])(
            **{name: torch.tensor(value, dtype=torch.float64) for name, value in fields},
            transform=_FUNCTIONS[spec.get("transform", "none")],
            validate_args=spec.get("validate_args", False),
        )
    cls = _CLASSES[spec["class"]]
    arguments = {name: _build(value, grid) for name, value in spec["arguments"].items()}
    if "batch_shape" in arguments:
        arguments["batch_shape"] = torch.Size(arguments["batch_shape"])
    if cls is SparseGridKernel:
        arguments["grid"] = grid
    if cls is likelihoods.FixedNoiseGaussianLikelihood:
        arguments["noise"] = torch.ones(1)
    return cls(*arguments.pop("kernels", ()), **arguments)
