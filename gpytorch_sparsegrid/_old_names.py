"""The modules of earlier releases, which their pickles name. Each old name leads to where its contents are now."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MODULES = {
    "adaptive.proposals": "emulator.proposals.propose",
    "analysis.integrals": "emulator.analysis.integrals",
    "analysis.sobol": "emulator.analysis.sobol",
    "analysis.validation": "emulator.analysis.validation",
    "fitting.fit": "emulator.fitting.fit",
    "models.base_kernels": "kernels.base_kernels",
    "models.composed": "kernels.composed",
    "models.kernel": "kernels.sparse_grid",
    "models.learned": "emulator.learning.kernel",
    "models.likelihood": "kernels.likelihood",
    "models.means": "emulator.means",
    "models.outputs": "emulator.layout",
    "models.response": "emulator.transform",
    "surrogate.module": "emulator.surrogate.module",
    "surrogate.paths": "emulator.surrogate.paths",
    "surrogate.products": "emulator.surrogate.products",
    "surrogate.remainder": "emulator.surrogate.remainder",
    "tables.files": "emulator.tables.files",
}
_CLASSES = {"Outputs": "OutputLayout", "Response": "OutputTransform"}
# Pickled sample paths hold a whole solver from these modules. Paths builds a new one from its model.
_RETIRED_MODULES = [
    "linalg.bases",
    "models.process",
    "operators.components",
    "operators.conditioned",
    "solvers.block",
    "solvers.costs",
    "solvers.covariance",
    "solvers.exact",
    "solvers.irregular",
    "solvers.kernel_matrix",
    "solvers.noise",
    "solvers.preconditioner",
    "solvers.subspace",
    "solvers.triangular",
]


class _Retired:
    """Takes the place of any object whose class is gone, and keeps its attributes."""

    def __new__(cls, *fields: object) -> "_Retired":
        return super().__new__(cls)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"This object was pickled by an earlier release and has no {name!r}. Compute it again.")


class _OldModule(ModuleType):
    """Imports its successor only once a name is asked of it, so that importing the package stays cheap."""

    def __getattr__(self, name: str) -> Any:
        old_name = self.__name__.partition(".")[2]
        if name.startswith("__") or old_name not in (*_MODULES, *_RETIRED_MODULES):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        if old_name in _RETIRED_MODULES:
            return _Retired
        module = import_module(f"{__package__}.{_MODULES[old_name]}")
        return getattr(module, _CLASSES.get(name, name))


def register_old_modules() -> None:
    """Make the old modules, and their packages, importable. All of them lie in this package's own namespace."""
    packages = {old_name.partition(".")[0] for old_name in _MODULES}  # those of the retired modules still exist
    for name in (*packages, *_MODULES, *_RETIRED_MODULES):
        sys.modules.setdefault(f"{__package__}.{name}", _OldModule(f"{__package__}.{name}"))
