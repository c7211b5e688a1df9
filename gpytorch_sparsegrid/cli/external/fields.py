"""Fields in braces, as commands and templates have them, and the text that a value becomes."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...designs.axes import Axis, Integers, Labels
from ...designs.inputs import Inputs

_BRACES = re.compile(r"(?<!\$)\{([^{}\n]{1,200})\}")  # ${name} is a variable of a shell or of the simulator
_FORMAT = r"[<>^]?[+ ]?#?\d{0,3}(?:\.\d{1,2})?[eEfFgGds]"
_DEFAULT = r"""[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|"[^"]*"|'[^']*'"""
_PARTS = re.compile(rf"(?P<name>.+?)(?::(?P<format>{_FORMAT}))?(?: *= *(?P<default>{_DEFAULT}))?")
_WIDTH = re.compile(r"[<>^]?[+ ]?#?(\d*)")
_COLUMNS = 20  # that CalculiX and Abaqus read of a number
_PROBES = 9  # evenly spread values of an input, which its format must tell apart


class Field(NamedTuple):
    """``{name}``, ``{name:format}``, ``{name=default}`` or ``{name:format=default}``."""

    name: str
    format: str | None
    default: str | None

    @classmethod
    def of(cls, content: str, names: Collection[str]) -> "Field":
        parts = _PARTS.fullmatch(content)
        if content in names or parts is None:
            return cls(content, None, None)
        return cls(parts["name"].strip() if parts["default"] else parts["name"], parts["format"], parts["default"])

    def text(self, value: Any) -> str:
        if self.format is None:
            return _in_columns(value) if isinstance(value, float) else str(value)
        try:
            text = format(str(value) if self.format.endswith("s") else value, self.format)
        except (ValueError, TypeError):
            raise ValueError(
                f"The format of {{{self.name}:{self.format}}} does not suit the value {value!r}. It ends in e, f or g "
                "for a real number, in d for an integer, and in s for a label."
            ) from None
        if (width := _WIDTH.match(self.format)) and width[1] and len(text) > int(width[1]):
            raise ValueError(
                f"The value {text} is wider than the field {{{self.name}:{self.format}}}, and would shift the columns "
                "after it. Allow a greater width or fewer digits."
            )
        return text


def _in_columns(value: float) -> str:
    """With all the digits that fit, which are at least thirteen."""
    texts = (repr(value), *(f"{value:.{digits}g}" for digits in range(16, 12, -1)))
    return next(text for text in texts if len(text) <= _COLUMNS)


def fields_in(text: str, names: Collection[str]) -> Iterator[Field]:
    """Whatever stands in braces, whether or not it is one of the ``names``."""
    return (Field.of(content, names) for content in dict.fromkeys(_BRACES.findall(text)))


def filled(text: str, values: Mapping[str, Any]) -> str:
    """In one pass, so that a value is never taken for a field. Other braces stay as they are."""

    def replacement(found: re.Match[str]) -> str:
        field = Field.of(found[1], values)
        return field.text(values[field.name]) if field.name in values else found[0]

    return _BRACES.sub(replacement, text)


class _Written(str):
    """A default, which keeps its spelling unless a format asks for a number."""

    def __format__(self, spec: str) -> str:
        return format(int(self) if spec.endswith("d") else float(self.lower().replace("d", "e")), spec)


def defaults(fields: list[Field], inputs: Inputs) -> dict[str, str]:
    """Of the names that are no inputs. Only a template that gives an input a default has any, since awk writes so."""
    given = [field for field in fields if field.default is not None and field.name.isidentifier()]
    if not any(field.name in inputs.names for field in given):
        return {}
    found: dict[str, str] = {}
    for name, _, default in given:
        assert default is not None
        found.setdefault(name, default[1:-1] if default[0] in "'\"" else _Written(default))
    return {name: default for name, default in found.items() if name not in inputs.names}


@dataclass(frozen=True)
class Rounding:
    """What the formats of the fields make of the inputs. ``formats`` has a list for each input."""

    formats: list[list[str]]

    @classmethod
    def of(cls, fields: list[Field], inputs: Inputs) -> "Rounding":
        """Refuses a format that does not suit its input."""
        formats = []
        for name, axis in inputs.items():
            own = [field for field in fields if field.name == name and field.format is not None]
            for field in own:
                _check_format(field, axis)
            formats.append([] if isinstance(axis, Integers) else sorted({str(field.format) for field in own}))
        return cls(formats)

    def __call__(self, axis: int, values: np.ndarray) -> np.ndarray:
        for spec in self.formats[axis]:
            values = np.array([float(format(value, spec)) for value in values.tolist()])
        return values


def _check_format(field: Field, axis: Axis) -> None:
    values = np.arange(axis.count) if isinstance(axis, Labels) else axis.at(np.linspace(0, 1, _PROBES))
    texts = [field.text(term) for term in axis.terms(values).tolist()]
    if isinstance(axis, Labels):
        is_kept = len(set(texts)) == len(texts)
    elif isinstance(axis, Integers):
        is_kept = all(float(field.text(int(value))) == value for value in [*values, axis.upper - axis.step])
    else:
        rounded = np.array([float(text) for text in texts])
        is_kept = len(set(rounded)) == len(values) and bool(np.isfinite(axis.coordinates(rounded)).all())
    if not is_kept:
        raise ValueError(
            f"The field {{{field.name}:{field.format}}} has too few digits for the values of that input: it writes "
            f"{', '.join(text.strip() for text in texts[:5])}. Give it more, or use the format e."
        )
