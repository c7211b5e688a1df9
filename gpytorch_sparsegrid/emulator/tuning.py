"""The tuned constants of the default model and of campaigns, each with its reason.

``benchmarks/ablation.py`` halves and doubles them, and the page on the default model has its table. Errors are in
standard deviations of the output. Limits on time and guards against rounding stand where they are used.
"""

from dataclasses import dataclass


@dataclass
class Tuning:
    # The kernel of the grid.
    basis_cost: float = 1.5  # in log energy: a few surpluses can favour any basis over polynomials by chance
    neighbour_share: float = 0.02  # of the next node's energy is added to a node's, which may vanish by symmetry
    mixing_cost: float = 2.0  # in log squared errors: what mixing must gain, for the slopes that it fits
    order_freedom: float = 5.0  # how much more freely than other terms the energy falls with each interacting input
    deepest_pull: float = 4.0  # in log energy: a surplus that vanishes pulls the regression no harder than this

    # Its intervals.
    shapeless_share: float = 0.5  # of the error is spread over all inputs, since no forecast clears any of them
    forecast_margin: float = 3.0  # on a forecast squared error: narrow intervals do more harm than wide ones
    sampling_margin: float = 5.0  # over √n: a mean of n heavy-tailed squares is mostly too low
    matern_ratio: float = 3.0  # without checks, the learned kernel may claim this multiple of Matérn's error
    matern_difference: float = 0.3  # and its mean may lie this far from Matérn's, before it counts as wild

    # The stationary model.
    lengthscale_deviation: float = 0.7  # of the prior on log lengthscales: a hundred runs cannot fix twenty freely
    warp_deviation: float = 0.5  # of the prior on warps: an output often changes fastest at one end of an input
    tilt_deviation: float = 0.3  # of the prior on tilts: an output is often largest, and roughest, at one end
    nugget_evidence: float = 3.0  # the log likelihood that a nugget must gain, or exact functions would be smoothed
    smoothing_gain: float = 1.1  # in the error, over interpolation: a nugget also imitates kinks, but gains little
    noise_share: float = 0.5  # of the error: above it, noise and not the design limits the model
    accurate_error: float = 1e-4  # below it the grid is good enough to spare the stationary model's time
    logarithm_gain: float = 1.15  # in the typical error: a logarithm costs the closed forms of averages

    # Points on the grid.
    inherited_share: float = 0.6  # of its predecessors' departure from the regression is expected of a point
    new_node_bonus: float = 1.5  # in log energy: a node on an axis also opens the way to other points
    score_slack: float = 0.7  # in log energy: points this close to the best are taken together
    leja_weight: float = 0.3  # keeps nodes off the bounds, which suits the mean square error and fragile simulators
    failure_aversion: float = 12.0  # scores span many decades, so the chance of success counts to this power

    # The course of a campaign.
    batch_growth: float = 0.4  # of the runs so far: larger batches adapt less, and smaller ones take more fits
    patience: float = 0.25  # of the budget goes to the grid first, since it can become exact within one batch
    most_patience: float = 150  # runs: by then a large budget has shown as much
    poor_error: float = 0.01  # above it the grid's kernel must show that it beats a stationary one
    handicap: float = 2.0  # the stationary model's error over the grid's, up to which scattered runs do better
    tail_widening: float = 1.25  # of an unbounded input's spread in scattered runs, since tails decide risks
    stopping_margin: float = 1.5  # on an estimated error: a campaign stops at the first that is low by chance


tuning = Tuning()
