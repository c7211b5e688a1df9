"""The two thirds of the published test functions on which defaults may be tuned."""

import numpy as np
from botorch.test_functions import DixonPrice
from botorch.test_functions.sensitivity_analysis import Morris

from .cases import Case, Kind, botorch_case, final_state, on_box, uqtestfuns_case
from .functions import PROBLEMS

_PAPER = "Plumlee (2014), Section 6"


def _prey_on_day_ten(x: np.ndarray) -> np.ndarray:
    ingestion, growth, mortality, efficiency, capacity = x.T

    def slope(prey: np.ndarray, predators: np.ndarray) -> list[np.ndarray]:
        eaten = ingestion * prey * predators
        return [growth * prey * (1 - prey / capacity) - eaten, efficiency * eaten - mortality * predators]

    return final_state(slope, [1.0, 2.0], 10, len(x))[0]


def _coffee_at_the_end(x: np.ndarray) -> np.ndarray:
    # uqtestfuns solves one point at a time and to three digits, which an emulator would see as noise.
    conductivity, ambient = x.T
    return final_state(lambda coffee: [conductivity * (ambient - coffee)], [95.0], 200, len(x))[0]


CASES = {
    "borehole": Case(Kind.SMOOTH, PROBLEMS["borehole"], _PAPER),
    "wing weight": uqtestfuns_case(Kind.SMOOTH, "WingWeight"),
    "piston": uqtestfuns_case(Kind.SMOOTH, "Piston"),
    "OTL circuit": uqtestfuns_case(Kind.SMOOTH, "OTLCircuit"),
    "Alemazkoor 2": uqtestfuns_case(Kind.POLYNOMIAL, "Alemazkoor2D"),
    "Bratley D": uqtestfuns_case(Kind.POLYNOMIAL, "BratleyD", 10),
    "Sobol G": uqtestfuns_case(Kind.KINK, "SobolG", 6),
    # The default kinks lie at the centre, which is a node of every grid.
    "Genz continuous": uqtestfuns_case(
        Kind.KINK, "GenzContinuous", 4, aa=np.full(4, 2.0), bb=np.array([0.23, 0.41, 0.57, 0.69])
    ),
    "robot arm": uqtestfuns_case(Kind.KINK, "RobotArm"),
    "Alemazkoor 20": uqtestfuns_case(Kind.PAIRWISE, "Alemazkoor20D"),
    "Dixon-Price": botorch_case(Kind.PAIRWISE, DixonPrice(15)),
    "Franke ridge": uqtestfuns_case(Kind.RIDGE, "Franke2"),
    "Dette 8": uqtestfuns_case(Kind.RIDGE, "Dette8D"),
    # The default has nearly five waves along the diagonal, far too many to resolve in six inputs.
    "Genz oscillatory": uqtestfuns_case(Kind.RIDGE, "GenzOscillatory", 6, aa=np.full(6, 1.5), b=0.3),
    "Franke": Case(Kind.PEAK, PROBLEMS["Franke"], _PAPER),
    "product peak": Case(Kind.PEAK, PROBLEMS["product peak"], _PAPER),
    "Ishigami": uqtestfuns_case(Kind.OSCILLATION, "Ishigami"),
    "damped oscillator": uqtestfuns_case(Kind.OSCILLATION, "DampedOscillator"),
    "Morris": botorch_case(Kind.EDGE, Morris()),
    "Genz corner peak": uqtestfuns_case(Kind.EDGE, "GenzCornerPeak", 5, aa=np.linspace(1.0, 0.2, 5)),
    "Welch": uqtestfuns_case(Kind.INERT, "Welch20D"),
    "Friedman": uqtestfuns_case(Kind.INERT, "Friedman10D"),
    "Lotka-Volterra": Case(
        Kind.ODE,
        on_box(_prey_on_day_ten, [(0.05, 1), (0.05, 3), (0.05, 0.95), (0.05, 0.95), (1, 20)]),
        "Surmann, vignette of the R package ODEsensitivity",
    ),
    "coffee cup": Case(
        Kind.ODE,
        on_box(_coffee_at_the_end, [(0.025, 0.075), (15, 25)]),
        "Tennøe et al. (2018), with the ranges of uqtestfuns `CoffeeCup`",
    ),
}
