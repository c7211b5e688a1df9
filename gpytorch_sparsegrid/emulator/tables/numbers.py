"""Numbers as tables spell them. Every cell has been stripped of spaces."""

import math
import operator
import re
from array import array
from collections.abc import Iterable
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from .cells import Mask, Texts

_OTHER_MARK = {".": ",", ",": "."}
_SPACES = " \xa0\u202f\u2009'’"  # which may group the thousands
# What spreadsheets in any language, and programs, write for a result that does not exist.
_FAILED = re.compile(
    r"(?i)|#.*|err:\d+|[+-]?(?:nan|inf|infinity|∞|1\.#\w+|nan\(\w*\))|n/?a|<na>|null|none|error|fail(?:ed)?|[-–—?.]|\*+"
)


def _pattern(mark: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[mark]}{_SPACES}][0-9]{{3}})+)"
    exponent = r"(?:[eEdD][+-]?[0-9]+)?"
    return re.compile(rf"[+\-−]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+){exponent}")


# Fortran drops the E of an exponent with three digits.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]?\.[0-9]+)([+-][1-3][0-9]{2})")
_NUMBER = {mark: _pattern(mark) for mark in ".,"}
_TO_PYTHON = {
    mark: str.maketrans({**dict.fromkeys(other + _SPACES), mark: ".", "−": "-", "d": "e", "D": "e"})
    for mark, other in _OTHER_MARK.items()
}


def is_failure(cell: str) -> bool:
    """Whether the cell says that there is no result."""
    return _FAILED.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in (*_NUMBER.values(), _BARE_EXPONENT))


def plain_number(word: str) -> float | None:
    """As C or Fortran prints it, or ``None`` if it is no such number."""
    if _BARE_EXPONENT.fullmatch(word):
        return _value(word, ".")
    try:
        return float(word.replace("D", "e").replace("d", "e"))
    except ValueError:
        return None


def _value(cell: str, mark: str) -> float:
    if _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    bare = _BARE_EXPONENT.fullmatch(cell)
    return float(f"{bare[1]}e{bare[2]}") if bare else math.nan


def _floats(cells: Iterable[str]) -> NDArray[np.float64]:
    """What ``float`` makes of each cell, or NaN. The loop is compiled, and only a cell that fails interrupts it."""
    values = array("d")
    remaining = map(float, cells)
    while True:
        try:
            values.extend(remaining)
        except ValueError:
            values.append(math.nan)
        else:
            return np.frombuffer(values)


class NumericLabel(str):
    """A label's text, of which ``float`` gives the number that it spells in its file, such as 0.5 for ``0,5``.

    Only the input knows whether its labels are text or numbers, so it is given both.
    """

    value: float

    def __float__(self) -> float:
        return self.value


def label(cell: str, mark: str | None) -> str:
    """The cell as a label. ``mark`` is the file's decimal mark, if known, which settles the likes of 1,250."""
    readings = {each: _value(cell, each) for each in ".," if _NUMBER[each].fullmatch(cell)}
    if mark in readings:
        readings = {mark: readings[mark]}
    if len(set(readings.values())) != 1:
        return cell
    numeric = NumericLabel(cell)
    numeric.value = readings.popitem()[1]
    return numeric


class Numbers:
    """Which of a matrix of cells are numbers, and their values once the decimal mark is known.

    Nearly all numbers are plain: digits with at most one mark and an exponent. They are converted in bulk, and
    only the other cells meet a regular expression.

    Args:
        cells: The text.
        typed: The cells that have a decimal point whatever the others have.
    """

    def __init__(self, cells: Texts, typed: Mask) -> None:
        self._cells = cells
        self._typed = typed
        flat = cells.ravel().tolist()
        joined = "".join(flat)
        self._has = {mark: np.zeros(cells.shape, bool) for mark in ".,"}
        for mark in filter(joined.__contains__, ".,"):
            self._has[mark] = np.frombuffer(bytes(map(operator.contains, flat, repeat(mark))), bool).reshape(
                cells.shape
            )
        spelled: Iterable[str] = flat
        if "," in joined:
            spelled = map(str.replace, spelled, repeat(","), repeat("."))
        if "_" in joined:  # Python alone reads 1_2 as 12
            spelled = map(str.replace, spelled, repeat("_"), repeat("?"))
        self._plain_values = _floats(spelled).reshape(cells.shape)
        self._is_plain = np.isfinite(self._plain_values)

        others = cells[~self._is_plain].tolist()
        distinct = set(others)
        self.is_number = self._is_plain.copy()
        self.is_number[~self._is_plain] = list(map(set(filter(is_number, distinct)).__contains__, others))
        self.is_failure = np.zeros(cells.shape, bool)
        self.is_failure[~self._is_plain] = list(map(set(filter(is_failure, distinct)).__contains__, others))

    def _marked(self, mark: str, among: Mask) -> Texts:
        return self._cells[among & self.is_number & self._has[mark] & ~self._typed]

    def proofs(self, among: Mask) -> dict[str, str]:
        """For each decimal mark, a cell that is a number only under it, if there is one. 1,234 proves neither."""
        found: dict[str, str] = {}
        for mark, other in _OTHER_MARK.items():
            # A mark that groups the thousands twice, as in 1.234.567, proves the other one.
            for cells in (self._marked(mark, among), self._marked(other, among & ~self._is_plain)):
                if proof := next((cell for cell in cells if not _NUMBER[other].fullmatch(cell)), None):
                    found.setdefault(mark, proof)
        return found

    def decimal_mark(self, among: Mask, separator: str | None, source: str) -> str | None:
        """The one that these cells prove, or None if their values need none. A doubt or a mixture is refused."""
        proofs = self.proofs(among)
        if len(proofs) > 1:
            raise ValueError(f"{source} mixes decimal marks, as in {proofs['.']!r} and {proofs[',']!r}. Use one.")
        if proofs:
            return next(iter(proofs))
        for mark in "," if separator in (",", " ") else ".,":
            if len(doubtful := self._marked(mark, among)):
                raise ValueError(
                    f"In {source}, the mark in {doubtful[0]!r} could be a decimal mark or group the thousands. Say "
                    "which is the decimal mark, with --decimal or decimal=."
                )
        return None

    def values(self, mark: str, among: Mask) -> NDArray[np.float64]:
        """The values of these cells under a decimal mark, with NaN for all else."""
        is_ready = self._is_plain & (self._typed | ~self._has[_OTHER_MARK[mark]])
        values = np.where(among & is_ready, self._plain_values, np.nan)
        remaining = among & self.is_number & ~is_ready
        values[remaining] = [_value(cell, mark) for cell in self._cells[remaining]]
        return values
