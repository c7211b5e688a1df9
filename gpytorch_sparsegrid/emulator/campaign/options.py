"""The options that ``emulate``, ``Campaign`` and a problem file share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood, MultitaskGaussianLikelihood

from ...designs.inputs import Inputs
from ...kernels.likelihood import NoiselessLikelihood
from ..transform import check_options


@dataclass(frozen=True, kw_only=True)
class CampaignOptions:
    """:func:`emulate` describes most of them. They are checked when the record is made.

    Attributes:
        rounding: From an input's number and some of its values to those that the simulator would be given.
        read_only: Whether to work on a copy of the checkpoint, which may then be in use or another user's.
    """

    target_error: float | None = None
    kernel: Kernel | Sequence[Kernel] | None = None
    likelihood: Likelihood | None = None
    transform: str | None = None
    components: float | None = None
    outputs: Sequence[str] | None = None
    retry_failed: bool = False
    rounding: Callable[[int, np.ndarray], np.ndarray] | None = None
    read_only: bool = False

    def __post_init__(self) -> None:
        likelihood = self.likelihood
        check_options(self.transform, self.components)
        if self.target_error is not None and not self.target_error > 0:
            raise ValueError(f"target_error must be positive, not {self.target_error}.")
        if not isinstance(likelihood, GaussianLikelihood | MultitaskGaussianLikelihood | NoiselessLikelihood | None):
            raise TypeError(
                "likelihood must be a GaussianLikelihood or, for several outputs, a MultitaskGaussianLikelihood, "
                f"since the runs are not known in advance. It is {type(likelihood).__name__}."
            )
        if getattr(likelihood, "rank", 0):
            raise ValueError("The noise of the outputs must be independent. Give the likelihood rank=0.")

    def output_names(self, inputs: Inputs | None) -> list[str] | None:
        """``outputs`` as a list, checked against the inputs and the other options."""
        names = None
        if self.outputs is not None:
            names = [self.outputs] if isinstance(self.outputs, str) else list(self.outputs)
            are_text = all(isinstance(name, str) for name in names)
            if not names or not are_text or len({*names} - {*(inputs or ())}) < len(names):
                raise ValueError(
                    f"outputs must be names that differ from each other and the inputs', not {str(names)[:200]}."
                )
        has_one_output = names is not None and len(names) < 2
        has_noise_by_output = isinstance(self.likelihood, MultitaskGaussianLikelihood)
        if self.components is not None and (has_one_output or has_noise_by_output):
            raise ValueError("components needs several outputs, and for noise a GaussianLikelihood.")
        return names
