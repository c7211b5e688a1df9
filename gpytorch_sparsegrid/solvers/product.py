"""The solver for one product kernel. It maps the user's rows to slots, and leaves the slots to a backend."""

import math

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .. import settings
from .._views import distinct_batches
from ..covariances.product import ProductFunction
from ..covariances.terms import Term
from ..covariances.training import Training
from ..linalg.basis_sums import basis_spread, basis_sum
from ..linalg.batching import broadcast, take_rows
from ..linalg.caching import cached_part
from ..linalg.checks import when
from .backends.base import Backend, BackendSolution, Explains
from .backends.choice import choose_backend
from .backends.costs import LIKELIHOOD, Workload
from .backends.kernel_matrix import Features
from .backends.residual_covariance import ResidualCovariance
from .backends.variance_forms import variance_forms
from .base import Solver, unexplained
from .diagnostics import check_extra_rows, check_rounding, checked_size, refuse_conflict
from .product_matrix import ProductMatrix

_ROUNDED_SHARE = 1e-15
_CHECKED = 24  # points at which approximate variances are compared with exact ones


class ProductSolver(ProductMatrix, Solver["ProductSolution"]):
    """For one term that is a product kernel and no more, with independent noise or none.

    Repeats are merged exactly into their precision-weighted mean. Without noise they must agree, and the results are
    those of the distinct rows. Each member of a batch may lack rows of its own.
    """

    def __init__(self, term: Term, training: Training) -> None:
        assert term.product is not None
        matrices = term.product.on_training_rows(term.coordinates(training.x), term.scale, training)
        noise = training.noise_variances()
        super().__init__(matrices, noise)
        self.terms = [term]
        self._scale = matrices.scale
        self._extra_points = matrices.extra_points
        self._precision = training.precision
        self._has_draws = bool(training.first_fantasy)  # at an observed point, posterior draws carry the jitter
        self._given_noise = None if noise is None else noise[..., None]
        self._present = None if training.present is None else training.present[..., None]
        if self._present is None:
            self._observed = self._tables.observed
        else:
            self._observed = self.sum_into_slots(self._present.int()) > 0
        others = (part.shape[:-2] for part in (self.centre_variance, self.noise, self._present) if part is not None)
        self.batch_shape = broadcast(self.kernel.batch_shape, *others)
        self._backends: dict[Workload, Backend] = {}

    @property
    def backend(self) -> Backend:
        """The backend for a few vectors, to full accuracy."""
        return self._backend_for(Workload(1, settings.cg_tolerance.value()))

    @property
    def likelihood_backend(self) -> Backend:
        return self._backend_for(LIKELIHOOD)

    def variance_backend(self, count: int) -> Backend:
        """The backend for this many test points. Counts are rounded, so that a few backends serve all."""
        rounded = 8 ** round(math.log(max(count, 1), 8))
        return self._backend_for(Workload(rounded, settings.cg_tolerance.value() ** 0.5))

    def _backend_for(self, workload: Workload) -> Backend:
        def refuse() -> None:
            raise NotPSDError("The output scale must be positive and finite for a solve or a determinant.")

        if workload in self._backends:
            return self._backends[workload]
        for backend in list(self._backends.values()):
            if not backend.is_estimated:  # an exact one is as good for one workload as for another
                return backend
        when(~(self._scale > 0), refuse)
        with torch.inference_mode(False), torch.set_grad_enabled(self.differentiable):
            backend = choose_backend(self.kernel, self._observed, self._relative_noise(), workload)
        self._backends[workload] = backend
        return backend

    def _relative_noise(self) -> Tensor | None:
        return None if self.noise is None else self._slot_noise / self.centre_variance

    @property
    def _num_observed(self) -> Tensor | int:
        return self.rows.num_distinct if self._present is None else self._observed.double().sum((-2, -1))

    @property
    def rank(self) -> Tensor | int:
        if self.noise is None:
            return self._num_observed
        return len(self.rows) if self._present is None else self._present.double().sum((-2, -1))

    def _masked(self, values: Tensor) -> Tensor:
        return values if self._present is None else torch.where(self._present, values, 0)

    @cached_part
    def _row_precision(self) -> Tensor:
        return self._masked(self.centre_variance.new_ones(len(self.rows), 1) if self.noise is None else 1 / self.noise)

    @cached_part
    def _slot_noise(self) -> Tensor:
        """The variance of each slot's merged value (without noise, in units of a single row's), or one for all."""
        if self._given_noise is not None and self._given_noise.shape[-2] == 1 and not self.rows.has_repeats:
            return self._given_noise
        if self.noise is not None and not self.rows.has_repeats:
            return take_rows(self.noise, self._tables.row)
        return 1 / (self.sum_into_slots(self._row_precision) + ~self._observed)

    def _merge(self, vectors: Tensor) -> Tensor:
        """One value for each slot."""
        if not self.rows.has_repeats:
            return self.sum_into_slots(vectors)
        merged = self.sum_into_slots(vectors * self._row_precision) * self._slot_noise
        if self.noise is None:
            allowed = 1e-10 * vectors.abs().amax(-2, keepdim=True)
            if self._has_draws:
                allowed = allowed + 10 * (self.centre_variance * self.kernel.jitter * self.rows.index_set.dim).sqrt()
            conflict = self._masked(vectors - self.to_rows(merged)).abs() > allowed
            when(conflict, lambda: refuse_conflict(self._tables.slot, conflict))
        return merged

    def _scatter(self, vectors: Tensor, merged: Tensor) -> Tensor | None:
        """The deviations of noisy repeats from their mean, which are independent of everything else."""
        if not self.rows.has_repeats or self.noise is None:
            return None
        scatter = vectors - self.to_rows(merged)
        return scatter - self.to_rows(self._merge(scatter))  # or the mean's rounding would be divided by the noise

    def solve(self, vectors: Tensor, are_data: bool = True, for_likelihood: bool = False) -> "ProductSolution":
        vectors = self._masked(vectors)
        size = checked_size(vectors)
        merged = self._merge(vectors)
        backend = self.likelihood_backend if for_likelihood else self.backend
        solution = backend.solve(merged, for_likelihood)
        if are_data:
            check_rounding(backend, solution, size, self._precision)
        return ProductSolution(self, solution, self._scatter(vectors, merged))

    def logdet(self) -> Tensor:
        logdet = self.likelihood_backend.logdet() + self._num_observed * (self._scale.log() + self.kernel.log_unit)
        if self.rows.has_repeats and self.noise is not None:
            logdet = logdet + self._masked(self.noise.log()).sum((-2, -1)) - self._slot_noise.log().sum((-2, -1))
        return logdet

    def coefficient_moments(self, solution: BackendSolution) -> tuple[Tensor, Tensor] | None:
        """``... x N x columns``: what the data says of the coefficients ``z``, each standard normal beforehand.

        Their means and, roughly, their variances. ``None`` if rows without noise lie mostly off the design.
        """
        if self.noise is None:
            whitened = solution.design_whitened()
            return None if whitened is None else (whitened / self.centre_variance.sqrt(), whitened.new_zeros(()))
        kernel = self.kernel
        (mean, extra) = solution.coefficients()
        if self.rows.num_extra:
            mean = mean + basis_spread(kernel.index_set, extra, kernel.extra_psi)
        prominence = ResidualCovariance(kernel, self._observed, self._slot_noise / self.centre_variance).prominence
        return mean / self.centre_variance.sqrt(), 1 / (1 + prominence)

    def variance_forms(self) -> tuple[Tensor, Tensor]:
        return variance_forms(self.kernel, self._observed, self._relative_noise())

    def leave_one_out(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The error and the variance of predicting each row from all the others. NaN where there is no value.

        They are ``[Σ⁻¹ y]_j / [Σ⁻¹]_jj`` and ``1 / [Σ⁻¹]_jj``: equation 5.12 of Rasmussen and Williams (2006).
        """
        weights = self.solve(vectors, are_data=False).weights()
        precision = self.to_rows(self.backend.precision_diagonal()) / self.centre_variance
        slot_noise = self._slot_noise.expand(*self._slot_noise.shape[:-2], self.rows.num_slots, 1)
        share = self.to_rows(slot_noise) * self._row_precision  # of each row in its slot's merged value
        if self.noise is None:  # the repeats of a row are left out with it
            weights = weights / share
        else:
            others = (1 - share).masked_fill(share > 1 - _ROUNDED_SHARE, 0)  # the share of the row's repeats
            precision = others / self.noise + share.square() * precision
        precision = torch.where(share > 0, precision, torch.nan)
        return weights / precision, 1 / precision

    @property
    def function(self) -> ProductFunction:
        return self.terms[0].function

    @property
    def extra_points(self) -> Tensor:
        """``... x extras x d``: the coordinates of the distinct rows off the design."""
        assert self._extra_points is not None
        return self._extra_points

    @cached_part
    def _to_correlation(self) -> Tensor:
        """``... x 1``: the factor from the product kernel to ``R``."""
        return (-self.kernel.log_unit).exp()[..., None]

    def features(self, x: Tensor) -> Features:
        """What the backends need to know of the points."""
        return self._features_at(self.terms[0].coordinates(x))

    def _features_at(self, x: Tensor) -> Features:
        """``x`` is in the design's coordinates."""
        psi = self.kernel.factors.psi(self.function.cross(x))
        return Features(psi, self.function.matrix(self.extra_points, x) * self._to_correlation[..., None])

    def interpolate(self, features: Features, design_weights: Tensor, extra_weights: Tensor) -> Tensor:
        """``... x P x columns``: the functions with the given :meth:`BackendSolution.coefficients`."""
        return basis_sum(self.index_set, design_weights, features.psi) + features.extra.mT @ extra_weights

    def mean(self, solution: "ProductSolution", x: Tensor) -> Tensor:
        return self.interpolate(self.features(x), *solution.coefficients())

    def check_fit(self, solution: "ProductSolution", values: Tensor) -> None:
        if self.noise is not None:
            self.function.axes.check_noise(self.noise, solution.weights)
        elif self.rows.num_extra:
            check_extra_rows(self.kernel, solution.coefficients()[1], values)

    @cached_part
    def _most_absent(self) -> int:
        return 0 if self._present is None else int((~self._present).sum(-2).max())

    def entries_per_point(self, outputs: int) -> int:
        # Outputs that share a kernel share its features, so each of them adds only one value for a point.
        widest = max(self.index_set.dim * self.index_set.width, self.rows.num_extra, self.rows.num_missing // 4)
        return self.kernel.batch_shape.numel() * widest + outputs * (1 + self._most_absent)

    def variance_of(self, prior: Tensor, features: Features, backend: Explains) -> Tensor:
        """``... x P`` posterior variances of functionals, whose variances under the product kernel are ``prior``."""
        prior = prior * self._to_correlation
        return self.centre_variance[..., 0] * unexplained(prior, backend.explained_part(features, prior))

    def _backend_at(self, x: Tensor) -> Backend:
        return self.variance_backend(distinct_batches(x).shape[:-1].numel())

    @cached_part
    def _fast_variances(self) -> Explains:
        """They are checked at points all over the bounds, and at some near the middle, where most rows lie."""
        lower, upper = self.centre_variance.new_tensor(self.function.design.bounds)
        generator = torch.Generator("cpu").manual_seed(0)
        unit = torch.rand(_CHECKED, len(lower), generator=generator, device="cpu").to(lower)
        unit[: _CHECKED // 4] = 0.35 + 0.3 * unit[: _CHECKED // 4]
        x = lower + (upper - lower) * unit
        prior = self.function.pairs(x, x) * self._to_correlation
        return self._backend_at(x).for_fast_variances(self._features_at(x), prior)

    def variance(self, x: Tensor, fast: bool = False) -> Tensor:
        approximates = fast and self.backend.is_estimated and not self.differentiable
        backend = self._fast_variances if approximates else self._backend_at(x)

        def for_chunk(part: Tensor) -> Tensor:
            part = self.terms[0].coordinates(part)
            return self.variance_of(self.function.pairs(part, part), self._features_at(part), backend)

        return self.map_points(for_chunk, x, self.batch_shape)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        first = self.terms[0].coordinates(x1)
        second = first if x2 is x1 else self.terms[0].coordinates(x2)
        left = self._features_at(first)
        right = left if x2 is x1 else self._features_at(second)
        prior = self.function.matrix(first, second) * self._to_correlation[..., None]
        return self.centre_variance * (prior - self._backend_at(x2).explained(left, right))


class ProductSolution(BackendSolution):
    """A backend's solution for the slots, restated for the rows and in the units of the values."""

    def __init__(self, solver: ProductSolver, slots: BackendSolution, scatter: Tensor | None) -> None:
        self._solver = solver
        self._slots = slots
        self._scatter = scatter
        self.differentiable = torch.is_grad_enabled()

    def weights(self) -> Tensor:
        solver = self._solver
        weights = self._slots.weights()
        if not solver.rows.has_repeats:
            return solver.to_rows(weights) / solver.centre_variance
        shared = solver.to_rows(weights * solver._slot_noise) / solver.centre_variance
        return solver._row_precision * (shared if self._scatter is None else shared + self._scatter)

    def quadratic(self) -> Tensor:
        total = self._slots.quadratic() / self._solver.centre_variance[..., 0]
        if self._scatter is None:
            return total
        return total + (self._scatter.square() * self._solver._row_precision).sum(-2)

    def gram(self) -> Tensor:
        total = self._slots.gram() / self._solver.centre_variance
        if self._scatter is None:
            return total
        return total + self._scatter.mT @ (self._scatter * self._solver._row_precision)

    @cached_part
    def _coefficients(self) -> tuple[Tensor, Tensor]:
        return self._slots.coefficients()

    def coefficients(self) -> tuple[Tensor, Tensor]:
        return self._coefficients

    def design_whitened(self) -> Tensor | None:
        return self._slots.design_whitened()
