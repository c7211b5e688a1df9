"""Telling the user what the fit of a default model has found in the runs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._warnings import warn
from ..learning.training_table import TrainingTable
from ..view import ModelView
from .default_model import Evidence
from .suspects import failure_codes

_LISTED = 5


def _subject(view: ModelView, output: int, is_modelled: bool = True) -> str:
    """An output, or what is modelled in its place."""
    if is_modelled and view.transform.has_components:
        return f"principal component {output}"
    names = getattr(view.model, "output_names", None)
    if names is not None:
        return f"the output {names[output]!r}"
    return f"output {output}" if view.outputs.in_columns else "the output"


def _runs(view: ModelView, rows: Tensor, numbers: Sequence[int] | None) -> str:
    """Some training rows by their numbers, counted from 0, and the first by its inputs too."""
    listed = [row if numbers is None else numbers[row] for row in rows[:_LISTED].tolist()]
    more = f" and {len(rows) - _LISTED:,} more" if len(rows) > _LISTED else ""
    point = view.x[rows[0]].tolist()
    if view.inputs is not None:
        point = [terms.item() for terms in view.inputs.terms(view.x[rows[:1]]).values()]
    shown = [f"{value:.4g}" if isinstance(value, float) else str(value) for value in point]
    place = ", ".join(f"{name} = {value}" for name, value in list(zip(view.input_names, shown, strict=True))[:10])
    return f"run{'s' if len(rows) > 1 else ''} {', '.join(map(str, listed))}{more} (at {place})"


def warn_of_failure_codes(view: ModelView, numbers: Sequence[int] | None) -> None:
    """``numbers`` has the user's number of each training row, if that is not its position."""
    if view.transform.has_components:  # the runs' own values are gone
        return
    values = view.transform.to_user(view.model.train_targets).reshape(len(view.x), -1)
    if not view.transform.is_linear:  # undoing a logarithm leaves a whole number inexact
        values = torch.where((values - values.round()).abs() < 1e-12 * values.abs(), values.round(), values)
    is_code = failure_codes(values)
    for output in is_code.any(0).nonzero()[:_LISTED, 0].tolist():
        rows = is_code[:, output].nonzero()[:, 0]
        warn(
            f"The value {values[rows[0], output]:g} of {_subject(view, output, False)} looks like a failure code, in "
            f"{_runs(view, rows, numbers)}. The model takes it as a result. If such runs failed, give NaN for them."
        )


def warn_of_findings(view: ModelView, runs: TrainingTable, evidence: Evidence, numbers: Sequence[int] | None) -> None:
    """Of outliers and noise floors. ``numbers`` is as for :func:`warn_of_failure_codes`."""
    if evidence.doubt:
        warn(evidence.doubt)
    suspects = {output: rival.outliers for output, rival in evidence.rivals.items() if len(rival.outliers)}
    for output, points in list(suspects.items())[:_LISTED]:
        warn(
            f"A possible outlier: in {_runs(view, runs.rows_at(points), numbers)}, {_subject(view, output)} is far "
            "from what all other runs predict. The model keeps it. If the simulator did not converge there, give NaN."
        )
    smoothed = {output: rival for output, rival in evidence.rivals.items() if rival.prior and rival.noise}
    # An outlier explains a noise floor, and has had its own warning.
    if floors := {output: min(0.99, rival.noise) for output, rival in smoothed.items() if output not in suspects}:
        output = max(floors, key=floors.__getitem__)
        others = f" So do {len(floors) - 1:,} more, with less." if len(floors) > 1 else ""
        warn(
            f"The runs show noise or fine roughness of about {100 * floors[output]:.2g}% of the standard deviation of "
            f"{_subject(view, output)}.{others} The model smooths below that level, and its intervals include it. If "
            "the simulator is deterministic, tighter tolerances and more printed digits may allow a better model."
        )
