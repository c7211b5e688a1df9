"""What the comparison with the peers knows of a test function, and adapters from the libraries that hold them."""

from collections.abc import Callable, Sequence
from enum import StrEnum
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch
import uqtestfuns
from botorch.test_functions import SyntheticTestFunction
from scipy.integrate import solve_ivp

from .functions import Problem

# The module of each set of cases, and its name there.
SETS = {
    "tuning": ("tuning", "CASES"),
    "set-aside": ("set_aside", "CASES"),
    "perturbed": ("perturbed", "CASES"),
    "simulators": ("simulators", "TUNING"),
    "simulators-set-aside": ("simulators", "SET_ASIDE"),
}
_TAIL = 0.005  # of the probability, cut from each end of an input that is not uniform


class Kind(StrEnum):
    """What makes a function easy or hard to emulate."""

    SMOOTH = "smooth model"
    POLYNOMIAL = "polynomial"
    KINK = "kinks"
    PAIRWISE = "pairwise"
    RIDGE = "diagonal ridge"
    PEAK = "peaks"
    OSCILLATION = "oscillation"
    EDGE = "steep edge"
    INERT = "inert inputs"
    ODE = "ODE"


class Case(NamedTuple):
    kind: Kind | str  # a real simulator has its field here
    problem: Problem
    source: str


def cases_of(set_name: str) -> dict[str, Case]:
    module, attribute = SETS[set_name]
    return getattr(import_module(f".{module}", __package__), attribute)


def on_box(function: Callable[[np.ndarray], np.ndarray], ranges: Sequence[Sequence[float]]) -> Problem:
    """A NumPy function of ``n x d`` points, with the unit cube mapped linearly to its ranges."""
    low, high = np.transpose(ranges)

    def on_unit_cube(x: torch.Tensor) -> torch.Tensor:
        with np.errstate(divide="ignore"):  # exp(-1 / x) is right at 0, and a warning would be blamed on the model
            return torch.from_numpy(function(low + (high - low) * x.numpy()))

    return Problem(on_unit_cube, len(low))


def _range(marginal: uqtestfuns.Marginal) -> np.ndarray:
    # Mapping through the quantile function instead would make every such model singular at the cube's faces.
    tail = 0.0 if marginal.distribution == "uniform" else _TAIL
    return marginal.icdf(np.array([tail, 1 - tail]))


def uqtestfuns_case(kind: Kind, name: str, dim: int | None = None, **parameters: Any) -> Case:
    """A function of uqtestfuns, whose description names its source. Without ``parameters`` it keeps the defaults."""
    options: dict[str, Any] = {"input_dimension": dim} if dim else {}
    if parameters:
        options["parameters"] = uqtestfuns.Parameters(parameters)
    function = getattr(uqtestfuns, name)(**options)
    ranges = [_range(marginal) for marginal in function.prob_input.marginals]
    return Case(kind, on_box(function, ranges), f"uqtestfuns `{name}`: {function.description}")


def botorch_case(kind: Kind, function: SyntheticTestFunction) -> Case:
    problem = on_box(lambda x: function(torch.from_numpy(x), noise=False).numpy(), function.bounds.T.numpy())
    return Case(kind, problem, f"BoTorch `{type(function).__name__}`")


def final_state(
    slope: Callable[..., Sequence[np.ndarray]], start: Sequence[float], end: float, count: int
) -> np.ndarray:
    """The states at time ``end`` of ``count`` autonomous systems, solved as one: ``len(start) x count``.

    ``slope`` takes one array of length ``count`` for each state variable. The systems share their steps, so the
    tolerance is tight enough that a run's value does not depend on the rest of its batch.
    """
    solution = solve_ivp(
        lambda _, state: np.concatenate(slope(*state.reshape(-1, count))),
        (0, end),
        np.repeat(start, count),
        method="DOP853",
        t_eval=[end],
        rtol=1e-13,
        atol=1e-13,
    )
    return solution.y.reshape(-1, count)
