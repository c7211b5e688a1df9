"""Reading the wanted columns of a table, and writing one that a spreadsheet can open."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from .._archive import FilePath
from .._extras import optional
from .cells import COMMENT_MARK, Cells, Lack, read_cells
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
                "Rename a column, add a header, or ask for another column."
            )
    if len({places[0] for places in found.values()}) < len(found):
        raise ValueError(f"Two of the names {list(found)[:20]} stand for one column of {path}. Name each once.")
    return {name: places[0] for name, places in found.items()}


def _repeated_headers(rows: Any, cells: Cells, places: Sequence[int], path: Path) -> Any:
    """Where files were joined. Their columns must agree."""
    header = [cell.strip() for cell in cells.header if cell.strip()]
    bare = rows.copy()
    bare[0] = rows[0].str.replace(f"^{COMMENT_MARK} *", "", regex=True)
    found = bare.isin([cells.header[place].strip() for place in places]).sum(axis=1) >= len(places)
    for line, row in bare[found].iterrows():
        if [cell for cell in row if cell] != header and (len(places) > 1 or row.iloc[0] == rows.at[line, 0]):
            raise ValueError(f"Line {line} of {path} is a second header, with other columns. Make them the same.")
    return found


def _comments(rows: Any, is_whole: Any, first_is_label: bool, last: int, path: Path) -> Any:
    """A whole row that starts with a comment mark may be a run that was struck out, or just have such an id."""
    is_marked = rows[0].str.match(COMMENT_MARK) & ~rows[0].str.fullmatch(r"#[A-Z/0]+[!?]|#N/?[AV]")
    if first_is_label:
        return is_marked & ~(is_whole & ((rows != "").sum(axis=1).gt(1) | ~rows[0].str.contains(" ")))
    is_run = is_whole & (rows[last].str.contains(r"\d") | rows[last].eq("") & rows.ne("").sum(axis=1).gt(1))
    if not (is_run & ~is_marked).any():
        return is_marked & ~is_run
    if len(struck := rows.index[is_run & is_marked]):
        warnings.warn(
            f"{len(struck):,} whole rows of {path} start with a comment mark and are left out, the first on line "
            f"{struck[0]}. Remove the mark from any that is a run.",
            stacklevel=4,
        )
    return is_marked


def _data_rows(cells: Cells, places: Sequence[int], first_is_label: bool, path: Path) -> Any:
    """The wanted cells, without empty rows, comments and repeats of the header."""
    lengths, rows = cells.rows.notna().sum(axis=1), cells.rows.fillna("").map(str.strip)
    if not len(rows):
        return rows.reindex(columns=places)
    width, filled = max(number + 1 for number, cell in enumerate(cells.header) if cell.strip()), rows != ""
    kept = filled.any(axis=1) & ~_repeated_headers(rows, cells, places, path)
    kept &= ~_comments(rows, kept & (lengths >= width), first_is_label, places[-1], path)
    # Some programs end every row with a separator. In only some rows, a further cell has shifted the others.
    is_surplus = filled.iloc[:, len(cells.header) :].any(axis=1) | (lengths > lengths[kept].min())
    too_long = (lengths > len(cells.header)) & is_surplus & (cells.separator is not None)
    if (ragged := kept & (too_long | (lengths < width))).any():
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

    def lacks(header: Sequence[str]) -> Lack:
        missing = {name for name, places in locate(header, wanted).items() if not places}
        return Lack(len(missing - {*spare}), missing >= {*spare})

    cells = read_cells(path, lacks, encoding)
    places = _places(cells.header, wanted, spare, path)
    first_is_label = any(places.get(name) == 0 for name in (inputs if labels is None else labels))
    if first_is_label and labels is None:
        first_is_label = cells.rows[0].fillna("").str.match(r"\W*\d|\s*$").mean() < 0.5
    rows, names = _data_rows(cells, list(places.values()), first_is_label, path), list(places)
    is_output = ~np.isin(names, list(locate(cells.header, inputs)))
    flat = pandas.Series(rows.to_numpy(object).ravel(), dtype=object)
    spellings = Spellings(flat)
    is_number, failed = spellings.is_number.reshape(rows.shape), is_failure(flat).reshape(rows.shape)
    is_text = ~is_number & ~failed
    is_label = ~is_output & (is_text.sum(0) > is_number.sum(0) if labels is None else np.isin(names, list(labels)))
    is_dash = (rows.iloc[:_UNIT_ROWS] == "-").to_numpy() & ~is_output  # the unit of what has none
    # A mistyped number starts with a digit, and of units only those like 1/s and 10^3 do.
    top = flat[: is_dash.size].str.match(r"[+-]?(?!1/|10\^)\d").to_numpy(bool).reshape(is_dash.shape)
    has_number = (is_number[:_UNIT_ROWS] | top)[:, ~is_label].any(1)
    is_unit = (is_text[:_UNIT_ROWS] | is_dash)[:, ~is_label].any(1) & ~has_number
    is_data = np.arange(len(rows)) >= is_unit.cumprod().sum()
    if not is_data.any():
        raise ValueError(f"{path} has no rows below its header.")

    counted = is_data[:, None] & ~is_label
    typed = False if cells.typed is None else cells.typed.loc[rows.index, rows.columns].to_numpy(bool)
    mark = decimal or spellings.decimal_mark((counted & np.logical_not(typed)).ravel(), cells.separator, str(path))
    values = spellings.values(mark).reshape(rows.shape)
    if mark != "." and np.any(typed):
        values = np.where(typed, spellings.values(".").reshape(rows.shape), values)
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
