"""The problem file: inputs, outputs, the campaign and the command, in TOML."""

import math
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...designs.inputs import Inputs
from ...emulator.campaign.campaign import RUN
from .command import OWN_FIELDS, Command, checked_arguments, fields_in
from .identity import Identity

_MOST_BYTES = 2**20
_MOST_OUTPUTS = 10**6
_NUMBER = (int, float)
# The keys of each table, with their types and how a message describes those.
_KEYS: dict[str, dict[str, tuple[Any, str]]] = {
    "outputs": {
        "names": (list, "a list of strings"),
        "series": (str, "a string"),
        "length": (int, "a positive integer"),
        "transform": (str, '"auto", "log" or "none"'),
        "components": (_NUMBER, "a count or a share"),
    },
    "campaign": {"budget": (int, "a positive integer"), "target_error": (_NUMBER, "a positive number")},
    "simulator": {
        "command": (list, "a list of strings: the program and then each argument"),
        "template": (str, "a file's name"),
        "timeout": (_NUMBER, "a positive number of seconds"),
        "workers": (int, "a positive integer"),
        "keep": (bool, "true or false"),
    },
}


def _checked_table(document: dict[str, Any], table: str, path: Path) -> dict[str, Any]:
    if not isinstance(given := document.get(table, {}), dict):
        raise ValueError(f"In {path}, {table} must be a table, which starts with the line [{table}].")
    for key, value in given.items():
        if key not in _KEYS[table]:
            raise ValueError(f"In {path}, [{table}] has no key {key!r}. Its keys are {', '.join(_KEYS[table])}.")
        kind, description = _KEYS[table][key]
        fits = isinstance(value, kind) and isinstance(value, bool) == (kind is bool)
        if fits and kind is list:
            fits = bool(value) and all(isinstance(entry, str) for entry in value)
        elif fits and kind in (int, _NUMBER):
            fits = 0 < value < math.inf
        if not fits or (key == "transform" and value not in ("auto", "log", "none")):
            raise ValueError(f"In {path}, {key} must be {description}, not {value!r}.")
    return given


def _document(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        if len(content := file.read(_MOST_BYTES + 1)) > _MOST_BYTES:
            raise ValueError(f"{path} is past the limit of {_MOST_BYTES:,} bytes for a problem file.")
    try:
        document = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text. Save it as that.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    if unknown := sorted(document.keys() - {"inputs", *_KEYS}):
        raise ValueError(f"{path} has {unknown[0]!r} outside its tables, which are inputs, {', '.join(_KEYS)}.")
    return document


def _output_names(outputs: dict[str, Any], path: Path) -> list[str]:
    if ("series" in outputs) != ("length" in outputs) or ("names" in outputs) == ("series" in outputs):
        raise ValueError(f"In {path}, [outputs] needs either names, or series and length.")
    if outputs.get("length", 0) > _MOST_OUTPUTS:
        raise ValueError(f"In {path}, the series is past the limit of {_MOST_OUTPUTS:,} outputs.")
    return outputs.get("names") or [f"{outputs['series']}_{number}" for number in range(outputs["length"])]


@dataclass(frozen=True)
class Problem:
    """What it makes stands beside it, under its own name with other endings."""

    path: Path
    inputs: Inputs
    outputs: list[str]
    options: dict[str, Any]  # of the model
    campaign: dict[str, Any]
    simulator: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Problem":
        document = _document(path)
        outputs, campaign, simulator = (_checked_table(document, table, path) for table in _KEYS)
        if not isinstance(document.get("inputs"), dict):
            raise ValueError(f"{path} needs an [inputs] table, with a line such as load = {{ range = [1, 5] }}.")
        inputs = Inputs(document["inputs"])
        names = _output_names(outputs, path)
        if RUN in (*inputs, *names):
            raise ValueError(f"In {path}, nothing may be named {RUN!r}, the column that numbers the runs. Rename it.")
        transform = outputs.get("transform", "auto")
        options = {"transform": None if transform == "none" else transform, "components": outputs.get("components")}
        return cls(path, inputs, names, options, campaign, simulator)

    def beside(self, ending: str) -> Path:
        return self.path.with_suffix(ending).absolute()

    def campaign_options(self, budget: int | None, retry: bool = False) -> dict[str, Any]:
        if (budget := budget or self.campaign.get("budget")) is None:
            raise ValueError(f"{self.path} has no budget. Put one under [campaign], or pass --budget.")
        files = {"checkpoint": self.beside(".campaign"), "outputs": self.outputs}
        return {**self.campaign, "budget": budget, "retry_failed": retry, **files, **self.options}

    def _written_command(self) -> list[str]:
        """A template's name means each run's own copy of it."""
        template = self.simulator.get("template")
        return ["{input_file}" if word == template else word for word in self.simulator["command"]]

    def identity(self, command: Command) -> Identity:
        """That of the simulator which ``command`` runs."""
        template = None if command.template is None else command.template[1]
        return Identity.of(self._written_command(), self.path.parent, template)

    def command(self) -> Command:
        simulator = self.simulator
        home = self.path.parent
        if "command" not in simulator:
            raise ValueError(f"{self.path} has no command under [simulator]. Add one, or use ask and tell.")
        if clashes := [name for name in self.inputs.names if name in OWN_FIELDS]:
            raise ValueError(f"The input {clashes[0]!r} has the name of one of the command's own fields. Rename it.")
        template = None
        if "template" in simulator:
            text = (home / simulator["template"]).read_bytes().decode("utf-8", "surrogateescape")
            template = Path(simulator["template"]).name, text
        arguments = checked_arguments(self._written_command(), self.inputs.names, home)
        texts = [*arguments, template[1] if template else ""]
        fields = fields_in(*texts)
        gets_all = any("inputs.json" in text for text in texts) or (template is None and "input_file" in fields)
        if not gets_all and (unused := [name for name in self.inputs.names if name not in fields]):
            raise ValueError(
                f"The input {unused[0]!r} would not reach the program. Write {{{unused[0]}}}, exactly so and with no "
                f"$ before it, in the command or the template of {self.path}."
            )
        options = simulator.get("timeout"), template, simulator.get("keep", False)
        return Command(arguments, len(self.outputs), self.beside(".runs"), *options)
