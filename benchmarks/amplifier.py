"""The yield of the amplifier example by ``propagate``, beside brute-force sampling in ngspice."""

import math
import re
import subprocess
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from gpytorch_sparsegrid import emulate, propagate
from gpytorch_sparsegrid.cli.external.fields import filled
from gpytorch_sparsegrid.cli.external.problem import Problem

from .harness import arguments, duration, once, print_table

_PROBLEM = Path(__file__).parents[1] / "examples/amplifier/problem.toml"


def _simulated(deck: str, point: dict[str, float]) -> dict[str, float]:
    """Without the package's own reader of outputs."""
    text = subprocess.run(
        ["ngspice", "-b"], input=filled(deck, point), capture_output=True, text=True, check=True
    ).stdout
    return {name: float(value) for name, value in re.findall(r"^(gain|bandwidth) += +(\S+)", text, re.M)}


def brute_force(path: Path, count: int) -> tuple[float, float]:
    """The share of so many Sobol points that meet the limits, and half of a binomial 95% interval."""
    problem = Problem.read(path)
    deck = path.with_name("amplifier.cir").read_text("utf-8")
    unit = qmc.Sobol(len(problem.inputs), seed=7).random(count).T
    columns = [
        (axis.distribution.ppf if axis.distribution else axis.at)(u)
        for axis, u in zip(problem.inputs.axes, unit, strict=True)
    ]
    passed = 0
    for values in np.transpose(columns).tolist():
        found = _simulated(deck, dict(zip(problem.inputs, values, strict=True)))
        is_above = all(found[name] > limit for name, limit in problem.limits["above"].items())
        passed += is_above and all(found[name] < limit for name, limit in problem.limits["below"].items())
    share = passed / count
    return share, 1.96 * math.sqrt(share * (1 - share) / count)


def main() -> None:
    options = arguments(__doc__)
    budget, count = (20, 8) if options.quick else (200, 2**14)
    problem = Problem.read(_PROBLEM)
    deck = _PROBLEM.with_name("amplifier.cir").read_text("utf-8")

    def simulator(point: dict[str, float]) -> dict[str, float]:
        return _simulated(deck, {name: float(value) for name, value in point.items()})

    model = emulate(simulator, problem.inputs, budget, vectorized=False, progress=False, **problem.campaign_options())
    seconds, (value, lower, upper) = once(lambda: propagate(model).probability(**problem.limits))
    brute_seconds, (share, error) = once(lambda: brute_force(_PROBLEM, count))
    rows = [
        ["`propagate`", budget, f"{value:.3%}", f"{lower:.3%} to {upper:.3%}", duration(seconds)],
        [
            "ngspice alone",
            f"{count:,}",
            f"{share:.3%}",
            f"{share - error:.3%} to {share + error:.3%}",
            duration(brute_seconds),
        ],
    ]
    print_table("The amplifier's yield", ["", "runs", "yield", "95% interval", "time"], rows)


if __name__ == "__main__":
    main()
