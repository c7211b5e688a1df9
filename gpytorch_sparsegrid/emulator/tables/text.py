"""The cells of a text file: its encoding, its header and separator, and R's row names."""

import codecs
import csv
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._warnings import warn
from .cells import COMMENT_MARK, HEADER_LINES, Cells, Integers, Lack, Lacks, Texts, check_cells, padded
from .numbers import is_failure, is_number

_SEPARATORS = ",;\t| "
_TITLE_CHARACTERS = 2**18  # what lies further down is data, if a row above it names a wanted column
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FIELD_LIMIT_LOCK = threading.Lock()


class Header(NamedTuple):
    """The line that names the columns."""

    line: int  # counted from 1
    separator: str
    names: list[str]


def decoded(content: bytes, path: Path, encoding: str | None) -> str:
    """The text of a file, with plain newlines. Without ``encoding``, its first bytes decide."""
    start = content[:200]
    if encoding is None:
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    is_guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8, cp1252 or shift_jis.") from None
    except UnicodeError:
        if encoding is not None:
            raise ValueError(f"{path} is not valid {encoding}. Name its encoding, or save it as UTF-8.") from None
        warn(f"{path} is not UTF-8, so it is read as Windows-1252. If it is not, name its encoding.")
        text = content.decode("cp1252", "replace")
        is_guessed = True
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    # Below the header, a null character may be part of what a failed simulator printed.
    if "\0" in text and (is_guessed or "\0" in text.partition("\n")[0]):
        raise ValueError(f"{path} is neither text nor an xlsx workbook. Save it as CSV or xlsx.")
    return re.sub(r"\r\r*\n?", "\n", text) if "\r" in text else text


def _spaced(line: str) -> str:
    """A line of a table that is aligned by spaces, with plain ones only and none at its ends."""
    return line.replace("\t", " ").replace("\xa0", " ").strip(" ")


def _splits(line: str) -> Iterator[tuple[str, list[str]]]:
    """Each separator that a header on this line could have, with the names that it gives."""
    uncommented = re.sub(rf"^\s*{COMMENT_MARK} *", "", line)  # Dakota and NumPy put a comment mark first
    for form in dict.fromkeys([uncommented, line]):
        for separator in _SEPARATORS:
            tidy = form
            if separator == " ":
                tidy = re.sub(r'("[^"]*")| +(?=[\[(])', r"\1", _spaced(form))  # a [m] is one name
            elif separator != "," and separator not in form:
                continue
            try:
                yield separator, next(csv.reader([tidy], delimiter=separator, skipinitialspace=True), [])
            except csv.Error:  # one vast cell, under the wrong separator
                continue


def find_header(text: str, lacks: Lacks) -> Header:
    """The first line that lacks the fewest wanted columns. What stands above it is a title."""
    everything = lacks([])
    best = Header(1, ",", [])
    best_rank: tuple[Lack, bool] | None = None
    characters = 0
    for number, line in enumerate(text.split("\n", HEADER_LINES)[:HEADER_LINES], 1):
        for separator, names in _splits(line):
            rank = (lacks(names), separator == " ")  # spaces also split a title that mentions the columns
            if best_rank is None or rank < best_rank:
                best = Header(number, separator, names)
                best_rank = rank
            if rank == (Lack(0, False), False):  # none can be better
                return best
        characters += len(line)
        if characters > _TITLE_CHARACTERS and best_rank is not None and best_rank[0] < everything:
            break
    return best


def _separator_under_one_name(first_row: str, separator: str, decimal: str | None) -> str:
    """A header of one name shows no separator, so that of the rows has to be found otherwise."""
    if after_row_name := re.match(rf'"[^"]*"([{_SEPARATORS}])\S', first_row):
        return after_row_name[1]
    return ";" if decimal == "," and separator == "," else separator


@contextmanager
def _allowing_cells_of(characters: int) -> Iterator[None]:
    """A failed run's message can pass the csv module's limit on a cell, which is one setting for all its readers."""
    with _FIELD_LIMIT_LOCK:
        limit = csv.field_size_limit()
        csv.field_size_limit(max(limit, characters))
        try:
            yield
        finally:
            csv.field_size_limit(limit)


def _parse(body: Sequence[str], separator: str) -> tuple[Texts, Integers, Integers]:
    """All cells in one array, the length of each row, and the index in ``body`` of each row's first line."""
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True)
    flat: list[str] = []
    ends = [0]
    lines_read = [0]
    for row in reader:
        flat += row
        ends.append(len(flat))
        lines_read.append(reader.line_num)
    cells = np.fromiter(map(str.strip, flat), object, len(flat))
    return cells, np.diff(ends), np.array(lines_read[:-1])


