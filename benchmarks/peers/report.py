"""The tables and the plot of the comparison."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

from .cache import PEERS
from .ours import Outcome

CAP = 30  # on each ratio and its reciprocal, so that no one function decides a mean
LOW_COVERAGE = 0.8
_CLAIM_FACTOR = 3
_OUTCOME_COLUMNS = ["RMSE", "coverage", "claimed / true"]
HEADER = [
    *("function", "kind", "d", "runs"),
    *(f"`emulate`: {column}" for column in _OUTCOME_COLUMNS),
    *PEERS,
    "best peer / `emulate`",
    "`emulate` at half the runs",
    *(f"regular: {column}" for column in _OUTCOME_COLUMNS),
]


class Result(NamedTuple):
    """One function at one budget. ``halved`` is ``emulate`` at half of it. What was skipped is ``None``."""

    name: str
    kind: str
    dim: int
    budget: int
    peers: dict[str, float]
    adaptive: Outcome | None
    halved: Outcome | None
    regular: Outcome | None

    def ratio(self, peer: str | None = None) -> float:
        """A peer's error over that of ``emulate``, capped. By default the best peer's."""
        error = self.peers[peer] if peer else min(self.peers.values())
        return min(max(error / self.adaptive.error, 1 / CAP), CAP)


def _outcome_cells(outcome: Outcome | None) -> list[str]:
    if outcome is None:
        return ["-"] * len(_OUTCOME_COLUMNS)
    if outcome.is_rounding:
        return [f"{outcome.error:.1e}", "-", "-"]
    coverage = f"{outcome.coverage:.0%}" + (", warned" if outcome.warned else "")
    return [f"{outcome.error:.1e}", coverage, f"{outcome.claimed / outcome.error:.3g}"]


def row(result: Result) -> list:
    return [
        *(result.name, result.kind, result.dim, f"{result.budget:,}"),
        *_outcome_cells(result.adaptive),
        *(f"{result.peers[peer]:.1e}" if peer in result.peers else "not run" for peer in PEERS),
        f"{result.ratio():.2g}" if result.adaptive else "-",
        f"{result.halved.error:.1e}" if result.halved else "-",
        *_outcome_cells(result.regular),
    ]


def _count(flags: Sequence[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}"


def _accuracy_figures(results: Sequence[Result]) -> Iterator[tuple[str, str]]:
    for peer in PEERS:
        ratios = [result.ratio(peer) for result in results if peer in result.peers]
        figure = f"{geometric_mean(ratios):.2f}" if len(ratios) == len(results) else "not run"
        yield f"{peer}'s error over ours, geometric mean", figure
    worst = min(min(result.peers.values()) / result.adaptive.error for result in results)
    yield "best peer's error over ours, geometric mean", f"{geometric_mean(result.ratio() for result in results):.2f}"
    yield "best peer's error over ours, worst case, not capped", f"{worst:.2g}"
    if results[0].halved:
        raised = [result.adaptive.error > result.halved.error for result in results]
        yield "doubling the budget raised the error", _count(raised)
    yield "`emulate`'s own time, median", f"{median(result.adaptive.seconds for result in results):.2g} s"


def _interval_figures(label: str, outcomes: Sequence[Outcome]) -> Iterator[tuple[str, str]]:
    outcomes = [outcome for outcome in outcomes if not outcome.is_rounding]
    low = [outcome.coverage < LOW_COVERAGE for outcome in outcomes]
    silent = [is_low and not outcome.warned for is_low, outcome in zip(low, outcomes, strict=True)]
    close = [1 / _CLAIM_FACTOR <= outcome.claimed / outcome.error <= _CLAIM_FACTOR for outcome in outcomes]
    yield f"coverage under {LOW_COVERAGE:.0%}: {label}", _count(low)
    yield f"the same with no warning: {label}", _count(silent)
    yield f"claimed RMSE within a factor {_CLAIM_FACTOR} of the true one: {label}", _count(close)


def figures(results: Sequence[Result]) -> dict[str, str]:
    """The summary of these results, by label."""
    found: dict[str, str] = {}
    if results[0].adaptive:
        found.update(_accuracy_figures(results))
        found.update(_interval_figures("`emulate`", [result.adaptive for result in results]))
    if results[0].regular:
        found.update(_interval_figures("regular designs", [result.regular for result in results]))
    return found


def summary_rows(results: Sequence[Result], budgets: Sequence[int]) -> list[list[str]]:
    """A row for each figure, with a column for each budget and one for all."""
    columns = [figures([result for result in results if result.budget == budget]) for budget in budgets]
    return [[label, *(column[label] for column in columns), overall] for label, overall in figures(results).items()]


def plot(results: Sequence[Result], path: Path) -> None:
    """Error against runs, with a panel for each function."""
    from matplotlib.figure import Figure

    curves: dict[str, dict[str, dict[int, float]]] = {}
    for result in results:
        panel = curves.setdefault(f"{result.name}, d = {result.dim}", {"emulate": {}})
        for outcome, runs in ((result.halved, result.budget // 2), (result.adaptive, result.budget)):
            if outcome:
                panel["emulate"][runs] = outcome.error
        for peer, error in result.peers.items():
            panel.setdefault(peer, {})[result.budget] = error
    columns = min(4, len(curves))
    rows = math.ceil(len(curves) / columns)
    figure = Figure(figsize=(max(6, 3 * columns), 2.4 * rows + 0.8), layout="constrained")
    ticks = sorted({runs for panel in curves.values() for curve in panel.values() for runs in curve})
    colours = {"emulate": "black"} | {peer: f"C{index}" for index, peer in enumerate(PEERS)}
    for index, (title, panel) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(rows, columns, index, title=title)
        for method, curve in panel.items():
            runs = sorted(curve)
            axes.loglog(runs, [curve[count] for count in runs], "o-", color=colours[method], label=method)
        axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        axes.set_xticks([], minor=True)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(colours))
    figure.supxlabel("runs")
    figure.supylabel("RMSE")
    figure.savefig(path, dpi=110)
