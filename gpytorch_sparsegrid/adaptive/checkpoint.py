"""The record of a campaign: an SQLite database, so that each finished run is one small, atomic write."""

import io
import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from .._archive import FilePath
from ..designs.design import Design
from ..designs.grid import SparseGrid, design_of, grid_of

_APPLICATION_ID = 0x53475043  # "SGPC"
_FORMAT_VERSION = 1
_SCHEMA = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {_FORMAT_VERSION};
    CREATE TABLE design (name TEXT PRIMARY KEY, npy BLOB NOT NULL);
    CREATE TABLE runs (row INTEGER PRIMARY KEY, npy BLOB, error TEXT);
    COMMIT;
"""


class Run(NamedTuple):
    row: int  # of the design
    value: np.ndarray | None  # a scalar, or one value for each output
    error: str | None


def _to_bytes(array: np.ndarray) -> bytes:
    np.save(buffer := io.BytesIO(), array, allow_pickle=False)
    return buffer.getvalue()


def _from_bytes(content: bytes) -> np.ndarray:
    return np.load(io.BytesIO(content), allow_pickle=False)


class Checkpoint:
    """The design so far, of which the last batch may be unfinished, and the runs. ``None`` keeps no file."""

    def __init__(self, path: FilePath | None, bounds: np.ndarray, device: torch.device) -> None:
        self.grid: SparseGrid | None = None
        self.runs: dict[int, Run] = {}
        self._database: sqlite3.Connection | None = None
        if path is None:
            return
        if not Path(path).resolve().parent.is_dir():
            raise FileNotFoundError(f"Cannot keep a checkpoint at {path}: its folder does not exist.")
        try:
            self._database = sqlite3.connect(Path(path).resolve())
            self._read(self._database, path, bounds, device)
        except BaseException as error:
            self.close()
            if isinstance(error, sqlite3.DatabaseError | KeyError | IndexError | EOFError):
                raise ValueError(
                    f"{path} is not a readable gpytorch_sparsegrid checkpoint ({error}): it is in use, truncated, "
                    "damaged or of another format. It was left as it is; restore it or choose another path."
                ) from error
            raise

    def _read(self, database: sqlite3.Connection, path: FilePath, bounds: np.ndarray, device: torch.device) -> None:
        database.execute("PRAGMA locking_mode = EXCLUSIVE")  # two campaigns must not share a file
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] and not Path(path).stat().st_size:
            database.executescript(_SCHEMA)
        if Path(path).stat().st_size % database.execute("PRAGMA page_size").fetchone()[0]:
            raise sqlite3.DatabaseError("it ends inside a page")
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise sqlite3.DatabaseError("another program's database")
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) > _FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version} and this release reads up to {_FORMAT_VERSION}. "
                "Upgrade gpytorch-sparsegrid."
            )
        if arrays := {name: _from_bytes(content) for name, content in database.execute("SELECT name, npy FROM design")}:
            self.grid = grid_of(Design.from_arrays(arrays, device))
            if not np.array_equal(arrays["bounds"], bounds):
                raise ValueError(
                    f"The checkpoint {path} belongs to the bounds {arrays['bounds'].tolist()}, not {bounds.tolist()}. "
                    "Pass those, or start another checkpoint."
                )
        for row, content, error in database.execute("SELECT row, npy, error FROM runs ORDER BY row"):
            self.runs[row] = Run(row, None if content is None else _from_bytes(content), error)

    def _write(self, statement: str, rows: Iterable[tuple]) -> None:
        if self._database is not None:
            with self._database:
                self._database.executemany(statement, rows)

    def plan(self, grid: SparseGrid) -> None:
        self._write(
            "REPLACE INTO design VALUES (?, ?)",
            ((name, _to_bytes(array)) for name, array in design_of(grid).to_arrays().items()),
        )
        self.grid = grid

    def record(self, runs: list[Run]) -> None:
        self.runs.update((run.row, run) for run in runs)
        rows = ((row, None if value is None else _to_bytes(value), error) for row, value, error in runs)
        self._write("REPLACE INTO runs VALUES (?, ?, ?)", rows)

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
