"""What the backends for noise at size share: fast variances, and leave-one-out from draws."""

import math
from abc import abstractmethod

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ... import settings
from ..._chunks import per_chunk
from ..._progress import with_progress
from ..._warnings import warn
from ..iteration import random_signs
from .base import Backend, Explains
from .dense import DenseBackend
from .fast_variances import FastVariances
from .kernel_matrix import Features
from .residual_covariance import ResidualCovariance

_DIAGONAL_SAMPLES = 256
_SAMPLE_TOLERANCE = 1e-3


class IterativeBackend(Backend):
    """Solves to ``cg_tolerance``, and estimates the determinant from fixed probes."""

    is_estimated = True

    def __init__(self, noise: ResidualCovariance) -> None:
        super().__init__(noise.kernel, noise.observed)
        self.noise = noise

    @abstractmethod
    def weights(self, vectors: Tensor, tolerance: float) -> Tensor:
        """``A⁻¹ vectors``, without derivatives."""

    def for_fast_variances(self, checked: Features, prior: Tensor) -> Explains:
        return FastVariances(self.noise, self, checked, prior)

    @torch.no_grad()
    def precision_diagonal(self) -> Tensor:
        """Dense if that fits. Otherwise the mean square of ``u = A⁻¹ y`` over draws ``y`` from the prior.

        The draws are made of random signs. A slot's own noise then adds the same square to its ``u`` in each, so
        the estimate is best where the noise matters most, and it is always positive.
        """
        batch = self.noise.batch_shape.numel()
        rows = self.kernel.rows.num_distinct
        if batch * rows**2 <= settings.max_dense_entries.value():
            return DenseBackend(self.kernel, self.observed, self.noise.variances).precision_diagonal()
        warn(
            f"With noise and too many rows for dense algebra, leave-one-out is estimated from {_DIAGONAL_SAMPLES} "
            "draws. Errors and variances are off by about 1% in most rows, and by 10% in rows that their neighbours "
            "say little about.",
            NumericalWarning,
        )
        variances = self.noise.variances
        total = torch.zeros_like(variances)
        step = min(64, max(8, per_chunk(variances.numel()) // 8 * 8))
        draws = step * math.ceil(_DIAGONAL_SAMPLES / step)
        for seed in with_progress(range(draws // step), "solves", draws // step):
            signal, own = random_signs((2, variances.shape[-2], step), variances, seed)
            y = (self.kernel.cholesky_product(signal) + variances.sqrt() * own) * self.observed
            total += self.weights(y, _SAMPLE_TOLERANCE).square().sum(-1, keepdim=True)
        return total / draws
