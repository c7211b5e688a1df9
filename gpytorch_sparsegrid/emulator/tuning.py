"""The tuned constants of the default model and of campaigns."""

from dataclasses import dataclass


@dataclass
class Tuning:
    lengthscale_deviation: float = 1.0
    warp_deviation: float = 0.7
    tilt_deviation: float = 0.4
    nugget_evidence: float = 3.0
    accurate_error: float = 1e-4
    tail_widening: float = 1.25
    patience: float = 0.25
    most_patience: float = 150
    poor_error: float = 0.01
    handicap: float = 2.0
    logarithm_gain: float = 1.15
    noise_share: float = 0.5


tuning = Tuning()
