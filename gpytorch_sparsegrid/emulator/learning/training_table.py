"""A model's runs as the learner needs them: by slot, and in units of each output's spread."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import from_host, to_host
from ..._views import distinct_batches
from ...covariances.product import extra_points
from ...designs.index_set import expand_paths
from ...linalg.batching import add_rows
from ..layout import SMALLEST_SPREAD, by_output, magnitude, moments
from ..view import ModelView
from .newton_basis import Kind, kind_field
from .surpluses import Surpluses

FEWEST_HELD_OUT = 6
_SAME_VALUE = 1e-6  # of the spread
_ROUNDING = 10  # errors in the values, in units of their last digit


class TrainingTable:
    """Tensors start with the outputs, even for a single one.

    Attributes:
        values: ``outputs x N`` on the design, in the order of its index set, with NaN where there is none.
        extra_values: ``outputs x extras`` off the design, likewise.
        extra: ``extras x d``: those points, on the scale of the unit cube.
        is_measured: ``outputs``: whether enough runs lie off the design to measure the error.
        known: ``outputs x N``, true where there is a value.
        is_thin: ``outputs``: whether over half of the design lacks a value, which leaves too little to learn from.
        repeats_differ: ``outputs``: whether some point has several values, of which the tables have the mean.
        shift: ``outputs``. The targets are ``shift + spread * values``.
    """

    def __init__(self, view: ModelView, precision: torch.dtype) -> None:
        self._view = view
        kernel = view.product()
        rows = kernel.function.training_rows(kernel.x1, thorough=True)
        targets = by_output(view.targets.double(), 1)
        self.design = kernel.function.design
        self.device = targets.device
        self.share_units = view.transform.has_components  # so that a small component matters little
        self.shift, variance = moments(targets)
        size = magnitude(targets)
        spread = torch.where(variance.sqrt() > 1e-15 * size, variance.sqrt(), torch.where(size > 0, size, 1))
        self.spread = spread.clamp_min(SMALLEST_SPREAD)
        # Values of lower precision are mostly rounded just once.
        last_digit = max(_ROUNDING * torch.finfo(torch.float64).eps, torch.finfo(precision).eps / 2)
        self.rounding = to_host((last_digit * (size / self.spread).clamp_min(1)).square())

        scaled = ((targets - self.shift[:, None]) / self.spread[:, None]).unsqueeze(-1)
        both = torch.cat([scaled.nan_to_num(), ~scaled.isnan()], -1)
        sums, counts = add_rows(both, rows.tables(self.device).slot, rows.num_slots).unbind(-1)
        self.values, self.extra_values = (sums / counts).split([len(rows.index_set), rows.num_extra], -1)
        means = (sums / counts)[:, rows.tables(self.device).slot]
        scatter = (scaled[..., 0] - means).abs().nan_to_num().amax(-1)
        self.repeats_differ = to_host(scatter) > _SAME_VALUE
        self._scaled = scaled[..., 0]
        self._extra_rows = rows.tables(self.device).row[len(rows.index_set) :].long()
        self.known = to_host(~self.values.isnan())
        self.is_thin: np.ndarray = 2 * self.known.sum(1) < len(rows.index_set)
        self.is_measured = to_host((~self.extra_values.isnan()).sum(-1) >= FEWEST_HELD_OUT)
        self.is_on_design = (len(self.design) > 1 or not rows.num_extra) and not self.is_thin.all()
        self.extra = self._to_unit_cube(extra_points(kernel.x1, rows).flatten(0, -2).double())

    def _to_unit_cube(self, x: Tensor) -> Tensor:
        lower, upper = self.design.tables(self.device).frame
        return (x - lower) / (upper - lower)

    def _by_row(self) -> tuple[Tensor, Tensor]:
        """The points on the unit cube and the values of all training rows, repeats included."""
        return self._to_unit_cube(distinct_batches(self._view.product().x1).flatten(0, -2).double()), self._scaled

    def with_repeats(self) -> tuple[Tensor, Tensor]:
        """As :meth:`sample`, but every training row: first one for each point off the design, and then the others."""
        x, values = self._by_row()
        is_later = torch.ones(len(x), dtype=torch.int8, device=self.device).index_fill_(0, self._extra_rows, 0)
        order = is_later.argsort(stable=True)
        return x[order], values[:, order]

    def rows_at(self, points: Tensor) -> Tensor:
        """The first training row at each of these points of the unit cube."""
        return torch.cdist(points, self._by_row()[0], p=1).argmin(1)

    def _points(self, numbers: np.ndarray) -> Tensor:
        return from_host(expand_paths(self.design.index_set.paths()[numbers], self.design.node_table), self.device)

    def fitted_kinds(self) -> Tensor | None:
        """The bases that the model's kernel has chosen, unless it is stationary or was fitted on other nodes."""
        if not self._view.product().function.axes.has_factor:
            return None
        kinds = by_output(self._view.kernels[0].get_buffer("base_kernel.kinds"), 2).double()
        if kind_field(kinds, "stationary").any():
            return None
        return torch.nn.functional.pad(kinds, (0, len(Kind._fields) - kinds.shape[-1]))

    def surpluses(self, kinds: Tensor | None = None) -> Surpluses:
        """With the model's present predictions in place of the missing values."""
        values = self.values
        if not self.known.all():
            x = self._points(gaps := np.flatnonzero(~self.known.all(0)))
            means = by_output(self._view.prior(x).mean + self._view.posterior().mean(x), 1)
            values = values.clone()
            columns = from_host(gaps, self.device)
            given = values[:, columns]
            values[:, columns] = torch.where(given.isnan(), (means - self.shift[:, None]) / self.spread[:, None], given)
        surpluses = Surpluses(self.design, values, self.rounding, kinds)
        shown = _ROUNDING**2 * surpluses.inert_scatter()
        if (shown < _ROUNDING * self.rounding).all():
            return surpluses
        # The values have fewer good digits than their type holds.
        return Surpluses(self.design, values, np.maximum(self.rounding, shown), kinds)

    def predictions(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``outputs x n`` means and variances of the model as it is, at these quantiles of the inputs."""
        user = self.design.original or self.design
        x = self.design.coordinates(from_host(user.at(unit), self.device))
        posterior = self._view.posterior()
        means = by_output(self._view.prior(x).mean + posterior.mean(x), 1)
        variances = by_output(posterior.variance(x), 1)
        spread = self.spread[:, None]
        return to_host((means - self.shift[:, None]) / spread), to_host(variances / spread.square())

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        """Up to so many points of the unit cube and their values: those off the design, and then its coarsest."""
        index_set = self.design.index_set
        fineness = index_set.total(np.log1p(np.arange(index_set.width)) + np.zeros((index_set.dim, 1)))
        coarse = np.argsort(fineness, kind="stable")
        coarse = coarse[self.known[:, coarse].any(0)][: max(0, count - len(self.extra))]
        values = torch.cat([self.extra_values[:, :count], self.values[:, from_host(coarse, self.device)]], -1)
        return torch.cat([self.extra[:count], self._to_unit_cube(self._points(coarse))]), values
