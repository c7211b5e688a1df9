"""The lengthscale of a wrapped kernel under the wrapper's name, where GPyTorch's tutorials look for it."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

_NAMES = ("lengthscale", "raw_lengthscale")


def base_kernels(wrapper: Kernel) -> list[Kernel]:
    base = wrapper.base_kernel
    return list(base) if isinstance(base, nn.ModuleList) else [base]


class WrappedLengthscale(Kernel):
    """A kernel whose ``base_kernel`` is one kernel or a list. It adds no entry to the state dict."""

    def _lengthscale_owners(self, needed: bool = True) -> list[Kernel]:
        """The module that has each base kernel's lengthscale. None at all unless each has exactly one."""
        found = [
            [part for part in base.modules() if getattr(part, "has_lengthscale", False)] for base in base_kernels(self)
        ]
        if all(len(owners) == 1 for owners in found):
            return [owner for (owner,) in found]
        if needed:
            raise RuntimeError("A base kernel has no lengthscale, or several. Reach its parts through base_kernel.")
        return []

    def _set_lengthscale(self, value: Any) -> None:
        owners = self._lengthscale_owners()
        value = value if isinstance(value, Tensor) else owners[0].raw_lengthscale.new_tensor(value)
        split = len(owners) > 1 and value.shape[-1:] not in ((), (1,))
        if split and value.shape[-1] != len(owners):
            raise ValueError(f"Pass one lengthscale, or one for each of the {len(owners)} base kernels.")
        for owner, part in zip(owners, value.split(1, -1) if split else [value] * len(owners), strict=True):
            owner.lengthscale = part

    @property
    def lengthscale(self) -> Tensor | None:
        values = [owner.lengthscale for owner in self._lengthscale_owners(needed=False)]
        return torch.cat(torch.broadcast_tensors(*values), -1) if len(values) > 1 else next(iter(values), None)

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        self._set_lengthscale(value)

    def __getattr__(self, name: str) -> Any:
        if name in ("raw_lengthscale", "raw_lengthscale_constraint", "lengthscale_prior") and name not in self._modules:
            owners = self._lengthscale_owners(needed=False)
            if len(owners) == 1:
                return getattr(owners[0], name)
        try:
            return super().__getattr__(name)
        except AttributeError as error:
            has_base = not name.startswith("_") and "base_kernel" in self._modules
            if has_base and any(hasattr(base, name) for base in base_kernels(self)):
                raise AttributeError(f"{error}. Its base kernel has: reach it through base_kernel.") from None
            raise

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "raw_lengthscale":
            return super().__setattr__(name, value)
        for owner in self._lengthscale_owners():
            if isinstance(value, nn.Parameter):
                owner.raw_lengthscale = value
            else:
                owner.initialize(raw_lengthscale=value)
        return None

    def add_module(self, name: str, module: nn.Module | None) -> None:
        if name == "lengthscale_prior":  # torch would take the base kernel's prior for a clashing attribute
            self._modules[name] = module
        super().add_module(name, module)

    def register_prior(self, name: str, prior: Prior, param_or_closure: Any, setting_closure: Any = None) -> None:
        # A closure is written for this module, and the prior of a list concerns all its members together.
        if param_or_closure in _NAMES and len(owners := self._lengthscale_owners()) == 1:
            owners[0].register_prior(name, prior, param_or_closure, setting_closure)
        else:
            super().register_prior(name, prior, param_or_closure, setting_closure)

    def sample_from_prior(self, prior_name: str) -> None:
        if prior_name in self._priors or not (owners := self._lengthscale_owners(needed=False)):
            return super().sample_from_prior(prior_name)
        for owner in owners:
            owner.sample_from_prior(prior_name)
        return None

    def register_constraint(self, param_name: str, constraint: Interval, replace: bool = True) -> None:
        if param_name != "raw_lengthscale":
            return super().register_constraint(param_name, constraint, replace)
        owners = self._lengthscale_owners()
        if len(owners) > 1 and max(constraint.lower_bound.numel(), constraint.upper_bound.numel()) > 1:
            raise ValueError("For bounds that differ between the base kernels of a list, constrain each of them.")
        for owner in owners:
            owner.register_constraint(param_name, constraint, replace)
        return None

    def constraint_for_parameter_name(self, param_name: str) -> Interval | None:
        if param_name == "raw_lengthscale":
            return getattr(self, "raw_lengthscale_constraint", None)
        return super().constraint_for_parameter_name(param_name)
