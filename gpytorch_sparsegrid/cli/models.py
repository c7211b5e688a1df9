"""The commands that make or use a model."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._archive import saving
from .._warnings import warn
from ..designs.axes import Axis
from ..designs.inputs import Inputs
from ..emulator.fitting import fit as fitting
from ..emulator.gp import SparseGridGP
from ..emulator.tables.cells import MOST_CELLS
from ..emulator.tables.files import read_table
from .accuracy import judged
from .campaigns import existing, simulated_values
from .console import check_target, print_table, save_model, say
from .external.problem import Problem, noise_model
from .report import Report

_FAR = 1.5  # in half ranges from the middle. A design need not reach the ends of the ranges that its maker meant.


def fit(
    table: Path,
    inputs: list[str] | None,
    outputs: list[str] | None,
    problem: Path | None,
    save: Path,
    transform: str | None,
    components: float | None,
    noisy: bool,
    **reading: Any,
) -> None:
    if (inputs is None, outputs is None) != (problem is not None,) * 2:
        raise ValueError("Name the columns with both --inputs and --outputs, or else with --problem.")
    check_target(save, table, problem)
    options: dict[str, Any] = {"transform": "auto", "components": None}
    if problem is not None:
        read = Problem.read(problem)
        inputs = read.inputs.names
        outputs = read.outputs.names
        options = {**read.options, "inputs": read.inputs}
        reading["labels"] = read.inputs.labelled
    options |= {} if transform is None else {"transform": None if transform == "none" else transform}
    options |= {} if components is None else {"components": components}
    x, y = read_table(table, inputs or [], outputs or [], **reading)
    if len(empty := y.columns[y.isna().all()]):
        raise ValueError(f"{table} has no value at all for {empty[0]!r}. Leave out that output.")
    if noisy or "likelihood" in options:
        options["likelihood"] = noise_model(y.shape[1], options["components"])
    model = SparseGridGP(x, y if y.shape[1] > 1 else y.iloc[:, 0], **options)
    fitting.fit(model)
    save_model(model, save)


def names_of(model: SparseGridGP) -> tuple[Inputs, list[str]]:
    """A model that was saved without names has x0, x1, ... and y, or y0, y1, ..."""
    bounds = model.grid.bounds.T.tolist()
    response = getattr(model, "response", None)
    inputs = model.named_inputs or Inputs({f"x{number}": Axis(*pair) for number, pair in enumerate(bounds)})
    example = model.train_targets[:1] if response is None else response.to_user(model.train_targets[:1])
    return inputs, model.output_names or ([f"y{n}" for n in range(example.shape[1])] if example.dim() > 1 else ["y"])


def _is_model_file(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"PK" or path.suffix == ".npz"


def _campaign_model(problem: Problem) -> tuple[SparseGridGP, Any]:
    """With the table of its runs."""
    with existing(problem, read_only=True) as campaign:
        return campaign.model(), campaign.runs()


def predict(model: Path, table: Path, level: float | None, **reading: Any) -> None:
    loaded = SparseGridGP.load(model) if _is_model_file(model) else _campaign_model(Problem.read(model))[0]
    inputs, outputs = names_of(loaded)
    x = inputs.to_values(read_table(table, inputs.names, labels=inputs.labelled, **reading)[0])
    if len(x) * len(outputs) > MOST_CELLS:
        raise ValueError(f"{len(x):,} points of {len(outputs):,} outputs pass the limit of {MOST_CELLS:,} predictions.")
    lower, upper = inputs.coordinates(loaded.grid.bounds.numpy())
    if (outside := np.abs(2 * inputs.coordinates(x) - lower - upper) > _FAR * (upper - lower)).any():
        count = outside.any(1).sum()
        name = inputs.names[outside.any(0).argmax()]
        warn(f"{count:,} points lie outside the design, as in {name!r}: the model extrapolates.")
    found = loaded.predict(torch.from_numpy(x), level=level or 0.95)
    parts = dict(zip(["", "_sd", "_lower", "_upper"][: 4 if level else 2], found, strict=False))
    columns = {
        name + end: part.reshape(len(x), -1)[:, n] for n, name in enumerate(outputs) for end, part in parts.items()
    }
    if len({*inputs, *columns}) < len(inputs) + len(outputs) * len(parts):
        raise ValueError("The name of an output, with _sd or the like after it, is that of another column. Rename one.")
    # An integer input may be asked for between its values, and is then printed as it was given.
    given = zip(inputs.terms(x).items(), x.T, inputs.is_label, strict=True)
    shown = {
        name: terms if is_label or (terms == values).all() else values for (name, terms), values, is_label in given
    }
    print_table({**shown, **columns})


def report(source: Path, save: Path | None, test: Path | None, **reading: Any) -> None:
    save = save or source.with_suffix(".html")
    check_target(save, source, test)
    if test is None and any(reading.values()):
        raise ValueError("--decimal and --encoding describe the table of --test, and there is none.")
    problem = None if _is_model_file(source) else Problem.read(source)
    failures = None
    simulated = None
    with warnings.catch_warnings(record=True) as caught:
        if problem is None:
            model = SparseGridGP.load(source)
        else:
            model, runs = _campaign_model(problem)
            failures = runs[runs.iloc[:, -1].notna()].iloc[:, [*range(1 + len(problem.inputs)), -1]]
            simulated = simulated_values(runs, problem)
    inputs, outputs = names_of(model)
    held_out = None
    if test is not None:
        x, y = read_table(test, inputs.names, outputs, labels=inputs.labelled, **reading)
        held_out = inputs.to_values(x), y.to_numpy()
    with warnings.catch_warnings(record=True) as later:
        accuracy = judged(model, held_out, simulated)
    text = Report(source.stem, model, inputs, outputs, accuracy, problem, failures, simulated).page([*caught, *later])
    with saving(save) as target:
        target.write(text.encode("utf-8"))
    say(f"Wrote {save}.")
