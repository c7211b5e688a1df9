"""Predicted costs of the backends for noise. Only their ratios matter; they were fitted in seconds on two CPU cores."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import settings
from ...designs.index_set import IndexSet
from ...linalg import native
from ...linalg.gram import terms_per_entry
from ...linalg.substitution import sweeps_in_steps
from ..iteration import LIKELIHOOD_SCATTER
from .block import moments_fit, most_rank
from .residual_covariance import ResidualCovariance
from .triangular import num_probes

_FLOP = 1e-11  # in a matrix product or factorisation
_OVERHEAD = 2e-4  # of an iteration, however small the vectors
# A GPU is taken to compute this many times faster, while an iteration's hundred launches take a millisecond.
_GPU_SPEED = 50
_GPU_OVERHEAD = 1e-3 * _GPU_SPEED
_MOMENT_OVERHEADS = 10  # the PyTorch version of the moments has as many operations as so many iterations
_MOST_PROMINENCE = 1e14  # beyond it, rounding the block's entries loses the identity that is added to them
_SUBSTITUTION_SWEEPS = 3  # what the compiled one costs
_TYPICAL_RANK = 400  # of the triangular backend's preconditioner
_RANKS = np.unique(np.round(2 ** (np.arange(49) / 4)).astype(int))


class Workload(NamedTuple):
    """What the backend is wanted for."""

    columns: int
    tolerance: float
    determinant: bool = False


LIKELIHOOD = Workload(1, 1e-3, determinant=True)


class Subspace(NamedTuple):
    cost: float
    columns: Tensor
    by_moments: bool
    probes: int


def _sweep_work(index_set: IndexSet) -> tuple[float, float]:
    """The entries that a sweep moves, and its multiplications."""
    counts = index_set.occurrences[:, 1:].sum(0)
    return float(1.5 * counts.sum() + len(index_set)), float(counts @ np.arange(2, len(counts) + 2))


class Costs:
    """For one member of the batch."""

    def __init__(self, noise: ResidualCovariance, workload: Workload) -> None:
        self._noise = noise
        self._workload = workload
        self._index_set = noise.kernel.index_set
        self._size = len(self._index_set)
        self._rows = noise.kernel.rows
        self._is_compiled = native.serves(self._size, noise.precisions.detach())
        self._is_cpu = noise.precisions.is_cpu
        self._overhead = _OVERHEAD if self._is_cpu else _GPU_OVERHEAD
        moved, multiplied = self._index_set.cached(_sweep_work)
        self._sweep = moved * (2.5e-10 if self._is_compiled else 1.5e-9) + 8 * _FLOP * multiplied  # for each column
        self._sweep += 10 * _FLOP * self._size * self._rows.num_extra
        passes = 40 if workload.determinant else 10  # the likelihood's gradient passes over the factors again
        self._factors = passes * _FLOP * self._index_set.dim * self._index_set.width**3 / 3
        self._digits = math.log(1 / workload.tolerance)

    def seconds(self, cost: float) -> float:
        """Roughly, for the whole batch."""
        return cost * self._noise.batch_shape.numel() / (1 if self._is_cpu else _GPU_SPEED)

    def dense(self) -> float:
        rows = self._rows.num_distinct
        workload = self._workload
        if self._noise.batch_shape.numel() * rows**2 > settings.max_dense_entries.value():
            return math.inf
        entries = 3e-9 * self._index_set.dim * rows**2
        algebra = _FLOP * rows**3 / 3
        factorising = 4 * entries + 12 * algebra if workload.determinant else entries + algebra
        return factorising + _FLOP * rows**2 * workload.columns

    def triangular(self) -> float:
        workload = self._workload
        columns = workload.columns + (num_probes(self._rows.num_distinct) if workload.determinant else 0)
        if self._is_compiled:
            sweeps: float = _SUBSTITUTION_SWEEPS
            overhead = 5 * self._overhead
        else:
            sweeps = 1 + self._index_set.cached(sweeps_in_steps)
            overhead = 4 * sweeps * self._overhead
        build = 2 * min(self._size, _TYPICAL_RANK) * sweeps * self._sweep
        iteration = max(columns, 8) * 4 * sweeps * self._sweep + overhead
        return self._factors + build + 5 * self._digits * iteration

    def _left_over(self, ranks: np.ndarray) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """The columns by prominence, their prominences, and ``Σ log²(1 + prominence)`` outside each block."""
        prominence = self._noise.prominence[..., 0]
        top, columns = prominence.topk(min(self._size, ranks[-1] + 1))
        total = torch.linalg.vector_norm(prominence.log1p(), dim=-1, keepdim=True)
        found = torch.cat([top, total], -1).view(-1, top.shape[-1] + 1).cpu().numpy()
        scatter = found[:, -1:] ** 2 - np.cumsum(np.log1p(found[:, :-1]) ** 2, 1)
        return columns, np.append(found[:, :-1].max(0), 0), scatter.max(0)[ranks - 1].clip(0)

    def subspace(self, by_moments: bool = True) -> Subspace:
        """The best size of the block. A larger one costs more to factorise, and leaves CG and the probes less."""
        workload = self._workload
        size = self._size
        most = most_rank(self._noise)
        ranks = np.append(_RANKS[most > _RANKS], most)
        columns, prominences, scatter = self._left_over(ranks)
        probes = _num_probes(scatter, self._rows.num_distinct) if workload.determinant else np.zeros(len(ranks))
        iterations = 1 + 0.35 * self._digits * (1 + prominences[ranks]) ** 0.57 * (ranks < size)
        per_column = 6 * self._sweep + 4 * _FLOP * ranks**2
        cost = iterations * (self._overhead + np.maximum(workload.columns + probes, 3) * per_column + 5e-10 * ranks**2)

        passes = 3 if workload.determinant else 1  # the gradient needs the inverse, and the Gram matrix's adjoint
        swept = 2 * passes * ranks * self._sweep
        per_entry = (3e-9 if self._is_compiled else 6e-8) * (1 + terms_per_entry(self._index_set))
        moments = np.where(by_moments & moments_fit(self._index_set, ranks), passes * per_entry * ranks**2, np.inf)
        moments += 0 if self._is_compiled else _MOMENT_OVERHEADS * self._overhead
        cost += self._factors + np.minimum(swept, moments) + passes * (1.2 * _FLOP * ranks**3 + 3e-9 * ranks**2)
        cost += math.inf if prominences[0] > _MOST_PROMINENCE else 0
        best = int(np.argmin(cost))
        return Subspace(
            float(cost[best]), columns[..., : ranks[best]], bool(moments[best] < swept[best]), max(3, int(probes[best]))
        )


def _num_probes(scatter: np.ndarray, rows: int) -> np.ndarray:
    """Enough for the likelihood's aim of accuracy. With the targets they fill whole registers."""
    needed = 2 * scatter / (2 * LIKELIHOOD_SCATTER * rows) ** 2
    # That bound counts a diagonal, on which signs have no scatter, and is about six times the measured variance.
    # All of this margin is kept while probes are cheap.
    needed = needed.clip(max=np.maximum(needed / 4, num_probes(rows)))
    return np.minimum(255, 4 * np.ceil((needed + 1) / 4) - 1).clip(3)
