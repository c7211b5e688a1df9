"""An external program as a function of one point. No shell is involved."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...emulator.campaign.results import CannotRun, RunFailed, RunKilled
from ...emulator.campaign.worker import KILL_SIGNALS

OWN_FIELDS = ("input_file", "output_file", "python")
_FIELD = re.compile(r"(?<!\$)\{([^{}]+)\}")  # ${name} is a variable of a shell or of the simulator
_MOST_OUTPUT_BYTES = 2**26
_SHOWN_BYTES = 500
_STORAGE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES)


def _filled(template: str, fields: Mapping[str, Any]) -> str:
    """In one pass, so that a value is never taken for a field. Other braces stay as they are."""
    return _FIELD.sub(lambda found: str(fields.get(found[1], found[0])), template)


def fields_in(*texts: str) -> set[str]:
    """The names in braces."""
    return {name for text in texts for name in _FIELD.findall(text)}


def _stamp(path: str) -> int | None:
    return os.stat(path).st_mtime_ns if os.path.exists(path) else None


def checked_arguments(arguments: list[str], names: Collection[str], home: Path) -> list[str]:
    """With absolute paths for the files that they name in ``home``, since each run has a folder of its own."""
    if os.name != "posix":
        raise ValueError("Running a command needs Linux or macOS. Use ask and tell instead.")
    for field in sorted(fields_in(*arguments)):
        if field.isidentifier() and field not in (*names, *OWN_FIELDS):
            raise ValueError(f"The command has the field {{{field}}}, which is none of {[*names, *OWN_FIELDS]}.")
    arguments = [str((home / word).absolute()) if os.path.isfile(home / word) else word for word in arguments]
    if not _FIELD.search(arguments[0]) and shutil.which(arguments[0]) is None:
        raise ValueError(
            f"The program {arguments[0]!r} is not an executable file in {home} or on the PATH. Give it and each of its "
            "arguments as a separate string."
        )
    return arguments


@dataclass(frozen=True)
class Command:
    """Each run has a new folder under ``folder``, which is kept if the run fails.

    Attributes:
        arguments: With fields in braces: the inputs' names and :data:`OWN_FIELDS`.
        count: Of the numbers that it writes to ``{output_file}`` if it is given that, and otherwise prints.
        folder: An absolute path.
        timeout: In seconds.
        template: The name and text of the input file, with the same fields. Default: the inputs as JSON.
        keep: Whether the folders of runs that worked are kept too.
    """

    arguments: list[str]
    count: int
    folder: Path
    timeout: float | None = None
    template: tuple[str, str] | None = None
    keep: bool = False

    def __call__(self, point: Mapping[str, Any]) -> np.ndarray:
        try:
            return self._evaluate(point)
        except OSError as error:
            if error.errno not in _STORAGE_ERRORS:
                raise
            raise self._cannot_write(error) from error

    def _cannot_write(self, cause: object) -> CannotRun:
        return CannotRun(
            f"A run's files cannot be written in {self.folder} ({cause}). Make room or allow writing there, and "
            "resume. The point does not count as failed."
        )

    def _evaluate(self, point: Mapping[str, Any]) -> np.ndarray:
        terms = {name: value.item() if isinstance(value, np.generic) else value for name, value in point.items()}
        self.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=self.folder))
        name, text = self.template or ("inputs.json", "")
        fields = {**terms, "input_file": folder / name, "output_file": folder / "outputs.txt", "python": sys.executable}
        (folder / "inputs.json").write_text(json.dumps(terms), "utf-8")
        if self.template is not None:
            (folder / name).write_text(_filled(text, fields), "utf-8", "surrogateescape", newline="")
        try:
            shared = {word: _stamp(word) for word in self.arguments if os.path.isabs(word) and os.path.isfile(word)}
            self._run([_filled(argument, fields) for argument in self.arguments], folder)
            if changed := [word for word, stamp in shared.items() if _stamp(word) != stamp]:
                raise RunFailed(
                    f"{changed[0]} changed during the run, and all runs share it. If the command writes a file of "
                    "that name, move this one away, so that each run has its own."
                )
            has_file = "output_file" in fields_in(*self.arguments, text)
            values = self._values(folder / ("outputs.txt" if has_file else "stdout.txt"))
        except RunFailed as failure:
            raise type(failure)(f"{failure} Its files are in {folder}.{_ending(folder / 'stderr.txt')}") from None
        if not self.keep and np.isfinite(values).all():
            shutil.rmtree(folder, ignore_errors=True)
        return values

    def _run(self, arguments: list[str], folder: Path) -> None:
        supervisor = [
            sys.executable,
            "-I",
            "-S",
            str(Path(__file__).with_name("supervisor.py")),
            str(self.timeout or 0),
        ]
        options: dict[str, Any] = {"stdin": subprocess.PIPE, "cwd": folder, "start_new_session": True}
        with (
            open(folder / "stdout.txt", "wb") as stdout,
            open(folder / "stderr.txt", "wb") as stderr,
            subprocess.Popen([*supervisor, *arguments], stdout=stdout, stderr=stderr, **options) as process,
        ):
            process.wait()  # on an interrupt, leaving the block closes the pipe, which ends the command
        if not (folder / "status").is_file():
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)  # the supervisor may have had no time to
            raise RunKilled("The command failed: it was killed.")
        self._check_status((folder / "status").read_text("utf-8"))

    def _check_status(self, status: str) -> None:
        if not status:
            raise self._cannot_write("its exit status could not be stored")
        if status == "timeout":
            raise RunFailed(f"The command was stopped at its time limit of {self.timeout:g} s.")
        if not re.fullmatch(r"-?\d+", status):
            raise RunFailed(f"The command failed: {status}.")
        if (code := int(status)) == 0:
            return
        cause = f"signal {-code} ended it" if code < 0 else f"its exit status was {code}"
        # A shell reports a signal that ended its child as 128 more than the signal's number.
        failure = RunKilled if -code in KILL_SIGNALS or code - 128 in KILL_SIGNALS else RunFailed
        raise failure(f"The command failed: {cause}.")

    def _values(self, path: Path) -> np.ndarray:
        if not path.is_file() or path.stat().st_size > _MOST_OUTPUT_BYTES:
            raise RunFailed(f"The command wrote no {path.name}, or one past the limit of {_MOST_OUTPUT_BYTES:,} bytes.")
        words = re.findall(r"[^\s,;]+", re.sub(r"#.*", "", path.read_text("utf-8-sig", "replace")))
        try:
            values = np.array([float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", word)) for word in words])
        except ValueError as error:
            raise RunFailed(
                f"{path.name} must hold only numbers, or comments after a # ({str(error)[:120]})."
            ) from None
        if len(values) != self.count:
            raise RunFailed(f"{path.name} holds {len(values):,} numbers, but the problem has {self.count:,} outputs.")
        if not np.isfinite(values).any():
            raise RunFailed(f"{path.name} holds no finite number.")
        return values if self.count > 1 else values[0]


def _ending(path: Path) -> str:
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - _SHOWN_BYTES))
        text = file.read(_SHOWN_BYTES).decode("utf-8", "replace").strip()
    return f" It said:\n{text}" if text else ""
