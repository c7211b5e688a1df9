"""What a solver is told about the training data. The values are not part of it."""

from typing import NamedTuple

import torch
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor


class Training(NamedTuple):
    """The training rows, and what is to be done with them.

    Attributes:
        x: ``... x rows x columns``.
        noise: The covariance of the noise, or ``None``.
        precision: The dtype that the values come from, by which their rounding is judged.
        present: ``... x rows``, false where a batch has no value. Solves and determinants leave those rows out.
        num_tasks: That of a ``MultitaskKernel``, whose tasks are rows of their own.
        first_fantasy: From this row on, derivatives reach the points even where they lie on the design.
        for_likelihood: Whether only the likelihood is wanted. That is asked for at every step of training, so rows
            that were matched to the design before get only a spot check.
    """

    x: Tensor
    noise: LinearOperator | None
    precision: torch.dtype
    present: Tensor | None = None
    num_tasks: int = 1
    first_fantasy: int | None = None
    for_likelihood: bool = False

    @property
    def has_correlated_noise(self) -> bool:
        return self.noise is not None and not isinstance(self.noise, DiagLinearOperator)

    def noise_variances(self) -> Tensor | None:
        """A float64 copy of them: ``... x rows``, or ``... x 1`` if all rows have the same."""
        return None if self.noise is None else diagonal_values(self.noise)

    def residuals(self, targets: Tensor, mean: Tensor) -> Tensor:
        """``... x rows x 1`` in float64, with zeros where there is no value."""
        residuals = targets.double() - mean.double()
        if self.present is not None:
            residuals = torch.where(self.present, residuals, 0)
        return residuals[..., None]


def precision_of(targets: Tensor) -> torch.dtype:
    return targets.dtype if targets.is_floating_point() else torch.float64


def diagonal_values(operator: LinearOperator) -> Tensor:
    """A float64 copy of the diagonal, with a single entry if the operator says that all are equal."""
    values = operator.diag_values if isinstance(operator, ConstantDiagLinearOperator) else operator.diagonal()
    return values.to(torch.float64, copy=True)


def independent_noise(variances: Tensor | None, rows: int) -> LinearOperator | None:
    """The inverse of :func:`diagonal_values`."""
    if variances is None:
        return None
    return ConstantDiagLinearOperator(variances, rows) if variances.shape[-1] == 1 else DiagLinearOperator(variances)
