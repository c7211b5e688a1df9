"""Plots of designs and fitted models. Each draws on the axes it is given, or on new ones, and returns the figure.

This module needs matplotlib, which the ``plot`` extra installs.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from gpytorch.models import ExactGP
from matplotlib.figure import Figure
from scipy.stats import norm
from torch import Tensor

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator, NullFormatter
except ImportError as error:
    raise ImportError("gpytorch_sparsegrid.plots needs matplotlib: install this package's 'plot' extra.") from error

from ._arrays import to_numpy
from .designs.axes import Integers, Labels, LogUniform
from .designs.design import Design
from .designs.grid import SparseGrid, design_of
from .designs.index_set import NODE_BITS, NODE_MASK
from .emulator.analysis import integrals, validation
from .emulator.analysis.distributions import Distributions
from .emulator.analysis.sobol import SobolIndices
from .emulator.layout import by_output
from .emulator.view import ModelView

__all__ = ["design", "leave_one_out", "main_effects", "slices", "sobol"]

_MOST_DEFAULT_INPUTS = 12
_MOST_DOTS = 5000


def _names(names: Sequence[str] | None, own: Sequence[str]) -> list[str]:
    if names is not None and len(names) != len(own):
        raise ValueError(f"names must have one entry for each of the {len(own)} inputs, not {len(names)}.")
    return [literal(name) for name in own] if names is None else list(names)


def literal(text: object) -> str:
    """Matplotlib would read what stands between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def few_log_ticks(side: Any, lower: float, upper: float) -> None:
    """Over a short range Matplotlib labels the minor ticks of a logarithmic axis, which then overlap."""
    side.set_minor_formatter(NullFormatter())
    if upper < 100 * lower:
        ticks = [float(f"{tick:.{1 if upper > 8 * lower else 3}g}") for tick in np.geomspace(lower, upper, 3)]
        side.set_ticks(ticks, [f"{tick:g}" for tick in ticks])


def _mark(side: Any, design: Design, axis: int, name: str) -> None:
    """Give a panel's x or y axis an input's name, and its labels or its logarithmic scale."""
    kind = None if design.inputs is None else design.inputs.axes[axis]
    side.set_label_text(name)
    if isinstance(kind, Labels):
        side.set_ticks(range(kind.count), [literal(label) for label in kind.labels])
    elif isinstance(kind, LogUniform):
        side.axes.set(**{f"{side.axis_name}scale": "log"})
        few_log_ticks(side, kind.lower, kind.upper)
    else:
        side.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=isinstance(kind, Integers)))


def _curve(panel: Axes, design: Design, axis: int, name: str, along: np.ndarray, values: np.ndarray) -> None:
    is_discrete = design.most_nodes[axis] < len(along)
    panel.plot(along, values, "o" if is_discrete else "-")
    panel.margins(x=0.15 if is_discrete else 0.05)
    _mark(panel.xaxis, design, axis, name)


def _panels(axes: Any, count: int, columns: int = 4, **options: Any) -> list[Axes]:
    if axes is None:
        columns = min(columns, count)
        rows = math.ceil(count / columns)
        size = (max(2.7 * columns, 6.4), 2.5 * rows if rows > 1 else 3.4)
        axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)[1]
        for spare in axes.flat[count:]:
            spare.remove()
    panels = list(np.ravel(axes))
    if len(panels) < count:
        raise ValueError(f"This plot needs {count} axes, not {len(panels)}.")
    return panels[:count]


def _figure(panel: Axes) -> Figure:
    return cast(Figure, panel.figure)  # a subfigure, if the caller's axes lie in one


def _array(values: Tensor, rank: int, output: int) -> np.ndarray:
    return to_numpy(by_output(values, rank)[output], "values")


def design(
    grid: SparseGrid, *, inputs: Sequence[int] | None = None, names: Sequence[str] | None = None, axes: Any = None
) -> Figure:
    """The design's projection on each pair of ``inputs`` (default: the first four). Larger dots hold more points."""
    labels = _names(names, design_of(grid).names)
    paths = design_of(grid).paths()
    chosen = list(range(min(grid.dim, 4)) if inputs is None else inputs)
    pairs = list(itertools.combinations(chosen, 2)) or [(chosen[0], chosen[0])]
    nodes = {axis: ((paths & NODE_MASK) * (paths >> NODE_BITS == axis)).sum(1) for axis in chosen}
    panels = _panels(axes, len(pairs), 3)
    for panel, (i, j) in zip(panels, pairs, strict=True):
        keys, counts = np.unique((nodes[i] << NODE_BITS) | nodes[j], return_counts=True)
        panel.scatter(
            design_of(grid).nodes[i][keys >> NODE_BITS],
            design_of(grid).nodes[j][keys & NODE_MASK],
            s=6 + 6 * np.log(counts),
            linewidths=0,
        )
        _mark(panel.xaxis, design_of(grid), i, labels[i])
        _mark(panel.yaxis, design_of(grid), j, labels[j])
    return _figure(panels[0])


