"""Saving files safely, and the versioned ones: a NumPy ``.npz`` archive of plain arrays with a JSON header."""

import io
import json
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

FilePath = str | os.PathLike[str]


def write_archive(path: FilePath, kind: str, version: int, arrays: Mapping[str, np.ndarray], **header: Any) -> None:
    text = json.dumps({"format": f"gpytorch_sparsegrid.{kind}", "version": version, **header})
    members: dict[str, Any] = {"header": np.array(text), **arrays}
    with saving(path) as file:
        np.savez(file, **members)


@contextmanager
def saving(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a file for the new content of ``path``, which then holds either its old content or all of the new.

    A file that is replaced keeps its permissions. A pipe or a character device is written to, and stays what it is.
    """
    given = Path(path)
    if not (folder := given.resolve().parent).is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {folder} does not exist.")
    if given.is_socket() or given.is_block_device():
        raise ValueError(f"Cannot save to {path}: it is a socket or a disk, not a file. Choose another path.")
    try:
        if given.is_fifo() or given.is_char_device():
            yield (buffer := io.BytesIO())  # an archive's writer has to seek
            given.write_bytes(buffer.getvalue())
        else:
            with _replacing(given.resolve()) as file:
                yield file
    except OSError as error:
        if error.errno is None:
            raise
        # The system's own message names no file, or the temporary one.
        raise OSError(error.errno, f"Cannot save ({error.strerror})", os.fspath(path)) from error


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    old = target.stat() if target.is_file() else None
    mode = 0o666 if old is None else 0o600  # until it has the old permissions, nobody else may open it
    try:
        with open(temporary, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_permissions(old, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    """As far as the system allows: only root may give a file away, and some file systems have no modes."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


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
            found_format = header["format"]
            found_version = int(header["version"])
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
