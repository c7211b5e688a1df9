"""The peers' errors, computed once and kept in a JSON file, so that our side can be rerun cheaply."""

import importlib
import json
import math
from collections.abc import Collection
from pathlib import Path

from ..functions import Problem

# Each module has ``predictions(problem, budget, test)``, which yields a name and predictions for each variant.
PEERS = {"dense GP": "dense_gp", "Tasmanian": "tasmanian", "sparse PCE": "chaos"}


class PeerErrors:
    """The RMSE of each peer's best variant. It is picked on the test points, which favours the peer.

    Attributes:
        missing: For each peer that was neither in the file nor could be imported, the reason.
    """

    def __init__(self, path: Path | None, peers: Collection[str] = PEERS) -> None:
        self.path = path
        self.peers = peers
        self.entries = json.loads(path.read_text("utf-8")) if path and path.exists() else {}
        self.missing: dict[str, str] = {}

    def of(self, name: str, problem: Problem, budget: int) -> dict[str, float]:
        test = problem.test_points()
        truth = problem.function(test)
        errors = {}
        for peer in self.peers:
            # The spread is part of the key, so that a function which has changed is run again.
            key = f"{name} | spread {truth.std():.6e} | {budget} runs | {peer}"
            if key not in self.entries:
                try:
                    module = importlib.import_module(f".{PEERS[peer]}", __package__)
                except (ImportError, OSError) as error:  # Tasmanian raises OSError without its shared libraries
                    self.missing[peer] = str(error)
                    continue
                variants = module.predictions(problem, budget, test)
                self.entries[key] = {label: (mean - truth).square().mean().sqrt().item() for label, mean in variants}
                self._save()
            errors[peer] = min(filter(math.isfinite, self.entries[key].values()), default=math.inf)
        return errors

    def _save(self) -> None:
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            draft = self.path.with_suffix(".draft")  # an interrupted write must not cost the finished entries
            draft.write_text(json.dumps(self.entries, indent=1, ensure_ascii=False), "utf-8")
            draft.replace(self.path)