def slices(
    model: ExactGP,
    *,
    through: Any = None,
    inputs: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    output: int = 0,
    axes: Any = None,
) -> Figure:
    """The mean and its 95% interval along each of ``inputs`` (default: the first twelve).

    The other inputs stay at the point ``through`` (default: the middle of the bounds).
    """
    view = ModelView(model)
    grid = view.design()
    x = view.x
    labels = _names(names, view.input_names)
    across = x.new_tensor(grid.across(201))
    chosen = list(range(min(grid.dim, _MOST_DEFAULT_INPUTS)) if inputs is None else inputs)
    point = across[:, 100] if through is None else view.points(through, "through").to(x)
    panels = _panels(axes, len(chosen), sharey=True)
    for panel, axis in zip(panels, chosen, strict=True):
        line = point.repeat(201, 1)
        line[:, axis] = across[axis]
        found = view.transform.prediction(*view.predict(line), 0.95)
        mean, _, lower, upper = (_array(values.movedim(0, -1), 1, output) for values in found)
        _curve(panel, grid, axis, labels[axis], along := to_numpy(line[:, axis], "inputs"), mean)
        if grid.most_nodes[axis] < len(along):
            panel.vlines(along, lower, upper)
        else:
            panel.fill_between(along, lower, upper, alpha=0.3, linewidth=0)
    panels[0].set(ylabel="mean and 95% interval")
    return _figure(panels[0])


def main_effects(
    model: ExactGP,
    distributions: Distributions = None,
    *,
    names: Sequence[str] | None = None,
    output: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """The curves of :func:`~gpytorch_sparsegrid.main_effects`. The ten largest are named.

    Without ``ax``, named inputs get a panel each in their own units, for the twelve largest.
    """
    found = integrals.main_effects(model, distributions)
    view = ModelView(model)
    effects = _array(found.effects, 2, output)
    if ax is None and view.inputs is not None:
        largest = np.argsort(-np.ptp(effects, axis=1), kind="stable")[:_MOST_DEFAULT_INPUTS]
        return effect_panels(found, view.design(), _names(names, view.input_names), output, largest)
    labels = _names(names, view.input_names)
    (panel,) = _panels(ax, 1)
    for rank, axis in enumerate(np.argsort(-np.ptp(effects, axis=1), kind="stable")):
        style: dict[str, Any] = {"label": labels[axis]} if rank < 10 else {"color": "0.8", "zorder": 1}
        panel.plot(np.linspace(0, 1, effects.shape[1]), effects[axis], **style)
    panel.set(xlabel="position in the input's range", ylabel="main effect")
    panel.legend(ncols=2, fontsize="small")
    return _figure(panel)


def effect_panels(found: integrals.MainEffects, design: Design, labels: list[str], output: int, shown: Any) -> Figure:
    effects = _array(found.effects, 2, output)
    panels = _panels(None, len(shown), sharey=True)
    for panel, axis in zip(panels, shown, strict=True):
        _curve(panel, design, axis, labels[axis], to_numpy(found.inputs[axis], "inputs"), effects[axis])
    panels[0].set(ylabel="main effect")
    return _figure(panels[0])


def _slant_if_crowded(panel: Axes) -> None:
    ticks = panel.get_xticklabels()
    # Not the labels' present places, since the layout may still narrow the panel.
    room = 0.8 * panel.get_window_extent().width / len(ticks)
    if max(tick.get_window_extent().width for tick in ticks) > room:
        pyplot.setp(ticks, rotation=45 if len(ticks) <= 10 else 90, rotation_mode="anchor", ha="right", va="center")


def sobol(
    indices: SobolIndices,
    *,
    names: Sequence[str] | None = None,
    most: int = 20,
    output: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """Bars for the result of :func:`~gpytorch_sparsegrid.sobol_indices`: the ``most`` largest, in order."""
    first, total = (_array(values, 1, output) for values in (indices.first, indices.total))
    labels = _names(names, indices.names or [f"x{axis}" for axis in range(len(first))])
    (panel,) = _panels(ax, 1)
    order = np.argsort(-total, kind="stable")[:most]
    places = np.arange(len(order))
    panel.bar(places - 0.2, first[order], 0.4, label="first order")
    panel.bar(places + 0.2, total[order], 0.4, label="total")
    panel.set_xticks(places, [labels[axis] for axis in order])
    panel.set(ylabel="share of the variance")
    panel.legend()
    _slant_if_crowded(panel)
    return _figure(panel)


def leave_one_out(model: ExactGP, *, output: int = 0, axes: Any = None) -> Figure:
    """On two axes: leave-one-out errors against the targets, and a normal quantile plot of them standardised.

    Large designs are thinned to 5,000 dots, the worst errors included.
    """
    view = ModelView(model)
    prediction = validation.leave_one_out(model)
    mean, deviation = (
        _array(view.outputs.to_batch(values), 1, output) for values in (prediction.mean, prediction.stddev)
    )
    shift, scale = view.transform.units(view.targets)
    targets = _array(shift + scale * view.targets, 1, output)
    targets, errors, deviation = (values[~np.isnan(targets)] for values in (targets, targets - mean, deviation))
    ranks = np.unique(
        np.concatenate(
            [np.linspace(0, len(errors) - 1, _MOST_DOTS - 200).astype(int), np.arange(-100, 100) % len(errors)]
        )
    )
    left, right = _panels(axes, 2)
    shown = np.argsort(errors)[ranks]
    left.scatter(targets[shown], errors[shown], s=8, linewidths=0)
    left.set(xlabel="target", ylabel="leave-one-out error")
    right.scatter(norm.ppf((ranks + 0.5) / len(errors)), np.sort(errors / deviation)[ranks], s=8, linewidths=0)
    right.axline((0, 0), slope=1, color="0.5", linewidth=1)
    right.set(xlabel="normal quantile", ylabel="standardised error")
    return _figure(left)
