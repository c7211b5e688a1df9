"""The record of a campaign: an SQLite database, so that each finished run is one small, atomic write."""

import io
import json
import sqlite3
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._archive import FilePath
from ...designs.design import Design
from ...designs.grid import design_of
from .changes import ChangedProblem, input_changes, name_changes
from .plan import Plan
from .results import RunResult

_APPLICATION_ID = 0x53475043  # "SGPC"
# Entry i takes a file from version i to version i + 1. An empty file has version 0.
_MIGRATIONS = [
    [
        f"PRAGMA application_id = {_APPLICATION_ID}",
        "CREATE TABLE design (name TEXT PRIMARY KEY, npy BLOB NOT NULL)",
        "CREATE TABLE runs (row INTEGER PRIMARY KEY, npy BLOB, error TEXT)",
    ],
    ["CREATE TABLE attempts (row INTEGER PRIMARY KEY, fatal INTEGER NOT NULL, lost INTEGER NOT NULL)"],
    ["CREATE TABLE simulator (name TEXT PRIMARY KEY, json TEXT NOT NULL)"],
]
_FORMAT_VERSION = len(_MIGRATIONS)
_SNAPSHOT_TRIES = 200
_LOCK_WAIT = 1.0  # seconds: enough for another program's brief look at the file


class Attempts(NamedTuple):
    """The attempts at a point that ended with the death of their process."""

    fatal: int = 0  # those that the point is known to have caused
    lost: int = 0  # all of them


class WriteError(OSError, sqlite3.OperationalError):
    """The checkpoint could not be written. It and the campaign are as they were before."""


def _to_bytes(array: np.ndarray) -> bytes:
    np.save(buffer := io.BytesIO(), array, allow_pickle=False)
    return buffer.getvalue()


def _from_bytes(content: bytes) -> np.ndarray:
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, TypeError, EOFError) as error:
        raise sqlite3.DatabaseError("an array is damaged") from error


class Checkpoint:
    """The points so far, of which the last batch may be unfinished, and the runs. ``None`` keeps no file.

    The file is locked until :meth:`close`, so that two campaigns cannot share it. Each change is written
    before it is made in memory. Any thread may make it, but only one at a time.

    Args:
        path: The file.
        first: A design with the problem's inputs, or ``None`` to take those of the file.
        outputs: Their names.
        read_only: Read the file as it is now, even if it is in use, and keep any changes in memory.
    """

    def __init__(
        self, path: FilePath | None, first: Design | None, outputs: list[str] | None = None, read_only: bool = False
    ) -> None:
        self.outputs = outputs
        self.plan: Plan | None = None
        self.runs: dict[int, RunResult] = {}
        self.attempts: dict[int, Attempts] = {}
        self.simulator: dict[str, Any] = {}  # what the command line made the runs with
        self._path = path
        self._database: sqlite3.Connection | None = None
        if path is None:
            return
        if not Path(path).resolve().parent.is_dir():
            raise FileNotFoundError(f"Cannot keep a checkpoint at {path}: its folder does not exist.")
        if Path(path).exists() and not Path(path).is_file():
            raise ValueError(f"The checkpoint {path} cannot be written: it is not a regular file. Choose another path.")
        if not read_only:
            self._open(Path(path), path, first)
            return
        with tempfile.TemporaryDirectory() as folder:
            self._open(_snapshot(Path(path), Path(folder, "copy")), path, first)
            self.close()
            self._database = None

    def _open(self, file: Path, path: FilePath, first: Design | None) -> None:
        try:
            database = sqlite3.connect(file.resolve(), timeout=_LOCK_WAIT, check_same_thread=False)
            self._database = database
            # One transaction, so that a file that is refused is not migrated either.
            database.execute("BEGIN EXCLUSIVE")
            _migrate(database, file, path)
            self._read(database, path, first)
            # This keeps the lock after the commit. Set any earlier, two campaigns could shut each other out.
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
            database.commit()
        except BaseException as error:
            self.close()
            if isinstance(error, sqlite3.DatabaseError | KeyError | IndexError | json.JSONDecodeError):
                raise _refusal(path, error) from error
            raise

    def _read(self, database: sqlite3.Connection, path: FilePath, first: Design | None) -> None:
        if arrays := {name: _from_bytes(content) for name, content in database.execute("SELECT name, npy FROM design")}:
            self.plan = Plan.from_arrays(arrays, torch.device("cpu") if first is None else first.device)
            names = arrays["outputs"].tolist() if "outputs" in arrays else None
            of_inputs = [] if first is None else input_changes(design_of(self.plan.grid), first)
            of_outputs = name_changes("output", names, self.outputs) if names and self.outputs else []
            if of_inputs or of_outputs:
                subject = "inputs" if of_inputs else "outputs"
                changes = "; ".join(of_inputs + of_outputs)
                raise ChangedProblem(
                    f"The checkpoint {path} belongs to the {subject} that it was made with: {changes}."
                )
            self.outputs = self.outputs or names
        for row, content, error in database.execute("SELECT row, npy, error FROM runs ORDER BY row").fetchall():
            if self.plan is None or not 0 <= row < len(self.plan):
                raise sqlite3.DatabaseError("a run has no point")
            self.runs[row] = RunResult(row, None if content is None else _from_bytes(content), error)
        for row, fatal, lost in database.execute("SELECT row, fatal, lost FROM attempts"):
            self.attempts[row] = Attempts(fatal, lost)
        for name, text in database.execute("SELECT name, json FROM simulator"):
            self.simulator[name] = json.loads(text)

    def _write(self, statements: Mapping[str, Iterable[tuple]]) -> None:
        if self._database is None:
            return
        try:
            with self._database:
                for statement, rows in statements.items():
                    self._database.executemany(statement, rows)
        except sqlite3.OperationalError as error:
            raise WriteError(f"{_unwritable(self._path, error)} It keeps what was recorded before.") from error

    def has_values(self) -> bool:
        """Whether any run has worked."""
        return any(run.value is not None for run in self.runs.values())

    def set_plan(self, plan: Plan) -> None:
        arrays = plan.to_arrays() | ({"outputs": np.array(self.outputs)} if self.outputs else {})
        self._write({"REPLACE INTO design VALUES (?, ?)": ((name, _to_bytes(arrays[name])) for name in arrays)})
        self.plan = plan

    def set_simulator(self, simulator: dict[str, Any]) -> None:
        rows = [(name, json.dumps(value)) for name, value in simulator.items()]
        self._write({"DELETE FROM simulator": [()], "INSERT INTO simulator VALUES (?, ?)": rows})
        self.simulator = simulator

    def record(self, runs: list[RunResult]) -> None:
        """Store the runs, and forget the earlier attempts at their points."""
        rows = ((row, None if value is None else _to_bytes(value), error) for row, value, error in runs)
        finished = [(run.row,) for run in runs]
        self._write({"REPLACE INTO runs VALUES (?, ?, ?)": rows, "DELETE FROM attempts WHERE row = ?": finished})
        for run in runs:
            self.runs[run.row] = run
            self.attempts.pop(run.row, None)

    def set_attempts(self, attempts: Mapping[int, Attempts | None]) -> None:
        """``None`` clears a row's count."""
        kept = {row: counts for row, counts in attempts.items() if counts is not None}
        cleared = attempts.keys() - kept
        self._write(
            {
                "REPLACE INTO attempts VALUES (?, ?, ?)": ((row, *counts) for row, counts in kept.items()),
                "DELETE FROM attempts WHERE row = ?": ((row,) for row in cleared),
            }
        )
        self.attempts.update(kept)
        for row in cleared:
            self.attempts.pop(row, None)

    def clear_runs(self) -> None:
        self._write({"DELETE FROM runs": [()]})
        self.runs.clear()

    def close(self) -> None:
        if self._database is not None:
            self._database.close()


