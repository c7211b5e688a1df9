"""The backend for ``A = I + Σ_t R_t R_tᵀ``, given products with each ``R_t``. Sums of kernels whiten to this form.

The preconditioner is ``P = I + H Hᵀ``, where ``H`` holds the longest columns of all the roots. It is applied by
Woodbury's identity, with products in place of ``H``. As ``P ≤ A``, the residual that CG sees bounds the true error.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning
from torch import Tensor

from .. import settings
from .._chunks import ORDINARY, per_chunk
from .._limits import check_dense
from .._views import is_tracked
from .._warnings import warn
from ..linalg.batching import add_rows, fold_batch, map_chunks, take_rows, total
from ..linalg.caching import cached_part
from ..linalg.dense import DenseFactor
from ..linalg.implicit import Implicit, first_order
from ..linalg.krylov import Iteration
from ..linalg.vectors import column_dots
from .iteration import (
    LIKELIHOOD_GOAL,
    LIKELIHOOD_SCATTER,
    MOST_RANK,
    check_residual,
    estimate_logdet,
    iterate,
    random_signs,
)

_LENGTH_PROBES = 8
_LIKELIHOOD_TOLERANCE = 1e-2
# How many of a Cholesky factorisation's r³, and of a solve's r², take as long as one row of a product.
_CHOLESKY_SPEED = 2500
_SOLVE_SPEED = 125
_FAST_TOLERANCE = 0.1  # of a variance under fast_pred_var, so 5% of the deviation
_LONG = 1e10  # entries of all products, in a job that takes about a minute


class Root(NamedTuple):
    """A ``size x width`` matrix."""

    width: int
    product: Callable[[Tensor], Tensor]
    transposed: Callable[[Tensor], Tensor]
    gram: Callable[[Tensor], Tensor | None] = lambda columns: None  # of some columns, if there is a cheap way


class _Columns(NamedTuple):
    """The longest columns of all roots, from the longest down."""

    lengths: Tensor  # squared
    numbers: Tensor  # counting through the roots in turn
    scatter: Tensor  # of a row's log likelihood, if the preconditioner ends with this column


def _signs(like: Tensor, rows: int, columns: int, seed: int) -> Tensor:
    """``... x rows x columns``, the same for each member of the batch."""
    return random_signs((rows, columns), like, seed).expand(*like.shape, -1, -1).contiguous()


def _factorised(matrix: Tensor) -> DenseFactor:
    return DenseFactor(matrix, "the sum of kernels", "Allow more noise, or make the kernels' scales more alike.")


class _ColumnPreconditioner:
    """For the given columns of each root. Use it under ``torch.no_grad()``."""

    def __init__(self, roots: Sequence[Root], columns: Sequence[Tensor], like: Tensor, size: int) -> None:
        # Each block of the Gram matrix between two roots is found from the one that has fewer columns.
        self._chosen = sorted(((r, c) for r, c in zip(roots, columns, strict=True) if len(c)), key=lambda p: len(p[1]))
        self._counts = [len(chosen) for _, chosen in self._chosen]
        self.rank = sum(self._counts)
        self._like = like
        step = 8 * per_chunk(8 * size * like.numel())
        gram = like.new_zeros(*like.shape, self.rank, self.rank)
        start = 0
        for number, (root, chosen) in enumerate(self._chosen):
            end = start + len(chosen)
            own = root.gram(chosen)
            if own is not None:
                gram[..., start:end, start:end] = own
            if own is None or end < self.rank:
                first_root, first_row = (number, start) if own is None else (number + 1, end)
                block = map_chunks(partial(self._gram_columns, root, first_root), chosen, step, 0, -1)
                gram[..., first_row:, start:end] = block
            start = end
        gram = gram.tril() + gram.tril(-1).mT
        gram.diagonal(dim1=-2, dim2=-1).add_(1)
        self.factor = _factorised(gram)

    def _gram_columns(self, root: Root, first: int, columns: Tensor) -> Tensor:
        identity = torch.eye(len(columns), dtype=self._like.dtype, device=self._like.device)
        units = add_rows(identity, columns, root.width).expand(*self._like.shape, -1, -1)
        return self._transposed(root.product(units), first)

    def _transposed(self, vectors: Tensor, first: int = 0) -> Tensor:
        return torch.cat([take_rows(root.transposed(vectors), chosen) for root, chosen in self._chosen[first:]], -2)

    def product(self, coefficients: Tensor) -> Tensor:
        """``H coefficients``."""
        parts = zip(self._chosen, coefficients.split(self._counts, -2), strict=True)
        return total([root.product(add_rows(part, chosen, root.width)) for (root, chosen), part in parts])

    def solve(self, vectors: Tensor) -> Tensor:
        return (vectors - self.product(self.factor.solve(self._transposed(vectors)))).contiguous()


class SumBackend:
    """Dense and exact while small. Beyond, solves are to ``cg_tolerance`` and the determinant is estimated.

    Args:
        roots: Their results must have the whole batch shape.
        size: The rows of ``A``.
        like: Has the batch shape, dtype and device, and tracks derivatives if the roots do.
    """

    def __init__(self, roots: Sequence[Root], size: int, like: Tensor) -> None:
        self._roots = roots
        self._size = size
        self._like = like.detach()
        self._is_tracked = is_tracked(like)
        self.differentiable = torch.is_grad_enabled()
        self._is_small = size <= settings.max_dense_noisy_size.value()
        self._num_probes = 8 * min(16, per_chunk(8 * size, ORDINARY // 4))  # more where they are cheap
        self._preconditioners: dict[int, _ColumnPreconditioner] = {}

    def transposed(self, vectors: Tensor) -> list[Tensor]:
        return [root.transposed(vectors) for root in self._roots]

    def product(self, parts: Sequence[Tensor]) -> Tensor:
        return total([root.product(part) for root, part in zip(self._roots, parts, strict=True)])

    def matmul(self, vectors: Tensor) -> Tensor:
        return vectors + self.product(self.transposed(vectors))

    @cached_part
    def is_estimated(self) -> bool:
        return not self._is_small and self._plan(self._num_probes, _LIKELIHOOD_TOLERANCE)[1] < self._dense_cost()

    def _dense_cost(self) -> float:
        fits = 4 * self._like.numel() * self._size**2 <= settings.max_dense_entries.value()
        return 4 * (self._size + self._size**2 / _CHOLESKY_SPEED) if fits else math.inf

    @cached_part
    def _factor(self) -> DenseFactor:
        check_dense((*self._like.shape, self._size, self._size), "Use fewer rows or batches.")
        identity = torch.eye(self._size, dtype=self._like.dtype, device=self._like.device)
        size = per_chunk(self._like.numel() * max(root.width for root in self._roots), 4 * ORDINARY)
        matrix = map_chunks(self.matmul, identity, size, -1, -1)
        return _factorised(matrix)

    @cached_part
    def _longest(self) -> _Columns:
        """The longest columns in any member of the batch. Their lengths are estimated from a few probes."""
        with torch.no_grad():
            parts = self.transposed(_signs(self._like, self._size, _LENGTH_PROBES, 0))
            lengths = torch.cat([part.square().mean(-1).reshape(-1, part.shape[-2]).amax(0) for part in parts])
            by_memory = math.isqrt(settings.max_dense_entries.value() // (4 * self._like.numel()))
            values, numbers = lengths.topk(min(len(lengths), MOST_RANK, by_memory))
            left = (lengths.log1p().square().sum() - values.log1p().square().cumsum(0)).clamp_min(0)
            return _Columns(values, numbers, (left / (2 * self._num_probes)).sqrt() / self._size)

    def _plan(self, columns: int, tolerance: float) -> tuple[int, float]:
        """The cheapest rank for so many solves, and its cost in products with all roots and their transposes."""
        lengths = self._longest.lengths
        iterations = 0.5 * math.log(2 / tolerance) * (1 + 4 * lengths).sqrt()
        ranks = torch.arange(1, len(lengths) + 1, device=lengths.device)
        each = 2 + ranks**2 / (_SOLVE_SPEED * self._size)
        costs = ranks / 2 + ranks**3 / (_CHOLESKY_SPEED * self._size) + columns * iterations * each
        if tolerance == _LIKELIHOOD_TOLERANCE:
            costs[:-1][self._longest.scatter[:-1] > LIKELIHOOD_SCATTER] = math.inf
        best = int(costs.argmin())
        # Whole steps of a coarse ladder keep the estimates smooth along most line searches.
        return min(len(lengths), round(2 ** (math.ceil(2 * math.log2(best + 1)) / 2))), costs[best].item()

    def _preconditioner(self, columns: int, tolerance: float) -> _ColumnPreconditioner:
        """One that is at hand and large enough, or else a new one."""
        rank = self._plan(columns, tolerance)[0]
        rank = min((known for known in list(self._preconditioners) if known >= rank), default=rank)
        if rank not in self._preconditioners:
            chosen = self._longest.numbers[:rank].sort().values
            start = 0
            by_root = []
            for root in self._roots:
                by_root.append(chosen[(chosen >= start) & (chosen < start + root.width)] - start)
                start += root.width
            with torch.inference_mode(False), torch.no_grad():
                self._preconditioners[rank] = _ColumnPreconditioner(self._roots, by_root, self._like, self._size)
        return self._preconditioners[rank]

    def _iterate(self, preconditioner: _ColumnPreconditioner, residual: Tensor, goal: Tensor) -> Iteration:
        return iterate(self.matmul, residual.clone(), goal, precondition=preconditioner.solve)

    @torch.no_grad()
    def _solution(self, vectors: Tensor, for_likelihood: bool = False) -> Tensor:
        def for_columns(columns: Tensor) -> Tensor:
            tolerance = _LIKELIHOOD_TOLERANCE if for_likelihood else settings.cg_tolerance.value()
            count = self._num_probes if for_likelihood else columns.shape[-1]
            preconditioner = self._preconditioner(count, tolerance)
            # CG starts from the true residual of the first guess, which is far smaller than the vectors.
            guess = preconditioner.solve(columns)
            start = column_dots(columns, guess).abs()
            goal = tolerance**2 * start
            goal = goal.clamp_max(LIKELIHOOD_GOAL) if for_likelihood else goal
            iteration = self._iterate(preconditioner, columns - self.matmul(guess), goal)
            check_residual(iteration.squares.abs(), goal / tolerance**2, tolerance, len(iteration.steps))
            return guess + iteration.solution

        return fold_batch(for_columns, self._like.shape, vectors)

    def solve(self, vectors: Tensor) -> Tensor:
        """``A⁻¹ vectors``."""
        if not self.is_estimated:
            return self._factor.solve(vectors)
        solution = self._solution(vectors)
        if not (is_tracked(vectors) or (self._is_tracked and torch.is_grad_enabled())):
            return solution
        return Implicit.apply(vectors - self.matmul(solution), solution, self._solution)

    def gram(self, vectors: Tensor, for_likelihood: bool) -> Tensor:
        """``vectorsᵀ A⁻¹ vectors``, in a form whose error is the square of the solution's."""
        if not self.is_estimated:
            whitened = self._factor.whiten(vectors)
            return whitened.mT @ whitened
        solution = self._solution(vectors, for_likelihood)
        cross = vectors.mT @ solution
        return first_order(cross + cross.mT - total([p.mT @ p for p in (solution, *self.transposed(solution))]))

    def logdet(self) -> Tensor:
        """``log det P`` and a Lanczos quadrature for the rest, from probes whose covariance is ``P``."""
        if not self.is_estimated:
            return self._factor.logdet()
        with torch.no_grad():
            preconditioner = self._preconditioner(self._num_probes, _LIKELIHOOD_TOLERANCE)
            if (scatter := self._longest.scatter[preconditioner.rank - 1].item()) > 5 * LIKELIHOOD_SCATTER:
                warn(
                    "Too many directions of this sum of kernels stand out for its preconditioner, so the log "
                    f"likelihood of a row is estimated only to about {scatter:.0e}. Allow more noise.",
                    NumericalWarning,
                )
            probes = _signs(self._like, self._size, self._num_probes, 1)
            probes = probes + preconditioner.product(_signs(self._like, preconditioner.rank, self._num_probes, 2))
            guess = preconditioner.solve(probes)
            start = column_dots(probes, guess)
            iteration = self._iterate(preconditioner, probes, 1e-5 * start)
            check_residual(iteration.squares.abs(), start, 1e-2, len(iteration.steps))
            value = preconditioner.factor.logdet() + estimate_logdet(iteration, start)
        if not (self._is_tracked and torch.is_grad_enabled()):
            return value
        # The derivative is the trace of A⁻¹ dA, which is the mean of (A⁻¹ probe)ᵀ dA (P⁻¹ probe).
        pairs = zip(self.transposed(iteration.solution), self.transposed(guess), strict=True)
        return first_order(total([(left * right).sum(-2).mean(-1) for left, right in pairs]), value)

    def prepare(self, count: int, fast: bool) -> None:
        """For this many calls' worth of :meth:`uncertainty`, with a warning if they will take long."""
        if not self.is_estimated:
            return
        tolerance = (_FAST_TOLERANCE if fast else settings.cg_tolerance.value()) ** 0.5
        if self._plan(count, tolerance)[1] * sum(root.width for root in self._roots) * self._like.numel() > _LONG:
            warn(
                f"For this covariance each variance takes a CG solve over all {self._size:,} rows, so this many will "
                "take long. Ask for fewer, or use gpytorch.settings.fast_pred_var(); means are cheap.",
                PerformanceWarning,
            )
        self._preconditioner(count, tolerance)

    def _objective(self, loadings: Sequence[Tensor], solution: Tensor) -> Tensor:
        misfits = [part - explained for part, explained in zip(loadings, self.transposed(solution), strict=True)]
        return total([part.square().sum(-2) for part in (solution, *misfits)])

    def uncertainty(self, loadings: Sequence[Tensor], fast: bool) -> Tensor:
        """``... x P``: ``ℓᵀ (I + RᵀR)⁻¹ ℓ``, as the least ``‖a‖² + ‖ℓ - Rᵀa‖²``. So it is never too small."""
        if not self.is_estimated:
            return self._objective(loadings, self.solve(self.product(loadings)))
        tolerance = _FAST_TOLERANCE if fast else settings.cg_tolerance.value()
        with torch.no_grad():
            solution = self._minimiser(loadings, tolerance)
        value = self._objective(loadings, solution)
        return first_order(value) if value.requires_grad else value

    def _minimiser(self, loadings: Sequence[Tensor], tolerance: float) -> Tensor:
        """Each round's goal comes from the last round's value, which may have been far too large."""
        preconditioner = self._preconditioners[max(self._preconditioners)]
        widths = [part.shape[-2] for part in loadings]

        def for_columns(stacked: Tensor) -> Tensor:
            parts = stacked.split(widths, -2)
            vectors = self.product(parts)
            solution = preconditioner.solve(vectors)
            iterations = 0
            value = self._objective(parts, solution)[..., None, :]
            for _ in range(4):
                iteration = self._iterate(preconditioner, vectors - self.matmul(solution), tolerance / 4 * value)
                solution = solution + iteration.solution
                iterations = iterations + len(iteration.steps)
                value = self._objective(parts, solution)[..., None, :]
                if (iteration.squares <= tolerance * value).all() or iterations >= settings.max_cg_iterations.value():
                    break
            check_residual(iteration.squares.abs(), value, tolerance**0.5, iterations)
            return solution

        return fold_batch(for_columns, self._like.shape, torch.cat(list(loadings), -2))
