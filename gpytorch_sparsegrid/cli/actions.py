"""What each command does."""

import io
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood

from .._archive import saving
from .._extras import optional
from .._warnings import warn
from ..designs.axes import Axis
from ..designs.inputs import Inputs
from ..emulator.campaign.campaign import Campaign
from ..emulator.campaign.emulate import emulate
from ..emulator.campaign.engine import Engine
from ..emulator.campaign.options import CampaignOptions
from ..emulator.fitting import fit as fitting
from ..emulator.gp import SparseGridGP
from ..emulator.tables.cells import MOST_CELLS
from ..emulator.tables.files import read_table, write_table
from .accuracy import judged
from .external.problem import Problem
from .report import page

_FAR = 1.5  # in half ranges from the middle. A design need not reach the ends of the ranges that its maker meant.


def _say(message: str) -> None:
    """Standard output is for tables alone."""
    print(message, file=sys.stderr, flush=True)


def _print_table(columns: Any) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as it will be read, whatever the locale is
    write_table(columns, sys.stdout)


def _check_target(path: Path, *sources: Path | None) -> None:
    """Before the work whose result is to go there."""
    if not path.absolute().parent.is_dir():
        raise ValueError(f"Cannot save to {path}: its folder does not exist.")
    if path.exists() and any(source is not None and path.samefile(source) for source in sources):
        raise ValueError(f"Saving to {path} would overwrite a file that is being read. Choose another name.")


def _save(model: SparseGridGP, path: Path) -> None:
    model.save(path)
    notes = [f"Saved the model of {len(model.train_targets):,} runs to {path}."]
    if model.named_inputs is not None and model.named_inputs.labelled:
        notes.append(f"Inputs that are labels, with no order: {', '.join(model.named_inputs.labelled)}.")
    if (response := getattr(model, "response", None)) is not None:
        notes += [] if response.signs is None else [f"Logged outputs: {int(response.signs.count_nonzero()):,}."]
        notes += [] if response.loadings is None else [f"Principal components: {response.loadings.shape[1]:,}."]
    _say(" ".join(notes))


@contextmanager
def _executor(workers: int | None, dask: str | None) -> Iterator[Executor | None]:
    if dask is not None:
        with optional("distributed", "dask").Client(dask) as client:
            yield client.get_executor(pure=False)
    elif (workers or 1) == 1:
        yield None
    else:
        pool = ThreadPoolExecutor(workers)
        try:
            yield pool
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def run(
    problem: Path, budget: int | None, retry: bool, workers: int | None, dask: str | None, accept_changes: bool
) -> None:
    if workers and dask:
        raise ValueError("A Dask cluster has its own workers. Leave out --workers.")
    read = Problem.read(problem)
    command = read.command()
    options = read.campaign_options(budget, retry)
    budget = options.pop("budget")
    checkpoint = options.pop("checkpoint")
    with closing(Engine(read.inputs, budget, checkpoint, CampaignOptions(**options))) as engine:
        read.identity(command).claim(engine.record, checkpoint, accept_changes)
    with _executor(workers or read.simulator.get("workers"), dask) as executor:
        model = emulate(
            command, read.inputs, budget, vectorized=False, executor=executor, checkpoint=checkpoint, **options
        )
    _save(model, read.beside(".npz"))


def _existing(read: Problem) -> Campaign:
    """For what needs no budget."""
    if not read.beside(".campaign").is_file():
        raise ValueError(f"{read.path} has no campaign yet. Start one with run or ask.")
    return Campaign(read.inputs, **read.campaign_options(read.campaign.get("budget", 1000)))


def ask(problem: Path, budget: int | None, retry: bool) -> None:
    read = Problem.read(problem)
    with Campaign(read.inputs, **read.campaign_options(budget, retry)) as campaign:
        _print_table(points := campaign.ask())
        if not len(points):
            _say("The campaign is over.")
            _save(campaign.model(), read.beside(".npz"))


def tell(problem: Path, table: Path, **reading: Any) -> None:
    with _existing(Problem.read(problem)) as campaign:
        count = campaign.tell(table, **reading)
        runs = campaign.runs()
    failed = runs.iloc[:, -1].notna().sum()
    _say(f"Recorded {count:,} new results. The campaign has {len(runs):,} runs, of which {failed:,} failed.")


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
    _check_target(save, table, problem)
    options: dict[str, Any] = {"transform": "auto", "components": None}
    if problem is not None:
        read = Problem.read(problem)
        inputs = read.inputs.names
        outputs = read.outputs
        options = {**read.options, "inputs": read.inputs}
        reading["labels"] = read.inputs.labelled
    options |= {} if transform is None else {"transform": None if transform == "none" else transform}
    options |= {} if components is None else {"components": components}
    x, y = read_table(table, inputs or [], outputs or [], **reading)
    if len(empty := y.columns[y.isna().all()]):
        raise ValueError(f"{table} has no value at all for {empty[0]!r}. Leave out that output.")
    if noisy and y.shape[1] > 1 and options["components"] is None:
        options["likelihood"] = MultitaskGaussianLikelihood(y.shape[1], has_global_noise=False)
    elif noisy:
        options["likelihood"] = GaussianLikelihood()
    model = SparseGridGP(x, y if y.shape[1] > 1 else y.iloc[:, 0], **options)
    fitting.fit(model)
    _save(model, save)


def _names(model: SparseGridGP) -> tuple[Inputs, list[str]]:
    """A model that was saved without names has x0, x1, ... and y, or y0, y1, ..."""
    bounds = model.grid.bounds.T.tolist()
    response = getattr(model, "response", None)
    inputs = model.named_inputs or Inputs({f"x{number}": Axis(*pair) for number, pair in enumerate(bounds)})
    example = model.train_targets[:1] if response is None else response.to_user(model.train_targets[:1])
    return inputs, model.output_names or ([f"y{n}" for n in range(example.shape[1])] if example.dim() > 1 else ["y"])


def predict(model: Path, table: Path, level: float | None, **reading: Any) -> None:
    loaded = SparseGridGP.load(model)
    inputs, outputs = _names(loaded)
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
    _print_table({**shown, **columns})


def report(source: Path, save: Path | None, test: Path | None, **reading: Any) -> None:
    save = save or source.with_suffix(".html")
    failures = None
    simulated = None
    _check_target(save, source, test)
    if test is None and any(reading.values()):
        raise ValueError("--decimal and --encoding describe the table of --test, and there is none.")
    with open(source, "rb") as file:
        is_model = file.read(2) == b"PK"
    with warnings.catch_warnings(record=True) as caught:
        if is_model:
            model = SparseGridGP.load(source)
        else:
            with _existing(read := Problem.read(source)) as campaign:
                model = campaign.model()
                runs = campaign.runs()
            failures = runs[runs.iloc[:, -1].notna()].iloc[:, [*range(1 + len(read.inputs)), -1]]
            simulated = runs.iloc[:, 1 + len(read.inputs) : -1].dropna(how="all").to_numpy()
    inputs, outputs = _names(model)
    held_out = None
    if test is not None:
        x, y = read_table(test, inputs.names, outputs, labels=inputs.labelled, **reading)
        held_out = inputs.to_values(x), y.to_numpy()
    with warnings.catch_warnings(record=True) as later:
        accuracy = judged(model, held_out, simulated)
    text = page(source.stem, model, inputs, outputs, failures, accuracy, [*caught, *later])
    with saving(save) as target:
        target.write(text.encode("utf-8"))
    _say(f"Wrote {save}.")
