"""The BoTorch form of the ready-made model. Importing this module imports BoTorch."""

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

    _column_targets = True

    @property
    def _num_outputs(self) -> int:
        return self.train_targets.shape[-1] if self._several else 1
