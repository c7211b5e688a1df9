"""Numbers as tables spell them. Cells are a pandas Series of stripped text."""

from typing import Any

import numpy as np

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_SPACES = " \xa0\u202f\u2009'’"
# What spreadsheets in any language, and programs, write for a result that does not exist.
_FAILED = (
    r"(?i)|#.*|err:\d+|[+-]?(?:nan|inf|infinity|∞|1\.#\w+|nan\(\w*\))|n/?a|<na>|null|none|error|fail(?:ed)?|[-–—?.]|\*+"
)


def _pattern(decimal: str) -> str:
    group = "[" + {".": ",", ",": "."}[decimal] + _SPACES + "]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return rf"[+\-−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"


def is_failure(cells: Any) -> np.ndarray:
    return cells.str.fullmatch(_FAILED).to_numpy(bool)


class Spellings:
    """Which cells are numbers under each decimal mark."""

    def __init__(self, cells: Any) -> None:
        self._cells = cells
        self.fits = {mark: cells.str.fullmatch(_pattern(mark)).to_numpy(bool) for mark in ".,"}
        self.is_number = self.fits["."] | self.fits[","]

    def decimal_mark(self, counted: np.ndarray, separator: str | None, source: str) -> str:
        """The one that the ``counted`` cells prove. 1,234 proves none, and is refused where it could be either."""
        point, comma = (self.fits[mark] & counted for mark in ".,")
        proofs = {
            mark: self._cells[only].head(1).tolist() for mark, only in ((".", point & ~comma), (",", comma & ~point))
        }
        if proofs["."] and proofs[","]:
            raise ValueError(f"{source} mixes decimal marks, as in {proofs['.'][0]!r} and {proofs[','][0]!r}. Use one.")
        if proofs["."] or proofs[","]:
            return "." if proofs["."] else ","
        doubtful = self._cells[
            point & self._cells.str.contains("," if separator in (",", " ") else "[.,]").to_numpy(bool)
        ]
        if len(doubtful):
            raise ValueError(
                f"In {source}, the mark in {doubtful.iloc[0]!r} could be a decimal mark or group the thousands. Say "
                "which is the decimal mark, with --decimal or decimal=."
            )
        return "."

    def values(self, mark: str) -> np.ndarray:
        """NaN for what is no number."""
        removed = dict.fromkeys({".": ",", ",": "."}[mark] + _SPACES)
        plain = str.maketrans({**removed, mark: ".", "−": "-", "d": "e", "D": "e"})
        values = np.full(len(self._cells), np.nan)
        values[self.fits[mark]] = self._cells[self.fits[mark]].str.translate(plain).to_numpy(object).astype(np.float64)
        return values
