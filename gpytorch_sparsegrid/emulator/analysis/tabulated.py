"""A posterior mean as a sum of products of one-dimensional functions, tabulated for quadrature."""

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..._chunks import per_chunk
from ..._limits import check_dense
from ..._warnings import warn
from ...linalg.basis_sums import basis_spread, basis_sum
from ...linalg.batching import map_chunks
from ...solvers.backends.kernel_matrix import Features
from ..quadrature import quadrature
from ..separable import linear_mean
from ..view import ModelView
from .distributions import Distributions, listed_distributions
from .trust import CHECKED_POINTS, spot_check, warn_of_failed_region, warn_of_large_error

_NEGLIGIBLE_MASS = 0.01
_SAMPLES = 256


class Expansion:
    """``intercept + slopesᵀx + Σ_k z_k Π_i ψ_i[k_i] + Σ_e α_e Π_i r_i[e]``, with ``e`` over the extra points.

    Coordinates are ``d x P``: ``P`` values for each dimension on its own. The slopes apply to the user's values.

    Attributes:
        values: ``d x Q`` quadrature points in the user's values.
        points: The same in the kernel's coordinates.
        weights: ``d x Q``.
    """

    def __init__(self, model: ExactGP, distributions: Distributions) -> None:
        self.view = ModelView(model)
        self.design, self.posterior = self.view.design(), self.view.posterior()
        self.shift, self.scale = self.view.outputs.units(self.view.targets)
        self._factors = self.posterior.covariance.kernel.factors
        user = self.design.original or self.design
        listed = listed_distributions(distributions, self.view.input_names, self.design.inputs)
        self.values, self.weights = quadrature(user.nodes, user.bounds, listed, self.view.targets.device)
        self.points = self.design.coordinates(self.values.T).T.contiguous()
        self._warn_of_extrapolation()
        self.input_means = (self.values * self.weights).sum(-1)
        self.centre_value, self.slopes = self._linear_mean()
        sample = self.points.gather(1, self.random_points(CHECKED_POINTS)).T
        self.spot_check = spot_check(self.view, self.posterior, sample)
        warn_of_large_error(self.view, self.posterior, self.spot_check)
        warn_of_failed_region(self.view, self.posterior, sample)

    def _warn_of_extrapolation(self) -> None:
        lower, upper = self.points.new_tensor(self.design.bounds)[..., None]
        outside = (self.weights * ((self.points < lower) | (self.points > upper))).sum(-1)
        if (outside > _NEGLIGIBLE_MASS).any():
            axis = int(outside.argmax())
            name, bounds = self.design.mention(axis), (self.design.original or self.design).bounds[:, axis].tolist()
            warn(
                f"{outside[axis]:.0%} of the distribution of input {name} lies outside the design's bounds {bounds}, "
                "where the model only extrapolates. Run a wider design, or narrow the distribution.",
            )
        unmoved = (self.design.index_set.node_counts == 1) & (self.design.bounds[0] < self.design.bounds[1])
        if unmoved.any() and not self.posterior.extra.numel():
            warn(
                f"Input {self.design.mention(unmoved.argmax())} has a range but the same value in every run, so its "
                "effect comes from the prior alone. Run a larger design, or give it equal bounds.",
            )

    def _linear_mean(self) -> tuple[Tensor, Tensor]:
        """The prior mean at the inputs' means, and its ``... x d`` slopes."""
        user = self.design.original or self.design
        checks = self.values.new_tensor(user.at(np.random.default_rng(0).random((32, user.dim))))
        lower, upper = self.values.new_tensor(user.frame)

        def mean(values: Tensor) -> Tensor:
            return self.view.prior_at_values(values).mean

        return linear_mean(mean, self.input_means, upper - lower, checks, self.view.x.dtype)

    def prior_mean(self, values: Tensor) -> Tensor:
        """``... x P`` at ``d x P`` of the user's values."""
        return self.centre_value[..., None] + self.slopes @ (values - self.input_means[:, None])

    def random_points(self, count: int) -> Tensor:
        """``d x count`` numbers of quadrature points, drawn by their weights. They are the same at each call."""
        unit = self.weights.new_tensor(np.random.default_rng(0).random((self.design.dim, count)))
        return torch.searchsorted(self.weights.cumsum(-1), unit).clamp_max(self.points.shape[1] - 1)

    def tables(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """``ψ`` as ``... x d x width x P`` and ``r`` as ``... x d x extras x P``."""
        function, extra = self.posterior.function, self.posterior.extra
        check_dense((*extra.shape, coordinates.shape[-1]), "Analyse a model with fewer rows off the design.")

        def at_extra(part: Tensor) -> Tensor:
            return function.factors(extra.mT.unsqueeze(-1), part[:, None]) / self._factors.first

        size = per_chunk(self.design.dim * max(self.design.index_set.width, extra.shape[-2]))
        psi = map_chunks(lambda part: self._factors.psi(function.at_nodes(part.T)), coordinates, size, -1, -1)
        return psi, map_chunks(at_extra, coordinates, size, -1, -1)

    def average(self, table: Tensor) -> Tensor:
        """``... x d x rows x 1``: the mean of each function of a table at the quadrature points."""
        return table @ self.weights.unsqueeze(-1)

    def on_design(self) -> Tensor:
        """The coefficients ``z`` that alone would give the same values on the design."""
        posterior = self.posterior
        extra_psi = posterior.covariance.kernel.extra_psi
        return posterior.design_weights + basis_spread(posterior.index_set, posterior.extra_weights, extra_psi)

    def sampled_deviations(self) -> tuple[Tensor, Tensor]:
        """At random inputs: the deviation of the posterior mean, and the RMS of what :meth:`on_design` leaves out."""
        chosen = self.random_points(_SAMPLES)
        psi, extra = self.tables(self.points.gather(1, chosen))
        whole = self.deviation(psi, extra)
        left_out = whole - basis_sum(self.posterior.index_set, self.on_design(), psi)[..., 0]
        return (whole + self.prior_mean(self.values.gather(1, chosen))).std(-1), left_out.square().mean(-1).sqrt()

    def deviation(self, psi: Tensor, extra: Tensor) -> Tensor:
        """``... x P``: the posterior mean less the prior's, under ``P`` functionals of product form."""
        posterior = self.posterior
        return posterior.interpolate(Features(psi, extra.prod(-3)), posterior.design_weights, posterior.extra_weights)[
            ..., 0
        ]
