"""Sparse polynomial chaos on scrambled Sobol points.

scikit-learn's least angle regression (LARS) ranks Legendre polynomials from a hyperbolic index set of chaospy. The
leading ones are refitted by least squares, and the corrected leave-one-out error says how many to keep.
"""

import functools
import warnings
from collections.abc import Iterator

import chaospy
import numpy as np
import scipy.linalg
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lars_path
from torch import Tensor

from ..dense import sobol_points
from ..functions import Problem

_NORMS = (0.5, 0.75, 1.0)  # of the index sets: the lower, the fewer interactions
_MOST_DEGREE = 30
_MOST_CANDIDATES = 2500


@functools.cache
def _indices(dim: int, degree: int, norm: float) -> np.ndarray:
    return chaospy.glexindex(0, degree + 1, dim, cross_truncation=norm, graded=True)


def _highest_degree(dim: int, norm: float, most_terms: int) -> int:
    too_many = (degree for degree in range(2, _MOST_DEGREE + 1) if len(_indices(dim, degree, norm)) > most_terms)
    return next(too_many, _MOST_DEGREE + 1) - 1


def _legendre(x: Tensor, indices: np.ndarray) -> np.ndarray:
    """The orthonormal polynomials of these degrees at ``x``: ``points x terms``."""
    degree = int(indices.max())
    tables = np.polynomial.legendre.legvander(2 * x.numpy().T - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    basis = np.ones((len(indices), len(x)))
    for table, degrees in zip(tables, indices.T, strict=True):
        basis[degrees > 0] *= table.T[degrees[degrees > 0]]
    return basis.T


def _ranked_terms(basis: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The constant, which is column 0, and then the columns in the order that LARS takes them."""
    centred = basis[:, 1:] - basis[:, 1:].mean(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # an exact fit ends the path early
        # LARS stops at an absolute correlation of about 1e-7, so large values let it reach rounding level.
        scaled = 1e6 * (y - y.mean()) / y.std()
        _, active, _ = lars_path(centred / centred.std(0), scaled, max_iter=len(y) * 3 // 5, return_path=False)
    return np.array([-1, *active]) + 1


def _leading_coefficients(basis: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Least squares on as many leading columns as give the least corrected leave-one-out error."""
    # One QR factorisation serves every k: the fit and the leverages of the first k columns are partial sums over Q.
    q, r = np.linalg.qr(basis)
    projections, inverse = q.T @ y, scipy.linalg.solve_triangular(r, np.eye(len(r)))
    left_out = (y[:, None] - (q * projections).cumsum(1)) / (1 - (q**2).cumsum(1))
    correction = (1 + (inverse**2).sum(0).cumsum()) / (1 - np.arange(1, len(r) + 1) / len(y))
    count = np.nanargmin((left_out**2).mean(0) * correction) + 1
    return inverse[:count, :count] @ projections[:count]


def predictions(problem: Problem, budget: int, test: Tensor) -> Iterator[tuple[str, Tensor]]:
    x = sobol_points(budget, problem.dim)
    y = problem.function(x).numpy()
    sizes = (budget // 2, min(5 * budget, _MOST_CANDIDATES))
    for norm, degree in sorted({(q, _highest_degree(problem.dim, q, size)) for q in _NORMS for size in sizes}):
        indices = _indices(problem.dim, degree, norm)
        basis = _legendre(x, indices)
        terms = _ranked_terms(basis, y)
        coefficients = _leading_coefficients(basis[:, terms], y)
        kept = indices[terms[: len(coefficients)]]
        yield f"degree {degree}, norm {norm}", torch.from_numpy(_legendre(test, kept) @ coefficients)
