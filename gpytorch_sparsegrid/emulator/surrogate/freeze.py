"""From a fitted model to the tables of its surrogate.

Every term is a product of one function for each input. An input's functions are its basis, its correlation with
each extra point, its prior variance, the constant 1 and the input itself.
"""

import numpy as np
import torch
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning
from scipy.stats import qmc
from torch import Tensor

from ..._arrays import from_host, to_numpy
from ..._limits import check_dense
from ..._warnings import warn
from ...designs.index_set import expand_indices
from ...linalg.batching import stack_rows
from ..layout import by_output, magnitude, moments
from ..separable import SeparableMean
from ..view import ModelView
from .module import Surrogate, Variance
from .panels import LABEL_WIDTH, first_edges, tabulate
from .products import Products

_CHECKED = 512  # points at which functions are measured and the surrogate is compared with its model
_CHECKED_DEVIATIONS = 32
_TABLE_ERROR = 1e-11  # of an output's spread, from any one function
_QUIET_ERROR = 1e-7  # of an output's standard deviation
_QUIET_SHARE = 0.01  # of the model's posterior standard deviation


def _as_batch(values: Tensor, rank: int, shape: torch.Size) -> Tensor:
    """With one first dimension: for the outputs of that shape, or of size one if they share the values."""
    shared = values.shape[: values.dim() - rank].numel() == 1
    full = values if shared else values.expand(*shape, *values.shape[values.dim() - rank :])
    return full.reshape(1 if shared else shape.numel(), *values.shape[values.dim() - rank :])


class _Terms(SeparableMean):
    """The mean as one list of products, with the units folded into their coefficients.

    Attributes:
        choices: ``terms x d``: which of each input's functions a term takes.
        coefficients: ``outputs x terms``.
        points: Random points in the user's values, at which the functions are measured.
    """

    def __init__(self, view: ModelView) -> None:
        super().__init__(view)
        design = self.design
        self.shape = view.targets.shape[:-1]
        self.shift = _as_batch(self.shift, 1, self.shape)
        self.scale = _as_batch(self.scale, 1, self.shape)
        unit = qmc.Sobol(design.dim, seed=0).random(_CHECKED)
        self.points = from_host((design.original or design).at(unit), view.targets.device)
        self._is_label = from_host(design.is_label, self.points.device)
        index_set = self.solver.index_set
        extras = self.solver.rows.num_extra
        check_dense((len(index_set), design.dim), "Predict with the model itself.")
        # After the design's terms: one for each extra point, the prior variance, the constant and the d slopes.
        constant = index_set.width + extras + 1
        alike = np.arange(index_set.width, constant + 1)[:, None].repeat(design.dim, 1)
        slopes = constant + np.eye(design.dim, dtype=np.int64)
        on_design = expand_indices(index_set.paths(), design.dim)
        self.choices = np.concatenate([on_design, alike, slopes], dtype=np.int32)
        weights = _as_batch(stack_rows(self.design_weights, self.extra_weights)[..., 0], 1, self.shape)
        line = self._intercept_and_slopes() * self.scale
        line[:, :1] += self.shift
        of_prior_variance = torch.zeros_like(line[:, :1])
        self.coefficients = torch.cat([weights * self.scale, of_prior_variance, line], 1)

    def _intercept_and_slopes(self) -> Tensor:
        """``outputs x (1 + d)``."""
        centre = self.points[0]
        level, slopes = self.linear_part(centre)
        line = torch.cat([(level - slopes @ centre)[..., None], slopes], -1)
        return by_output(line.expand(*self.shape, -1), 1)

    def functions(self, values: Tensor) -> Tensor:
        """``groups x d x functions x P`` at ``d x P`` values. NaN between labels."""
        between = self._is_label[:, None] & ((values - values.round()).abs() > LABEL_WIDTH)
        values = torch.where(self._is_label[:, None], values.round(), values)
        coordinates = self.design.coordinates(values.T).T
        along = coordinates.unsqueeze(-2)
        parts = [*self.tables(coordinates), self.correlations(along, along)]
        parts = [_as_batch(part, 3, self.shape) for part in parts] + [torch.stack([values**0, values], 1)[None]]
        groups = max(map(len, parts))
        return torch.cat([part.expand(groups, -1, -1, -1) for part in parts], 2).masked_fill(
            between[:, None], torch.nan
        )

    def sizes(self, norms: Tensor) -> Tensor:
        """``outputs x terms``: of each term, from the ``groups x d x functions`` norms of its factors."""
        sizes = self.coefficients.abs()
        for axis, column in enumerate(self.choices.T):
            sizes = sizes * norms[:, axis, from_host(column, norms.device)]
        return sizes

    def drop(self, norms: Tensor, tolerance: float, together: bool) -> None:
        """The smallest terms whose root mean squares sum to at most ``tolerance``, which bounds the error."""
        sizes = self.sizes(norms)
        sizes, order = (sizes.norm(dim=0) if together else sizes.amax(0)).sort()
        kept = order[min(int((sizes.cumsum(0) <= tolerance).sum()), len(order) - 1) :].sort().values
        self.choices = self.choices[kept.cpu().numpy()]
        self.coefficients = self.coefficients[:, kept]

    def influences(self, largest: Tensor) -> Tensor:
        """``outputs x d x functions``: the largest sum of the terms that have each function."""
        sizes = self.sizes(largest)
        totals = sizes.new_zeros(len(sizes), *largest.shape[1:])
        for axis, column in enumerate(self.choices.T):
            totals[:, axis].index_add_(1, from_host(column, sizes.device).long(), sizes)
        return totals


