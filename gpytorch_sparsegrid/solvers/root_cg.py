"""CG for ``A = I + Σ_t R_t R_tᵀ``, given products with each root. Sums of kernels, and small noise, whiten to this.

The preconditioner is ``P = I + H Hᵀ``, where ``H`` holds the longest columns of all the roots. It is applied by
Woodbury's identity, with products in place of ``H``. As ``P ≤ A``, the residual that CG sees bounds the true error.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import settings
from .._arrays import to_host
from .._chunks import per_chunk
from ..linalg.batching import add_rows, fold_batch, map_chunks, take_rows, total
from ..linalg.caching import cached_part
from ..linalg.dense import DenseFactor
from ..linalg.krylov import Iteration
from ..linalg.vectors import column_dots
from .iteration import MOST_RANK, Probes, check_residual, estimate_logdet, iterate, likelihood_goal, random_signs

LIKELIHOOD_TOLERANCE = 1e-2  # relative, for a residual whose square is also held to likelihood_goal
_PROBE_TOLERANCE = 3e-3  # the probes' own scatter is far larger than the error that this leaves
_LENGTH_PROBES = 8
# How many of a Cholesky factorisation's r³, and of a solve's r², take as long as one row of a product.
CHOLESKY_SPEED = 2500
_SOLVE_SPEED = 125


class Root(NamedTuple):
    """A ``size x width`` matrix. Its products are new tensors with the whole batch shape."""

    width: int
    product: Callable[[Tensor], Tensor]
    transposed: Callable[[Tensor], Tensor]
    gram: Callable[[Tensor], Tensor | None] | None = None  # of some columns, if there may be a cheap way


class _Columns(NamedTuple):
    """The longest columns of all roots, from the longest down."""

    lengths: np.ndarray  # squared
    numbers: Tensor  # counting through the roots in turn
    scatter: np.ndarray  # of a row's log likelihood, if the preconditioner ends with this column


class Preconditioning(NamedTuple):
    rank: int  # of the preconditioner
    cost: float  # in products with all roots and their transposes


def _summed(parts: Iterable[Tensor]) -> Tensor:
    """In the memory of the first, unless derivatives are being recorded. At size, memory traffic sets the time."""
    return total(parts) if torch.is_grad_enabled() else reduce(Tensor.add_, parts)


def factorised(matrix: Tensor) -> DenseFactor:
    return DenseFactor(matrix, "the rows", "Allow more noise, or make the scales of summed kernels more alike.")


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
            own = None if root.gram is None else root.gram(chosen)
            if own is not None:
                gram[..., start:end, start:end] = own
            if own is None or end < self.rank:
                first_root, first_row = (number, start) if own is None else (number + 1, end)
                block = map_chunks(partial(self._gram_columns, root, first_root), chosen, step, 0, -1)
                gram[..., first_row:, start:end] = block
            start = end
        gram.diagonal(dim1=-2, dim2=-1).add_(1)
        self.factor = factorised(gram)  # which reads only the lower triangle

    def _gram_columns(self, root: Root, first: int, columns: Tensor) -> Tensor:
        identity = torch.eye(len(columns), dtype=self._like.dtype, device=self._like.device)
        units = add_rows(identity, columns, root.width).expand(*self._like.shape, -1, -1)
        return self._transposed(root.product(units), first)

    def _transposed(self, vectors: Tensor, first: int = 0) -> Tensor:
        return torch.cat([take_rows(root.transposed(vectors), chosen) for root, chosen in self._chosen[first:]], -2)

    def product(self, coefficients: Tensor) -> Tensor:
        """``H coefficients``."""
        parts = zip(self._chosen, coefficients.split(self._counts, -2), strict=True)
        return _summed(root.product(add_rows(part, chosen, root.width)) for (root, chosen), part in parts)

    def solve(self, vectors: Tensor) -> Tensor:
        return self.product(self.factor.solve(self._transposed(vectors)).neg_()).add_(vectors).contiguous()


class RootCG:
    """Solves with ``A`` and estimates its determinant. Only its products have derivatives.

    Args:
        roots: The ``R_t``.
        size: The rows of ``A``.
        like: Has the batch shape, dtype and device.
        num_probes: For the determinant.
        scatter: The aim for the standard error of a row's log likelihood, by which the preconditioner is sized.
    """

    differentiable = False

    def __init__(self, roots: Sequence[Root], size: int, like: Tensor, num_probes: int, scatter: float) -> None:
        self.roots = roots
        self._size = size
        self._like = like.detach()
        self._num_probes = num_probes
        self._scatter = scatter
        self._preconditioners: dict[int, _ColumnPreconditioner] = {}

    def transposed(self, vectors: Tensor) -> list[Tensor]:
        return [root.transposed(vectors) for root in self.roots]

    def product(self, parts: Sequence[Tensor]) -> Tensor:
        return _summed(root.product(part) for root, part in zip(self.roots, parts, strict=True))

    def matmul(self, vectors: Tensor) -> Tensor:
        return _summed([*(root.product(root.transposed(vectors)) for root in self.roots), vectors])

    def _signs(self, rows: int, columns: int, seed: int) -> Tensor:
        """``... x rows x columns``, the same for each member of the batch."""
        return random_signs((rows, columns), self._like, seed).expand(*self._like.shape, -1, -1).contiguous()

    @cached_part
    def _longest(self) -> _Columns:
        """The longest columns in any member of the batch. Their lengths are estimated from a few probes."""
        parts = self.transposed(self._signs(self._size, _LENGTH_PROBES, 0))
        lengths = torch.cat([part.square().mean(-1).reshape(-1, part.shape[-2]).amax(0) for part in parts])
        by_memory = math.isqrt(settings.max_dense_entries.value() // (4 * self._like.numel()))
        values, numbers = lengths.topk(min(len(lengths), MOST_RANK, by_memory))
        left = (lengths.log1p().square().sum() - values.log1p().square().cumsum(0)).clamp_min(0)
        values, left = to_host(torch.stack([values, left]))
        return _Columns(values, numbers, np.sqrt(left / (2 * self._num_probes)) / self._size)

    def plan(self, columns: int, tolerance: float, scatter: float = math.inf) -> Preconditioning:
        """The cheapest preconditioner for so many solves, of those that leave the likelihood no more ``scatter``."""
        lengths = self._longest.lengths
        iterations = 0.5 * math.log(2 / tolerance) * np.sqrt(1 + 4 * lengths)
        ranks = np.arange(1.0, len(lengths) + 1)
        each = 2 + ranks**2 / (_SOLVE_SPEED * self._size)
        gram = ranks if any(root.gram is None for root in self.roots) else ranks / 2
        costs = gram + ranks**3 / (CHOLESKY_SPEED * self._size) + columns * iterations * each
        costs[:-1][self._longest.scatter[:-1] > scatter] = math.inf
        best = int(costs.argmin())
        # Whole steps of a coarse ladder keep the estimates smooth along most line searches.
        rank = round(2 ** (math.ceil(2 * math.log2(best + 1)) / 2))
        return Preconditioning(min(len(lengths), rank), float(costs[best]))

    def likelihood_plan(self) -> Preconditioning:
        return self.plan(self._num_probes + 1, _PROBE_TOLERANCE, self._scatter)

    def likelihood_scatter(self) -> float:
        """The standard error that the probes leave in the log likelihood of a row."""
        return float(self._longest.scatter[self.likelihood_plan().rank - 1])

    def preconditioner(self, plan: Preconditioning) -> _ColumnPreconditioner:
        """One that is at hand and large enough, or else a new one."""
        rank = min((known for known in list(self._preconditioners) if known >= plan.rank), default=plan.rank)
        if rank not in self._preconditioners:
            chosen = self._longest.numbers[:rank].sort().values
            start = 0
            by_root = []
            for root in self.roots:
                by_root.append(chosen[(chosen >= start) & (chosen < start + root.width)] - start)
                start += root.width
            with torch.inference_mode(False), torch.no_grad():
                self._preconditioners[rank] = _ColumnPreconditioner(self.roots, by_root, self._like, self._size)
        return self._preconditioners[rank]

    def _iterate(self, preconditioner: _ColumnPreconditioner, residual: Tensor, goal: Tensor) -> Iteration:
        return iterate(self.matmul, residual, goal, precondition=preconditioner.solve)

    @torch.no_grad()
    def solve(self, vectors: Tensor, tolerance: float) -> Tensor:
        """``A⁻¹ vectors``."""

        def for_columns(columns: Tensor) -> Tensor:
            preconditioner = self.preconditioner(self.plan(columns.shape[-1], tolerance))
            # CG starts from the true residual of the first guess, which is far smaller than the vectors.
            guess = preconditioner.solve(columns)
            start = column_dots(columns, guess).abs()
            iteration = self._iterate(preconditioner, columns - self.matmul(guess), tolerance**2 * start)
            check_residual(iteration.squares.abs(), start, tolerance, len(iteration.steps))
            return guess + iteration.solution

        return fold_batch(for_columns, self._like.shape, vectors)

    @torch.no_grad()
    def solve_for_likelihood(self, columns: Tensor, with_probes: bool) -> tuple[Tensor, Probes | None]:
        """``A⁻¹ columns`` to the likelihood's accuracy, in one run of CG with the determinant's probes.

        The probes have the covariance ``P``, so ``log det A`` is ``log det P`` plus a Lanczos quadrature. Its
        derivative, the trace of ``A⁻¹ dA``, is the mean of ``(A⁻¹ probe)ᵀ dA (P⁻¹ probe)``.
        """
        preconditioner = self.preconditioner(self.likelihood_plan())
        count = columns.shape[-1]
        if with_probes:
            low_rank = preconditioner.product(self._signs(preconditioner.rank, self._num_probes, 2))
            columns = torch.cat([columns, self._signs(self._size, self._num_probes, 1) + low_rank], -1)
        guess = preconditioner.solve(columns)
        start = column_dots(columns, guess).abs()
        goal = _PROBE_TOLERANCE**2 * start
        goal[..., :count] = (LIKELIHOOD_TOLERANCE**2 * start[..., :count]).clamp_max(likelihood_goal(self._size))
        residual = columns.clone(memory_format=torch.contiguous_format)
        residual[..., :count] -= self.matmul(guess[..., :count].contiguous())
        iteration = self._iterate(preconditioner, residual, goal)
        reference = goal / LIKELIHOOD_TOLERANCE**2
        check_residual(iteration.squares.abs(), reference, LIKELIHOOD_TOLERANCE, len(iteration.steps))
        solution = guess[..., :count] + iteration.solution[..., :count]
        if not with_probes:
            return solution, None
        logdet = preconditioner.factor.logdet() + estimate_logdet(iteration, start, count)
        return solution, Probes(logdet, iteration.solution[..., count:], guess[..., count:])

    def misfit(self, loadings: Sequence[Tensor], solution: Tensor) -> Tensor:
        """``... x P``: ``‖a‖² + ‖ℓ - Rᵀa‖²``. Its least value over the solutions ``a`` is ``ℓᵀ (I + RᵀR)⁻¹ ℓ``."""
        misfits = [part - explained for part, explained in zip(loadings, self.transposed(solution), strict=True)]
        return total([part.square().sum(-2) for part in (solution, *misfits)])

    @torch.no_grad()
    def least_misfit(self, loadings: Sequence[Tensor], tolerance: float) -> Tensor:
        """The solution whose :meth:`misfit` is least, to a relative ``tolerance``, by the largest preconditioner."""
        preconditioner = self._preconditioners[max(self._preconditioners)]
        widths = [part.shape[-2] for part in loadings]

        def for_columns(stacked: Tensor) -> Tensor:
            parts = stacked.split(widths, -2)
            vectors = self.product(parts)
            solution = preconditioner.solve(vectors)
            iterations = 0
            value = self.misfit(parts, solution)[..., None, :]
            for _ in range(4):  # each round's goal comes from the last round's value, which may have been far too large
                iteration = self._iterate(preconditioner, vectors - self.matmul(solution), tolerance / 4 * value)
                solution = solution + iteration.solution
                iterations = iterations + len(iteration.steps)
                value = self.misfit(parts, solution)[..., None, :]
                if (iteration.squares <= tolerance * value).all() or iterations >= settings.max_cg_iterations.value():
                    break
            check_residual(iteration.squares.abs(), value, tolerance**0.5, iterations)
            return solution

        return fold_batch(for_columns, self._like.shape, torch.cat(list(loadings), -2))
