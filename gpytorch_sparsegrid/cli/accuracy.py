"""How well a model predicts, by the best evidence at hand."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ..emulator.analysis.validation import leave_one_out
from ..emulator.gp import SparseGridGP
from ..emulator.transform import Prediction
from ..emulator.view import ModelView

_FEWEST_CHECKS = 5


class Judged(NamedTuple):
    """``n x m`` arrays in the user's units, and a sentence on where they come from."""

    method: str
    values: np.ndarray
    found: Prediction
    lost: np.ndarray | None = None  # the variance by which the values differ from the runs, if they are not those

    def scores(self, columns: Any) -> list[str]:
        """The RMSE, the same as a share of the spread, the RMSE that the model claims, and the coverage."""
        values = self.values[:, columns]
        (mean, sd, lower, upper) = (part[:, columns] for part in self.found)
        if not (known := ~np.isnan(values)).any():
            return ["–"] * 4
        deviations = values - np.nanmean(values, 0)
        errors = mean - values if self.lost is None else np.sqrt((mean - values) ** 2 + self.lost[:, columns])
        rmse, claimed, spread = (np.sqrt(np.mean(part[known] ** 2)) for part in (errors, sd, deviations))
        inside = np.mean(((lower <= values) & (values <= upper))[known])
        return [
            f"{rmse:.2g}",
            f"{float(f'{100 * rmse / spread:.2g}'):g}%" if spread else "–",
            f"{claimed:.2g}",
            f"{inside:.0%}" if self.lost is None else "–",
        ]


@torch.no_grad()
def judged(model: SparseGridGP, held_out: tuple[np.ndarray, np.ndarray] | None, simulated: np.ndarray | None) -> Judged:
    """``simulated`` has the values of the model's own runs, of which one with components keeps only the scores."""
    view = ModelView(model)
    lost = None
    if held_out is not None:
        mean, variance = view.predict(torch.from_numpy(held_out[0]), noisy=True)
        values = held_out[1]
        method = f"Judged on {len(mean):,} held-out runs, which the model has not seen."
    else:
        rows = view.rows(thorough=True)
        left_out = leave_one_out(model)
        chosen = rows.slot >= len(rows.index_set)
        method = (
            f"Judged on the {chosen.sum():,} runs at scattered points off the grid, each predicted from all the other "
            "runs. They also helped to choose the model and to size its intervals, so this is a little optimistic."
        )
        if chosen.sum() < _FEWEST_CHECKS:
            chosen = np.ones_like(chosen)
            method = (
                "Judged by predicting each run from all the others. The runs of a grid lie on shared lines, so the "
                "error between them can be much larger: pass held-out runs with --test to measure it."
            )
        mean, variance, targets = (
            part[torch.from_numpy(chosen)] for part in (left_out.mean, left_out.variance, model.train_targets)
        )
        values = view.transform.to_user(targets).numpy()
        if view.transform.has_components and simulated is not None:
            values = simulated[chosen]
        elif view.transform.has_components:
            lost = view.transform.moments(targets, torch.zeros_like(targets))[1].square().numpy()
            method += (
                " The model holds only the principal components of its runs. What they discard is added to the RMSE, "
                "but the picture lacks it, and the coverage needs --test."
            )
    found = (part.numpy().reshape(len(values), -1) for part in view.transform.prediction(mean, variance, 0.95))
    return Judged(method, values.reshape(len(values), -1), Prediction(*found), lost)
