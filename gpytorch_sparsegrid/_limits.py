"""Refusals of work that would not fit in memory, made before anything is allocated."""

import math
from collections.abc import Sequence

from . import settings


class NoFastPath(RuntimeError):
    """The covariance, at its present parameters, has too many rows for a slow solver."""


def _amount(count: int) -> str:
    return f"{count:,}" if count < 10**18 else f"about 1e{int(math.log10(count))}"


def check_design_size(size: int, dim: int) -> None:
    limit = settings.max_design_entries.value()
    if size * dim > limit:
        raise ValueError(
            f"The design is too large: {_amount(size)} points in {dim} dimensions make {_amount(size * dim)} "
            f"entries, past the limit of {limit:,}. Ask for fewer points, or raise "
            "gpytorch_sparsegrid.settings.max_design_entries."
        )


def check_node_count(count: int, dim: int) -> None:
    limit = settings.max_dense_entries.value()
    if dim * count**2 > limit or count >= 2**16:
        raise ValueError(
            f"Too many nodes: with {_amount(count)} in one dimension the {dim} one-dimensional kernel "
            f"matrices hold {_amount(dim * count**2)} entries, past the limit of {limit:,}. Use a lower "
            "level, or raise gpytorch_sparsegrid.settings.max_dense_entries (up to 65,535 nodes)."
        )


def check_dense(shape: Sequence[int], remedy: str) -> None:
    limit = settings.max_dense_entries.value()
    if math.prod(shape) > limit:
        raise RuntimeError(
            f"Refusing to form a dense {' x '.join(f'{size:,}' for size in shape)} matrix "
            f"({8 * math.prod(shape) / 1e9:,.1f} GB), past the limit of {limit:,} entries set by "
            f"gpytorch_sparsegrid.settings.max_dense_entries. {remedy}"
        )


def check_fallback(rows: int, cause: str, remedy: str) -> None:
    limit = settings.max_fallback_rows.value()
    if rows > limit:
        raise NoFastPath(
            f"Refusing {rows:,} rows without a fast path, past the limit of {limit:,} set by "
            f"gpytorch_sparsegrid.settings.max_fallback_rows: {cause}. {remedy}"
        )
