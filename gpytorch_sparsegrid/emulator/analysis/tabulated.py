"""A separable mean, with a quadrature rule for each input's distribution."""

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..._warnings import warn
from ...linalg.basis_sums import basis_sum
from ..quadrature import quadrature
from ..separable import SeparableMean
from ..view import ModelView
from .distributions import Distributions, listed_distributions
from .trust import CHECKED_POINTS, spot_check, warn_of_failed_region, warn_of_large_error, warn_of_mass_outside

_SAMPLES = 256


class TabulatedMean(SeparableMean):
    """Averages over independent inputs are products of averages along each, which these rules give.

    Attributes:
        values: ``d x Q`` quadrature points in the user's values.
        points: The same in the kernel's coordinates.
        weights: ``d x Q``.
        centre_value: The prior mean at the inputs' means.
    """

    def __init__(self, model: ExactGP, distributions: Distributions) -> None:
        super().__init__(ModelView(model))
        user = self.design.original or self.design
        listed = listed_distributions(distributions, self.view.input_names, self.design.inputs)
        self.values, self.weights = quadrature(user.nodes, user.bounds, listed, self.view.targets.device)
        self.points = self.design.coordinates(self.values.T).T.contiguous()
        self._warn_of_extrapolation()
        self.input_means = (self.values * self.weights).sum(-1)
        self.centre_value, self.slopes = self.linear_part(self.input_means)
        sample = self.points.gather(1, self.random_points(CHECKED_POINTS)).T
        self.spot_check = spot_check(self.view, self.posterior, sample)
        warn_of_large_error(self.view, self.posterior, self.spot_check)
        warn_of_failed_region(self.view, self.posterior, sample)

    def _warn_of_extrapolation(self) -> None:
        lower, upper = self.points.new_tensor(self.design.bounds)[..., None]
        outside = (self.weights * ((self.points < lower) | (self.points > upper))).sum(-1)
        warn_of_mass_outside(self.design, int(outside.argmax()), outside.max().item())
        unmoved = (self.design.index_set.node_counts == 1) & (self.design.bounds[0] < self.design.bounds[1])
        if unmoved.any() and not self.solver.rows.num_extra:
            warn(
                f"Input {self.design.mention(unmoved.argmax())} has a range but the same value in every run, so its "
                "effect comes from the prior alone. Run a larger design, or give it equal bounds.",
            )

    def prior_mean(self, values: Tensor) -> Tensor:
        """``... x P`` at ``d x P`` of the user's values."""
        return self.centre_value[..., None] + self.slopes @ (values - self.input_means[:, None])

    def random_points(self, count: int) -> Tensor:
        """``d x count`` numbers of quadrature points, drawn by their weights. They are the same at each call."""
        unit = self.weights.new_tensor(np.random.default_rng(0).random((self.design.dim, count)))
        return torch.searchsorted(self.weights.cumsum(-1), unit).clamp_max(self.points.shape[1] - 1)

    def average(self, table: Tensor) -> Tensor:
        """``... x d x rows x 1``: the mean of each function of a table at the quadrature points."""
        return table @ self.weights.unsqueeze(-1)

    def sampled_deviations(self) -> tuple[Tensor, Tensor]:
        """At random inputs: the mean's standard deviation, and the RMS of what :meth:`on_design` leaves out."""
        chosen = self.random_points(_SAMPLES)
        psi, extra = self.tables(self.points.gather(1, chosen))
        whole = self.kernel_part(psi, extra)
        left_out = whole - basis_sum(self.solver.index_set, self.on_design(), psi)[..., 0]
        return (whole + self.prior_mean(self.values.gather(1, chosen))).std(-1), left_out.square().mean(-1).sqrt()
