"""What a campaign's runs were made with, so that resuming it does not mix two simulators."""

import hashlib
import re
from dataclasses import asdict, dataclass
from pathlib import Path

from ...emulator.campaign.checkpoint import Checkpoint

_PYTHON = re.compile(r"\{python\}|(.*/)?python[\d.]*")


@dataclass(frozen=True)
class Identity:
    """The parts of a problem file that decide a run's values.

    Attributes:
        command: As it is written, with ``{input_file}`` for the template's name.
        folder: The absolute path of the problem's folder.
        template: The SHA-256 of the template, if there is one.
    """

    command: list[str]
    folder: str
    template: str | None

    @classmethod
    def of(cls, command: list[str], folder: Path, template: str | None) -> "Identity":
        digest = None if template is None else hashlib.sha256(template.encode("utf-8", "surrogateescape")).hexdigest()
        return cls(command, str(folder.absolute()), digest)

    def _portable(self, word: str) -> str:
        """An argument without what depends on where the study and Python are kept."""
        return "{python}" if _PYTHON.fullmatch(word) else word.replace(f"{self.folder}/", "").removeprefix("./")

    def _changes_since(self, old: "Identity") -> list[str]:
        changes = []
        if self.template != old.template:
            changes.append("the template has changed")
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
        record.set_simulator(asdict(self))