def _split(body: Sequence[str], separator: str, path: Path) -> tuple[Texts, Integers, Integers]:
    """As :func:`_parse`, whether a quotation mark in a cell is doubled or, as by R's write.table, has a backslash."""
    try:
        return _parse(body, separator)
    except csv.Error:
        try:
            return _parse([line.replace('\\"', '""') for line in body], separator)
        except csv.Error as error:
            raise ValueError(f"{path} cannot be split into cells ({error}). Check its quotation marks.") from error


def _has_row_names(cells: Cells, lines: Sequence[str], path: Path) -> bool:
    """Whether each row starts with a name that has no column in the header, as R's write.table saves it."""
    count = len(cells.header)
    is_longer = cells.lengths == count + 1
    if not is_longer.any():
        return False
    others = cells.rows[~is_longer & (cells.lengths > 0), :count]
    header = [name.strip() for name in cells.header]
    if any(row.any() and list(row) != header and not re.match(COMMENT_MARK, row[0]) for row in others):
        return False
    names = cells.rows[is_longer, 0]
    sources = [lines[line - 1] for line in cells.lines[is_longer].tolist()]
    is_quoted = all(source.startswith('"') for source in sources)
    if not cells.rows[is_longer, count].any():
        # The rows may just end with a separator. But only R quotes the first number of a row and not the others.
        return is_quoted and all(map(str.isdigit, names)) and sources[0].count('"') < 2 * count
    if is_quoted:
        return True
    # Between commas, the further cell is as likely to come from a decimal comma.
    if cells.separator == "," or any(name != str(number) for number, name in enumerate(names, 1)):
        return False
    warn(
        f"The rows of {path} have one cell more than its header, so their first cells 1, 2, ... are read as R's row "
        "names. If they are not, complete the header.",
    )
    return True


def _without_row_names(cells: Cells) -> Cells:
    count = len(cells.header)
    is_named = cells.lengths == count + 1  # unlike comments and repeats of the header
    rows = np.where(is_named[:, None], cells.rows[:, 1 : count + 1], cells.rows[:, :count])
    return cells._replace(rows=rows, lengths=np.minimum(cells.lengths, count))


def _swallows_a_row(cell: str, column: int, width: int, separator: str) -> bool:
    """Whether a cell of several lines reads like the rest of its row and the start of a later one."""
    if "\n" not in cell or cell.count(separator) < width - 1:
        return False
    has_number = any(is_number(piece.strip()) for piece in cell.replace("\n", separator).split(separator))
    return has_number and cell.rpartition("\n")[2].count(separator) >= column


def _check_quotation_marks(cells: Cells, body: Sequence[str], starts: Integers, separator: str, path: Path) -> None:
    """Two stray marks, such as ditto marks in a column of notes, would hide the rows between them."""
    ends = np.append(starts[1:], len(body))
    for row in np.flatnonzero(ends - starts > 1):
        unstripped = next(csv.reader(body[starts[row] : ends[row]], delimiter=separator, skipinitialspace=True))
        if cells.header[-1] == "error" and len(unstripped) > 1 and is_failure(unstripped[-2]):
            unstripped.pop()  # in a campaign's runs, what a failed simulator printed may look like anything
        if any(_swallows_a_row(cell, column, len(cells.header), separator) for column, cell in enumerate(unstripped)):
            raise ValueError(
                f"A quotation mark on line {cells.lines[row]} of {path} is only closed on a later row. Remove both."
            )


def text_cells(text: str, header: Header, decimal: str | None, path: Path) -> Cells:
    """The cells below the header."""
    check_cells(text.count("\n"), path)
    lines = text.rstrip("\n").split("\n")
    body = lines[header.line :]
    if not any(body):
        return Cells.without_rows(header.names)
    separator = header.separator
    if len(header.names) == 1:
        separator = _separator_under_one_name(body[0], separator, decimal)
    if separator == " ":
        body = list(map(_spaced, body))
        check_cells(sum(map(len, map(str.split, body))), path)
    else:
        check_cells(text.count(separator) + len(body), path)
    if '"' in text:
        body = [line + "\n" for line in body]  # which a quoted cell keeps
    with _allowing_cells_of(len(text)):
        flat, lengths, starts = _split(body, separator, path)
        width = max(len(header.names), int(lengths.max()))
        check_cells(width * len(lengths), path)
        cells = Cells(header.names, padded(flat, lengths, width, ""), lengths, starts + header.line + 1, separator)
        _check_quotation_marks(cells, body, starts, separator, path)
    return _without_row_names(cells) if _has_row_names(cells, lines, path) else cells
