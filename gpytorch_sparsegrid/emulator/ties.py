"""Modules and parameters that a model uses in several places, which a file must not turn into copies."""

import copy
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel
from torch import nn

from .._compat import own_constraints, own_modules, own_parameters, own_priors
from .._warnings import warn

_REMEDY = "It is damaged or was edited. Restore it from a copy, or save it again."


def find_ties(model: nn.Module) -> dict[str, str]:
    """The path of each later use of a module or parameter, with the path of its first."""
    first: dict[int, str] = {}
    ties = {}

    def visit(module: nn.Module, prefix: str) -> None:
        for name, member in (own_parameters(module) | own_modules(module)).items():
            if member is None or (isinstance(member, nn.Module) and not member.state_dict()):
                continue  # without tensors, a copy is as good
            if id(member) in first:
                ties[prefix + name] = first[id(member)]
                continue
            first[id(member)] = prefix + name
            if isinstance(member, nn.Module):
                visit(member, f"{prefix}{name}.")

    visit(model, "")
    return ties


def restore_ties(model: nn.Module, ties: dict[str, str]) -> None:
    """The ties come from a file, so each must join two modules or two parameters, and nothing else."""
    if not isinstance(ties, dict):
        raise ValueError(f"The model file's ties are not a mapping of paths. {_REMEDY}")
    for path, first in ties.items():
        old = _member(model, path)
        new = _member(model, first)
        if isinstance(old, nn.Module) and isinstance(new, nn.Module):
            fits = _owner(model, path)[0] not in new.modules()  # or the module would contain itself
        else:
            fits = isinstance(old, nn.Parameter) and isinstance(new, nn.Parameter) and old.shape == new.shape
        if not fits:
            raise ValueError(
                f"The model file ties {path!r} to {first!r}, which are neither two separate modules nor two "
                f"parameters of one shape. {_REMEDY}"
            )
        _put(model, path, new)


def _member(model: nn.Module, path: object) -> nn.Module | nn.Parameter | None:
    """The registered module or parameter at ``path``. No other attribute is looked up."""
    member: Any = model
    for name in str(path).split("."):
        if not isinstance(member, nn.Module):
            return None
        member = (own_parameters(member) | own_modules(member)).get(name)
    return member


def _owner(model: nn.Module, path: str) -> tuple[Any, str]:
    parent, _, name = path.rpartition(".")
    return model.get_submodule(parent), name


def _put(model: nn.Module, path: str, member: Any) -> None:
    owner, name = _owner(model, path)
    setattr(owner, name, member)
    # GPyTorch also lists priors and constraints in tables of its own.
    if name in own_priors(owner):
        own_priors(owner)[name] = (member, *own_priors(owner)[name][1:])
    if name in own_constraints(owner):
        own_constraints(owner)[name] = member


def restore_version_1_ties(part: nn.Module, listed: dict[str, Any], state: dict[str, np.ndarray]) -> None:
    """Version 1 has no ties, but it lists a module's constraints only at its first use.

    So a module with constraints that are not ``listed`` repeats an earlier one, which has the same class and
    settings and the same tensors in ``state``.
    """
    first_uses = {place.split(":")[0] for place in listed}

    def summary(path: str) -> tuple:
        module = part.get_submodule(path)
        prefix = f"{path}."
        settings = [
            (type(inner), _settings(inner))
            for _, inner in module.named_modules(remove_duplicate=False)
            if isinstance(inner, Kernel)
        ]
        tensors = {name.removeprefix(prefix): state[name].tolist() for name in state if name.startswith(prefix)}
        return settings, tensors

    earlier: list[str] = []
    repeats: list[str] = []
    for path, module in list(part.named_modules()):
        if path in first_uses:
            earlier.append(path)
        elif own_constraints(module) and not path.startswith(tuple(repeats)):
            repeats.append(f"{path}.")
            own = summary(path)
            matches = [part.get_submodule(other) for other in earlier if summary(other) == own]
            if len(matches) > 1:
                warn(
                    f"This version 1 file does not say which of {len(matches)} kernels with equal parameters {path} "
                    "repeats, so it is loaded as a copy of the first. Pass kernel= to load() to restore the tie.",
                )
            if matches:
                _put(part, path, matches[0] if len(matches) == 1 else copy.deepcopy(matches[0]))


def _settings(module: nn.Module) -> dict[str, Any]:
    """Such as a Matérn kernel's ``nu``."""
    return {name: value for name, value in vars(module).items() if isinstance(value, int | float)}
