"""Reading the wanted columns of a table, and writing one that a spreadsheet can open."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TextIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._archive import FilePath
from ..._extras import optional
from ..._warnings import warn
from .cells import MOST_BYTES, Cells, Integers, Lack, Mask, Texts, check_bytes
from .columns import escaped, locate, unescaped
from .numbers import Numbers, is_number, label
from .plain import plain_values
from .rows import data_rows
from .text import decoded, find_header, text_cells
from .workbook import UNCOMPUTED, workbook_cells

if TYPE_CHECKING:
    from pandas import DataFrame  # type: ignore[import-untyped, unused-ignore]

_UNIT_ROWS = 2
# A mistyped number starts with a digit, and of units only those like 1/s and 10^3 do.
_MEANT_AS_NUMBER = re.compile(r"[+-]?(?!1/|10\^)\d")
_NO_WORD = re.compile(r"\W*\d|$")


class _Wanted(NamedTuple):
    """The cells of the wanted columns, and what each column is."""

    cells: Texts
    lines: Integers
    names: list[str]
    is_output: Mask
    is_label: Mask


def _read_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        check_bytes(path.stat().st_size, str(path))
        content = file.read() if path.is_file() else file.read(MOST_BYTES + 1)
    check_bytes(len(content), str(path))  # a pipe has no size beforehand
    return content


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


def _first_is_label(
    cells: Cells, places: dict[str, int], inputs: Sequence[str], labels: Collection[str] | None
) -> bool:
    """Whether the file's first column holds labels, which may start with a comment mark."""
    if labels is not None:
        return any(places.get(name) == 0 for name in labels)
    if not any(places.get(name) == 0 for name in inputs):
        return False
    sample = cells.rows[:: 1 + len(cells.rows) // 1000, 0]
    return 2 * sum(1 for cell in sample if _NO_WORD.match(cell)) < len(sample)


def _count_unit_rows(wanted: _Wanted, is_text: Mask) -> int:
    """How many rows at the top have text and no number where numbers belong."""
    numeric = ~wanted.is_label
    for count, row in enumerate(wanted.cells[:_UNIT_ROWS]):
        is_dash = (row == "-") & ~wanted.is_output  # the unit of what has none
        has_unit = (is_text[count] | is_dash)[numeric].any()
        if not has_unit or any(is_number(cell) or _MEANT_AS_NUMBER.match(cell) for cell in row[numeric]):
            return count
    return min(_UNIT_ROWS, len(wanted.cells))


def _check_formulas(wanted: _Wanted, path: Path) -> None:
    """A formula without a result is a failed run in an output, and is refused in an input."""
    is_uncomputed = wanted.cells == UNCOMPUTED
    if not is_uncomputed.any():
        return
    in_inputs = is_uncomputed & ~wanted.is_output
    row, column = np.argwhere(in_inputs if in_inputs.any() else is_uncomputed)[0]
    cause = f"{path} has formulas that were never computed, as for {wanted.names[column]!r} on line {wanted.lines[row]}"
    remedy = "Recalculate and save it in a spreadsheet, or write values in place of formulas."
    if in_inputs.any():
        raise ValueError(f"{cause}. {remedy}")
    warn(f"{cause}. They read as failed runs. {remedy}")


def _check_values(wanted: _Wanted, values: NDArray[np.float64], is_failure: Mask, is_data: Mask, path: Path) -> None:
    bad = np.where(wanted.is_output, np.isnan(values) & ~is_failure, ~np.isfinite(values))
    for place in np.flatnonzero(wanted.is_label):
        bad[:, place] = [not cell or "\0" in cell for cell in wanted.cells[:, place]]
    bad[~is_data] = False
    if not bad.any():
        return
    row, column = np.argwhere(bad)[0]
    kind = "label" if wanted.is_label[column] else "number"
    remedy = "Leave it empty if the run failed" if wanted.is_output[column] else "Correct it, or delete the line"
    raise ValueError(
        f"Line {wanted.lines[row]} of {path} has {wanted.cells[row, column][:60]!r} for {wanted.names[column]!r}, "
        f"which is no {kind}. {remedy}."
    )


def _labels(column: Texts, typed: Mask, mark: str | None) -> list[str]:
    """A column's labels, of which those that spell numbers can be matched as numbers too."""
    marks = ["." if is_typed else mark for is_typed in typed.tolist()]
    pairs = list(zip(column.tolist(), marks, strict=True))
    distinct = {pair: label(unescaped(pair[0]), pair[1]) for pair in set(pairs)}
    return [distinct[pair] for pair in pairs]


def _is_output(header: Sequence[str], places: dict[str, int], inputs: Sequence[str]) -> Mask:
    input_names = locate(header, inputs)
    return np.array([name not in input_names for name in places])


def _frames(
    values: NDArray[np.float64], lines: Integers, names: list[str], is_output: Mask
) -> tuple["DataFrame", "DataFrame"]:
    table = optional("pandas", "tables").DataFrame(values, lines, names, copy=False)
    return table.loc[:, ~is_output].copy(), table.loc[:, is_output].copy()


def _from_cells(
    cells: Cells,
    places: dict[str, int],
    inputs: Sequence[str],
    labels: Collection[str] | None,
    decimal: str | None,
    path: Path,
) -> tuple["DataFrame", "DataFrame"]:
    """The inputs and the outputs, from the columns at ``places``."""
    columns = list(places.values())
    kept = data_rows(cells, columns, _first_is_label(cells, places, inputs, labels), path)
    block = np.ix_(np.flatnonzero(kept), np.array(columns, np.intp))
    texts = cells.rows[block]
    typed = np.zeros(texts.shape, bool) if cells.typed is None else cells.typed[block]
    numbers = Numbers(texts, typed)

    is_text = ~numbers.is_number & ~numbers.is_failure
    is_output = _is_output(cells.header, places, inputs)
    if labels is None:
        is_label = is_text.sum(axis=0) > numbers.is_number.sum(axis=0)
    else:
        is_label = np.isin(list(places), list(labels))
    wanted = _Wanted(texts, cells.lines[kept], list(places), is_output, is_label & ~is_output)
    is_data = np.arange(len(texts)) >= _count_unit_rows(wanted, is_text)
    if not is_data.any():
        raise ValueError(f"{path} has no rows below its header.")
    if cells.separator is None:
        _check_formulas(wanted, path)

    numeric = is_data[:, None] & ~wanted.is_label
    mark = decimal or numbers.decimal_mark(numeric, cells.separator, str(path))
    values = numbers.values(mark or ".", numeric)
    _check_values(wanted, values, numbers.is_failure, is_data, path)
    values[np.isinf(values)] = np.nan

    lines = wanted.lines[is_data]
    x, y = _frames(values[is_data], lines, wanted.names, is_output)
    if mark is None and len(proofs := numbers.proofs(is_data[:, None] & wanted.is_label)) == 1:
        (mark,) = proofs
    for column in np.flatnonzero(wanted.is_label):
        found = _labels(texts[is_data, column], typed[is_data, column], mark)
        if labels is None:  # they become the input's labels, so there is nothing to match
            found = list(map(str, found))
        x[wanted.names[column]] = optional("pandas", "tables").Series(found, lines, dtype=object)
    return x, y


def read_table(
    path: FilePath,
    inputs: Sequence[str],
    outputs: Sequence[str] = (),
    *,
    labels: Collection[str] | None = None,
    spare: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple["DataFrame", "DataFrame"]:
    """DataFrames of the inputs and the outputs, indexed by line number. An output is NaN where its run failed.

    Args:
        path: CSV with any usual separator, a table aligned by spaces, or an xlsx workbook.
        inputs: Their names. One that ends in ``*`` stands for all that begin like it.
        outputs: Likewise.
        labels: The inputs that are text. Default: those that are mostly no numbers.
        spare: Columns that the table need not have.
        decimal: ``"."`` or ``","``. Default: what the numbers show.
        encoding: Default: what the file shows, or else Windows-1252 with a warning.
    """
    optional("pandas", "tables")  # its absence is said before any fault of the file
    path = Path(path)
    asked = [*inputs, *outputs]
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if len(set(asked)) < len(asked):
        raise ValueError(f"A column is asked for twice among {asked[:20]}. Name each once.")

    def lacks(header: Sequence[str]) -> Lack:
        missing = {name for name, places in locate(header, asked).items() if not places}
        return Lack(len(missing.difference(spare)), bool(spare) and missing.issuperset(spare))

    content = _read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        cells = workbook_cells(content, path, lacks)
        return _from_cells(cells, _places(cells.header, asked, spare, path), inputs, labels, decimal, path)
    text = decoded(content, path, encoding)
    header = find_header(text, lacks)
    places = _places(header.names, asked, spare, path)
    if not labels and (values := plain_values(text, header, decimal, path)) is not None:
        values = values[:, list(places.values())]
        is_output = _is_output(header.names, places, inputs)
        if not np.isnan(values[:, ~is_output]).any():
            return _frames(values, np.arange(len(values)) + header.line + 1, list(places), is_output)
    return _from_cells(text_cells(text, header, decimal, path), places, inputs, labels, decimal, path)


def _escaped_column(column: ArrayLike) -> ArrayLike:
    if np.asarray(column).dtype.kind in "fiub":
        return column
    return [escaped(cell) if isinstance(cell, str) else cell for cell in np.asarray(column, object)]


def write_table(columns: "Mapping[str, ArrayLike] | DataFrame", file: TextIO) -> None:
    """As CSV with all the digits. Text that a spreadsheet would run as a formula gets an apostrophe."""
    table = {escaped(name): _escaped_column(column) for name, column in columns.items()}
    optional("pandas", "tables").DataFrame(table).to_csv(file, index=False, lineterminator="\n")