@torch.inference_mode(False)
@torch.no_grad()
def freeze(model: ExactGP, *, deviation: bool = False, tolerance: float = 0.0) -> Surrogate:
    """The posterior mean as a small module without training data, in the user's own units and outputs.

    It works under ``torch.func``, ``torch.export`` and ONNX export. More than one range beyond an input's bounds it
    gives NaN. For a logged output it gives the median, unless ``deviation`` lets it give the mean.

    Args:
        model: A fitted :class:`SparseGridGP`, or any model that :func:`integrate` takes.
        deviation: Also give the standard deviation. With noise that takes a dense matrix of the design's size.
        tolerance: Drop terms as long as they cannot add more than this RMSE, which for a logged output is a relative
            one. The result's ``error`` is what was measured.

    Returns:
        A torch module that maps points to predictions. Its ``error`` is its RMSE against the model.

    Raises:
        ValueError: If the kernel is more than a scaled ``SparseGridKernel``, or the mean is neither constant nor
            linear.

    Example:
        >>> model = emulate(lambda x: x[:, 0] * x[:, 1], [[0, 0], [1, 1]], 30)
        >>> surrogate = freeze(model)
        >>> print(f"{surrogate([0.5, 0.2]):.4f}")
        0.1000
    """
    if not tolerance >= 0 or (tolerance and deviation):
        raise ValueError(
            f"tolerance must be at least 0, and 0 with deviation, which needs all terms. It is {tolerance}."
        )
    view = ModelView(model)
    if view.targets.dim() > 2 or (view.x.dim() > 2 and not (view.x == view.x[0]).all()):
        raise ValueError("A batch of models on different rows, such as fantasies, cannot be frozen. Freeze each alone.")
    if deviation:
        view.refuse_mean_uncertainty()
    terms = _Terms(view)
    values = terms.functions(terms.points.T)
    if not deviation:
        terms.drop(values.square().mean(-1).sqrt(), tolerance, together=view.transform.has_components)
    spread = by_output(moments(view.targets)[1].sqrt() + 1e-5 * magnitude(view.targets), 0) * terms.scale[:, 0].abs()
    largest = values.abs().amax(-1)
    shares = (_TABLE_ERROR * spread[:, None, None] / terms.influences(largest)).nan_to_num(torch.inf, torch.inf)
    shares = (shares if len(largest) > 1 else shares.amin(0, keepdim=True)).clamp_max(0 if deviation else 1)
    used = _renumber(terms.choices, largest.shape[-1], largest.device)

    def picked(part: Tensor) -> Tensor:
        return part[:, torch.arange(len(used), device=used.device)[:, None], used]

    extra = to_numpy(terms.solver.extra_points, "The runs")
    edges = first_edges(terms.design, extra[(0,) * (extra.ndim - 2)].astype(np.float64))
    panels = tabulate(lambda x: picked(terms.functions(x)), edges, picked(largest), picked(shares * largest))
    coefficients = terms.coefficients[..., None] if len(largest) > 1 else terms.coefficients.T[None]
    products = Products(panels, terms.choices, coefficients)
    is_single = not terms.shape
    variance = _variance(terms) if deviation else None
    surrogate = Surrogate(products, variance, view.transform.without_units(), view.inputs, is_single)
    _measure(surrogate, terms, view, spread, tolerance)
    if surrogate.variance is not None:
        _compare_deviations(surrogate.variance, products, terms, spread)
    return surrogate.eval()


