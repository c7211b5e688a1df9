"""The cells of an xlsx workbook, which is read a row at a time so that its limits hold before memory is taken."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._extras import optional
from .cells import HEADER_LINES, Cells, Lacks, check_bytes, check_cells, padded

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell  # type: ignore[import-untyped, unused-ignore]
    from openpyxl.worksheet.worksheet import Worksheet  # type: ignore[import-untyped, unused-ignore]

UNCOMPUTED = "#UNCOMPUTED!"  # stands for a formula without a result, and reads like a spreadsheet's own errors

_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
# How a program that computes no formulas leaves them to the spreadsheet. XlsxWriter stores 0 as each one's result.
_LEFT_TO_COMPUTE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""")

_Row = tuple["ReadOnlyCell", ...]


class _Sheet(NamedTuple):
    """The rows that hold anything, each up to its last such cell."""

    rows: list[list[object]]
    lines: list[int]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Around calls of zipfile and openpyxl, which have no one class of error for damage."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is not a readable xlsx workbook. Save it again as xlsx or CSV.") from error


def _rows(sheet: "Worksheet", path: Path) -> Iterator[_Row]:
    sheet.reset_dimensions()  # or else each row is padded to the furthest column of any
    with _reading(path):
        yield from sheet.iter_rows()


def _formula_cells(sheet: "Worksheet", path: Path) -> set[tuple[int, int]]:
    """The row and column of each cell that a formula fills. An array formula is stored in its first cell only."""
    places: set[tuple[int, int]] = set()
    visited = 0
    for row in _rows(sheet, path):
        visited += max(len(row), 1)
        check_cells(visited, path)
        for cell in (cell for cell in row if cell.data_type == "f"):
            with _reading(path):
                area = optional("openpyxl.worksheet.cell_range", "tables").CellRange(
                    getattr(cell.value, "ref", None) or cell.coordinate
                )
            visited += area.size["rows"] * area.size["columns"] - 1
            check_cells(visited, path)
            places.update(area.cells)
    return places


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def _read_sheet(sheet: "Worksheet", formulas: set[tuple[int, int]], placeholders: bool, path: Path) -> _Sheet:
    """``formulas`` are the cells that have one, and ``placeholders`` says that a result of 0 was not computed."""
    found = _Sheet([], [])
    visited = width = characters = 0
    for line, row in enumerate(_rows(sheet, path), 1):
        visited += max(len(row), 1)
        check_cells(visited, path)
        values: list[object] = [cell.value for cell in row]
        for column, cell in enumerate(row if formulas else ()):
            if (line, column + 1) not in formulas:
                continue
            is_missing = cell.value is None and cell.data_type != "str"  # empty text is a result
            if is_missing or (placeholders and cell.value == 0):
                values[column] = UNCOMPUTED
        while values and _is_blank(values[-1]):
            values.pop()
        if values:
            width = max(width, len(values))
            check_cells(width * (len(found.rows) + 1), path)
            characters += sum(len(value) for value in values if isinstance(value, str))
            check_bytes(characters, f"The text of {path}")  # the file holds a repeated text only once
            found.rows.append(values)
            found.lines.append(line)
    return found


def _read_sheets(content: bytes, path: Path) -> dict[str, _Sheet]:
    openpyxl = optional("openpyxl", "tables")
    with _reading(path):
        archive = zipfile.ZipFile(io.BytesIO(content))
    check_bytes(sum(member.file_size for member in archive.infolist()), f"Unpacked, {path}")
    with _reading(path):
        parts = archive.namelist()
        has_formulas = any(_FORMULA.search(archive.read(part)) for part in parts if "worksheets/" in part)
        placeholders = any(_LEFT_TO_COMPUTE.search(archive.read(part)) for part in parts if "workbook.xml" in part)
        # openpyxl gives either the results or the formulas.
        results = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        written = openpyxl.load_workbook(io.BytesIO(content), read_only=True) if has_formulas else None
    sheets = {}
    for sheet in results.worksheets:
        formulas = set() if written is None else _formula_cells(written[sheet.title], path)
        sheets[sheet.title] = _read_sheet(sheet, formulas, placeholders, path)
    return sheets


def _text(value: object) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value).strip()


def _sheet_cells(sheet: _Sheet, lacks: Lacks) -> Cells:
    candidates = (list(map(_text, row)) for row in islice(sheet.rows, HEADER_LINES))
    position, header = min(enumerate(candidates), key=lambda candidate: lacks(candidate[1]))
    width = max(map(len, sheet.rows))
    body = sheet.rows[position + 1 :]
    lengths = np.array([len(row) for row in body], np.intp)
    texts = np.array([_text(value) for row in body for value in row], object)
    typed = np.array([not isinstance(value, str) for row in body for value in row], bool)
    return Cells(
        header=header,
        rows=padded(texts, lengths, width, ""),
        lengths=np.full(len(body), width),  # a sheet has no short rows
        lines=np.array(sheet.lines[position + 1 :], np.intp),
        separator=None,
        typed=padded(typed, lengths, width, False),
    )


def workbook_cells(content: bytes, path: Path, lacks: Lacks) -> Cells:
    """The row of any sheet that lacks the fewest wanted columns, and the cells below it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        sheets = _read_sheets(content, path)
    found = {name: _sheet_cells(sheet, lacks) for name, sheet in sheets.items() if sheet.rows}
    complete = [name for name, cells in found.items() if not lacks(cells.header).needed]
    if len(complete) > 1:
        raise ValueError(f"The sheets {complete} of {path} all have the wanted columns. Keep one of them.")
    return min(found.values(), key=lambda cells: lacks(cells.header), default=Cells.without_rows([]))
