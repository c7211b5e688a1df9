"""The third of the published test functions that is only for reporting. Tune nothing on them.

They were chosen by kind before any method had been run on them.
"""

import numpy as np
from botorch.test_functions import Hartmann, Powell

from .cases import Case, Kind, botorch_case, final_state, on_box, uqtestfuns_case


def _voltage_at_time_twenty(x: np.ndarray) -> np.ndarray:
    a, b, s = x.T

    def slope(voltage: np.ndarray, current: np.ndarray) -> list[np.ndarray]:
        return [s * (voltage - voltage**3 / 3 + current), (a - voltage - b * current) / s]

    return final_state(slope, [-1.0, 1.0], 20, len(x))[0]


CASES = {
    "flood": uqtestfuns_case(Kind.SMOOTH, "Flood"),
    "speed reducer shaft": uqtestfuns_case(Kind.SMOOTH, "RSSpeedReducerShaft"),
    "undamped oscillator": uqtestfuns_case(Kind.SMOOTH, "UndampedOscillator"),  # its kink lies outside the ranges
    "sulfur": uqtestfuns_case(Kind.POLYNOMIAL, "Sulfur"),
    "four branch": uqtestfuns_case(Kind.KINK, "FourBranch"),
    "Powell": botorch_case(Kind.PAIRWISE, Powell(12)),
    "McLain narrow hill": uqtestfuns_case(Kind.RIDGE, "McLainS4"),
    "Hartmann": botorch_case(Kind.PEAK, Hartmann(6)),
    "Bratley B": uqtestfuns_case(Kind.OSCILLATION, "BratleyB", 5),
    "Dette exponential": uqtestfuns_case(Kind.EDGE, "DetteExp"),
    "Morris 2006": uqtestfuns_case(Kind.INERT, "MorrisM", 30, p=10),
    "FitzHugh-Nagumo": Case(
        Kind.ODE,
        on_box(_voltage_at_time_twenty, [(0.18, 0.22), (0.18, 0.22), (2.8, 3.2)]),
        "Ramsay et al. (2007), with the ranges of the examples in the R package ODEsensitivity",
    ),
}
