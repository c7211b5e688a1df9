"""The report's own figures, each as a PNG in base 64."""

import base64
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._extras import optional
from .accuracy import Judged

_MOST_DOTS = 3000
_BINS = 60
_SHOWN_TAIL = 2e-4  # of a distribution, at each end, lies beyond its histogram


class Along(NamedTuple):
    """Where the outputs of a series lie."""

    name: str
    places: np.ndarray
    is_logarithmic: bool = False


def _panel(width: float, height: float) -> tuple[Any, Any]:
    return optional("matplotlib.pyplot", "cli").subplots(figsize=(width, height), layout="constrained")


def picture(figure: Any) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    optional("matplotlib.pyplot", "cli").close(figure)
    return base64.b64encode(buffer.getvalue()).decode()


def agreement(accuracy: Judged, columns: slice, name: str, is_logged: bool) -> str:
    figure, panel = _panel(4.4, 3.6)
    values, mean = (part[:, columns].ravel() for part in (accuracy.values, accuracy.found.mean))
    values, mean = values[~np.isnan(values)], mean[~np.isnan(values)]
    step = 1 + len(values) // _MOST_DOTS
    panel.scatter(values[::step], mean[::step], s=14, linewidths=0)
    is_wide = is_logged and 0 < 100 * values.min(initial=np.inf) < values.max(initial=0)
    scale = "log" if is_wide else "linear"
    if not is_wide:
        panel.locator_params(nbins=5)
    ends = [mean.min(), mean.max()] if len(mean) else []
    panel.plot(ends, ends, color="0.5", linewidth=1, zorder=0)
    panel.set(xlabel=f"simulated {name}", ylabel="predicted", xscale=scale, yscale=scale)
    return picture(figure)


def histogram(values: np.ndarray, name: str, limits: Sequence[float]) -> str:
    figure, panel = _panel(4.4, 3.0)
    low, high = np.quantile(values, [_SHOWN_TAIL, 1 - _SHOWN_TAIL])
    if low > 0 and high > 100 * low:
        panel.set(xscale="log")
        edges = np.geomspace(low, high, _BINS)
    else:
        panel.locator_params(axis="x", nbins=5)
        margin = 1e-9 * max(abs(low), abs(high)) or 1.0  # so that a constant has a bin
        edges = np.linspace(low - margin, high + margin, _BINS)
    panel.stairs(np.histogram(values, edges)[0] / len(values), edges, fill=True)
    for number, limit in enumerate(limits):
        panel.axvline(limit, color="C3", label=None if number else "limit")
    if limits:
        figure.legend(loc="outside upper right", frameon=False)
    panel.set(xlabel=name, ylabel="probability")
    return picture(figure)


def _along(panel: Any, along: Along) -> None:
    panel.set(xlabel=along.name, xscale="log" if along.is_logarithmic else "linear")


def band(values: np.ndarray, along: Along, name: str, limits: Sequence[np.ndarray]) -> str:
    """The median of ``n x m`` sampled curves, and where 95% of them lie. ``limits`` has NaN where there is none."""
    figure, panel = _panel(7.5, 3.4)
    lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
    panel.plot(along.places, median, label="median")
    panel.fill_between(along.places, lower, upper, alpha=0.3, linewidth=0, label="95% of cases")
    for number, limit in enumerate(limits):
        panel.plot(along.places, limit, "_-", color="C3", label=None if number else "limit")
    _along(panel, along)
    panel.set(ylabel=name)
    panel.legend()
    return picture(figure)


def indices_along(total: np.ndarray, names: list[str], shown: np.ndarray, along: Along) -> str:
    figure, panel = _panel(7.5, 3.2)
    lines = [panel.plot(along.places, total[:, axis])[0] for axis in shown]
    _along(panel, along)
    panel.set(ylabel="total index")
    figure.legend(lines, [names[axis] for axis in shown], loc="outside right upper")
    return picture(figure)
