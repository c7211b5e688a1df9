"""A campaign whose runs are made elsewhere, such as on a batch queue."""

import os
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from ... import settings
from ..._archive import FilePath
from ..._arrays import check_finite, to_numpy
from ..._extras import optional
from ..._warnings import warn
from ...designs.grid import design_of
from ...designs.inputs import Inputs, column_names, has_columns, named_columns
from ...kernels.likelihood import NoiselessLikelihood
from ..gp import SparseGridGP
from ..naming import output_columns
from ..tables.files import read_table
from .adoption import adopted, first_at_same_place, planned_rows
from .checkpoint import Checkpoint
from .engine import Engine
from .options import CampaignOptions
from .plan import Plan
from .results import RunResult, failed_run

RUN = "run"
_MOVED = 1e-3  # of an input's range: a point that is further off is not the one asked for, however it was rounded
_SAME = 1e-5  # of a value, which is then the same but for its digits


def _points_table(plan: Plan, rows: Sequence[int]) -> Any:
    inputs = design_of(plan.grid).inputs
    assert inputs is not None
    terms = inputs.terms(plan.points()[list(rows)])
    return optional("pandas", "tables").DataFrame({RUN: np.array(rows, dtype=np.int64), **terms})


def runs_table(record: Checkpoint) -> Any:
    """As :meth:`Campaign.runs`."""
    assert record.plan is not None
    pandas = optional("pandas", "tables")
    runs = sorted(record.runs.values(), key=lambda run: run.row)
    names = record.outputs or ["y"]
    values = [np.full(len(names), np.nan) if run.value is None else run.value.reshape(len(names)) for run in runs]
    outputs = pandas.DataFrame(np.reshape(values, (-1, len(names))), columns=names)
    errors = pandas.DataFrame({"error": [run.error for run in runs]}, dtype=object)
    return pandas.concat([_points_table(record.plan, [run.row for run in runs]), outputs, errors], axis=1)


