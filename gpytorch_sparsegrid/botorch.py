"""The BoTorch form of the ready-made model. Importing this module imports BoTorch."""

from typing import Any

from torch import Tensor

try:
    from botorch.models.gpytorch import GPyTorchModel
    from botorch.models.model import FantasizeMixin
except ImportError as error:
    raise ImportError("gpytorch_sparsegrid.botorch needs BoTorch: install this package's 'botorch' extra.") from error

from .emulator.gp import SparseGridGP

__all__ = ["SparseGridModel"]


class SparseGridModel(SparseGridGP, GPyTorchModel, FantasizeMixin):
    """A :class:`~gpytorch_sparsegrid.SparseGridGP` with ``posterior`` and ``condition_on_observations``.

    It takes the same arguments, with a single output as ``N`` or ``N x 1``. Unlike ``SingleTaskGP`` it does not
    copy the design for each batch of candidates, so it suits large designs.
    """

    @staticmethod
    def _checked_data(train_x: Any, train_y: Any) -> tuple[Tensor, Tensor]:
        x, y = SparseGridGP._checked_data(train_x, train_y)
        return x, y[:, 0] if y.shape[1:] == (1,) else y

    @property
    def _num_outputs(self) -> int:
        return self.train_targets.shape[-1] if self._outputs.in_columns else 1
