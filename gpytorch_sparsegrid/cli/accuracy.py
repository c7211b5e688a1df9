"""How well a model predicts, by the best evidence at hand."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..emulator.analysis.validation import leave_one_out
from ..emulator.gp import SparseGridGP
from ..emulator.transform import Prediction
from ..emulator.view import ModelView

MOST_SEPARATE = 8  # more outputs are reported as one field
_FEWEST_CHECKS = 5
_GRADES = {"very accurate": 0.01, "accurate": 0.05, "rough": 0.2}  # by the error over the standard deviation
_POOR_COVERAGE = 0.8
_ROUNDING = 1e-7


class Accuracy(NamedTuple):
    """Each is NaN where it is not known."""

    name: str
    columns: slice
    rmse: float
    share: float  # of the outputs' standard deviation
    claimed: float  # the RMSE that the model expects
    coverage: float  # of the 95% intervals

    @property
    def is_poor(self) -> bool:
        return self.share > _GRADES["rough"] or math.isnan(self.rmse)

    @property
    def has_poor_coverage(self) -> bool:
        """Misses at the level of rounding do not count."""
        return self.coverage < _POOR_COVERAGE and self.share > _ROUNDING

    def cells(self) -> list[str]:
        texts = (two_digits(self.rmse), percent(self.share), two_digits(self.claimed), f"{self.coverage:.0%}")
        return [self.name, *("–" if "nan" in text else text for text in texts)]

    def sentence(self) -> str:
        if math.isnan(self.rmse):
            return f"{self.name}: no run has a value for it yet, so its predictions mean nothing."
        if math.isnan(self.share):
            return f"{self.name}: it is the same in all the runs that judge it."
        grade = next((grade for grade, most in _GRADES.items() if self.share <= most), "poor")
        error = f"{two_digits(self.rmse)}, or {percent(self.share)} of its standard deviation"
        text = f"{self.name}: {grade}. Its typical error is {error}."
        if self.has_poor_coverage:
            text += f" Its intervals are too narrow: they hold {self.coverage:.0%} of the runs, and should hold 95%."
        return text


def two_digits(value: float) -> str:
    """As 150, and not 1.5e+02."""
    return f"{float(f'{value:.2g}'):g}"


def percent(share: float) -> str:
    return f"{two_digits(100 * share)}%"


class Judged(NamedTuple):
    """``n x m`` arrays in the user's units, and a sentence on where they come from."""

    method: str
    values: np.ndarray
    found: Prediction
    is_measured: bool  # between the lines of the grid
    lost: np.ndarray | None = None  # the variance by which the values differ from the runs, if they are not those

    def scores(self, name: str, columns: slice) -> Accuracy:
        """Of those outputs together."""
        values = self.values[:, columns]
        (mean, sd, lower, upper) = (part[:, columns] for part in self.found)
        if not (known := ~np.isnan(values)).any():
            return Accuracy(name, columns, math.nan, math.nan, math.nan, math.nan)
        deviations = values - np.nanmean(values, 0)
        errors = mean - values if self.lost is None else np.sqrt((mean - values) ** 2 + self.lost[:, columns])
        rmse, claimed, spread = (np.sqrt(np.mean(part[known] ** 2)) for part in (errors, sd, deviations))
        inside = np.mean(((lower <= values) & (values <= upper))[known]) if self.lost is None else math.nan
        return Accuracy(name, columns, rmse, rmse / spread if spread else math.nan, claimed, inside)

    def by_output(self, outputs: list[str]) -> list[Accuracy]:
        """One for each output, or one for all if they are a field."""
        if len(outputs) > MOST_SEPARATE:
            return [self.scores("all outputs together", slice(None))]
        return [self.scores(name, slice(number, number + 1)) for number, name in enumerate(outputs)]


@torch.no_grad()
def judged(model: SparseGridGP, held_out: tuple[np.ndarray, np.ndarray] | None, simulated: np.ndarray | None) -> Judged:
    """``simulated`` has the values of the model's own runs. A model itself may keep only their components."""
    view = ModelView(model)
    lost = None
    is_measured = True
    if held_out is not None:
        mean, variance = view.predict(torch.from_numpy(held_out[0]), noisy=True)
        values = held_out[1]
        method = f"Judged on {len(mean):,} held-out runs, which the model has not seen."
    else:
        rows = view.rows(thorough=True)
        left_out = leave_one_out(model)
        chosen = (rows.slot >= len(rows.index_set)) | (len(rows.index_set) == 1)
        method = (
            f"Judged on the {chosen.sum():,} runs at scattered points off the grid, each predicted from all the other "
            "runs. They also helped to choose the model and to size its intervals, so this is a little optimistic."
        )
        if chosen.sum() < _FEWEST_CHECKS:
            chosen = np.ones_like(chosen)
            is_measured = False
            method = (
                "Judged by predicting each run from all the others. The runs of a grid lie on shared lines, so the "
                "error between them can be much larger: pass held-out runs with --test to measure it."
            )
        mean, variance, targets = left_out.mean, left_out.variance, model.train_targets
        values = view.transform.to_user(targets).numpy() if simulated is None else simulated
        values = values.reshape(len(values), -1)
        # An output that was added later may have values only on the grid.
        has_few = (~np.isnan(values[chosen])).sum(0) < _FEWEST_CHECKS
        values = np.where(chosen[:, None] | has_few, values, np.nan)
        if simulated is None and view.transform.has_components:
            lost = view.transform.moments(targets, torch.zeros_like(targets))[1].square().numpy()
            method += (
                " The model holds only the principal components of its runs. What they discard is added to the RMSE, "
                "but the picture lacks it, and the coverage needs --test."
            )
    found = (part.numpy().reshape(len(values), -1) for part in view.transform.prediction(mean, variance, 0.95))
    return Judged(method, values.reshape(len(values), -1), Prediction(*found), is_measured, lost)
