"""Telling the runs in a table from empty rows, comments and repeats of the header."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._warnings import warn
from .cells import COMMENT_MARK, Cells, Mask
from .numbers import is_number

_COMMENT = re.compile(rf"{COMMENT_MARK} *")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]")


def _marked_rows(cells: Cells) -> Mask:
    """Those that start with a comment mark."""
    first = cells.rows[:, 0]
    is_marked = np.isin(first.astype("U1"), list("#%!/"))
    is_marked[is_marked] = [
        bool(_COMMENT.match(cell)) and not _SPREADSHEET_ERROR.fullmatch(cell) for cell in first[is_marked]
    ]
    return is_marked


def _repeated_headers(cells: Cells, is_marked: Mask, places: Sequence[int], path: Path) -> Mask:
    """Where files were joined. Their columns must agree."""
    header = [cell.strip() for cell in cells.header if cell.strip()]
    wanted = {cells.header[place].strip() for place in places}
    is_header = np.zeros(len(cells.rows), bool)
    suspects = is_marked | (cells.rows == min(wanted)).any(axis=1)
    for row in np.flatnonzero(suspects):
        names = [cell for cell in cells.rows[row] if cell]
        if is_marked[row] and names != header:
            names[0] = _COMMENT.sub("", names[0], count=1)
        if not wanted <= set(names):
            continue
        if [name for name in names if name] == header:
            is_header[row] = True
        elif len(wanted) > 1 or not (is_marked[row] or any(map(is_number, names))):
            # One name alone may be a word in a comment, or a label.
            raise ValueError(
                f"Line {cells.lines[row]} of {path} is a second header, with other columns. Make them the same."
            )
    return is_header


def _comments(cells: Cells, is_marked: Mask, is_whole: Mask, first_is_label: bool, last: int, path: Path) -> Mask:
    """A whole row that starts with a comment mark may be a run that was struck out, or just have such an id."""
    if not is_marked.any():
        return is_marked
    has_several = cells.rows.astype(bool).sum(axis=1) > 1
    if first_is_label:
        is_one_word = np.array([" " not in cell for cell in cells.rows[:, 0]])
        return is_marked & ~(is_whole & (has_several | is_one_word))
    has_digit = np.fromiter(map(bool, map(re.compile(r"\d").search, cells.rows[:, last])), bool)
    is_run = is_whole & (has_digit | ((cells.rows[:, last] == "") & has_several))
    if not (is_run & ~is_marked).any():
        return is_marked & ~is_run
    if len(struck := cells.lines[is_run & is_marked]):
        warn(
            f"{len(struck):,} whole rows of {path} start with a comment mark and are left out, the first on line "
            f"{struck[0]}. Remove the mark from any that is a run.",
        )
    return is_marked


def _check_lengths(cells: Cells, kept: Mask, least: int, path: Path) -> None:
    """Some programs end every row with a separator. In only some rows, a further cell has shifted the others."""
    if cells.separator is None or not kept.any():
        return
    count = len(cells.header)
    has_surplus = cells.rows[:, count:].astype(bool).any(axis=1)
    too_long = (cells.lengths > count) & (has_surplus | (cells.lengths > cells.lengths[kept].min()))
    ragged = kept & (too_long | (cells.lengths < least))
    if not ragged.any():
        return
    row = ragged.argmax()
    remedy = "Complete or delete the line, and put any cell that holds the separator in quotation marks."
    if count == 1 and cells.separator == ",":
        remedy += " If the comma is a decimal mark, say so with --decimal or decimal=."
    raise ValueError(
        f"Line {cells.lines[row]} of {path} has {cells.lengths[row]} cells, but the header has {count}. {remedy}"
    )


def data_rows(cells: Cells, places: Sequence[int], first_is_label: bool, path: Path) -> Mask:
    """Which rows are not empty, comments or repeats of the header. ``places`` are the wanted columns."""
    least = max(number for number, cell in enumerate(cells.header, 1) if cell.strip())
    is_marked = _marked_rows(cells)
    kept = cells.rows.astype(bool).any(axis=1) & ~_repeated_headers(cells, is_marked, places, path)
    is_whole = kept & (cells.lengths >= least)
    kept &= ~_comments(cells, is_marked, is_whole, first_is_label, places[-1], path)
    _check_lengths(cells, kept, least, path)
    return kept
