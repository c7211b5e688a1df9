"""The public signatures as plain data. ``python -m tests.signatures`` prints those of this checkout."""

import dataclasses
import inspect
import json

import click

import gpytorch_sparsegrid as package
from gpytorch_sparsegrid import botorch, plots, settings
from gpytorch_sparsegrid.cli.commands import commands
from gpytorch_sparsegrid.emulator.analysis.integrals import MainEffects
from gpytorch_sparsegrid.emulator.analysis.sobol import SobolIndices
from gpytorch_sparsegrid.emulator.analysis.validation import Scores
from gpytorch_sparsegrid.emulator.fitting.fit import FitResult
from gpytorch_sparsegrid.emulator.proposals.propose import Candidates


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def option(parameter):
    """A command's argument or flag, in the form of a function's parameter."""
    kind = "POSITIONAL_ONLY" if isinstance(parameter, click.Argument) else "KEYWORD_ONLY"
    return [" ".join(parameter.opts), kind, None if parameter.required else parameter.type.name]


def public_objects():
    for module in (package, botorch, plots, settings):
        for name in module.__all__:
            yield f"{module.__name__}.{name}".removeprefix("gpytorch_sparsegrid."), getattr(module, name)


def current():
    """Parameter lists of callables, ``None`` for attributes, the defaults of settings and the fields of results."""
    found = {}
    for name, value in public_objects():
        if name.startswith("settings."):
            found[name] = value.value()
        elif inspect.isfunction(value):
            found[name] = parameters(value)
        elif inspect.isclass(value):
            if name != "SparseGridLinearOperator":  # only a kernel makes one
                found[name] = parameters(value)
            own = {key for cls in value.__mro__ if cls.__module__.startswith(package.__name__) for key in vars(cls)}
            for key in sorted(key for key in own if not key.startswith("_")):
                member = getattr(value, key)
                found[f"{name}.{key}"] = parameters(member) if callable(member) else None
    for result in (Candidates, MainEffects, Scores, SobolIndices):
        found[result.__name__] = " ".join(result._fields)
    found["FitResult"] = " ".join(field.name for field in dataclasses.fields(FitResult))
    for name, command in commands.commands.items():
        found[f"command {name}"] = [option(each) for each in command.params]
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in current().items()) + "\n}")
