"""The chances of meeting a problem file's limits."""

import warnings
from typing import NamedTuple

import numpy as np

from ..emulator.analysis.propagate import Estimate, Propagation
from .accuracy import MOST_SEPARATE
from .external.problem import Limits, Problem


class Risk(NamedTuple):
    """The chance that some limits do not hold."""

    limits: str
    chance: Estimate

    def cells(self) -> list[str]:
        value, lower, upper = (f"{100 * part:.3g}%" for part in self.chance)
        return [self.limits, value if self.chance.value else "no sampled point fails", f"{lower} to {upper}"]


def _failing(found: Propagation, limits: Limits) -> Estimate:
    value, lower, upper = found.probability(**limits)
    return Estimate(1 - value, 1 - upper, 1 - lower)


def risks(found: Propagation, limits: Limits) -> list[Risk]:
    """For each output with a limit, if they are few, and last for all together."""
    names = list(dict.fromkeys(name for side in limits.values() for name in side))
    listed = []
    for name in names if len(names) <= MOST_SEPARATE else []:
        own = {side: {name: values[name]} for side, values in limits.items() if name in values}
        text = " and ".join(f"{side} {values[name]:g}" for side, values in own.items())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*too few to resolve")  # the interval beside it shows that
            listed.append(Risk(f"{name} {text}", _failing(found, own)))
    return listed if len(names) == 1 else [*listed, Risk("all of them", _failing(found, limits))]


def missing_yield(problem: Problem, simulated: np.ndarray) -> str:
    """Why the limits cannot be judged from runs with these ``n x m`` values, if so."""
    empty = (name for name, column in zip(problem.outputs.names, simulated.T, strict=True) if np.isnan(column).all())
    limited = next((name for name in empty if any(name in side for side in problem.limits.values())), None)
    return "" if limited is None else f"There is no yield, since no run has a value for {limited!r}. Raise the budget."


def yield_sentence(found: Propagation, problem: Problem) -> str:
    value, lower, upper = (f"{100 * part:.5g}%" for part in found.probability(**problem.limits))
    subject = "The yield, which is the chance that all limits hold,"
    if "likelihood" in problem.options:
        subject = "Single runs scatter further, but the chance that the simulator's mean meets all limits"
    return f"{subject} is {value} (95% interval: {lower} to {upper})."
