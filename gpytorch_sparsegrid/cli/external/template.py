"""The files that each run gets a copy of, with their fields filled in."""

import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from .fields import filled

_MOST_FILES = 10_000
_MOST_TEXT_BYTES = 2**28  # of all files together
_LOOKED_AT = 2**13  # bytes, in which a binary file has a zero
_SHOWN_LINES = 20
_SHOWN_COLUMNS = 160
OWN_FILES = ("inputs.json", "stdout.txt", "stderr.txt", "status")


class _File(NamedTuple):
    source: Path
    text: str | None  # a binary file is copied as it is


def _files_in(folder: Path) -> Iterator[Path]:
    """And its empty folders."""
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders.sort()
        yield from (Path(parent, name) for name in sorted(names)) if names or folders else [Path(parent)]


@dataclass(frozen=True)
class Template:
    """``files`` has their places in a run's folder. ``first`` is the place of the first that the user listed."""

    files: dict[str, _File]
    first: str

    @classmethod
    def read(cls, home: Path, listed: Sequence[str]) -> "Template":
        """A listed file keeps its name, and a listed folder gives its contents."""
        files: dict[str, _File] = {}
        room = _MOST_TEXT_BYTES
        for entry in listed:
            path = (home / entry).absolute()
            if path.is_dir() and home.resolve().is_relative_to(path.resolve()):
                raise ValueError(f"The template folder {entry!r} holds the problem file. Give the case its own folder.")
            sources = list(islice(_files_in(path), _MOST_FILES + 1)) if path.is_dir() else [path]
            if len(files) + len(sources) > _MOST_FILES:
                raise ValueError(f"The template is past the limit of {_MOST_FILES:,} files. Leave out old results.")
            for source in sources:
                place = source.relative_to(path if path.is_dir() else path.parent).as_posix()
                if place in files or place in OWN_FILES:
                    raise ValueError(f"A run's folder would get two files named {place!r}. Rename {source}.")
                files[place] = _File(source, _text(source, room))
                room -= len(files[place].text or "")
        return cls(files, "." if (home / listed[0]).is_dir() else Path(listed[0]).name)

    def texts(self) -> list[str]:
        return [file.text for file in self.files.values() if file.text is not None]

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        for place, (source, text) in self.files.items():
            target = folder / place
            if source.is_dir():
                target.mkdir(parents=True, exist_ok=True)
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            if text is None:
                shutil.copyfile(source, target)
            else:
                target.write_text(filled(text, values), "utf-8", "surrogateescape", newline="")
            if os.access(source, os.X_OK):
                target.chmod(target.stat().st_mode | 0o100)

    def excerpt(self, values: Mapping[str, Any]) -> str:
        """The first lines that the values change."""
        changed = (
            f"  {place}, line {number}: {new[:_SHOWN_COLUMNS]}"
            for place, file in self.files.items()
            for number, line in enumerate((file.text or "").splitlines(), 1)
            if (new := filled(line, values)) != line
        )
        return "\n".join(islice(changed, _SHOWN_LINES)).encode("utf-8", "replace").decode()

    def digest(self) -> str:
        """The SHA-256 of a single file, or of the list of all files' places and digests."""
        digests = {place: _digest(file) for place, file in self.files.items()}
        if len(digests) == 1:
            return next(iter(digests.values()))
        return hashlib.sha256(ascii(digests).encode()).hexdigest()


def _text(source: Path, room: int) -> str | None:
    if source.is_dir():
        return None
    if not source.is_file():
        raise ValueError(f"The template {source} does not exist, or is no regular file.")
    with open(source, "rb") as file:
        if b"\0" in file.read(_LOOKED_AT):
            return None
    if source.stat().st_size > room:
        raise ValueError(f"With {source}, the template is past the limit of {_MOST_TEXT_BYTES:,} bytes of text.")
    return source.read_bytes().decode("utf-8", "surrogateescape")


def _digest(file: _File) -> str:
    if file.text is not None or file.source.is_dir():
        return hashlib.sha256((file.text or "").encode("utf-8", "surrogateescape")).hexdigest()
    with open(file.source, "rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()
