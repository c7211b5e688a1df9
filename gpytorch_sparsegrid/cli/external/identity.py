"""What a campaign's runs were made with, so that resuming it does not mix two simulators."""

import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ...emulator.campaign.checkpoint import Checkpoint

_PYTHON = re.compile(r"\{python\}|(.*/)?python[\d.]*")


@dataclass(frozen=True)
class Identity:
    """The parts of a problem file that decide a run's values.

    Attributes:
        command: As it is written, with ``{input_file}`` for the template's name.
        folder: The absolute path of the problem's folder.
        template: The digest of the template, if there is one.
        reading: How the outputs are found, if the problem says so.
    """

    command: list[str]
    folder: str
    template: str | None
    reading: dict[str, Any] | None = None

    def _portable(self, word: str) -> str:
        """An argument without what depends on where the study and Python are kept."""
        return "{python}" if _PYTHON.fullmatch(word) else word.replace(f"{self.folder}/", "").removeprefix("./")

    def _changes_since(self, old: "Identity") -> list[str]:
        changes = []
        if self.template != old.template:
            changes.append("the template has changed")
        if self.reading != old.reading:
            changes.append("the file or the patterns of the outputs have changed")
        same_words = (
            now == then or self._portable(now) == old._portable(then)
            for now, then in zip(self.command, old.command, strict=True)
        )
        if len(self.command) != len(old.command) or not all(same_words):
            changes.append(f"the command has changed from {old.command} to {self.command}")
        return changes

    def claim(self, record: Checkpoint, path: Path, accept_changes: bool) -> None:
        """Note this simulator in the checkpoint at ``path``, unless that has values from another."""
        if record.simulator and record.has_values() and not accept_changes:
            if not (changes := self._changes_since(Identity(**record.simulator))):
                return
            raise ValueError(
                f"Since the runs in {path} were made, {' and '.join(changes)}. Resuming would mix two simulators. "
                "Undo the change, or move that file away to start afresh. If the change leaves the values as they "
                "were, pass --accept-changes."
            )
        record.set_simulator({name: part for name, part in asdict(self).items() if name != "reading" or part})
