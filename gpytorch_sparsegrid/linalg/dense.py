"""Dense factors of small matrices."""

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .batching import add_rows, fold_batch, take_rows
from .checks import when


def cholesky(matrix: Tensor, subject: str, remedy: str) -> Tensor:
    def refuse() -> None:
        raise NotPSDError(f"The covariance of {subject} is numerically singular. {remedy}")

    lower, info = torch.linalg.cholesky_ex(matrix)
    when(info > 0, refuse)
    return lower


def solve_lower(lower: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
    matrix = lower.mT if transposed else lower
    return fold_batch(
        lambda rhs: torch.linalg.solve_triangular(matrix, rhs, upper=transposed), lower.shape[:-2], vectors
    )


def lower_logdet(lower: Tensor) -> Tensor:
    """``log det lower @ lower.mT``."""
    return 2 * lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def restricted(matrix: Tensor, kept: Tensor) -> Tensor:
    """``matrix`` with the identity in the rows and columns that the ``... x n x 1`` mask does not keep.

    That drops them from solves and determinants, while all members of a batch keep one shape.
    """
    return torch.where(kept & kept.mT, matrix, torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device))


class DenseFactor:
    """``A = L Lᵀ`` for a dense matrix, with the solves that follow from it.

    Args:
        matrix: ``A``.
        subject: What it is the covariance of, for the error if it is singular.
        remedy: The advice in that error.
        rows: If vectors are longer than the matrix, those of their rows that it belongs to.
        length: The length of such vectors. Solutions are zero in their other rows.
    """

    def __init__(self, matrix: Tensor, subject: str, remedy: str, rows: Tensor | None = None, length: int = 0) -> None:
        self.lower = cholesky(matrix, subject, remedy)
        self._rows = rows
        self._length = length

    def _to_length(self, values: Tensor) -> Tensor:
        return values if self._rows is None else add_rows(values, self._rows, self._length)

    def whiten(self, vectors: Tensor) -> Tensor:
        """``L⁻¹ vectors``."""
        return solve_lower(self.lower, vectors if self._rows is None else take_rows(vectors, self._rows))

    def weights(self, whitened: Tensor) -> Tensor:
        """``L⁻ᵀ whitened``, which completes a solve."""
        return self._to_length(solve_lower(self.lower, whitened, transposed=True))

    def solve(self, vectors: Tensor) -> Tensor:
        return self.weights(self.whiten(vectors))

    def logdet(self) -> Tensor:
        return lower_logdet(self.lower)

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of ``A⁻¹``, as one column."""
        return self._to_length(torch.cholesky_inverse(self.lower).diagonal(dim1=-2, dim2=-1)[..., None])
