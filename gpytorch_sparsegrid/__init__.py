"""Exact Gaussian processes on sparse grid designs (Plumlee 2014), as a GPyTorch plugin."""

from . import settings
from .adaptive.campaign import emulate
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

__version__ = "0.1.0"

__all__ = [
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
    "integrate",
    "leave_one_out",
    "main_effects",
    "propose",
    "settings",
    "sobol_indices",
    "validate",
]