class Campaign:
    """:meth:`ask` for points, run them anywhere, and :meth:`tell` the results, until no more are asked for.

    It takes the course that :func:`emulate` would, and either can continue the other's checkpoint. Use it in a
    ``with`` block or :meth:`close` it, since the file is locked meanwhile. It needs the ``tables`` extra.
    Any thread may call its methods, which then take turns.

    Args:
        inputs: The :doc:`named inputs <problems>`.
        budget: The most runs.
        checkpoint: The campaign's file, which is made if it does not exist.
        outputs: The names of the outputs' columns. Default: those in the file, or else ``y``.
        options: ``target_error``, ``transform``, ``components``, ``kernel``, ``likelihood`` and ``retry_failed`` of
            :func:`emulate`.

    Example:
        >>> with Campaign({"a": (0, 1), "b": (0, 2)}, 30, "runs.campaign") as campaign:
        ...     while len(points := campaign.ask()):
        ...         _ = campaign.tell(points.assign(y=points.a * points.b))
        ...     model = campaign.model()
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        budget: int,
        checkpoint: FilePath,
        *,
        outputs: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        self._pandas = optional("pandas", "tables")
        if not isinstance(inputs, Mapping) or RUN in inputs or RUN in list(outputs or ()):
            raise ValueError(f"A campaign needs a mapping of named inputs, and no input or output named {RUN!r}.")
        self._lock = threading.RLock()
        self._inputs = Inputs(inputs)
        self._path = checkpoint
        self._is_stochastic = not isinstance(options.get("likelihood"), NoiselessLikelihood | None)
        self._engine = Engine(self._inputs, budget, checkpoint, CampaignOptions(outputs=outputs, **options))
        self._outputs = self._engine.record.outputs or ["y"]
        values = (run.value for run in self._engine.record.runs.values() if run.value is not None)
        if (count := next((value.size for value in values), len(self._outputs))) != len(self._outputs):
            self.close()
            raise ValueError(f"The runs in {checkpoint} have {count:,} outputs. Name each of them with outputs=.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file. Everything told is in it already."""
        with self._lock:
            self._engine.close()

    def ask(self) -> Any:
        """Return a DataFrame of the points that await results, with their numbers in ``run``. It is empty at the end.

        A new batch follows once each point of the last has been told, as failed if need be.
        """
        with self._lock:
            rows = self._engine.ask().rows  # this may extend the plan
            return _points_table(self._engine.plan, rows)

    def runs(self) -> Any:
        """Return a DataFrame of all runs: ``run``, the inputs, the outputs, and ``error`` for a failed run."""
        with self._lock:
            return runs_table(self._engine.record)

    def model(self) -> SparseGridGP:
        """Return the :class:`SparseGridGP` that is fitted to the runs so far. At least one must have worked."""
        with self._lock:
            model = self._engine.model()
            model.output_names = self._outputs
            self._engine.warn_about_model()
        return model

    def tell(
        self, table: Any, *, replace: bool = False, decimal: str | None = None, encoding: str | None = None
    ) -> int:
        """Record results, and return how many were new. A table with any fault changes nothing.

        Telling a result again is harmless, and a value replaces an earlier failure. If the file cannot be written,
        an ``OSError`` says so and nothing is recorded, so the table can be told again.

        Args:
            table: A DataFrame, a mapping or a file's path, with the outputs and either ``run`` or all the inputs.
                An empty or NaN output has failed. For runs that were told before, some of the outputs will do.
            replace: Let the table overrule what was told before. A run with no value is then withdrawn: it counts
                as failed, until it is told again or ``retry_failed`` takes it up.
            decimal: A file's decimal mark, if that is in doubt.
            encoding: A file's encoding, if it is not UTF-8 or UTF-16.
        """
        keys = [RUN, *self._inputs]
        table = self._read(table, keys, [*keys, *self._outputs], decimal, encoding)
        values, is_given = self._values(table)
        with self._lock:
            rows = self._rows(table)
            known = self._engine.record.runs
            if not is_given.all() and (first := next((row for row in rows if row not in known), None)) is not None:
                raise ValueError(
                    f"The table has no column named {self._outputs[is_given.argmin()]!r}, which the new run {first} "
                    "needs. Add that column, and leave it empty where the output failed."
                )
            for line, row in enumerate(rows[: len(values)] if not is_given.all() else []):
                if (old := known[row].value) is not None:
                    values[line, ~is_given] = old.ravel()[~is_given]
            runs = self._new_runs(rows, values, replace)
            self._refuse_only_failures(runs)
            self._engine.tell(runs)
        return len(runs)

    def add(self, table: Any, *, decimal: str | None = None, encoding: str | None = None) -> int:
        """Bring in runs that were made elsewhere, at any points, and return how many were new.

        They count against the budget, and their points are not asked for again. Adding a table twice is harmless,
        and one with any fault changes nothing.

        Args:
            table: A DataFrame, a mapping or a file's path, with all the inputs and some or all of the outputs.
                That of :meth:`runs` will do, from a campaign with other ranges or fewer outputs too.
            decimal: As for :meth:`tell`.
            encoding: Likewise.

        Raises:
            ValueError: If a point has another value than before, unless the campaign has a ``likelihood``.
        """
        table = self._read(table, self._inputs.names, self._outputs, decimal, encoding)
        values, is_given = self._values(table)
        check_finite(points := self._inputs.to_values(table), "The table's inputs")
        if len(values) != len(points):
            raise ValueError(f"The table has {len(points):,} points but {len(values):,} results.")
        if not len(points):
            return 0
        with self._lock:
            plan, rows = self._with_points(points, values)
            runs = self._new_runs(rows.tolist(), values, replace=False)
            self._refuse_only_failures(runs)
            self._engine.record.set_plan(plan)
            self._engine.tell(runs)
        if lacking := np.array(self._outputs)[~is_given].tolist():
            warn(f"The table has no column for {str(lacking)[:200]}. Its runs count only for the other outputs.")
        return len(runs)

    def _with_points(self, points: np.ndarray, values: np.ndarray) -> tuple[Plan, np.ndarray]:
        """A plan that has these points, and the row of each."""
        plan = self._engine.plan
        rows = planned_rows(plan, points)
        first = first_at_same_place(design_of(plan.grid), points)
        if self._is_stochastic:  # another value at a known point is a run of its own
            rows, first = self._repeats_apart(points, values, rows), np.arange(len(points))
        is_new = (rows < 0) & (first == np.arange(len(points)))
        plan, rows[is_new] = adopted(plan, points[is_new])
        if len(plan.extra_rows) > (limit := settings.max_irregular_rows.value()):
            raise ValueError(
                f"The campaign would have {len(plan.extra_rows):,} runs off its sparse grid, and the limit is "
                f"{limit:,}. Add fewer, or raise gpytorch_sparsegrid.settings.max_irregular_rows."
            )
        return plan, np.where(rows < 0, rows[first], rows)

    def _repeats_apart(self, points: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The row of the recorded run that each line equals, or else a planned row that is still free, or else -1."""
        table = runs_table(self._engine.record)
        recorded = np.hstack([self._inputs.to_values(table), table[self._outputs].to_numpy()])
        known = {_digits(line): row for line, row in zip(recorded, table[RUN], strict=True)}
        taken = set(table[RUN])
        found = []
        for line, row in zip(np.hstack([points, values]), rows.tolist(), strict=True):
            found.append(known.get(_digits(line), -1 if row in taken else row))
            taken.add(found[-1])
        return np.array(found, dtype=np.int64)

    def _read(self, table: Any, keys: list[str], spare: list[str], decimal: str | None, encoding: str | None) -> Any:
        if isinstance(table, str | os.PathLike):
            options: dict[str, Any] = {"labels": self._inputs.labelled, "decimal": decimal, "encoding": encoding}
            return self._pandas.concat(read_table(table, keys, self._outputs, spare=spare, **options), axis=1)
        if not has_columns(table) or decimal or encoding:
            raise TypeError("Pass a DataFrame, a mapping or a path, and decimal= or encoding= only with a path.")
        return table

    def _values(self, table: Any) -> tuple[np.ndarray, np.ndarray]:
        """``n x m`` with NaN for what failed or is absent, and which outputs the table has."""
        columns = set(map(str, column_names(table)))
        is_given = np.array([name in columns for name in self._outputs])
        # If it has none of them, asking for all gives the error.
        names = [name for name in self._outputs if name in columns] or self._outputs
        given = to_numpy(output_columns(table, names)[0], "The outputs").astype(np.float64).reshape(-1, len(names))
        values = np.full((len(given), len(self._outputs)), np.nan)
        values[:, is_given] = np.where(np.isinf(given), np.nan, given)
        return values, is_given

    def _refuse_only_failures(self, runs: list[RunResult]) -> None:
        if runs and not self._engine.record.has_values() and all(run.value is None for run in runs):
            raise ValueError("Every run in the table has failed, and none has worked before. Mend the simulator first.")

    def _rows(self, table: Any) -> list[int]:
        """Each line's row of the plan, by its number or its point. If it has both, they must agree."""
        inputs = self._inputs
        present = set(map(str, column_names(table)))
        given = [number for number, name in enumerate(inputs) if name in present]
        if RUN not in present and len(given) < len(inputs):
            raise ValueError(f"The table needs the column {RUN!r}, or one for each of the inputs {inputs.names}.")
        points = to_numpy(self._engine.plan.points(), "The points")
        if RUN in present:
            rows = np.atleast_1d(to_numpy(named_columns(table, [RUN], "number")[0], "The runs' numbers"))
            if len(unknown := rows[~np.isin(rows, np.arange(len(points)))]):
                raise ValueError(f"The run {unknown[0]:g} was never asked for by {self._path}. Check the table.")
            rows = rows.astype(np.int64)
        if not given:
            return rows.tolist()
        shown = Inputs({inputs.names[number]: inputs.axes[number] for number in given})
        check_finite(found := shown.to_values(table), "The table's inputs")
        # Of a discrete input, not even the next value may pass for rounding.
        steps = np.where(shown.counts < np.inf, np.maximum(1, 2 * _MOVED * shown.counts), 1)
        width = np.ptp(shown.coordinates(shown.bounds), axis=0) / steps
        found, planned = (shown.coordinates(x) / width for x in (found, points[:, given]))
        if RUN not in present:
            rows = KDTree(planned).query(found, p=np.inf)[1]
        if (moved := np.abs(found - planned[rows]) > _MOVED).any():
            line, column = np.argwhere(moved)[0]
            name = shown.names[column]
            asked = _points_table(self._engine.plan, [rows[line]])[name].iloc[0]
            raise ValueError(
                f"Result {line + 1} of the table is at no point that was asked for: its {name!r} should be "
                f"{asked} for the run {rows[line]}. Check that the table belongs to this campaign and keeps enough "
                "digits. For runs that were made elsewhere, use add."
            )
        return rows.tolist()

    def _new_runs(self, rows: list[int], values: np.ndarray, replace: bool) -> list[RunResult]:
        if len(rows) != len(values):
            raise ValueError(f"The table has {len(rows):,} points but {len(values):,} results.")
        known = self._engine.record.runs
        new = dict[int, RunResult]()
        for row, value in zip(rows, values, strict=True):
            earlier = new.get(row) or (None if replace else known.get(row))
            old = np.full_like(value, np.nan) if earlier is None or earlier.value is None else earlier.value.ravel()
            if (clash := np.abs(value - old) > _SAME * np.abs(old)).any():
                column = clash.argmax()
                raise ValueError(
                    f"The run {row} has {self._outputs[column]!r} = {value[column]:.7g}, but was told as "
                    f"{old[column]:.7g}. Nothing was recorded; delete that line, or tell it with replace=True."
                )
            merged = np.where(np.isnan(old), value, old)
            if np.isnan(merged).all() and earlier is None:
                is_withdrawn = row in known and known[row].value is not None
                new[row] = failed_run(row, "It was withdrawn." if is_withdrawn else "The table had no value for it.")
            elif np.isnan(merged).sum() < np.isnan(old).sum():
                new[row] = RunResult(row, merged if len(merged) > 1 else merged.reshape(()), None)
        return [run for run in new.values() if not _is_same(run, known.get(run.row))]


def _digits(line: np.ndarray) -> str:
    """Those that survive a spreadsheet."""
    return " ".join(f"{value:.10g}" for value in line)


def _is_same(run: RunResult, earlier: RunResult | None) -> bool:
    if earlier is None or run.value is None or earlier.value is None:
        return earlier is not None and run.value is None and earlier.value is None
    return np.array_equal(run.value.ravel(), earlier.value.ravel(), equal_nan=True)
