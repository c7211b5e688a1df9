"""A campaign whose runs are made elsewhere, such as on a batch queue."""

import os
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from ..._archive import FilePath
from ..._arrays import check_finite, to_numpy
from ..._extras import optional
from ...designs.inputs import Inputs, column_names, has_columns, named_columns
from ..gp import SparseGridGP
from ..naming import output_columns
from ..tables.files import read_table
from .engine import Engine
from .options import CampaignOptions
from .results import RunResult, failed_run

RUN = "run"
_MOVED = 1e-3  # of an input's range: a point that is further off is not the one asked for, however it was rounded
_SAME = 1e-5  # of a value, which is then the same but for its digits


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

    def _table(self, rows: Sequence[int]) -> Any:
        terms = self._inputs.terms(self._engine.plan.points()[list(rows)])
        return self._pandas.DataFrame({RUN: np.array(rows, dtype=np.int64), **terms})

    def ask(self) -> Any:
        """A DataFrame of the points that have no result yet, with their numbers in ``run``. Empty at the end.

        A new batch follows once each point of the last has been told, as failed if need be.
        """
        with self._lock:
            return self._table(self._engine.ask().rows)

    def runs(self) -> Any:
        """A DataFrame of all that was told: ``run``, the inputs, the outputs, and ``error`` for a failed run."""
        with self._lock:
            runs = sorted(self._engine.record.runs.values(), key=lambda run: run.row)
        shape = (len(self._outputs),)
        values = np.array([np.full(shape, np.nan) if run.value is None else run.value.reshape(shape) for run in runs])
        outputs = self._pandas.DataFrame(values.reshape(-1, *shape), columns=self._outputs)
        errors = self._pandas.DataFrame({"error": [run.error for run in runs]}, dtype=object)
        return self._pandas.concat([self._table([run.row for run in runs]), outputs, errors], axis=1)

    def model(self) -> SparseGridGP:
        """The fitted model of the runs so far."""
        with self._lock:
            model = self._engine.model()
            model.output_names = self._outputs
            self._engine.warn_about_model()
        return model

    def tell(self, table: Any, *, decimal: str | None = None, encoding: str | None = None) -> int:
        """Record results, and return how many were new. A table with any fault changes nothing.

        Telling a result again is harmless, and a value replaces an earlier failure. If the file cannot be written,
        an ``OSError`` says so and nothing is recorded, so the table can be told again.

        Args:
            table: A DataFrame, a mapping or a file's path, with the outputs and either ``run`` or all the inputs.
                An empty or NaN output has failed.
            decimal: A file's decimal mark, if that is in doubt.
            encoding: A file's encoding, if it is not UTF-8 or UTF-16.
        """
        if isinstance(table, str | os.PathLike):
            keys = [RUN, *self._inputs]
            reading = {"decimal": decimal, "encoding": encoding}
            parts = read_table(table, keys, self._outputs, labels=self._inputs.labelled, spare=keys, **reading)
            table = self._pandas.concat(parts, axis=1)
        elif not has_columns(table) or decimal or encoding:
            raise TypeError("tell takes a DataFrame, a mapping or a path, and decimal= or encoding= only with a path.")
        values = to_numpy(output_columns(table, self._outputs)[0], "The outputs").astype(np.float64)
        values = np.where(np.isinf(values), np.nan, values).reshape(-1, len(self._outputs))
        with self._lock:
            runs = self._new_runs(self._rows(table), values)
            if runs and not self._engine.record.has_values() and np.isnan(values).all():
                raise ValueError(
                    "Every run in the table has failed, and none has worked before. Mend the simulator first."
                )
            self._engine.tell(runs)
        return len(runs)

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
            raise ValueError(
                f"Result {line + 1} of the table is at no point that was asked for: its {name!r} should be "
                f"{self._table([rows[line]])[name].iloc[0]} for the run {rows[line]}. Check that the table belongs to "
                "this campaign and keeps enough digits."
            )
        return rows.tolist()

    def _new_runs(self, rows: list[int], values: np.ndarray) -> list[RunResult]:
        if len(rows) != len(values):
            raise ValueError(f"The table has {len(rows):,} points but {len(values):,} results.")
        known = self._engine.record.runs
        new = dict[int, RunResult]()
        for row, value in zip(rows, values, strict=True):
            earlier = new.get(row) or known.get(row)
            old = np.full_like(value, np.nan) if earlier is None or earlier.value is None else earlier.value.ravel()
            if (clash := np.abs(value - old) > _SAME * np.abs(old)).any():
                column = clash.argmax()
                raise ValueError(
                    f"The run {row} has {self._outputs[column]!r} = {value[column]:.7g}, but was told as "
                    f"{old[column]:.7g}. Nothing was recorded; delete that line, or start another campaign."
                )
            merged = np.where(np.isnan(old), value, old)
            if np.isnan(merged).all() and earlier is None:
                new[row] = failed_run(row, "The table had no value for it.")
            elif np.isnan(merged).sum() < np.isnan(old).sum():
                new[row] = RunResult(row, merged if len(merged) > 1 else merged.reshape(()), None)
        return list(new.values())
