"""Driving SciPy's L-BFGS-B over an objective that is noisy in its last digits."""

import math
from contextlib import suppress
from functools import cache

import numpy as np
import scipy.optimize
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from threadpoolctl import ThreadpoolController

from ..._limits import NoFastPath
from ..._progress import Progress
from ..._warnings import warn
from .objectives import MarginalLikelihood, ProfileLikelihood
from .parameters import SearchSpace

_START_LENGTHSCALES = (0.3, 1.0, 3.0)


@cache
def _scipy_threads() -> ThreadpoolController:
    """The OpenBLAS in SciPy's wheels, and never PyTorch's. Older wheels give it no name of its own."""
    pools = ThreadpoolController()
    paths = [pool.filepath for pool in pools.lib_controllers]
    return pools.select(filepath=[path for path in paths if "libscipy_openblas" in path or "scipy.libs" in path])


class _OutOfEvaluations(Exception):
    pass


class Search:
    """Remembers the best point, so that stopping anywhere leaves a usable result."""

    def __init__(
        self, objective: MarginalLikelihood | ProfileLikelihood, space: SearchSpace, limit: int, progress: Progress
    ) -> None:
        self._objective = objective
        self._space = space
        self._limit = limit
        self._progress = progress
        self.evaluations = 0
        self.best = space.current()
        self._best_loss = math.inf
        self._failure: Exception | None = None

    def run(self, floor_lengthscales: bool) -> bool:
        """Returns whether it converged."""
        space = self._space
        start = self.best
        free = np.arange(len(start))
        tied = space.shared_lengthscales()
        try:
            starts = [space.with_lengthscales(factor) for factor in _START_LENGTHSCALES]
            if floor_lengthscales and (tied != free).any():
                self._minimise(starts, tied)
                space.lower = np.where(np.bincount(tied)[tied] > 1, self.best, space.lower)
                self._minimise([start.clip(space.lower)], free)
            else:
                self._minimise([start, *starts], free)
        except _OutOfEvaluations:
            return False
        if isinstance(self._failure, NoFastPath):
            warn(f"The fit skipped some parameter values, and may have missed the maximum. {self._failure}")
        return True

    def run_roughly(self, tolerance: float) -> None:
        """One descent from the present point, to a tolerance that suits predictions and not the parameters."""
        with suppress(_OutOfEvaluations):
            self._best_loss = self._evaluate(self.best, gradient=False)[0]
            self._descend(np.arange(len(self.best)), [self._space.lower, self._space.upper], tolerance)

    def _minimise(self, starts: list[np.ndarray], groups: np.ndarray) -> None:
        """From the best point so far or of ``starts``. Coordinates with the same group number move as one."""
        groups = np.unique(groups, return_inverse=True)[1]
        box = [np.full(groups.max(initial=-1) + 1, end) for end in (-np.inf, np.inf)]
        np.maximum.at(box[0], groups, self._space.lower)
        np.minimum.at(box[1], groups, self._space.upper)
        starts = [start.clip(box[0][groups], box[1][groups]) for start in starts]
        for start in {start.tobytes(): start for start in starts}.values():
            self._evaluate(start, gradient=False)
        if self._best_loss == math.inf:
            raise self._failure or NotPSDError("The likelihood is not finite at any starting point.")
        # A line search fails where the objective's noise begins, but also on stale curvature. A fresh start
        # that gains nothing tells the two apart.
        while len(groups) and self._descend(groups, box) > (1e-3 if self._objective.estimated else 1e-4):
            pass

    def _descend(self, groups: np.ndarray, box: list[np.ndarray], tolerance: float | None = None) -> float:
        """One run of L-BFGS. Returns what it gained, or 0 if it ended at a stationary point."""
        start_loss = self._best_loss
        estimated = self._objective.estimated

        def shifted(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self._evaluate(point[groups])
            return value - start_loss, np.bincount(groups, slope)  # SciPy's relative test must not see units

        tolerance = tolerance or (1e-6 if estimated else 1e-10)
        options = {"ftol": tolerance, "gtol": 1e-6, "maxls": 4 if estimated else 8, "maxcor": 30}
        start = self.best[np.unique(groups, return_index=True)[1]]
        bounds = scipy.optimize.Bounds(*box)
        # The optimiser's tiny products leave SciPy's BLAS threads spinning, which starves PyTorch's.
        with _scipy_threads().limit(limits=1):
            result = scipy.optimize.minimize(
                shifted, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )
        stationary = "jac" not in result or np.abs((result.x - result.jac).clip(*box) - result.x).max() < 1e-3
        return 0.0 if result.success and stationary else start_loss - self._best_loss

    def _evaluate(self, point: np.ndarray, gradient: bool = True) -> tuple[float, np.ndarray]:
        if self.evaluations >= self._limit:
            raise _OutOfEvaluations
        self.evaluations += 1
        self._progress.advance()
        self._space.assign(point)
        try:
            with torch.set_grad_enabled(gradient):
                loss = self._objective()
            value = loss.item()
            slope = self._space.gradient(loss) if gradient else np.zeros_like(point)
        except (NotPSDError, NanError, torch.linalg.LinAlgError, NoFastPath) as error:
            self._failure = error
            value = math.nan
            slope = point
        if not (math.isfinite(value) and np.isfinite(slope).all()):
            return self._best_loss + 1, np.zeros_like(point)  # sends the line search back
        if value < self._best_loss:
            self._best_loss = value
            self.best = point.copy()
            self._progress.show(loss=f"{value:.6f}")
        return value, slope
