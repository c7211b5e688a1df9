"""Finding the wanted columns in a header that may differ from their names in case, spacing and units."""

import re
import unicodedata
from collections.abc import Callable, Sequence


def unescaped(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from reading text as a formula."""
    return cell[1:] if re.match(r"'+[=+\-@]", cell) else cell


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold().strip().strip("'"))


def _without_unit(name: str) -> str:
    return _loose(re.sub(r"\s*(\(.*\)|\[.*\])\s*$", "", name))


def locate(header: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
    """Each name's closest columns, of which there should be one. ``y*`` stands for all that begin with ``y``."""
    cells, found = [unescaped(cell.strip()) for cell in header], {}
    forms: list[tuple[Callable[[str], str], ...]] = [(str, str), (_loose, _loose), (_without_unit, _loose)]
    places: list[dict[str, list[int]]] = [{} for _ in forms]
    for table, (form, _) in zip(places, forms, strict=True):
        for number, cell in enumerate(cells):
            table.setdefault(form(cell), []).append(number)
    claimed = {number for name in names for number in places[0].get(name, [])}
    for name in names:
        found[name] = places[0].get(name, [])
        for table, (_, form) in zip(places[1:], forms[1:], strict=True):
            found[name] = found[name] or [number for number in table.get(form(name), []) if number not in claimed]
    taken = {number for numbers in found.values() for number in numbers}
    result: dict[str, list[int]] = {}
    for name in names:
        prefix = _loose(name[:-1]) if name.endswith("*") and not found[name] else None
        matches = (
            [] if prefix is None else [n for n, cell in enumerate(cells) if cell and _loose(cell).startswith(prefix)]
        )
        for number in (matches := [number for number in matches if number not in taken]):
            result.setdefault(cells[number], []).append(number)
        if not matches:
            result[name] = found[name]
    return result
