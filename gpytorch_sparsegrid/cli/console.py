"""What the commands print and save."""

import io
import sys
from pathlib import Path
from typing import Any

from ..emulator.gp import SparseGridGP
from ..emulator.tables.files import write_table


def say(message: str) -> None:
    """Standard output is for tables alone."""
    print(message, file=sys.stderr, flush=True)


def print_table(columns: Any) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as it will be read, whatever the locale is
    write_table(columns, sys.stdout)


def check_target(path: Path, *sources: Path | None) -> None:
    """Before the work whose result is to go there."""
    if not path.absolute().parent.is_dir():
        raise ValueError(f"Cannot save to {path}: its folder does not exist.")
    if path.exists() and any(source is not None and path.samefile(source) for source in sources):
        raise ValueError(f"Saving to {path} would overwrite a file that is being read. Choose another name.")


def save_model(model: SparseGridGP, path: Path) -> None:
    model.save(path)
    notes = [f"Saved the model of {len(model.train_targets):,} runs to {path}."]
    if model.named_inputs is not None and model.named_inputs.labelled:
        notes.append(f"Inputs that are labels, with no order: {', '.join(model.named_inputs.labelled)}.")
    if (response := getattr(model, "response", None)) is not None:
        if response.signs is not None:
            notes.append(f"Outputs that it models by their logarithm: {int(response.signs.count_nonzero()):,}.")
        if response.loadings is not None:
            notes.append(f"Principal components that it keeps: {response.loadings.shape[1]:,}.")
    say(" ".join(notes))
