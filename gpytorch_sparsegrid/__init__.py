"""Exact Gaussian processes on sparse grid designs (Plumlee 2014), as a GPyTorch plugin."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ._hooks import kernel_hooks
from ._old_names import register_old_modules

if TYPE_CHECKING:
    from . import settings
    from .designs.grid import SparseGrid
    from .emulator.analysis.integrals import integrate, main_effects
    from .emulator.analysis.propagate import propagate
    from .emulator.analysis.sobol import sobol_indices
    from .emulator.analysis.validation import leave_one_out, validate
    from .emulator.campaign.campaign import Campaign
    from .emulator.campaign.emulate import emulate
    from .emulator.fitting.fit import fit
    from .emulator.gp import SparseGridGP
    from .emulator.proposals.propose import candidates, propose
    from .emulator.surrogate.freeze import freeze
    from .emulator.surrogate.paths import sample_paths
    from .kernels.base_kernels import GeneralMaternKernel, PowerExponentialKernel
    from .kernels.composed import ComposedKernel
    from .kernels.likelihood import NoiselessLikelihood
    from .kernels.sparse_grid import SparseGridKernel
    from .operators.sparse_grid import SparseGridLinearOperator


def _join_botorch() -> None:
    """Have BoTorch draw paths of these models, if the user has imported it. They need not know of that module."""
    if "botorch.models" in sys.modules and f"{__name__}.botorch" not in sys.modules:
        import_module(".botorch", __name__)


kernel_hooks.append(_join_botorch)
register_old_modules()

__version__ = "0.2.0"

__all__ = [
    "Campaign",
    "ComposedKernel",
    "GeneralMaternKernel",
    "NoiselessLikelihood",
    "PowerExponentialKernel",
    "SparseGrid",
    "SparseGridGP",
    "SparseGridKernel",
    "SparseGridLinearOperator",
    "candidates",
    "emulate",
    "fit",
    "freeze",
    "integrate",
    "leave_one_out",
    "main_effects",
    "propagate",
    "propose",
    "sample_paths",
    "settings",
    "sobol_indices",
    "validate",
]

# A name is imported when it is first used, so that the command line can give its help without loading torch.
_HOMES = {
    "emulator.campaign.emulate": ["emulate"],
    "emulator.campaign.campaign": ["Campaign"],
    "emulator.proposals.propose": ["candidates", "propose"],
    "emulator.analysis.integrals": ["integrate", "main_effects"],
    "emulator.analysis.propagate": ["propagate"],
    "emulator.analysis.sobol": ["sobol_indices"],
    "emulator.analysis.validation": ["leave_one_out", "validate"],
    "designs.grid": ["SparseGrid"],
    "emulator.gp": ["SparseGridGP"],
    "emulator.fitting.fit": ["fit"],
    "kernels.base_kernels": ["GeneralMaternKernel", "PowerExponentialKernel"],
    "kernels.composed": ["ComposedKernel"],
    "kernels.sparse_grid": ["SparseGridKernel"],
    "kernels.likelihood": ["NoiselessLikelihood"],
    "operators.sparse_grid": ["SparseGridLinearOperator"],
    "emulator.surrogate.freeze": ["freeze"],
    "emulator.surrogate.paths": ["sample_paths"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f".{home}", __name__), name))
    if name.isidentifier() and not name.startswith("_") and find_spec(f".{name}", __name__):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
