"""Posterior draws as functions: a draw of the prior, moved by the posterior mean of what it leaves of the data."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..._arrays import check_finite, from_host, to_numpy
from ..._chunks import per_chunk
from ..._limits import check_dense
from ..._warnings import warn
from ...covariances.terms import prior_pairs
from ...designs.recipes import checked_count
from ...linalg.basis_sums import basis_sum, basis_total
from ...linalg.batching import map_chunks, stack_rows
from ..view import ModelView, light_copy
from .remainder import Remainder

_CHECKED = 32  # points at which the variance of the sampled terms is compared with that of all
_QUIET_ERROR = 0.2
# Runs off the design explain the large terms. The more they do, the more often must the small ones be drawn.
_TEMPERS = (0.75, 0.5, 0.3)
_NEGLIGIBLE = 0.01  # of the mean variance: a smaller one need not be right in proportion
_ROUNDING = 1e-12  # of the prior variance: a smaller variance has too few digits to be compared


class Paths:
    """What :func:`sample_paths` returns. It keeps nothing of its model that later changes could reach.

    It maps ``... x n x d`` points to ``count x ... x n`` values, with a last dimension for several outputs. A tensor
    gives a tensor with derivatives, and an array, a DataFrame or a mapping gives an array.

    Attributes:
        count: Of the paths.
        error: The root mean square, at random points, of the relative error that the sampled terms leave in the
            variance that the runs do not explain.
    """

    def __init__(self, model: ExactGP, count: int, terms: int) -> None:
        ModelView(model).refuse_mean_uncertainty()
        copied = light_copy(model).eval().requires_grad_(False)
        self.count = count
        self._view = ModelView(copied)
        solver, residuals = self._view.solver_and_residuals()
        self._solver = solver
        batch_shape = residuals.shape[:-2]
        check_dense((*batch_shape, max(solver.rows.num_slots, terms), count), "Draw fewer paths at a time.")
        self.error = math.inf
        for temper in _TEMPERS:
            remainder = Remainder(solver, terms, temper)
            if not (error := self._measured_error(remainder)) >= self.error:
                self._remainder = remainder
                self.error = error
            if self.error <= _QUIET_ERROR / 2 or not solver.rows.num_extra:
                break

        def normals(size: int, variances: Tensor) -> Tensor:
            shape = (*batch_shape, size, count)
            return variances.sqrt() * torch.randn(shape, dtype=torch.float64, device=residuals.device)

        # Matheron's rule (Wilson et al. 2020): posterior draw = prior draw + posterior mean of (data - prior draw).
        design = normals(len(solver.index_set), solver.centre_variance)
        self._amplitudes = normals(terms, solver.centre_variance)
        prior = solver.kernel.factors.colour(design)
        if solver.rows.num_extra:
            at_extra = basis_sum(solver.index_set, design, solver.kernel.extra_psi)
            prior = stack_rows(prior, at_extra + self._in_chunks(self._remainder_values, solver.extra_points))
        left = residuals - solver.to_rows(prior)
        if solver.noise is not None:
            left = left - normals(len(solver.rows), solver.noise)
        moved, self._extra_weights = solver.solve(left, are_data=False).coefficients()
        self._design_weights = design + moved

    def __getstate__(self) -> dict[str, Any]:
        """The model stands for the solver, whose classes may change between releases."""
        state = {name: value for name, value in vars(self).items() if name not in ("_view", "_solver")}
        return {**state, "model": self._view.model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_process" in state:  # format 2
            state["model"] = state.pop("_process").model
            del state["_conditioned"]
        self._view = ModelView(state.pop("model"))
        vars(self).update(state)
        with torch.inference_mode(False), torch.no_grad():
            self._solver = self._view.solver_and_residuals()[0]
        self._remainder.attach(self._solver)

    def _in_chunks(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        each = self._remainder.entries_per_point + self._amplitudes[..., 0, :].numel()
        return map_chunks(function, x, per_chunk(each), -2, -2)

    def _remainder_values(self, x: Tensor) -> Tensor:
        return self._remainder(x, self._amplitudes)

    def _measured_error(self, remainder: Remainder) -> float:
        """For the variance, a path is ``(h(x) - wᵀh(extra points)) ξ`` plus parts that are exact."""
        solver = self._solver
        design = solver.function.design
        unit = torch.rand(_CHECKED, design.dim, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
        x = design.coordinates(
            from_host((design.original or design).at(unit.double().numpy()), self._view.targets.device)
        )
        features = solver.features(x)
        sampled = remainder(x)
        prior = prior_pairs(solver.terms, x, x) / solver.centre_variance[..., 0]
        exact = prior - basis_total(solver.index_set, features.psi.square())
        if solver.rows.num_extra:
            basis, weights = solver.kernel.extra_interpolation(features)
            sampled = sampled - weights.mT @ map_chunks(
                remainder, solver.extra_points, per_chunk(remainder.entries_per_point), -2, -2
            )
            exact = exact - basis.square().sum(-2)
        whole = solver.variance(x) / solver.centre_variance[..., 0] + _ROUNDING * prior
        whole = torch.maximum(whole, _NEGLIGIBLE * whole.mean(-1, keepdim=True))
        return ((sampled.square().sum(-1) - exact) / whole).square().mean(-1).max().sqrt().item()

    def kernel_part(self, x: Tensor) -> Tensor:
        """``... x n x count``: the paths less the prior mean, in the model's units, at the kernel's coordinates."""

        def for_chunk(part: Tensor) -> Tensor:
            features = self._solver.features(part)
            explained = self._solver.interpolate(features, self._design_weights, self._extra_weights)
            return explained + self._remainder_values(part)

        return self._in_chunks(for_chunk, x)

    def targets(self, x: Tensor) -> Tensor:
        """``count x n x ...``: the paths before any transform is undone, at ``n x d`` of the user's values."""
        prior = self._view.prior_at_values(x)
        return (prior.mean[..., None] + self.kernel_part(prior.kernel().x1)).movedim((-1, -2), (0, 1))

    def __call__(self, points: Any) -> Any:
        view = self._view
        x = view.points(points, "The points")
        if x.dim() < 2 or x.shape[-1] != view.x.shape[-1]:
            raise ValueError(f"Points must be n x {view.x.shape[-1]}, but their shape is {tuple(x.shape)}.")
        if not x.detach().sum().isfinite():
            check_finite(to_numpy(x, "The points"), "The points")
        values = view.transform.to_user(self.targets(x.flatten(0, -2))).unflatten(1, x.shape[:-1]).to(x.dtype)
        return values if isinstance(points, Tensor) else values.detach().cpu().numpy()


