"""Reading a problem file, and checking its keys and their types."""

import math
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

_MOST_BYTES = 2**20


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value) and "\0" not in value


def _are_texts(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(each, str) and "\0" not in each for each in value)


def _is_positive(value: Any) -> bool:
    return is_number(value) and 0 < value < math.inf


_COUNT = (lambda value: type(value) is int and value > 0, "a positive integer")
_FLAG = (lambda value: isinstance(value, bool), "true or false")
# The keys of each table, with their tests and how a message describes those.
_KEYS: dict[str, dict[str, tuple[Callable[[Any], bool], str]]] = {
    "outputs": {
        "names": (_are_texts, "a list of strings"),
        "series": (_is_text, "a string"),
        "length": _COUNT,
        "axis": (lambda value: isinstance(value, dict), 'a table such as { name = "time", range = [0, 1] }'),
        "patterns": (
            lambda value: isinstance(value, dict) and all(map(_is_text, value.values())),
            "a table of regular expressions, such as { stress = 'MAX +(\\S+)' }",
        ),
        "transform": (lambda value: value in ("auto", "log", "none"), '"auto", "log" or "none"'),
        "components": (_is_positive, "a count or a share"),
    },
    "campaign": {"budget": _COUNT, "target_error": (_is_positive, "a positive number")},
    "simulator": {
        "command": (_are_texts, "a list of strings: the program and then each argument"),
        "template": (lambda value: _is_text(value) or _are_texts(value), "a file's or a folder's name, or a list"),
        "output": (_is_text, "a file's name"),
        "timeout": (_is_positive, "a positive number of seconds"),
        "workers": _COUNT,
        "keep": _FLAG,
        "stochastic": _FLAG,
    },
}
_TABLES = ("inputs", *_KEYS, "limits", "correlations")


def read_document(path: Path) -> dict[str, dict[str, Any]]:
    """Each of the tables, which is empty if the file lacks it."""
    document = _parsed(path)
    if unknown := sorted(document.keys() - set(_TABLES)):
        raise ValueError(f"{path} has {unknown[0]!r} outside its tables, which are {', '.join(_TABLES)}.")
    if not isinstance(document.get("inputs"), dict):
        raise ValueError(f"{path} needs an [inputs] table, with a line such as load = {{ range = [1, 5] }}.")
    for table in _TABLES:
        if not isinstance(document.setdefault(table, {}), dict):
            raise ValueError(f"In {path}, {table} must be a table, which starts with the line [{table}].")
    for table, keys in _KEYS.items():
        for key, value in document[table].items():
            if key not in keys:
                raise ValueError(f"In {path}, [{table}] has no key {key!r}. Its keys are {', '.join(keys)}.")
            fits, description = keys[key]
            if not fits(value):
                raise ValueError(f"In {path}, {key} must be {description}, not {value!r}.")
    return document


def _parsed(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        if len(content := file.read(_MOST_BYTES + 1)) > _MOST_BYTES:
            raise ValueError(f"{path} is past the limit of {_MOST_BYTES:,} bytes for a problem file.")
    try:
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text. Save it as that.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    except RecursionError:
        raise ValueError(f"{path} is not a problem file: its brackets are nested too deeply.") from None
