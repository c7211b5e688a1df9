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
    "tables.files": "emulator.tables.files",
}
_CLASSES = {"Outputs": "OutputLayout", "Response": "OutputTransform"}


class _OldModule(ModuleType):
    """Imports its successor only once a name is asked of it, so that importing the package stays cheap."""

    def __getattr__(self, name: str) -> Any:
        old_name = self.__name__.partition(".")[2]
        if name.startswith("__") or old_name not in _MODULES:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module = import_module(f"{__package__}.{_MODULES[old_name]}")
        return getattr(module, _CLASSES.get(name, name))


def register_old_modules() -> None:
    """Make the old modules, and their packages, importable. All of them lie in this package's own namespace."""
    for old_name in _MODULES:
        for name in (old_name.partition(".")[0], old_name):
            sys.modules.setdefault(f"{__package__}.{name}", _OldModule(f"{__package__}.{name}"))
