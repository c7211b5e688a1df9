"""The report: one HTML page with its figures inside it."""

import base64
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import optional
from .._warnings import warn
from ..designs.axes import Axis, Integers, Labels
from ..designs.grid import design_of
from ..designs.inputs import Inputs
from ..emulator.analysis.integrals import main_effects
from ..emulator.analysis.sobol import sobol_indices
from ..emulator.gp import SparseGridGP
from ..emulator.view import ModelView
from .accuracy import Judged

_MOST_SEPARATE = 8  # more outputs are reported as one field
_MOST_FAILURES = 200
_MOST_INPUTS = 12
_MOST_DOTS = 3000


def _picture(figure: Any) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    optional("matplotlib.pyplot", "cli").close(figure)
    return base64.b64encode(buffer.getvalue()).decode()


def _agreement(accuracy: Judged, columns: Any, name: str, is_logged: bool) -> Any:
    figure, panel = optional("matplotlib.pyplot", "cli").subplots(figsize=(4.4, 3.6), layout="constrained")
    values, mean = (part[:, columns].ravel() for part in (accuracy.values, accuracy.found.mean))
    step = 1 + len(values) // _MOST_DOTS
    panel.scatter(values[::step], mean[::step], s=14, linewidths=0)
    scale = "log" if is_logged and not (values <= 0).any() else "linear"
    panel.plot(*[[np.nanmin(mean), np.nanmax(mean)]] * 2, color="0.5", linewidth=1, zorder=0)
    panel.set(xlabel=f"simulated {name}", ylabel="predicted", xscale=scale, yscale=scale)
    return figure


def _along_the_field(total: np.ndarray, names: list[str], shown: np.ndarray, outputs: list[str]) -> Any:
    figure, panel = optional("matplotlib.pyplot", "cli").subplots(figsize=(7.5, 3.2), layout="constrained")
    lines = [panel.plot(total[:, axis])[0] for axis in shown]
    ticks = np.linspace(0, len(outputs) - 1, 5).round().astype(int)
    panel.set_xticks(ticks, [outputs[tick] for tick in ticks])
    panel.set(ylabel="total index")
    figure.legend(lines, [names[axis] for axis in shown], loc="outside right upper")
    return figure


def _described(axis: Axis, bounds: Sequence[float]) -> str:
    if isinstance(axis, Labels):
        return "one of " + ", ".join(map(str, axis.labels))
    kind = "an integer " if isinstance(axis, Integers) else ""
    if axis.distribution is not None:
        kind = f"{axis.distribution.dist.name}, "
    return f"{kind}from {bounds[0]:.7g} to {bounds[1]:.7g}"


def _sections(model: SparseGridGP, names: list[str], outputs: list[str], accuracy: Judged) -> list[dict[str, Any]]:
    plots = optional("gpytorch_sparsegrid.plots", "cli")
    signs = ModelView(model).transform.signs
    labels, titles = ([plots.literal(name) for name in each] for each in (names, outputs))
    is_field = len(outputs) > _MOST_SEPARATE
    sections = []
    logged = np.zeros(len(outputs), bool) if signs is None else signs.numpy().reshape(-1) != 0
    try:
        analysis = sobol_indices(model), main_effects(model, count=41)
    except ValueError as error:  # the accuracy and the failures are still worth a page
        warn(f"There are no indices or effects. {error}")
        analysis = None
    for number in [int(np.nanargmax(np.nanvar(accuracy.values, 0)))] if is_field else range(len(outputs)):
        columns, title = (slice(None), "outputs") if is_field else (slice(number, number + 1), titles[number])
        section: dict[str, Any] = {
            "name": "all outputs together" if is_field else outputs[number],
            "is_field": is_field,
        }
        section |= {"scores": accuracy.scores(columns), "effects_of": outputs[number]}
        section["agreement"] = _picture(_agreement(accuracy, columns, title, bool(logged[columns].all())))
        if analysis is not None:
            indices, effects = analysis
            shown, output = (indices.whole, 0) if is_field else (indices, number)
            first, total = (part.numpy().reshape(-1, len(names))[output] for part in (shown.first, shown.total))
            order = np.argsort(-total, kind="stable")
            section["indices"] = [[names[axis], f"{first[axis]:.3f}", f"{total[axis]:.3f}"] for axis in order]
            section["bars"] = _picture(plots.sobol(shown, names=labels, output=output))
            curves = plots.effect_panels(effects, design_of(model.grid), labels, number, order[:_MOST_INPUTS])
            section["effects"] = _picture(curves)
            if is_field:
                section["along"] = _picture(_along_the_field(indices.total.numpy(), labels, order[:8], titles))
        sections.append(section)
    return sections


def page(
    title: str,
    model: SparseGridGP,
    inputs: Inputs,
    outputs: list[str],
    failures: Any,
    accuracy: Judged,
    earlier: list[warnings.WarningMessage],
) -> str:
    """``failures`` is a DataFrame of the failed runs, or ``None`` if they are not known."""
    environment = optional("jinja2", "cli").Environment(autoescape=True)
    optional("matplotlib", "cli").use("Agg")
    with warnings.catch_warnings(record=True) as caught:
        sections = _sections(model, inputs.names, outputs, accuracy)
    notes = (str(note.message) for note in [*earlier, *caught] if not issubclass(note.category, DeprecationWarning))
    response = ModelView(model).transform
    bounds = model.grid.bounds.T.tolist()
    listed = [] if failures is None else failures.head(_MOST_FAILURES).itertuples(index=False)
    return environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8")).render(
        title=title,
        runs=len(model.train_targets),
        inputs=[[name, _described(axis, box)] for name, axis, box in zip(inputs, inputs.axes, bounds, strict=True)],
        outputs=len(outputs),
        logged=0 if response.signs is None else int(response.signs.count_nonzero()),
        components=0 if response.loadings is None else response.loadings.shape[1],
        notes=list(dict.fromkeys(notes)),
        method=accuracy.method,
        scores=[[section["name"], *section["scores"]] for section in sections],
        sections=sections,
        failed=None if failures is None else len(failures),
        failure_header=[] if failures is None else list(failures.columns),
        failures=[[f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in listed],
    )
