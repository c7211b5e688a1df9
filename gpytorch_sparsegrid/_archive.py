"""Versioned files: a NumPy ``.npz`` archive of plain arrays with a JSON header."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

FilePath = str | os.PathLike[str]


def write_archive(path: FilePath, kind: str, version: int, arrays: Mapping[str, np.ndarray], **header: Any) -> None:
    """Write atomically: whatever happens, ``path`` holds either its old content or all of the new."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    text = json.dumps({"format": f"gpytorch_sparsegrid.{kind}", "version": version, **header})
    members: dict[str, Any] = {"header": np.array(text), **arrays}
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "wb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def read_archive(path: FilePath, kind: str, version: int) -> Iterator[tuple[dict, dict[str, np.ndarray]]]:
    """Yield the header and the arrays. A missing or misshapen member met in the block is reported as damage."""
    unreadable = (
        f"{path} is not a readable gpytorch_sparsegrid {kind} file: it is truncated, damaged or of another "
        "format. Restore it from a copy, or save it again."
    )
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            found_format, found_version = header["format"], int(header["version"])
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, *_MALFORMED) as error:
            raise ValueError(unreadable) from error
    if found_format != f"gpytorch_sparsegrid.{kind}":
        raise ValueError(f"{path} holds a {found_format}, not a {kind}. Open it with that class's load().")
    if found_version > version:
        raise ValueError(
            f"{path} has format version {found_version} and this release reads up to {version}. "
            "Upgrade gpytorch-sparsegrid."
        )
    try:
        yield header, arrays
    except (KeyError, IndexError) as error:
        raise ValueError(unreadable) from error


_MALFORMED = (KeyError, TypeError, ValueError)