def _snapshot(path: Path, copy: Path) -> Path:
    """A campaign that is running holds its lock throughout, so the file is copied without one.

    A write that is under way leaves a journal, by which SQLite undoes it in the copy. That holds if the file is the
    same before and after its journal is read.
    """
    for _ in range(_SNAPSHOT_TRIES):
        content = path.read_bytes()
        try:
            journal = Path(f"{path.resolve()}-journal").read_bytes()
        except FileNotFoundError:
            journal = b""
        if path.read_bytes() == content:
            copy.write_bytes(content)
            Path(f"{copy}-journal").write_bytes(journal)
            return copy
    raise ValueError(f"The checkpoint {path} changes too fast to be read. Try again while the campaign fits or waits.")


def _migrate(database: sqlite3.Connection, file: Path, path: FilePath) -> None:
    """Check that the file is a checkpoint or empty, and bring it to the present version."""
    page_size, application, version = (
        database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_size", "application_id", "user_version")
    )
    size = file.stat().st_size
    if size % page_size:
        raise sqlite3.DatabaseError("it ends inside a page")
    if size and (application != _APPLICATION_ID or version < 1):
        raise sqlite3.DatabaseError("another program's database")
    if version > _FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version} and this release reads up to {_FORMAT_VERSION}. "
            "Upgrade gpytorch-sparsegrid."
        )
    for statements in _MIGRATIONS[version:]:
        for statement in statements:
            database.execute(statement)
    # Written even if unchanged, so that a read-only file is found out before the first run.
    database.execute(f"PRAGMA user_version = {_FORMAT_VERSION}")


def _unwritable(path: FilePath | None, error: Exception) -> str:
    return (
        f"The checkpoint {path} cannot be written ({error}). It must be a writable file in a writable folder with "
        "room to spare, within any quota or limit on a file's size."
    )


def _refusal(path: FilePath, error: Exception) -> Exception:
    code = getattr(error, "sqlite_errorname", "")
    if code.startswith("SQLITE_BUSY"):
        return ValueError(
            f"The checkpoint {path} is in use by another campaign or program. Wait for that to end, or choose "
            "another path."
        )
    if code == "SQLITE_IOERR_READ":
        return ValueError(f"The system could not read the checkpoint {path} ({error}). Check its disk, and try again.")
    if code.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_PERM")):
        return ValueError(_unwritable(path, error))
    return ValueError(
        f"{path} is not a readable gpytorch_sparsegrid checkpoint ({error}): it is truncated, damaged or of another "
        "format. It was left as it is; restore it or choose another path."
    )
