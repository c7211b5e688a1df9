"""The problem file: inputs, outputs, limits, the campaign and the command, in TOML."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from gpytorch.likelihoods import GaussianLikelihood, Likelihood, MultitaskGaussianLikelihood

from ...designs.inputs import Inputs
from ...emulator.analysis.scenarios import correlation_root
from ...emulator.campaign.campaign import RUN
from .command import OUTPUT_FILE, OWN_FIELDS, Command, checked_arguments
from .document import is_number, read_document
from .fields import Field, Rounding, defaults, fields_in
from .identity import Identity
from .outputs import Outputs, Series
from .template import Template

_MOST_OUTPUTS = 10**6

Limits = dict[str, dict[str, float]]  # "above" and "below", each with the limits of some outputs


def noise_model(outputs: int, components: float | None) -> Likelihood:
    """For a stochastic simulator."""
    if outputs > 1 and components is None:
        return MultitaskGaussianLikelihood(outputs, has_global_noise=False)
    return GaussianLikelihood()


def _series(outputs: dict[str, Any], path: Path) -> Series:
    name = outputs["series"]
    length = outputs.get("length")
    match outputs.get("axis"):
        case None if length:
            return Series(name)
        case {"name": str(axis), "values": [*values], **rest} if not rest and all(map(is_number, values)):
            series = Series(name, axis, np.array(values, dtype=float))
        case {"name": str(axis), "range": [low, high], **rest} if (
            length and is_number(low) and is_number(high) and rest in ({}, {"log": True}, {"log": False})
        ):
            is_logarithmic = bool(rest.get("log"))
            if is_logarithmic and not 0 < low < high:
                raise ValueError(f"In {path}, a logarithmic axis needs a rising range above 0.")
            series = Series(
                name, axis, (np.geomspace if is_logarithmic else np.linspace)(low, high, length), is_logarithmic
            )
        case _:
            raise ValueError(
                f"In {path}, a series needs its length, or an axis. That has a name, and either values = [...] or, "
                "beside the length, range = [first, last] and perhaps log = true."
            )
    assert series.places is not None
    if len(series.places) < 2 or not (np.diff(series.places) > 0).all() or length not in (None, len(series.places)):
        raise ValueError(f"In {path}, the axis needs two or more rising values, and as many as the length says.")
    return series


def _outputs(outputs: dict[str, Any], path: Path) -> Outputs:
    if ("names" in outputs) == ("series" in outputs) or ("names" in outputs and {"length", "axis"} & outputs.keys()):
        raise ValueError(f"In {path}, [outputs] needs either names, or series and length.")
    if outputs.get("length", 0) > _MOST_OUTPUTS:
        raise ValueError(f"In {path}, the series is past the limit of {_MOST_OUTPUTS:,} outputs.")
    patterns = {}
    for name, text in outputs.get("patterns", {}).items():
        try:
            patterns[name] = re.compile(text, re.MULTILINE)
        except (re.error, OverflowError, RecursionError) as error:
            raise ValueError(f"In {path}, the pattern of {name!r} is no regular expression: {error}.") from None
        if patterns[name].groups != 1 or name not in outputs.get("names", ()):
            raise ValueError(
                f"In {path}, the pattern of {name!r} needs one group in parentheses, and a place in names."
            )
    if "names" in outputs:
        return Outputs(outputs["names"], patterns=patterns)
    series = _series(outputs, path)
    places = range(outputs["length"]) if series.places is None else (f"{place:.7g}" for place in series.places)
    return Outputs([f"{series.name}_{place}" for place in places], series)


def _limits(given: dict[str, Any], outputs: Outputs, path: Path) -> Limits:
    """A limit on a series holds at each of its places."""
    limits: Limits = {}
    for name, sides in given.items():
        is_series = outputs.series is not None and name == outputs.series.name
        if not is_series and name not in outputs.names:
            raise ValueError(f"In {path}, [limits] has {name!r}, which is no output.")
        fits = isinstance(sides, dict) and sides and sides.keys() <= {"above", "below"}
        if not (
            fits and all(map(is_number, sides.values())) and sides.get("above", -np.inf) < sides.get("below", np.inf)
        ):
            raise ValueError(
                f"In {path}, a limit says where an output must lie, as in {name} = {{ above = 1, below = 2 }}. Either "
                "may be left out."
            )
        for side, value in sides.items():
            own = limits.setdefault(side, {})
            tighter = max if side == "above" else min
            for output in outputs.names if is_series else [name]:
                own[output] = tighter(float(value), own.get(output, float(value)))
    if clashes := [
        name for name, low in limits.get("above", {}).items() if low >= limits.get("below", {}).get(name, np.inf)
    ]:
        raise ValueError(f"In {path}, the limits leave no value for {clashes[0]!r}.")
    return limits


def _correlations(given: dict[str, Any], inputs: Inputs, path: Path) -> dict[tuple[str, str], float]:
    if not all(isinstance(others, dict) and all(map(is_number, others.values())) for others in given.values()):
        raise ValueError(f"In {path}, each line of [correlations] names two inputs, as in width.height = 0.8.")
    pairs = {(one, other): float(value) for one, others in given.items() for other, value in others.items()}
    correlation_root(pairs, inputs.names, inputs.is_label)  # refuses those that cannot be
    return pairs


@dataclass(frozen=True)
class Problem:
    """What it makes stands beside it, under its own name with other endings."""

    path: Path
    inputs: Inputs
    outputs: Outputs
    options: dict[str, Any]  # of the model
    campaign: dict[str, Any]
    simulator: dict[str, Any]
    limits: Limits
    correlations: dict[tuple[str, str], float]

    @classmethod
    def read(cls, path: Path) -> "Problem":
        document = read_document(path)
        inputs = Inputs(document["inputs"])
        outputs = _outputs(document["outputs"], path)
        if RUN in (*inputs, *outputs.names):
            raise ValueError(f"In {path}, nothing may be named {RUN!r}, the column that numbers the runs. Rename it.")
        transform = document["outputs"].get("transform", "auto")
        components = document["outputs"].get("components")
        options = {"transform": None if transform == "none" else transform, "components": components}
        if document["simulator"].get("stochastic"):
            options["likelihood"] = noise_model(len(outputs.names), components)
        limits = _limits(document["limits"], outputs, path)
        correlations = _correlations(document["correlations"], inputs, path)
        return cls(path, inputs, outputs, options, document["campaign"], document["simulator"], limits, correlations)

    def beside(self, ending: str) -> Path:
        return self.path.with_suffix(ending).absolute()

    def budget(self, given: int | None) -> int:
        if (budget := given or self.campaign.get("budget")) is None:
            raise ValueError(f"{self.path} has no budget. Put one under [campaign], or pass --budget.")
        return budget

    def campaign_options(self) -> dict[str, Any]:
        return {"target_error": self.campaign.get("target_error"), "outputs": self.outputs.names, **self.options}

    @cached_property
    def _listed(self) -> list[str]:
        listed = self.simulator.get("template", [])
        return [listed] if isinstance(listed, str) else listed

    @cached_property
    def _template(self) -> Template | None:
        return Template.read(self.path.parent, self._listed) if self._listed else None

    @cached_property
    def _written_command(self) -> list[str]:
        """A template's name means each run's own copy of it."""
        own = {entry: "." if (self.path.parent / entry).is_dir() else Path(entry).name for entry in self._listed}
        own |= dict.fromkeys(self._listed[:1], "{input_file}")
        return [own.get(word, word) for word in self.simulator.get("command", [])]

    def _texts(self) -> list[str]:
        return [*self._written_command, *(self._template.texts() if self._template else [])]

    def _fields(self, texts: list[str]) -> list[Field]:
        return [field for text in texts for field in fields_in(text, self.inputs.names)]

    def rounding(self) -> Rounding:
        return Rounding.of(self._fields(self._texts()), self.inputs)

    def identity(self) -> Identity:
        reading = {name: pattern.pattern for name, pattern in self.outputs.patterns.items()}
        reading |= {"": self.simulator["output"]} if "output" in self.simulator else {}
        digest = self._template.digest() if self._template else None
        return Identity(self._written_command, str(self.path.parent.absolute()), digest, reading or None)

    def command(self) -> Command:
        simulator = self.simulator
        template = self._template
        if "command" not in simulator:
            raise ValueError(f"{self.path} has no command under [simulator]. Add one, or use ask and tell.")
        if clashes := [name for name in self.inputs.names if name in OWN_FIELDS]:
            raise ValueError(f"The input {clashes[0]!r} has the name of one of the command's own fields. Rename it.")
        named = {field.name for field in self._fields(self._texts())}
        output = simulator.get("output", OUTPUT_FILE if "output_file" in named else "stdout.txt")
        if Path(output).is_absolute() or ".." in Path(output).parts or not Path(output).name:
            raise ValueError(f"In {self.path}, output must name a file within a run's own folder, not {output!r}.")
        own = [*(template.files if template else ()), *([output] if "output" in simulator else [])]
        arguments = checked_arguments(self._written_command, self.inputs.names, self.path.parent, own)
        gets_all = any("inputs.json" in text for text in self._texts()) or (template is None and "input_file" in named)
        if not gets_all and (unused := [name for name in self.inputs.names if name not in named]):
            raise ValueError(
                f"The input {unused[0]!r} would not reach the program. Write {{{unused[0]}}}, exactly so and with no "
                f"$ before it, in the command or the template of {self.path}."
            )
        return Command(
            arguments,
            self.outputs,
            output,
            self.beside(".runs"),
            timeout=simulator.get("timeout"),
            template=template,
            defaults=defaults(self._fields(template.texts()), self.inputs) if template else {},
            keep=simulator.get("keep", False),
        )