def _renumber(choices: np.ndarray, count: int, device: torch.device) -> Tensor:
    """Number in place just the functions that are used, and return their ``d x most`` old numbers."""
    used = []
    for column in choices.T:
        is_used = np.bincount(column, minlength=count) > 0
        column[:] = (np.cumsum(is_used) - 1)[column]
        used.append(np.flatnonzero(is_used))
    return from_host(np.stack([np.pad(row, (0, max(map(len, used)) - len(row)), "edge") for row in used]), device)


def _variance(terms: _Terms) -> Variance:
    solver = terms.solver
    explained, unknown = (_as_batch(part, 2, terms.shape) for part in solver.variance_forms())
    scales = (_as_batch(solver.centre_variance, 2, terms.shape)[:, 0] * terms.scale.square())[:, 0]
    nugget = terms.view.nugget()
    return Variance(len(solver.index_set), explained, unknown, scales, None if nugget is None else nugget.flatten())


def _measure(surrogate: Surrogate, terms: _Terms, view: ModelView, spread: Tensor, tolerance: float) -> None:
    x = terms.points
    posterior = terms.posterior
    products = surrogate.products
    coordinates = terms.design.coordinates(x)
    mean = by_output(view.prior_at_values(x.to(view.x.dtype)).mean + posterior.mean(coordinates), 1)
    mean = (mean * terms.scale + terms.shift).T
    found = torch.cat([products.sums(products.values(part)) for part in x.split(products.points_per_chunk())])
    errors = surrogate.response.to_user(found) - surrogate.response.to_user(mean)
    surrogate.error = errors.square().mean(0).max().sqrt().item()
    excess = (found - mean).square().mean(0).sqrt() - 2 * tolerance
    quiet = max(_QUIET_ERROR, 10 * torch.finfo(view.x.dtype).eps) * spread
    if not (excess <= quiet).all():
        deviations = by_output(posterior.variance(coordinates[:16]), 1).mean(-1).sqrt() * terms.scale[:, 0].abs()
        if not (excess <= torch.maximum(quiet, _QUIET_SHARE * deviations)).all():
            warn(
                f"The surrogate differs from its model by an RMSE of {surrogate.error:.1e}, since the model's terms "
                "are too ill-conditioned or too many to tabulate. Predict with the model itself if that matters.",
                NumericalWarning,
            )


def _compare_deviations(variance: Variance, products: Products, terms: _Terms, spread: Tensor) -> None:
    """Where the tables lose a variance to rounding, give it a floor so that it errs wide, and warn if that matters."""
    x = terms.points[:_CHECKED_DEVIATIONS]
    own = by_output(terms.posterior.variance(terms.design.coordinates(x)), 1).T.sqrt() * terms.scale[:, 0].abs()
    values = products.values(x)
    is_lost = variance(values).sqrt() < own / 2
    if is_lost.any():
        variance.register_buffer("least", (own * is_lost).amax(0).square())
    errors = (variance(values).sqrt() - own).norm(dim=0)
    if not (errors <= torch.maximum(0.1 * own.norm(dim=0), 10 * _QUIET_ERROR * spread * len(x) ** 0.5)).all():
        warn(
            f"The surrogate differs from its model by {(errors / own.norm(dim=0)).max():.0%} in the standard "
            "deviation, which is so small that rounding affects it. Predict with the model itself if that matters.",
            NumericalWarning,
        )