def sample_paths(model: ExactGP, count: int, *, terms: int = 4096) -> Paths:
    """``count`` draws from the posterior, as functions that cost the same for each point.

    The part that the design's basis spans is exact, and so are the runs. The rest of the kernel is an infinite sum,
    for which a random sample of its terms stands; the result's ``error`` says what that costs, and a large one warns.
    What principal components discard is left out. The draws follow ``torch.manual_seed``.

    Args:
        model: A fitted :class:`SparseGridGP`, or any model that :func:`leave_one_out` takes, with or without noise.
        count: The number of paths.
        terms: The size of that sample, which is rounded up to a power of two.

    Returns:
        A function from ``n x d`` points to ``count x n`` values, with a last dimension for several outputs.

    Raises:
        ValueError: If the kernel is more than a scaled ``SparseGridKernel``, or the model has ``mean_uncertainty``.

    Example:
        >>> model = emulate(lambda x: x.sum(1).sin(), [[0, 0], [1, 1]], 30)
        >>> paths = sample_paths(model, 100)
        >>> paths(torch.rand(7, 2)).shape
        torch.Size([100, 7])
    """
    count = checked_count(count, "count", 1)
    terms = checked_count(terms, "terms", 1, 2**20)
    with torch.inference_mode(False), torch.no_grad():
        paths = Paths(model, count, 2 ** (terms - 1).bit_length())
    if not paths.error <= _QUIET_ERROR:
        warn(
            f"The variance of these paths is off by about {paths.error:.0%}, since {terms:,} terms stand for the rest "
            "of the kernel. More terms= help, unless the kernel is very rough or has a very short lengthscale.",
            NumericalWarning,
        )
    return paths
