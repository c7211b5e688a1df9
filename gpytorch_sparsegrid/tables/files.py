"""Reading the wanted columns of a table, and writing one that a spreadsheet can open."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from .._archive import FilePath
from .._extras import optional
from .cells import Cells, read_cells
from .columns import locate, unescaped
from .numbers import Spellings, is_failure

_UNIT_ROWS = 2


def _places(header: Sequence[str], wanted: Sequence[str], spare: Collection[str], path: Path) -> dict[str, int]:
    found = {name: places for name, places in locate(header, wanted).items() if places or name not in spare}
    for name, places in found.items():
        if len(places) != 1:
            problem = "several columns" if places else "no column"
            raise ValueError(
                f"{path} has {problem} named {name!r}. The row most like a header is {str(list(header))[:300]}. "
                "Rename a column, or ask for another."
            )
    if len({places[0] for places in found.values()}) < len(found):
        raise ValueError(f"Two of the names {list(found)[:20]} stand for one column of {path}. Name each once.")
    return {name: places[0] for name, places in found.items()}


def _data_rows(cells: Cells, places: Sequence[int], path: Path) -> Any:
    """The wanted cells, without empty rows, comments and repeats of the header."""
    lengths, rows = cells.rows.notna().sum(axis=1), cells.rows.fillna("").map(str.strip)
    if not len(rows):
        return rows.reindex(columns=places)
    width, filled = max(number + 1 for number, cell in enumerate(cells.header) if cell.strip()), rows != ""
    is_marked = rows[0].str.match(r"(?:[#%!]|//)")
    is_comment = is_marked & (rows[0].str.match(r"(?:[#%!]+|//)(?:\s|$)") | (filled.sum(axis=1) < min(2, width)))
    is_header = (rows[places[-1]] == cells.header[places[-1]].strip()) & (
        rows[places[0]].str.lstrip("#%! ") == cells.header[places[0]].strip()
    )
    kept = filled.any(axis=1) & ~is_comment & ~is_header
    too_long = filled.iloc[:, len(cells.header) :].any(axis=1) & (cells.separator is not None)
    too_short = lengths < (width if cells.separator == " " else max(places) + 1)
    if (ragged := kept & (too_long | too_short)).any():
        line = ragged.idxmax()
        raise ValueError(
            f"Line {line} of {path} has {lengths[line]} cells, but the header has {len(cells.header)}. Complete or "
            "delete the line, and put any cell that holds the separator in quotation marks."
        )
    return rows.loc[kept, list(places)]


def read_table(
    path: FilePath,
    inputs: Sequence[str],
    outputs: Sequence[str] = (),
    *,
    labels: Collection[str] | None = None,
    spare: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[Any, Any]:
    """DataFrames of the inputs and the outputs, indexed by line number. An output is NaN where its run failed.

    Args:
        path: CSV with any usual separator, a table aligned by spaces, or an xlsx workbook.
        inputs: Their names. One that ends in ``*`` stands for all that begin like it.
        outputs: Likewise.
        labels: The inputs that are text. Default: those that are mostly no numbers.
        spare: Inputs that the table need not have.
        decimal: ``"."`` or ``","``. Default: what the numbers show.
        encoding: Default: what the file shows, or else Windows-1252 with a warning.
    """
    pandas, path, wanted = optional("pandas", "tables"), Path(path), [*inputs, *outputs]
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"A column is asked for twice among {wanted[:20]}. Name each once.")

    def lacks(header: Sequence[str]) -> int:
        return sum(not places and name not in spare for name, places in locate(header, wanted).items())

    cells = read_cells(path, lacks, encoding)
    places = _places(cells.header, wanted, spare, path)
    rows, names = _data_rows(cells, list(places.values()), path), list(places)
    is_output = ~np.isin(names, list(locate(cells.header, inputs)))
    flat = pandas.Series(rows.to_numpy(object).ravel(), dtype=object)
    spellings = Spellings(flat)
    is_number, failed = spellings.is_number.reshape(rows.shape), is_failure(flat).reshape(rows.shape)
    is_text = ~is_number & ~failed
    is_label = ~is_output & (is_text.sum(0) > is_number.sum(0) if labels is None else np.isin(names, list(labels)))
    is_dash = (rows.iloc[:_UNIT_ROWS] == "-").to_numpy() & ~is_output  # the unit of what has none
    is_unit = (is_text[:_UNIT_ROWS] | is_dash)[:, ~is_label].any(1) & ~is_number[:_UNIT_ROWS, ~is_label].any(1)
    is_data = np.arange(len(rows)) >= is_unit.cumprod().sum()
    if not is_data.any():
        raise ValueError(f"{path} has no rows below its header.")

    counted = is_data[:, None] & ~is_label
    mark = "." if cells.separator is None else decimal
    mark = mark or spellings.decimal_mark(counted.ravel(), cells.separator, str(path))
    values = spellings.values(mark).reshape(rows.shape)
    bad = counted & np.where(is_output, np.isnan(values) & ~failed, ~np.isfinite(values))
    if (bad := bad | (is_data[:, None] & is_label & (rows == "").to_numpy())).any():
        row, column = np.argwhere(bad)[0]
        remedy = "Leave it empty if the run failed" if is_output[column] else "Correct it, or delete the line"
        raise ValueError(
            f"Line {rows.index[row]} of {path} has {rows.iat[row, column][:60]!r} for {names[column]!r}, which is no "
            f"{'label' if is_label[column] else 'number'}. {remedy}."
        )
    table = pandas.DataFrame(np.where(np.isinf(values), np.nan, values), index=rows.index, columns=names)
    for column in np.flatnonzero(is_label):
        table[names[column]] = rows.iloc[:, column].map(unescaped)
    return table.loc[is_data, ~is_output], table.loc[is_data, is_output]


def _escaped(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and re.match(r"[\t\r]|'*[=+\-@]", cell)
    return f"'{cell}" if is_formula else cell


def write_table(columns: Mapping[str, Any], file: TextIO) -> None:
    """As CSV with all the digits. Text that a spreadsheet would run as a formula gets an apostrophe."""
    pandas = optional("pandas", "tables")
    escaped = {
        _escaped(name): column if np.asarray(column).dtype.kind in "fiub" else [_escaped(cell) for cell in column]
        for name, column in columns.items()
    }
    pandas.DataFrame(escaped).to_csv(file, index=False, lineterminator="\n")
