"""The kinds of input.

An input has three forms. Its *terms* are what the user writes. Its *values* are floats, which differ from those only
for labels, numbered from 0. Its *coordinates* are what the emulator's kernel sees, which differ from the values only
for a log-uniform or an unbounded distribution.
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .._arrays import refuse_times, to_numpy
from .random_variables import classic_equivalent, is_random_variable

TAIL = 5e-4  # the probability beyond each end of a design for an unbounded distribution
_LARGEST_SCORE = 37.0  # beyond it, a normal tail underflows
_MOST_LABELS = 1000


@dataclass(frozen=True, eq=False)
class Axis:
    """A range. ``distribution`` weights it, if it is not uniform."""

    lower: float
    upper: float
    distribution: Any = None

    is_mapped = False  # whether coordinates differ from values

    @property
    def count(self) -> float:
        """Of its distinct values."""
        return math.inf

    def spec(self) -> dict[str, Any]:
        """As a problem file writes it."""
        if self.distribution is None:
            return {"range": [self.lower, self.upper]}
        frozen = self.distribution
        keywords = {name: float(value) for name, value in sorted(frozen.kwds.items())}
        return {"distribution": frozen.dist.name, "args": [float(value) for value in frozen.args], **keywords}

    def values(self, terms: Any, name: str) -> np.ndarray:
        return to_numpy(terms, f"The input {name!r}").astype(np.float64)

    def terms(self, values: np.ndarray) -> np.ndarray:
        return values.copy()

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return values

    def from_coordinates(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivatives of the coordinates."""
        return np.ones_like(values)

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """The values to which a design takes the unit interval."""
        if self.distribution is None:
            return np.clip(self.lower * (1 - fractions) + self.upper * fractions, self.lower, self.upper)
        return np.clip(self.distribution.ppf(fractions), self.lower, self.upper)


class LogUniform(Axis):
    is_mapped = True

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(values)

    def from_coordinates(self, coordinates: np.ndarray) -> np.ndarray:
        return np.exp(coordinates)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        return 1 / values


