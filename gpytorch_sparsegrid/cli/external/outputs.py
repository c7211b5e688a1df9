"""Finding a run's outputs in what the program wrote."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...emulator.campaign.results import RunFailed
from ...emulator.tables.files import read_table
from ...emulator.tables.numbers import is_failure, plain_number

_MOST_BYTES = 2**26
_MOST_SEARCHED = 500  # outputs that are looked for one by one
_UNIT = r"(?:\[[^\]\n]{0,40}\]|\([^)\n]{0,40}\))?"
_VALUE = r"((?:[^\s,;]|,(?=[-+.]?\d)){1,60})"  # so that 1,5 or a complex 1,-2 is refused and not cut short
_END_SLACK = 1e-6  # of a series' span, by which its printed axis may fall short


class Series(NamedTuple):
    """One output at many places."""

    name: str
    axis: str | None = None  # such as "time"
    places: np.ndarray | None = None  # on that axis, rising
    is_logarithmic: bool = False


@dataclass(frozen=True)
class Outputs:
    """``patterns`` has a regular expression with one group for some of the ``names``."""

    names: list[str]
    series: Series | None = None
    patterns: Mapping[str, re.Pattern[str]] = field(default_factory=dict)

    def read(self, path: Path) -> np.ndarray:
        """The values in the order of the names, with NaN for those that the program calls failed."""
        if not path.is_file() or path.stat().st_size > _MOST_BYTES:
            raise RunFailed(f"The command wrote no {path.name}, or one past the limit of {_MOST_BYTES:,} bytes.")
        text = path.read_text("utf-8-sig", "replace")
        lines = None if self.patterns else _lines_of_numbers(text)
        if lines is not None:
            values = self._in_order(lines, path)
        elif self.series is not None:
            values = _series_from_table(self.series, text, path)
        else:
            values = self._by_name(text, path)
        if len(values) != len(self.names):
            raise RunFailed(
                f"{path.name} holds {len(values):,} numbers, but the problem has {len(self.names):,} outputs."
            )
        if not np.isfinite(values).any():
            raise RunFailed(f"{path.name} holds no finite number.")
        return values

    def _in_order(self, lines: list[list[float]], path: Path) -> np.ndarray:
        series = self.series
        if series is not None and series.axis is not None and len(lines) > 1 and len(lines[0]) > 1:
            if any(len(line) != 2 for line in lines):
                raise RunFailed(
                    f"{path.name} has rows of {len(lines[0])} numbers. Without a header, a series needs two columns: "
                    f"{series.axis!r} and one real value."
                )
            along, values = np.transpose(lines)
            return _at_places(series, along, values, path)
        return np.array([value for line in lines for value in line])

    def _by_name(self, text: str, path: Path) -> np.ndarray:
        searched = self.names if len(self.names) <= _MOST_SEARCHED else []
        words = {name: self._word(name, text, path) for name in searched}
        values = {name: _value(word, name, path) for name, word in words.items() if word is not None}
        if missing := [name for name in self.names if name not in values]:
            try:
                rows = _columns(path, missing)
            except ValueError as error:
                raise RunFailed(
                    f"{path.name} holds neither plain numbers, nor a line such as '{missing[0]} = 1.5', nor a table "
                    f"with that column ({str(error)[:200]}). For other text, give [outputs] patterns."
                ) from None
            if len(rows) != 1:
                raise RunFailed(
                    f"The table in {path.name} has {len(rows):,} rows, and an output needs one. Declare a series, or "
                    "pick the value with [outputs] patterns."
                )
            values |= dict(zip(missing, rows[0], strict=True))
        return np.array([values[name] for name in self.names])

    def _word(self, name: str, text: str, path: Path) -> str | None:
        """The last one counts, since a solver may print each iteration."""
        if name in self.patterns:
            if not (found := self.patterns[name].findall(text)):
                raise RunFailed(f"Nothing in {path.name} matches the pattern of the output {name!r}.")
            return found[-1].strip()
        assignment = rf"{re.escape(name)}[ \t]{{0,80}}{_UNIT}[ \t]{{0,80}}[=:][ \t]{{0,80}}{_VALUE}"
        dakota = rf"^[ \t]*+([+\-.\d]\S{{0,60}})[ \t]++{re.escape(name)}[ \t\r]*+$"
        for flags in (re.MULTILINE, re.MULTILINE | re.IGNORECASE):
            # After a word it could be another quantity, as "stress" is in "max stress = 3".
            starts = (r"^[ \t]*+", r"(?:[,;] ?|[\d.][ \t]{1,80})")
            patterns = [*(start + assignment for start in starts), dakota]
            matches = (found for pattern in patterns for found in re.finditer(pattern, text, flags))
            if last := max(matches, key=lambda found: found.end(), default=None):
                return last[1]
        return None


def _lines_of_numbers(text: str) -> list[list[float]] | None:
    """If the text has nothing else but comments."""
    lines = []
    for line in text.splitlines():
        values = [plain_number(word) for word in re.findall(r"[^\s,;]+", line.partition("#")[0])]
        numbers = [value for value in values if value is not None]
        if len(numbers) < len(values):
            return None
        lines += [numbers] if numbers else []
    return lines


def _value(word: str, name: str, path: Path) -> float:
    if (value := plain_number(word)) is not None:
        return value
    if is_failure(word):
        return math.nan
    raise RunFailed(
        f"In {path.name}, the output {name!r} is {word[:60]!r}, which is no plain number. Have the program print "
        "one real number, or pick it with [outputs] patterns."
    )


def _columns(path: Path, names: list[str]) -> np.ndarray:
    try:
        return read_table(path, [], names)[1].to_numpy()
    except ValueError:  # a program's 1,234 is hardly ever a grouped thousand or a decimal comma
        return read_table(path, [], names, decimal=".")[1].to_numpy()


def _series_from_table(series: Series, text: str, path: Path) -> np.ndarray:
    names = [series.name] if series.axis is None else [series.axis, series.name]
    try:
        columns = _columns(path, names)
    except ValueError as error:
        if not len(columns := _columns_in_a_log(text, names)):
            raise RunFailed(f"{path.name} holds neither plain numbers nor a table of the series: {error}") from None
    return columns[:, 0] if series.axis is None else _at_places(series, columns[:, 0], columns[:, 1], path)


def _columns_in_a_log(text: str, names: list[str]) -> np.ndarray:
    """From an aligned table among other text, which may have rules and start again on each page, as SPICE prints it."""
    rows = []
    header: list[str] = []
    for words in map(str.split, text.splitlines()):
        if set(names) <= set(words):
            header = words
        elif header and len(words) == len(header):
            values = [plain_number(word) for word in words]
            if None not in values:
                rows.append([values[header.index(name)] for name in names])
            elif words[0] == header[0]:  # the header of another table
                header = []
    return np.array(rows, dtype=float)


def _at_places(series: Series, along: np.ndarray, values: np.ndarray, path: Path) -> np.ndarray:
    """By linear interpolation, since solvers choose their own steps. Places beyond the last step get NaN."""
    assert series.places is not None
    if len(along) < 2 or not np.isfinite(along).all() or (along[1:] < along[:-1]).any():
        raise RunFailed(f"In {path.name}, {series.axis!r} must rise from row to row, in at least two rows.")
    places = series.places
    if series.is_logarithmic:
        along, places = np.log(along.clip(np.finfo(float).tiny)), np.log(places)
    slack = _END_SLACK * np.ptp(places)
    is_covered = (places >= along[0] - slack) & (places <= along[-1] + slack)
    return np.where(is_covered, np.interp(places, along, values), np.nan)
