"""Dense factors of small matrices."""

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .batching import fold_batch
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
