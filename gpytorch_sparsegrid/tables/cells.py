"""From a file to its header and its cells, all as text."""

import codecs
import csv
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._extras import optional

MOST_BYTES, MOST_CELLS = 2**28, 10**7
_HEADER_LINES = 200  # the header is sought among so many
_SEPARATORS = ",;\t| "
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]

COMMENT_MARK = r"(?:[#%!]+|//)"
# A formula whose result was never stored, as a script that writes a workbook leaves it.
_UNCOMPUTED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


class Lack(NamedTuple):
    """What a row would lack as the header."""

    needed: int  # how many of the columns that must be there
    every_spare: bool  # whether it has none of the optional ones, like a title that mentions an output


Lacks = Callable[[Sequence[str]], Lack]


class Cells(NamedTuple):
    header: list[str]
    rows: Any  # a DataFrame indexed by line number, with NaN past the end of a short row
    separator: str | None  # None in a workbook
    typed: Any = None  # like rows: a workbook's true numbers, which have a decimal point whatever its language is


def _decoded(content: bytes, path: Path, encoding: str | None) -> str:
    start = content[:200]
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8, cp1252 or shift_jis.") from None
    except UnicodeError:
        if encoding is not None:
            raise ValueError(f"{path} is not valid {encoding}. Name its encoding, or save it as UTF-8.") from None
        warnings.warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. If it is not, name its encoding.", stacklevel=2
        )
        text = content.decode("cp1252", "replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{path} is neither text nor an xlsx workbook. Save it as CSV or xlsx.")
    return re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "").rstrip("\0\x1a")


def _tidy(line: str, separator: str) -> str:
    return line.expandtabs(1).replace("\xa0", " ").strip() if separator == " " else line


def _headers(lines: Sequence[str]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(lines[:_HEADER_LINES]):
        # Dakota and NumPy put a comment mark before the header.
        for form in dict.fromkeys([re.sub(rf"^\s*{COMMENT_MARK} *", "", line), line]):
            for separator in _SEPARATORS:
                tidy = re.sub(r" +(?=[\[(])", "", _tidy(form, " ")) if separator == " " else form  # a [m] is one name
                try:
                    cells = next(csv.reader([tidy], delimiter=separator, skipinitialspace=True), [])
                except csv.Error:  # one vast cell, under the wrong separator
                    continue
                yield number, separator, cells


def _check_size(cells: int, path: Path) -> None:
    if cells > MOST_CELLS:
        raise ValueError(f"{path} has {cells:,} cells, past the limit of {MOST_CELLS:,}. Pass arrays in Python.")


def _holds_a_row(cell: Any, separator: str, width: int) -> bool:
    return isinstance(cell, str) and "\n" in cell and cell.count(separator) >= width - 1


def _text_cells(text: str, path: Path, lacks: Lacks) -> Cells:
    pandas, lines = optional("pandas", "tables"), text.split("\n")
    # Spaces come last, since they also split a title that mentions the columns.
    number, separator, header = min(_headers(lines), key=lambda found: (*lacks(found[2]), found[1] == " "))
    _check_size(len(header) * (len(lines) - number - 1), path)
    body = [_tidy(line, separator) for line in lines[number + 1 :]]
    width = max([len(header), *(line.count(separator) + 1 for line in body if separator != " ")])
    width = max([width, *(len(line.split()) for line in body if separator == " ")])
    _check_size(width * len(body), path)
    if lacks(header).needed or not any(body):
        return Cells(header, pandas.DataFrame(columns=range(len(header))), separator)
    options = {"dtype": object, "keep_default_na": False, "skip_blank_lines": False, "skipinitialspace": True}
    try:
        rows = pandas.read_csv(
            io.StringIO("\n".join(body)), sep=separator, names=range(width), engine="python", **options
        )
    except (pandas.errors.ParserError, csv.Error) as error:
        raise ValueError(f"{path} cannot be split into cells ({error}). Check its quotation marks.") from error
    rows = rows.set_axis(range(number + 2, number + 2 + len(rows)))
    if '"' in text and (swallowed := rows.map(_holds_a_row, separator=separator, width=len(header))).any(axis=None):
        line = swallowed.any(axis=1).idxmax()
        raise ValueError(f"A quotation mark on line {line} of {path} is only closed on a later row. Remove both.")
    return Cells(header, rows, separator)


def _workbook_cells(path: Path, lacks: Lacks) -> Cells:
    pandas, _ = optional("pandas", "tables"), optional("openpyxl", "tables")
    unreadable = f"{path} is not a readable xlsx workbook. Save it again as xlsx or CSV."
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            parts = [name for name in archive.namelist() if size <= MOST_BYTES and name.startswith("xl/worksheets/")]
            if any(_UNCOMPUTED.search(archive.read(name)) for name in parts):
                message = (
                    f"{path} has formulas that were never computed, which read as empty. Save it in a spreadsheet."
                )
                warnings.warn(message, stacklevel=2)
    except (zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(unreadable) from error
    if size > MOST_BYTES:
        raise ValueError(f"{path} unpacks to {size:,} bytes, past the limit of {MOST_BYTES:,}. Pass arrays in Python.")
    try:
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            sheets = pandas.read_excel(file, None, header=None, dtype=object, keep_default_na=False, engine="openpyxl")
    except Exception as error:  # openpyxl has no error class of its own for damage
        raise ValueError(unreadable) from error
    found = {}
    for name, sheet in sheets.items():
        _check_size(sheet.size, path)
        if len(sheet := sheet.fillna("#N/A").set_axis(range(1, len(sheet) + 1))):
            typed, sheet = sheet.map(lambda cell: not isinstance(cell, str)), sheet.map(str)
            line = min(sheet.index[:_HEADER_LINES], key=lambda line: lacks(list(sheet.loc[line])))  # noqa: B023
            found[name] = Cells(list(sheet.loc[line]), sheet.loc[line + 1 :], None, typed)
    if len(complete := [name for name, cells in found.items() if not lacks(cells.header).needed]) > 1:
        raise ValueError(f"The sheets {complete} of {path} all have the wanted columns. Keep one of them.")
    return min(found.values(), key=lambda cells: lacks(cells.header), default=Cells([], pandas.DataFrame(), None))


def read_cells(path: Path, lacks: Lacks, encoding: str | None) -> Cells:
    """With the row that lacks the fewest wanted columns as the header. What stands above it is a title."""
    with open(path, "rb") as file:
        too_large = path.stat().st_size > MOST_BYTES or len(content := file.read(MOST_BYTES + 1)) > MOST_BYTES
    if too_large:
        raise ValueError(f"{path} is past the limit of {MOST_BYTES:,} bytes for a table. Pass arrays in Python.")
    if content.startswith(b"PK\x03\x04"):
        return _workbook_cells(path, lacks)
    return _text_cells(_decoded(content, path, encoding), path, lacks)
