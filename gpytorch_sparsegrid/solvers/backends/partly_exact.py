"""The backend for a batch of which some members have noise and the others none. Each part gets its own backend."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.batching import broadcast, members_of
from .base import Backend, BackendSolution
from .kernel_matrix import Features, KernelMatrix

NO_NOISE = 1e-100  # relative to the kernel's variance: a stand-in for none, which can still be divided by
_LEAST_NOISE = 1e-50


class Part(NamedTuple):
    """Some members of the last batch dimension, with the arguments of ``choose_backend`` for them."""

    members: Tensor
    kernel: KernelMatrix
    observed: Tensor
    noise: Tensor | None


def exact_and_noisy(kernel: KernelMatrix, observed: Tensor, noise: Tensor | None) -> list[Part] | None:
    """The two parts, if the batch has both kinds of member."""
    if noise is None or noise.dim() < 3 or noise.shape[-3] == 1:
        return None
    is_exact = (noise.abs() < _LEAST_NOISE).movedim(-3, 0).flatten(1).all(1)
    if not is_exact.any() or is_exact.all():
        return None
    exact, noisy = is_exact.nonzero()[:, 0], (~is_exact).nonzero()[:, 0]
    return [
        Part(exact, kernel.members(exact), members_of(observed, 2, exact), None),
        Part(noisy, kernel.members(noisy), members_of(observed, 2, noisy), members_of(noise, 2, noisy)),
    ]


def joined(parts: Sequence[Part], results: Sequence[Tensor], rank: int) -> Tensor:
    """The parts' results, in which ``rank`` dimensions follow the batch, in the order of the whole batch.

    A result with fewer columns than the other gets columns of zeros.
    """
    if rank:
        columns = max(result.shape[-1] for result in results)
        results = [pad(result, (0, columns - result.shape[-1])) for result in results]
    leading = broadcast(*(result.shape[: max(0, result.dim() - rank - 1)] for result in results))
    expanded = [
        result.expand(*leading, len(part.members), *result.shape[result.dim() - rank :])
        for part, result in zip(parts, results, strict=True)
    ]
    order = torch.cat([part.members for part in parts]).argsort()
    return torch.cat(expanded, -rank - 1).index_select(-rank - 1, order)


class PartlyExactBackend(Backend):
    """``backends`` has one for each of the ``parts``."""

    def __init__(
        self, kernel: KernelMatrix, observed: Tensor, parts: Sequence[Part], backends: Sequence[Backend]
    ) -> None:
        super().__init__(kernel, observed)
        self._parts = parts
        self._backends = backends
        self.is_estimated = any(backend.is_estimated for backend in backends)

    def _each(self, function: Callable[..., Tensor], rank: int, *features: Features) -> Tensor:
        results = []
        for part, backend in zip(self._parts, self._backends, strict=True):
            own = [
                Features(members_of(psi, 3, part.members), members_of(extra, 2, part.members))
                for psi, extra in features
            ]
            results.append(function(backend, *own))
        return joined(self._parts, results, rank)

    def solve(self, vectors: Tensor, for_likelihood: bool = False) -> BackendSolution:
        solutions = [
            backend.solve(members_of(vectors, 2, part.members), for_likelihood)
            for part, backend in zip(self._parts, self._backends, strict=True)
        ]
        return _JoinedSolution(self._parts, solutions)

    def logdet(self) -> Tensor:
        return self._each(lambda backend: backend.logdet(), 0)

    def explained(self, left: Features, right: Features) -> Tensor:
        return self._each(lambda backend, *both: backend.explained(*both), 2, left, right)

    def explained_diagonal(self, features: Features) -> Tensor:
        return self._each(lambda backend, own: backend.explained_diagonal(own), 1, features)

    def precision_diagonal(self) -> Tensor:
        return self._each(lambda backend: backend.precision_diagonal(), 2)


class _JoinedSolution(BackendSolution):
    def __init__(self, parts: Sequence[Part], solutions: Sequence[BackendSolution]) -> None:
        self._parts = parts
        self._solutions = solutions

    def weights(self) -> Tensor:
        return joined(self._parts, [solution.weights() for solution in self._solutions], 2)

    def gram(self) -> Tensor:
        return joined(self._parts, [solution.gram() for solution in self._solutions], 2)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        design, extra = zip(*(solution.coefficients() for solution in self._solutions), strict=True)
        return joined(self._parts, design, 2), joined(self._parts, extra, 2)
