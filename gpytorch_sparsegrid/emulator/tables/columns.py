"""Finding the wanted columns in a header that may differ from their names in case, spacing and units."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_UNIT = re.compile(r"(\(.*\)|\[.*\])\s*$")
_GAP = re.compile(r"[\s_]+")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def escaped(cell: str) -> str:
    """With an apostrophe first, if a spreadsheet would otherwise run the text as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def unescaped(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from reading text as a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _loose(name: str) -> str:
    return _GAP.sub(" ", unicodedata.normalize("NFKC", name).casefold().strip().strip("'"))


def _positions(cells: Iterable[str]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for number, cell in enumerate(cells):
        positions.setdefault(cell, []).append(number)
    return positions


def locate(header: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
    """Each name's closest columns, of which there should be one. ``y*`` stands for all that begin with ``y``."""
    cells = [unescaped(cell.strip()) for cell in header]
    exact = _positions(cells)
    found = {name: exact.get(name, []) for name in names}
    if all(found.values()):
        return found

    claimed = {number for numbers in found.values() for number in numbers}
    loose = [_loose(cell) for cell in cells]
    without_units = [
        _loose(_UNIT.sub("", cell)) if cell.endswith((")", "]")) else form
        for cell, form in zip(cells, loose, strict=True)
    ]
    missing = {name: _loose(name) for name in names if not found[name]}
    for positions in (_positions(loose), _positions(without_units)):
        for name, form in missing.items():
            if not found[name] and form in positions:
                found[name] = [number for number in positions[form] if number not in claimed]

    taken = {number for numbers in found.values() for number in numbers}
    result: dict[str, list[int]] = {}
    for name in names:
        matches = []
        if name.endswith("*") and not found[name]:
            prefix = _loose(name[:-1])
            matches = [n for n, form in enumerate(loose) if cells[n] and form.startswith(prefix) and n not in taken]
        for number in matches:
            result.setdefault(cells[number], []).append(number)
        if not matches:
            result[name] = found[name]
    return result
