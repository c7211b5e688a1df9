"""The time to read a table of runs, as a ratio to that of pandas.read_csv on the same file."""

import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpytorch_sparsegrid.emulator.tables.files import read_table

from .harness import arguments, duration, print_table

_ROUNDS = 2
_COPIES = 20  # of the rows in each file, since writing them takes far longer than reading


class Case(NamedTuple):
    name: str
    rows: int
    columns: int
    separator: str = ","
    decimal: str = "."
    digits: int = 17
    is_mixed: bool = False  # with a column of labels, and a tenth of the runs failed


CASES = [
    Case("All digits", 200, 5000),
    Case("Six digits", 200, 5000, digits=6),
    Case("Decimal comma", 200, 5000, separator=";", decimal=","),
    Case("Spaces", 200, 5000, separator=" "),
    Case("All digits", 50_000, 10),
    Case("Six digits", 50_000, 10, digits=6),
    Case("Decimal comma", 50_000, 10, separator=";", decimal=","),
    Case("Labels and failed runs", 50_000, 10, is_mixed=True),
    Case("All digits", 150_000, 3),
]


def _table(case: Case) -> pd.DataFrame:
    random = np.random.default_rng(0)
    names = ["a", "b", *(f"y{number}" for number in range(case.columns - 2))]
    table = pd.DataFrame(random.normal(size=(case.rows // _COPIES, case.columns)), columns=names)
    if case.is_mixed:
        table["b"] = random.choice(["oak", "steel"], len(table))
        table.iloc[::10, 2:] = np.nan
    return table


def _processor_seconds(task: Callable[[], Any]) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def _measure(case: Case, path: Path) -> list[str]:
    spelling = {"sep": case.separator, "decimal": case.decimal}
    text = _table(case).to_csv(index=False, float_format=f"%.{case.digits}g", lineterminator="\n", **spelling)
    header, rows = text.split("\n", 1)
    path.write_text(f"{header}\n{rows * _COPIES}")
    ours = theirs = math.inf
    for _ in range(_ROUNDS):
        ours = min(ours, _processor_seconds(lambda: read_table(path, ["a", "b"], ["y*"])))
        theirs = min(theirs, _processor_seconds(lambda: pd.read_csv(path, **spelling)))
    ratio = ours / max(theirs, time.get_clock_info("process_time").resolution)
    return [case.name, f"{case.rows:,} × {case.columns:,}", duration(ours), duration(theirs), f"{ratio:.1f}"]


def main() -> None:
    cases = CASES
    if arguments(__doc__).quick:
        cases = [case._replace(rows=2 * _COPIES, columns=min(case.columns, 20)) for case in CASES]
    with tempfile.TemporaryDirectory() as folder:
        rows = (_measure(case, Path(folder, "runs.csv")) for case in cases)
        print_table("Processor time to read a table", ["Table", "Size", "Reader", "`read_csv`", "Ratio"], rows)


if __name__ == "__main__":
    main()
