"""Exact Gaussian processes on sparse grid designs (Plumlee 2014), as a GPyTorch plugin."""

from . import settings
from .designs.grid import SparseGrid
from .emulator.gp import SparseGridGP
from .fitting.fit import FitResult, fit
from .models.base_kernels import GeneralMaternKernel, PowerExponentialKernel
from .models.kernel import SparseGridKernel
from .models.likelihood import NoiselessLikelihood
from .operators.sparse_grid import SparseGridLinearOperator

__version__ = "0.1.0"
