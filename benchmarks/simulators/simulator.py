"""A program that takes one point at a time, as a case whose results are kept on disk."""

import functools
import hashlib
import inspect
import math
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..cases import Case, on_box

MEMO = Path(__file__).parents[2] / "build" / "simulators"


class Simulator(NamedTuple):
    """``run`` takes one number for each of the ``ranges``, and has ``package`` compute the output."""

    name: str
    field: str
    package: str
    run: Callable[..., float]
    ranges: Sequence[tuple[float, float]]

    def release(self) -> str:
        """The package's name and installed version."""
        try:
            return f"{self.package} {metadata.version(self.package)}"
        except metadata.PackageNotFoundError:
            return f"{self.package} (not installed)"

    def _values(self, prefix: bytes, points: np.ndarray) -> np.ndarray:
        """The outputs at ``n x d`` points in the units of the ranges. Only points that the memo lacks are run."""
        import diskcache

        values = []
        with diskcache.Cache(MEMO) as memo:
            for point in points:
                key = prefix + point.tobytes()
                value = memo.get(key)
                if value is None:
                    value = self._finite_value(point.tolist())
                    memo[key] = value
                values.append(value)
        return np.array(values)

    def _finite_value(self, point: list[float]) -> float:
        value = float(self.run(*point))
        if not math.isfinite(value):
            raise ArithmeticError(f"The simulator {self.name!r} gave {value} at {point}. Narrow its ranges.")
        return value

    def case(self) -> Case:
        """The case on the unit cube. Its source ends with the first line of the docstring of ``run``."""
        # Another release, or an edit to the file that sets up the run, may change the results.
        setup = (self.name, self.ranges, self.release(), inspect.getsource(inspect.getmodule(self.run)))
        prefix = hashlib.sha256(repr(setup).encode()).digest()
        problem = on_box(functools.partial(self._values, prefix), self.ranges)
        summary = inspect.getdoc(self.run).splitlines()[0]
        return Case(self.field, problem, f"{self.release()}: {summary}")


def cases(*simulators: Simulator) -> dict[str, Case]:
    """The simulators' cases by name."""
    return {simulator.name: simulator.case() for simulator in simulators}
