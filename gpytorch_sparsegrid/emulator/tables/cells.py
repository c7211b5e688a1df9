"""A table as its header and its cells, all as text, and the limits on its size."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MOST_BYTES = 2**28
MOST_CELLS = 10**7
HEADER_LINES = 200  # the header is sought among so many
COMMENT_MARK = r"(?:[#%!]+|//)"

Texts = NDArray[np.object_]
Mask = NDArray[np.bool_]
Integers = NDArray[np.intp]


class Lack(NamedTuple):
    """What a row would lack as the header."""

    needed: int  # how many of the columns that must be there
    every_spare: bool  # whether it has none of the optional ones, like a title that mentions an output


Lacks = Callable[[Sequence[str]], Lack]


class Cells(NamedTuple):
    """A header and the rows below it."""

    header: list[str]
    rows: Texts  # stripped of spaces, and padded with empty cells to one width
    lengths: Integers  # of the rows before padding
    lines: Integers  # where each row starts in the file, counted from 1
    separator: str | None  # None in a workbook
    typed: Mask | None = None  # a workbook's true numbers, which have a decimal point whatever its language is

    @classmethod
    def without_rows(cls, header: list[str]) -> "Cells":
        nothing = np.zeros(0, np.intp)
        return cls(header, np.empty((0, len(header)), object), nothing, nothing, None)


def check_cells(count: int, path: Path) -> None:
    """Refuse a table of too many cells. Call it before they are allocated."""
    if count > MOST_CELLS:
        raise ValueError(
            f"{path} has at least {count:,} cells, past the limit of {MOST_CELLS:,}. Delete any stray cells far from "
            "the table, or pass arrays in Python."
        )


def check_bytes(count: int, subject: str) -> None:
    """Refuse a table of too many bytes. ``subject`` starts the message."""
    if count > MOST_BYTES:
        raise ValueError(f"{subject} is past the limit of {MOST_BYTES:,} bytes for a table. Pass arrays in Python.")


def padded(flat: np.ndarray, lengths: Integers, width: int, filler: str | bool) -> np.ndarray:
    """The matrix of ``width`` columns whose rows take ``lengths`` entries each from ``flat``."""
    if len(flat) == len(lengths) * width:
        return flat.reshape(len(lengths), width)
    matrix = np.full((len(lengths), width), filler, flat.dtype)
    matrix[np.arange(width) < lengths[:, None]] = flat
    return matrix
