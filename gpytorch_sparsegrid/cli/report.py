"""The report: one HTML page with its figures inside it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import optional
from .._warnings import warn
from ..designs.axes import Axis, Integers, Labels
from ..designs.grid import design_of
from ..designs.inputs import Inputs
from ..emulator.analysis.integrals import main_effects
from ..emulator.analysis.propagate import Propagation, propagate
from ..emulator.analysis.sobol import sobol_indices
from ..emulator.gp import SparseGridGP
from ..emulator.view import ModelView
from . import figures
from .accuracy import MOST_SEPARATE, Accuracy, Judged, two_digits
from .external.problem import Problem
from .remedies import for_the_command_line
from .risks import missing_yield, risks, yield_sentence

_MOST_FAILURES = 200
_MOST_INPUTS = 12
_QUANTILES = (0.01, 0.05, 0.5, 0.95, 0.99)


def _described(axis: Axis, bounds: Sequence[float]) -> str:
    if isinstance(axis, Labels):
        return "one of " + ", ".join(map(str, axis.labels))
    reach = f"from {bounds[0]:.5g} to {bounds[1]:.5g}"
    if (frozen := axis.distribution) is None:
        return f"an integer {reach}" if isinstance(axis, Integers) else f"uniform {reach}"
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    parameters = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return (
        f"{frozen.dist.name}({', '.join(f'{name} = {value:.5g}' for name, value in parameters.items())}), run {reach}"
    )


def _verdict(scores: list[Accuracy], is_measured: bool, has_notes: bool) -> str:
    if poor := [each.name for each in scores if each.is_poor]:
        return (
            f"Do not rely on what follows for {', '.join(poor)}: the emulator is not accurate enough. Add runs, narrow "
            "the inputs' ranges, or check the runs for noise and failure codes."
        )
    if narrow := [each.name for each in scores if each.has_poor_coverage]:
        return f"The values below can be used, but the intervals for {', '.join(narrow)} are too narrow. Add runs."
    if not is_measured:
        return "The error has not been measured off the grid, so it may be larger than stated. Check it with --test."
    return f"What follows can be trusted to within these errors{', subject to the notes below' if has_notes else ''}."


@dataclass(frozen=True)
class Report:
    """Of a model, and of its ``problem`` if that is known. ``failures`` is then a DataFrame of the failed runs."""

    title: str
    model: SparseGridGP
    inputs: Inputs
    outputs: list[str]
    accuracy: Judged
    problem: Problem | None
    failures: Any
    simulated: np.ndarray | None  # the values of the runs that worked

    def _literal(self, names: Sequence[str]) -> list[str]:
        return [optional("gpytorch_sparsegrid.plots", "cli").literal(name) for name in names]

    def _series(self) -> tuple[str, figures.Along] | None:
        """Outputs that are named as a series is, such as ``y_0.5``, or else too many to show one by one."""
        stems, _, ends = zip(*(name.rpartition("_") for name in self.outputs), strict=True)
        series = None if self.problem is None else self.problem.outputs.series
        if series is not None and series.axis is not None and series.places is not None:
            name, axis = self._literal([series.name, series.axis])
            return name, figures.Along(axis, series.places, series.is_logarithmic)
        if series is None and len(self.outputs) <= MOST_SEPARATE:
            return None
        try:
            places = np.array(ends, dtype=float)
        except ValueError:
            places = np.zeros(1)
        if len(set(stems)) == 1 and len(places) > 1 and (np.diff(places) > 0).all():
            return self._literal(stems[:1])[0], figures.Along("place in the series", places)
        return "value", figures.Along("number of the output", np.arange(len(self.outputs)))

    def _distributions(self) -> dict[str, Any]:
        limits = {} if self.problem is None else self.problem.limits
        try:
            found = propagate(self.model, correlations=None if self.problem is None else self.problem.correlations)
        except ValueError as error:
            warn(f"There are no distributions of the outputs. {error}")
            return {}
        values = found.values.reshape(len(found.values), -1)
        sides = [np.array([side.get(name, np.nan) for name in self.outputs]) for side in limits.values()]
        shown: dict[str, Any] = {"pictures": []}
        if (series := self._series()) is not None:
            shown["pictures"].append(figures.band(values, series[1], series[0], sides))
        if len(self.outputs) <= MOST_SEPARATE:
            shown["statistics"] = _statistics(found)
            for number, title in enumerate(self._literal(self.outputs)):
                own = [side[number] for side in sides if not np.isnan(side[number])]
                shown["pictures"].append(figures.histogram(values[:, number], title, own))
        if self.problem is not None and self.simulated is not None and limits:
            shown["yield"] = missing_yield(self.problem, self.simulated)
            if not shown["yield"]:
                shown["risks"] = [risk.cells() for risk in risks(found, limits)]
                shown["yield"] = yield_sentence(found, self.problem)
        return shown

    def _sensitivities(self, scores: list[Accuracy]) -> list[dict[str, Any]]:
        if self.problem is not None and self.problem.correlations:
            return []
        plots = optional("gpytorch_sparsegrid.plots", "cli")
        try:
            indices = sobol_indices(self.model)
            effects = main_effects(self.model, count=41)
        except ValueError as error:  # the accuracy and the failures are still worth a page
            warn(f"There are no indices or effects. {error}")
            return []
        names = self.inputs.names
        labels = self._literal(names)
        is_field = len(self.outputs) > MOST_SEPARATE
        sections = []
        for output, each in enumerate(scores):
            number = int(np.nanargmax(np.nanvar(self.accuracy.values, 0))) if is_field else output
            shown = indices.whole if is_field else indices
            first, total = (part.numpy().reshape(-1, len(names))[output] for part in (shown.first, shown.total))
            if np.isnan(total).all():
                sections.append({"name": each.name, "is_constant": True})
                continue
            order = np.argsort(-total, kind="stable")
            curves = plots.effect_panels(effects, design_of(self.model.grid), labels, number, order[:_MOST_INPUTS])
            section = {
                "name": each.name,
                "is_field": is_field,
                "indices": [[names[axis], f"{first[axis]:.3f}", f"{total[axis]:.3f}"] for axis in order],
                "bars": figures.picture(plots.sobol(shown, names=labels, output=output)),
                "effects_of": self.outputs[number],
                "effects": figures.picture(curves),
            }
            if is_field and (series := self._series()) is not None:
                section["along"] = figures.indices_along(indices.total.numpy(), labels, order[:8], series[1])
            sections.append(section)
        return sections

    def page(self, earlier: list[warnings.WarningMessage]) -> str:
        """With these warnings among its notes."""
        environment = optional("jinja2", "cli").Environment(autoescape=True)
        optional("matplotlib", "cli").use("Agg")
        response = ModelView(self.model).transform
        signs = response.signs
        logged = np.zeros(len(self.outputs), bool) if signs is None else signs.numpy().reshape(-1) != 0
        scores = self.accuracy.by_output(self.outputs)
        with warnings.catch_warnings(record=True) as caught:
            distributions = self._distributions()
            sections = self._sensitivities(scores)
            agreements = [
                figures.agreement(self.accuracy, each.columns, title, bool(logged[each.columns].all()))
                for each, title in zip(scores, self._literal([each.name for each in scores]), strict=True)
            ]
        notes = [note for note in [*earlier, *caught] if not issubclass(note.category, DeprecationWarning)]
        axes = zip(self.inputs, self.inputs.axes, self.model.grid.bounds.T.tolist(), strict=True)
        failures = self.failures
        listed = [] if failures is None else failures.head(_MOST_FAILURES).itertuples(index=False)
        return environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8")).render(
            title=self.title,
            verdict=_verdict(scores, self.accuracy.is_measured, bool(notes)),
            is_doubtful=any(each.is_poor or each.has_poor_coverage for each in scores),
            runs=len(self.model.train_targets),
            inputs=[[name, _described(axis, box)] for name, axis, box in axes],
            correlations=[] if self.problem is None else list(self.problem.correlations.items()),
            outputs=self.outputs,
            logged=int(logged.sum()),
            components=0 if response.loadings is None else response.loadings.shape[1],
            notes=list(dict.fromkeys(for_the_command_line(note.message) for note in notes)),
            method=self.accuracy.method,
            scores=scores,
            agreements=agreements,
            distributions=distributions,
            sections=sections,
            failed=None if failures is None else len(failures),
            failure_header=[] if failures is None else list(failures.columns),
            failures=[[f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in listed],
        )


def _statistics(found: Propagation) -> list[list[str]]:
    """A row for each statistic, with a cell for each output."""
    rows = {"mean": (found.mean, *found.mean_interval), "standard deviation": (found.sd, *found.sd_interval)}
    rows |= {f"{share:.0%} quantile": found.quantile(share) for share in _QUANTILES}

    def cell(value: float, lower: float, upper: float) -> str:
        return f"{value:.5g} ± {two_digits(max(value - lower, upper - value))}"

    return [[name, *map(cell, *map(np.atleast_1d, parts))] for name, parts in rows.items()]