class Unbounded(Axis):
    """Its coordinate is the normal score. In probabilities, even a linear response would be singular at the ends."""

    is_mapped = True

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        below = self.distribution.cdf(values)
        above = self.distribution.sf(values)
        (first, last) = self.distribution.support()
        scores = np.where(below < 0.5, stats.norm.ppf(below), stats.norm.isf(above))
        return np.where((values > first) & (values < last), scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE), np.nan)

    def from_coordinates(self, coordinates: np.ndarray) -> np.ndarray:
        return quantiles(self.distribution, coordinates)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self.distribution.logpdf(values) - stats.norm.logpdf(self.coordinates(values)))

    def at(self, fractions: np.ndarray) -> np.ndarray:
        return np.clip(self.from_coordinates(stats.norm.isf(TAIL) * (2 * fractions - 1)), self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Integers(Axis):
    step: int = 1

    @property
    def count(self) -> int:
        return round((self.upper - self.lower) / self.step) + 1

    def spec(self) -> dict[str, Any]:
        if self.distribution is not None:
            return super().spec()
        return {"integers": [int(self.lower), int(self.upper), self.step]}

    def terms(self, values: np.ndarray) -> np.ndarray:
        return values.round().astype(np.int64)

    def at(self, fractions: np.ndarray) -> np.ndarray:
        if self.distribution is not None:
            return super().at(fractions)
        return self.lower + self.step * np.floor(fractions * self.count).clip(0, self.count - 1)

    def unused_near(self, wanted: np.ndarray, used: Sequence[float] | np.ndarray) -> np.ndarray:
        """For each wanted value in turn, the nearest allowed one that is not yet taken, while any is left."""
        taken = {round((value - self.lower) / self.step) for value in used}
        chosen = []
        for place in (wanted[: max(0, self.count - len(taken))] - self.lower) / self.step:
            nearby = range(max(0, int(place) - len(taken) - 1), min(self.count, int(place) + len(taken) + 2))
            chosen.append(min((abs(number - place), number) for number in nearby if number not in taken)[1])
            taken.add(chosen[-1])
        return self.lower + self.step * np.array(chosen, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Labels(Integers):
    labels: tuple[Any, ...] = ()

    def spec(self) -> dict[str, Any]:
        return {"labels": list(self.labels)}

    def values(self, terms: Any, name: str) -> np.ndarray:
        refuse_times(terms, f"The input {name!r}")
        array = np.asarray(terms.detach().cpu() if hasattr(terms, "detach") else terms, dtype=object)
        numbers_of = {term: self._number(term, name) for term in set(array.flat)}
        return np.array([numbers_of[term] for term in array.flat], dtype=np.float64).reshape(array.shape)

    def _number(self, term: object, name: str) -> int:
        """A table may have turned a label into text or a number, or changed its case."""
        for form in (lambda label: label, str, lambda label: str(label).strip().casefold(), _as_number):
            found = [number for number, label in enumerate(self.labels) if form(label) == form(term)]
            if len(found) == 1:
                return found[0]
        raise ValueError(f"The input {name!r} has no label {term!r}. Its labels are {list(self.labels)}.")

    def terms(self, values: np.ndarray) -> np.ndarray:
        is_mixed = len({type(label) for label in self.labels}) > 1
        return np.array(self.labels, dtype=object if is_mixed else None)[super().terms(values)]


def _as_number(label: Any) -> float:
    try:
        return float(label)
    except (TypeError, ValueError):
        return math.nan  # which equals nothing


def quantiles(distribution: Any, scores: np.ndarray) -> np.ndarray:
    """At normal scores, with full precision in both tails."""
    tails = stats.norm.sf(np.abs(scores))
    return np.where(scores < 0, distribution.ppf(tails), distribution.isf(tails))


def is_scipy(distribution: Any) -> bool:
    return isinstance(getattr(distribution, "dist", None), stats.rv_continuous | stats.rv_discrete)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def _distributed(frozen: Any, name: str) -> Axis:
    family: Any = getattr(stats, frozen.dist.name or "", None)
    if type(family) is not type(frozen.dist) or not all(map(_is_number, [*frozen.args, *frozen.kwds.values()])):
        raise ValueError(
            f"The distribution of {name!r} must be one that scipy.stats names, with scalar parameters, so that files "
            "can rebuild it. Give the input a range, and pass your distribution to the analysis."
        )
    first, last = map(float, frozen.support())
    is_bounded = math.isfinite(last - first)
    lower, upper = (first, last) if is_bounded else (float(frozen.ppf(TAIL)), float(frozen.isf(TAIL)))
    if not lower < upper:
        raise ValueError(f"The distribution of {name!r} has invalid parameters, or only one value.")
    if isinstance(family, stats.rv_discrete):
        if lower != round(lower):
            raise ValueError(f"The discrete distribution of {name!r} must have whole values. Check its loc.")
        return Integers(lower, upper, frozen)
    if not is_bounded:
        return Unbounded(lower, upper, frozen)
    is_logarithmic = frozen.dist.name in ("loguniform", "reciprocal") and first > 0
    return (LogUniform if is_logarithmic else Axis)(lower, upper, frozen)


def labelled(labels: Sequence[Any], name: str) -> Labels:
    refuse_times(labels, f"The input {name!r}")
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in labels)
    if not all(isinstance(label, str | bool) or (_is_number(label) and math.isfinite(label)) for label in labels):
        raise TypeError(f"The labels of {name!r} must be strings, booleans or finite numbers, not {list(labels)}.")
    if not 2 <= len(labels) <= _MOST_LABELS or min(len(set(labels)), len(set(map(str, labels)))) < len(labels):
        raise ValueError(
            f"The input {name!r} needs from 2 to {_MOST_LABELS:,} distinct labels. Leave out one that is fixed."
        )
    return Labels(0.0, len(labels) - 1.0, labels=labels)


def axis_of(given: Any, name: str) -> Axis:
    """From a ``(low, high)`` tuple, a frozen SciPy distribution, a ``range``, a list of labels or a :meth:`spec`."""
    if isinstance(given, Axis):
        return given
    if is_scipy(given):
        return _distributed(given, name)
    if is_random_variable(given):
        return _distributed(classic_equivalent(given, name), name)
    if isinstance(given, dict):
        return _from_spec(given, name)
    if isinstance(given, range):
        if len(given) < 2 or max(map(abs, (given[0], given[-1]))) > 2**53:
            raise ValueError(
                f"The input {name!r} needs at least two integers, below 2**53. Leave out one that is fixed."
            )
        return Integers(float(min(given[0], given[-1])), float(max(given[0], given[-1])), step=abs(given.step))
    if not isinstance(given, tuple | list):
        raise TypeError(
            f"The input {name!r} must be a (low, high) tuple, a frozen SciPy distribution such as norm(0, 1), a range "
            f"or a list of labels, not {given!r}."
        )
    refuse_times(given, f"The input {name!r}")
    if len(given) != 2 or not all(map(_is_number, given)):
        if isinstance(given, tuple) and any(map(_is_number, given)):
            raise ValueError(f"The range of {name!r} must be two numbers, not {given!r}. Labels go in a list.")
        return labelled(given, name)
    if isinstance(given, list):
        raise ValueError(
            f"The input {name!r} is a list of two numbers, which could be a range or two labels. For a range, write "
            f'the tuple {tuple(given)}, and for labels {{"labels": {given}}}. In TOML they are {{ range = {given} }} '
            f"and {{ labels = {given} }}."
        )
    if not (given[0] < given[1] and math.isfinite(given[1] - given[0])):
        raise ValueError(
            f"The range of {name!r} must be finite with low below high, not {given}. Leave out a fixed input."
        )
    return Axis(float(given[0]), float(given[1]))


def _from_spec(spec: dict[str, Any], name: str) -> Axis:
    match spec:
        case {"range": [low, high]} if len(spec) == 1 and _is_number(low) and _is_number(high):
            return axis_of((low, high), name)
        case {"integers": [int(first), int(last), *step]} if len(spec) == 1 and _is_step(step):
            return axis_of(range(first, last + 1, *step), name)
        case {"labels": [*labels]} if len(spec) == 1:
            return labelled(labels, name)
        case {"distribution": str(family), **parameters}:
            make: Any = getattr(stats, family, None)
            if not isinstance(make, stats.rv_continuous | stats.rv_discrete):
                raise ValueError(f"scipy.stats has no distribution {family!r}, which the input {name!r} asks for.")
            try:
                frozen = make(*parameters.pop("args", ()), **parameters)
            except TypeError as error:
                names = ", ".join(filter(None, [make.shapes, "loc", "scale"]))
                raise ValueError(f"The parameters of {name!r} do not suit {family}, which takes {names}.") from error
            return _distributed(frozen, name)
    raise ValueError(
        f"The input {name!r} must have one of range = [low, high], integers = [first, last], labels = [...], or a "
        f"distribution with its args, not {spec}."
    )


def _is_step(step: list[Any]) -> bool:
    return not step or (len(step) == 1 and isinstance(step[0], int) and step[0] > 0)
