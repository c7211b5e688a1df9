"""Describing GPyTorch modules in JSON, so that a file can rebuild them without unpickling."""

from typing import Any

import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import nn

from ..designs.grid import SparseGrid
from ..models.base_kernels import GeneralMaternKernel, PowerExponentialKernel
from ..models.kernel import SparseGridKernel
from ..models.likelihood import NoiselessLikelihood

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
    GeneralMaternKernel: _KERNEL,
    PowerExponentialKernel: _KERNEL,
    SparseGridKernel: ("base_kernel", "normalize", "jitter"),
    means.ZeroMean: ("batch_shape",),
    means.ConstantMean: ("batch_shape",),
    means.LinearMean: (),
    NoiselessLikelihood: (),
    likelihoods.GaussianLikelihood: (),
    likelihoods.FixedNoiseGaussianLikelihood: (),
    likelihoods.MultitaskGaussianLikelihood: ("num_tasks", "rank", "has_global_noise", "has_task_noise"),
}
_CLASSES = {cls.__name__: cls for cls in _ARGUMENTS}
_PRIORS = {"GammaPrior": ("concentration", "rate"), "LogNormalPrior": ("loc", "scale"), "NormalPrior": ("loc", "scale")}
_TRANSFORMS = {
    "none": (None, None),
    "softplus": (constraints.constraints.softplus, inv_softplus),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "exp": (torch.exp, torch.log),
}


class Undescribable(Exception):
    """A module of the user's own, which only its code can rebuild."""


def describe(module: nn.Module) -> dict[str, Any]:
    """What builds a module of the same structure. The values of its tensors are not included."""
    found = {}
    for path, part in module.named_modules():
        for name, constraint in getattr(part, "_constraints", {}).items():
            transform = type(constraint._transform) is nn.Softplus and "softplus"
            transform = transform or next(
                (key for key, pair in _TRANSFORMS.items() if pair[0] is constraint._transform), False
            )
            if not transform or type(constraint) is not getattr(constraints, type(constraint).__name__, None):
                raise Undescribable(f"constraint {constraint}")
            found[f"{path}:{name.removesuffix('_constraint')}"] = [type(constraint).__name__, transform]
    return {"structure": _structure(module), "constraints": found}


def _structure(value: Any) -> Any:
    if isinstance(value, nn.ModuleList):
        return [_structure(member) for member in value]
    if not isinstance(value, nn.Module):
        return value
    if type(value) not in _ARGUMENTS or getattr(value, "active_dims", None) is not None:
        raise Undescribable(type(value).__name__)
    arguments = {
        name: _structure(getattr(value, name)) for name in _ARGUMENTS[type(value)] if getattr(value, name) is not None
    }
    if isinstance(value, means.LinearMean):
        arguments = {
            "input_size": value.weights.shape[-2],
            "batch_shape": value.weights.shape[:-2],
            "bias": value.bias is not None,
        }
    if isinstance(value, likelihoods.FixedNoiseGaussianLikelihood):
        arguments = {"learn_additional_noise": value.second_noise_covar is not None}
    noise_models = [part for name, part in value.named_children() if name.endswith("noise_covar")]
    for part in (value, *noise_models):
        for name, (prior, *_) in getattr(part, "_priors", {}).items():
            # The constructors' own priors are the only ones whose closures are known.
            keyword = "constant_prior" if name == "mean_prior" else name
            if type(prior).__name__ not in _PRIORS or not hasattr(part, f"raw_{keyword.removesuffix('_prior')}"):
                raise Undescribable(f"prior {name}")
            values = [getattr(prior, field).tolist() for field in _PRIORS[type(prior).__name__]]
            arguments[keyword] = {"prior": type(prior).__name__, "values": values}
    return {"class": type(value).__name__, "arguments": arguments}


def build(spec: dict[str, Any], grid: SparseGrid) -> nn.Module:
    """Undoes :func:`describe`. Only the listed classes can come of it, whatever a file says."""
    module = _build(spec["structure"], grid)
    for place, (kind, transform) in spec["constraints"].items():
        path, name = place.split(":")
        bounds = {"Interval": (0.0, 1.0), "GreaterThan": (0.0,), "LessThan": (0.0,), "Positive": ()}[kind]
        module.get_submodule(path).register_constraint(
            name, getattr(constraints, kind)(*bounds, *_TRANSFORMS[transform])
        )
    return module


def _build(spec: Any, grid: SparseGrid) -> Any:
    if isinstance(spec, list):
        return [_build(member, grid) for member in spec]
    if not isinstance(spec, dict):
        return spec
    if "prior" in spec:
        fields = zip(_PRIORS[spec["prior"]], spec["values"], strict=True)
        return getattr(priors, spec["prior"])(
            **{name: torch.tensor(value, dtype=torch.float64) for name, value in fields}
        )
    cls, arguments = (_CLASSES[spec["class"]], {name: _build(value, grid) for name, value in spec["arguments"].items()})
    if "batch_shape" in arguments:
        arguments["batch_shape"] = torch.Size(arguments["batch_shape"])
    if cls is SparseGridKernel:
        arguments["grid"] = grid
    if cls is likelihoods.FixedNoiseGaussianLikelihood:
        arguments["noise"] = torch.ones(1)
    return cls(*arguments.pop("kernels", ()), **arguments)
