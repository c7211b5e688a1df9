"""Rows of nothing but plain numbers, which pandas converts several times faster than cells can be made of them.

Nothing is refused or interpreted here. Whatever needs either is declined, and is then read cell by cell.
"""

import io
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..._extras import optional
from .cells import check_cells
from .numbers import is_number
from .text import Header


def _is_certain(mark: str, body: bytes, separator: str, decimal: str | None) -> bool:
    """Whether ``mark``, the only one in the rows, cannot be grouping the thousands."""
    if decimal is not None:
        return decimal == mark
    if mark == "." and separator in ", ":
        return True
    return mark.encode() not in body or re.search(rf"[{mark}](?!\d{{3}}(?!\d))".encode(), body) is not None


def plain_values(text: str, header: Header, decimal: str | None, path: Path) -> NDArray[np.float64] | None:
    """All that is below the header, with NaN for an empty cell. None unless each line is a whole row of numbers."""
    pandas = optional("pandas", "tables")
    separator = header.separator
    width = len(header.names)
    if any(is_number(name.strip()) for name in header.names):  # a repeat of this header would pass for a row
        return None
    body = text.split("\n", header.line)[-1].encode("ascii", "replace")
    mark = "," if separator != "," and b"," in body else "."
    skeleton = body.translate(None, f"0123456789+-eE{mark}".encode()).removesuffix(b"\n") + b"\n"
    row = f"{separator * (width - 1)}\n".encode()
    count = len(skeleton) // len(row)
    if skeleton != row * count or not _is_certain(mark, body, separator, decimal):
        return None
    check_cells(count * width, path)
    # Before version 3.1, pandas by default gets the last digit wrong.
    version = tuple(map(int, pandas.__version__.split(".")[:2]))
    exact = {"float_precision": "round_trip"} if version < (3, 1) else {}
    try:
        table = pandas.read_csv(io.BytesIO(body), sep=separator, decimal=mark, header=None, dtype=np.float64, **exact)
    except ValueError:
        return None
    values = table.to_numpy()
    is_empty = np.isnan(values)
    if values.shape != (count, width) or np.isinf(values).any() or is_empty.all(axis=1).any():
        return None
    return None if separator == " " and is_empty.any() else values  # two spaces are one separator
