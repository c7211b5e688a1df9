"""The backend for ordinary noise: CG on the coefficients, of which the prominent ones are solved for directly.

The values are ``y = F z + e``. Given them, ``z`` has the precision ``B = I + Fᵀ D⁻¹ F`` and the mean
``B⁻¹ Fᵀ D⁻¹ y``, and ``det A = det D det B``. Few columns of ``F`` stand out against the noise, so ``B`` is close to
the identity but for their block ``B_SS``, which is factorised. CG and the determinant's probes see only the Schur
complement of that block, whose eigenvalues start at 1.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ... import settings
from ..._chunks import IN_CACHE, WIDE, per_chunk
from ..._views import is_tracked
from ...linalg.basis_sums import basis_gram, basis_spread, basis_sum
from ...linalg.batching import broadcast, fold_batch
from ...linalg.implicit import Implicit, first_order
from ...linalg.krylov import Iteration
from ...linalg.vectors import column_dots
from ..iteration import Probes, check_residual, design_signs, estimate_logdet, iterate, likelihood_goal
from .base import BackendSolution
from .block import ProminentBlock
from .iterative import IterativeBackend
from .kernel_matrix import Features, map_features

_REFINEMENTS = 4


class SubspaceBackend(IterativeBackend):
    def __init__(self, block: ProminentBlock, num_probes: int) -> None:
        super().__init__(block.noise)
        self.block = block
        self._num_probes = num_probes
        self._probes: Probes | None = None  # of the Schur complement
        self._first_probe = 0  # the columns before it hold the targets

    def _iterate(self, residual: Tensor, goal: Tensor, first: list[Tensor] | None = None) -> Iteration:
        """CG on the Schur complement. ``first`` collects the first search direction."""

        def multiply(direction: Tensor) -> Tensor:
            self.block.extend(direction)
            if first is not None and not first:
                first.append(direction.clone())
            return self.block.cleared(self.noise.information(direction).add_(direction))

        return iterate(multiply, residual, goal)

    def _start(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of ``z`` within the block, its residual, and a bound on the quadratic form."""
        coefficients = self.block.solve(self.kernel.root_transposed(self.noise.solve(values)))
        return coefficients, *self._residual(values, coefficients)

    def _residual(self, values: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """By way of the misfit, which is far smaller than the values. Also gives the quadratic form."""
        misfit = values - self.kernel.root(coefficients)
        weights = self.noise.solve(misfit)
        quadratic = column_dots(misfit, weights) + column_dots(coefficients, coefficients)
        return self.kernel.root_transposed(weights).sub_(coefficients), quadratic

    @torch.no_grad()
    def _mean(self, values: Tensor, tolerance: float) -> Tensor:
        """Of ``z``. Each round starts from the true residual, from which the recurrence drifts."""
        (coefficients, residual, quadratic) = self._start(values)
        iterations = 0
        for rounds_left in reversed(range(_REFINEMENTS + 1)):
            correction = self.block.solve(residual)
            inside = column_dots(correction, residual)
            coefficients += correction
            residual = self.block.cleared(residual.sub_(self.noise.information(correction)))
            squares = inside + column_dots(residual, residual)
            exhausted = not rounds_left or iterations >= settings.max_cg_iterations.value()
            if exhausted or not (squares > tolerance**2 * quadratic).any():
                break
            iteration = self._iterate(residual, (tolerance / 2) ** 2 * quadratic)
            coefficients += iteration.solution
            iterations += len(iteration.steps)
            residual, quadratic = self._residual(values, coefficients)
        check_residual(squares, quadratic, tolerance, iterations)
        return coefficients

    @torch.no_grad()
    def _mean_and_probes(self, values: Tensor) -> Tensor:
        """The same to the accuracy of the likelihood, in one run of CG with the determinant's probes."""
        kernel = self.kernel
        count = values.shape[-1]
        coefficients, residual, _ = self._start(values)
        # Any further probes that fill the vector registers come free.
        width = count if self._probes else -(-(count + self._num_probes) // 4) * 4
        columns = residual.new_empty(*residual.shape[:-1], width)
        if width > count:
            columns.copy_(design_signs(kernel.index_set, width, values.device))
        columns[..., :count] = residual
        columns = self.block.cleared(columns)
        start = column_dots(columns, columns)
        first: list[Tensor] = []
        goal = torch.full_like(start, likelihood_goal(len(kernel.index_set))).minimum(start / 100)
        iteration = self._iterate(columns, goal, first)
        check_residual(iteration.squares, goal * 1e4, 1e-2, len(iteration.steps))
        if width > count:
            logdet = estimate_logdet(iteration, start, count)
            self._probes = Probes(logdet, iteration.solution, first[0] if first else iteration.solution)
            self._first_probe = count
        return coefficients + iteration.solution[..., :count]

    def solve(self, vectors: Tensor, for_likelihood: bool = False) -> BackendSolution:
        def mean(values: Tensor) -> Tensor:
            return (
                self._mean_and_probes(values) if for_likelihood else self._mean(values, settings.cg_tolerance.value())
            )

        return _Coefficients(self, vectors, fold_batch(mean, self.noise.batch_shape, vectors))

    @torch.no_grad()
    def weights(self, vectors: Tensor, tolerance: float) -> Tensor:
        coefficients = fold_batch(lambda values: self._mean(values, tolerance), self.noise.batch_shape, vectors)
        return self.noise.solve(vectors - self.kernel.root(coefficients))

    def logdet(self) -> Tensor:
        if self._probes is None:
            self._mean_and_probes(torch.zeros_like(self.noise.variances))
        assert self._probes is not None
        exact = self.noise.logdet()
        value = exact.detach() + self.block.logdet() + self._probes.logdet
        if not is_tracked(self.noise.precisions, self.kernel.factors.lower, self.kernel.corner):
            return value
        _, left, right = self._probes
        rest = self.noise.column_forms(self.kernel.root(left), self.kernel.root(right))[..., self._first_probe :].mean(
            -1
        )
        return first_order(exact + self.block.logdet_carrier() + rest, value)

    @torch.no_grad()
    def solve_precision(self, vectors: Tensor, tolerance: float) -> Tensor:
        """``B⁻¹ vectors``."""

        def for_columns(columns: Tensor) -> Tensor:
            solution = self.block.solve(columns)
            product = self.noise.information(solution)
            residual = self.block.cleared(torch.sub(columns, product, out=product))
            size = column_dots(solution, columns) + column_dots(residual, residual)
            iteration = self._iterate(residual, tolerance**2 * size)
            check_residual(iteration.squares, size, tolerance, len(iteration.steps))
            return solution.add_(iteration.solution)

        return fold_batch(for_columns, self.noise.batch_shape, vectors)

    def precision_product(self, vectors: Tensor) -> Tensor:
        """``B vectors``, with derivatives."""
        return vectors + self.kernel.root_transposed(self.noise.solve(self.kernel.root(vectors)))

    def _solved(self, vectors: Tensor) -> Tensor:
        """``B⁻¹ vectors``, with the derivative ``B⁻¹ (db - dB x)``."""
        solve = partial(self.solve_precision, tolerance=settings.cg_tolerance.value())
        solution = solve(vectors)
        if not (self.differentiable or is_tracked(vectors)):
            return solution
        return Implicit.apply(vectors - self.precision_product(solution), solution, solve)

    def explained(self, left: Features, right: Features) -> Tensor:
        kernel = self.kernel
        index_set = kernel.index_set
        total = basis_gram(index_set, left.psi, right.psi)
        weights = self.noise.solve_extra(kernel.leftover(left)) if kernel.rows.num_extra else None
        if weights is not None:
            total = total + weights.mT @ kernel.leftover(right)

        def uncertainty(part: Features) -> Tensor:
            solution = self._solved(self.noise.loadings(part))
            product = basis_sum(index_set, solution, left.psi)
            return (
                product if weights is None else product - weights.mT @ basis_sum(index_set, solution, kernel.extra_psi)
            )

        return total - self._in_blocks(uncertainty, right)

    def explained_diagonal(self, features: Features) -> Tensor:
        def uncertainty(part: Features) -> Tensor:
            loadings = self.noise.loadings(part)
            tolerance = settings.cg_tolerance.value()
            if not (self.differentiable or is_tracked(loadings)):
                # The error of this quadratic form is the square of the residual.
                solution = self.solve_precision(loadings, tolerance**0.5)
                return column_dots(loadings.expand_as(solution), solution)[..., 0, :]
            solution = self.solve_precision(loadings, tolerance)
            return first_order((solution * (2 * loadings - self.precision_product(solution))).sum(-2))

        return self.noise.explained_given_z(features) - self._in_blocks(uncertainty, features)

    def _in_blocks(self, function: Callable[[Features], Tensor], features: Features) -> Tensor:
        """Blocks of whole vector registers, narrow enough for CG's vectors to stay in the cache."""
        entries = len(self.kernel.index_set) * broadcast(self.noise.batch_shape, features.psi.shape[:-3]).numel()
        size = 8 * per_chunk(8 * entries, 2 * IN_CACHE if features.psi.is_cpu else WIDE)
        size = 4 if features.psi.is_cpu and entries > 2 * IN_CACHE else size
        return map_features(function, features, size)


class _Coefficients(BackendSolution):
    """``vᵀ A⁻¹ v`` is the least ``‖z‖² + eᵀ D⁻¹ e``, so its derivatives may hold ``z`` constant."""

    def __init__(self, backend: SubspaceBackend, vectors: Tensor, mean: Tensor) -> None:
        self._backend = backend
        self._vectors = vectors
        self._mean = mean

    def _misfit(self, mean: Tensor) -> Tensor:
        return self._vectors - self._backend.kernel.root(mean)

    def _tracked_mean(self) -> Tensor:
        backend = self._backend
        if not is_tracked(self._vectors, backend.noise.precisions, backend.kernel.factors.lower, backend.kernel.corner):
            return self._mean
        residual = backend.kernel.root_transposed(backend.noise.solve(self._misfit(self._mean)))
        return Implicit.apply(
            residual, self._mean, partial(backend.solve_precision, tolerance=settings.cg_tolerance.value())
        )

    def weights(self) -> Tensor:
        return self._backend.noise.solve(self._misfit(self._tracked_mean()))

    def quadratic(self) -> Tensor:
        misfit = self._misfit(self._mean)
        return first_order(
            column_dots(self._mean, self._mean)[..., 0, :] + (misfit * self._backend.noise.solve(misfit)).sum(-2)
        )

    def gram(self) -> Tensor:
        misfit = self._misfit(self._mean)
        return first_order(self._mean.mT @ self._mean + misfit.mT @ self._backend.noise.solve(misfit))

    def coefficients(self) -> tuple[Tensor, Tensor]:
        kernel = self._backend.kernel
        mean = self._tracked_mean()
        if not kernel.rows.num_extra:
            return mean, mean[..., :0, :]
        misfit = kernel.split(self._vectors)[1] - basis_sum(kernel.index_set, mean, kernel.extra_psi)
        weights = self._backend.noise.solve_extra(misfit)
        return mean - basis_spread(kernel.index_set, weights, kernel.extra_psi), weights
