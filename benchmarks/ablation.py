"""What each mechanism and each tuned constant of the default model earns, on the functions that tuned them."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from functools import cache
from statistics import geometric_mean, mean
from unittest.mock import patch

from gpytorch_sparsegrid.emulator.campaign import engine, strategy
from gpytorch_sparsegrid.emulator.learning import learn, surpluses
from gpytorch_sparsegrid.emulator.proposals.scattered import sobol_points
from gpytorch_sparsegrid.emulator.tuning import tuning

from .cases import cases_of
from .harness import arguments, print_table
from .peers import ours
from .peers.report import CAP

Change = Callable[[], AbstractContextManager]

_FORMULAS = ("borehole", "wing weight", "OTL circuit", "Genz continuous", "Dette 8", "Genz oscillatory")
_ROUGH = ("Sobol G", "robot arm", "Franke", "Lotka-Volterra", "Dixon-Price", "damped oscillator")
_SIMULATORS = ("induced drag", "step peak", "mooring tension", "solar yield", "epidemic peak")
# Each trial has its set of cases, the names that it takes from it, a way to get a model, and the runs.
_TRIALS = {
    "smooth": ("tuning", _FORMULAS, ours.adaptive, 150),
    "fixed": ("tuning", _FORMULAS[:3] + _ROUGH[:3], ours.regular, 150),
    "simulators": ("simulators", _SIMULATORS, ours.adaptive, 100),
}
# The trial in which each constant acts. The others are judged by tests of their own.
_TRIAL_OF = {
    **dict.fromkeys(["basis_cost", "neighbour_share", "mixing_cost", "order_freedom"], "smooth"),
    **dict.fromkeys(["deepest_pull", "shapeless_share", "sampling_margin", "inherited_share"], "smooth"),
    **dict.fromkeys(["new_node_bonus", "score_slack", "leja_weight", "batch_growth", "poor_error"], "smooth"),
    **dict.fromkeys(["forecast_margin", "matern_ratio", "matern_difference"], "fixed"),
    **dict.fromkeys(["lengthscale_deviation", "warp_deviation", "tilt_deviation"], "simulators"),
    **dict.fromkeys(["nugget_evidence", "patience", "handicap"], "simulators"),
}


def _sobol_in_place_of_informative(design, count, tried, known, model):
    return sobol_points(design, count, tried)


_WITHOUT: dict[str, tuple[str, Change]] = {
    "bases other than polynomials": ("smooth", lambda: patch.object(surpluses, "KINDS", surpluses.KINDS[:1])),
    "mixing": ("smooth", lambda: patch.object(tuning, "mixing_cost", math.inf)),
    "mixing of more than one function": ("smooth", lambda: patch.object(learn, "MOST_RANK", 1)),
    "Matérn on a fixed design": ("fixed", lambda: patch.object(tuning, "poor_error", math.inf)),
    "the stationary model": ("simulators", lambda: patch.object(tuning, "accurate_error", math.inf)),
    "scattered runs": ("simulators", lambda: patch.object(strategy, "winner_over_grid", lambda *given: None)),
    "placing them by variance": (
        "simulators",
        lambda: patch.object(engine, "informative_points", _sobol_in_place_of_informative),
    ),
    "warps": ("simulators", lambda: patch.object(tuning, "warp_deviation", 1e-2)),
    "tilts": ("simulators", lambda: patch.object(tuning, "tilt_deviation", 1e-2)),
}


def _outcomes(trial: str, change: Change, quick: bool) -> list[ours.Outcome]:
    set_name, names, method, runs = _TRIALS[trial]
    cases = cases_of("tuning" if quick else set_name)
    with change(), warnings.catch_warnings(action="ignore"):
        return [method(cases[name].problem, 12 if quick else runs) for name in (["Franke"] if quick else names)]


@cache
def _unchanged(trial: str, quick: bool) -> list[ours.Outcome]:
    return _outcomes(trial, nullcontext, quick)


def _effect(trial: str, change: Change, quick: bool) -> str:
    """The error over that without the change, and the change in coverage."""
    pairs = list(zip(_outcomes(trial, change, quick), _unchanged(trial, quick), strict=True))
    ratio = geometric_mean(min(max(new.error / old.error, 1 / CAP), CAP) for new, old in pairs)
    return f"{ratio:.2f} ({100 * mean(new.coverage - old.coverage for new, old in pairs):+.0f})"


def mechanisms(quick: bool) -> Iterator[list]:
    for name, (trial, change) in _WITHOUT.items():
        yield [name, trial, _effect(trial, change, quick)]


def constants(trials: list[str], quick: bool) -> Iterator[list]:
    names = [field.name for field in fields(tuning) if _TRIAL_OF.get(field.name) in trials]
    for name in names[: 1 if quick else None]:
        value = getattr(tuning, name)
        changes = (lambda new=factor * value, name=name: patch.object(tuning, name, new) for factor in (0.5, 2))
        trial = _TRIAL_OF[name]
        yield [f"`{name}`", f"{value:g}", trial, *(_effect(trial, change, quick) for change in changes)]


def main() -> None:
    sections = ["mechanisms", *_TRIALS]
    options = arguments(__doc__, only={"nargs": "+", "choices": sections, "default": sections})
    title = "RMSE over the default's, geometric mean (change in coverage, in points)"
    if "mechanisms" in options.only:
        print_table(title, ["without", "trial", "effect"], mechanisms(options.quick))
    print_table(title, ["constant", "value", "trial", "halved", "doubled"], constants(options.only, options.quick))


if __name__ == "__main__":
    main()
