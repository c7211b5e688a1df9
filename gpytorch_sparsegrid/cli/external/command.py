"""An external program as a function of one point. No shell is involved."""

import errno
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...emulator.campaign.results import CannotRun, RunFailed, RunKilled
from ...emulator.campaign.worker import KILL_SIGNALS
from .fields import fields_in, filled
from .outputs import Outputs
from .template import OWN_FILES, Template

OWN_FIELDS = ("input_file", "output_file", "python")
OUTPUT_FILE = "outputs.txt"
_SHOWN_BYTES = 500
_STORAGE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES)


def _stamp(path: str) -> int | None:
    return os.stat(path).st_mtime_ns if os.path.exists(path) else None


def checked_arguments(arguments: list[str], names: Collection[str], home: Path, own: Collection[str]) -> list[str]:
    """With absolute paths for the files that they name in ``home``, but for those of which a run has its ``own``."""
    if os.name != "posix":
        raise ValueError("Running a command needs Linux or macOS. Use ask and tell instead.")
    known = [*names, *OWN_FIELDS]
    for name, _, default in fields_in("\n".join(arguments), known):
        if name.isidentifier() and name not in known and default is None:
            raise ValueError(f"The command has the field {{{name}}}, which is none of {known}.")

    def located(word: str) -> str:
        is_shared = os.path.normpath(word) not in own and os.path.isfile(home / word)
        return str((home / word).absolute()) if is_shared else word

    program, *rest = map(located, arguments)
    if os.path.normpath(program) in own:
        return [os.path.join(".", program), *rest]
    if not any(fields_in(program, known)) and shutil.which(program) is None:
        raise ValueError(
            f"The program {program!r} is not an executable file in {home} or on the PATH. Give it and each of its "
            "arguments as a separate string."
        )
    return [program, *rest]


@dataclass(frozen=True)
class Command:
    """Each run has a new folder under ``folder``, which is kept if the run fails.

    Attributes:
        arguments: With fields in braces: the inputs' names and :data:`OWN_FIELDS`.
        outputs: How to find them.
        output_file: Where in a run's folder they are.
        folder: An absolute path.
        timeout: In seconds.
        template: The input files, with the same fields. Without one, ``{input_file}`` has the inputs as JSON.
        defaults: The values of the template's other fields.
        keep: Whether the folders of runs that worked are kept too.
    """

    arguments: list[str]
    outputs: Outputs
    output_file: str
    folder: Path
    timeout: float | None = None
    template: Template | None = None
    defaults: Mapping[str, str] = field(default_factory=dict)
    keep: bool = False

    def as_run(self, point: Mapping[str, Any]) -> str:
        """What the program is given for a point, in a few lines."""
        values = self._fields(point, Path())
        text = f"The command was: {shlex.join(filled(argument, values) for argument in self.arguments)}"
        if self.template is None:
            return text
        return f"{text}\nThe template was filled in as:\n{self.template.excerpt({**self.defaults, **values})}"

    def _fields(self, point: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        input_file = folder / ("inputs.json" if self.template is None else self.template.first)
        output_file = folder / (OUTPUT_FILE if self.output_file == "stdout.txt" else self.output_file)
        return {**_terms(point), "input_file": input_file, "output_file": output_file, "python": sys.executable}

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
        self.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=self.folder))
        fields = self._fields(point, folder)
        (folder / "inputs.json").write_text(json.dumps(_terms(point)), "utf-8")
        if self.template is not None:
            self.template.write(folder, {**self.defaults, **fields})
        if self.output_file not in OWN_FILES:
            (folder / self.output_file).unlink(missing_ok=True)  # a case folder may hold the result of an old run
        try:
            shared = {word: _stamp(word) for word in self.arguments if os.path.isabs(word) and os.path.isfile(word)}
            self._run([filled(argument, fields) for argument in self.arguments], folder)
            if changed := [word for word, stamp in shared.items() if _stamp(word) != stamp]:
                raise RunFailed(
                    f"{changed[0]} changed during the run, and all runs share it. If the command writes a file of "
                    "that name, move this one away, so that each run has its own."
                )
            values = self.outputs.read(folder / self.output_file)
        except RunFailed as failure:
            said = _ending(folder / "stderr.txt") or _ending(folder / "stdout.txt")
            raise type(failure)(f"{failure} Its files are in {folder}.{said}") from None
        if not self.keep and np.isfinite(values).all():
            shutil.rmtree(folder, ignore_errors=True)
        return values if len(values) > 1 else values[0]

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


def _terms(point: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in point.items()}


def _ending(path: Path) -> str:
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - _SHOWN_BYTES))
        text = file.read(_SHOWN_BYTES).decode("utf-8", "replace").strip()
    return f" It said:\n{text}" if text else ""
