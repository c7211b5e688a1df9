"""Exact Gaussian processes on sparse grid designs (Plumlee 2014), as a GPyTorch plugin."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import settings
    from .adaptive.campaign import emulate
    from .adaptive.exchange import Campaign
    from .adaptive.proposals import candidates, propose
    from .analysis.integrals import integrate, main_effects
    from .analysis.sobol import sobol_indices
    from .analysis.validation import leave_one_out, validate
    from .designs.grid import SparseGrid
    from .emulator.gp import SparseGridGP
    from .fitting.fit import fit
    from .models.base_kernels import GeneralMaternKernel, PowerExponentialKernel
    from .models.composed import ComposedKernel
    from .models.kernel import SparseGridKernel
    from .models.likelihood import NoiselessLikelihood
    from .operators.sparse_grid import SparseGridLinearOperator
    from .surrogate.freeze import freeze
    from .surrogate.paths import sample_paths

__version__ = "0.1.0"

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
    "propose",
    "sample_paths",
    "settings",
    "sobol_indices",
    "validate",
]

# A name is imported when it is first used, so that the command line can give its help without loading torch.
_HOMES = {
    "adaptive.campaign": ["emulate"],
    "adaptive.exchange": ["Campaign"],
    "adaptive.proposals": ["candidates", "propose"],
    "analysis.integrals": ["integrate", "main_effects"],
    "analysis.sobol": ["sobol_indices"],
    "analysis.validation": ["leave_one_out", "validate"],
    "designs.grid": ["SparseGrid"],
    "emulator.gp": ["SparseGridGP"],
    "fitting.fit": ["fit"],
    "models.base_kernels": ["GeneralMaternKernel", "PowerExponentialKernel"],
    "models.composed": ["ComposedKernel"],
    "models.kernel": ["SparseGridKernel"],
    "models.likelihood": ["NoiselessLikelihood"],
    "operators.sparse_grid": ["SparseGridLinearOperator"],
    "surrogate.freeze": ["freeze"],
    "surrogate.paths": ["sample_paths"],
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
