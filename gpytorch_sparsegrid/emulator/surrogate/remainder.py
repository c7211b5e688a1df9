"""Draws of the part of the prior that the design's basis leaves out.

Each input's basis is continued by eigenfunctions of what it leaves of that input's kernel. The part is then the sum,
over all index vectors outside the design, of independent terms. They are far too many, so a sample stands for them,
with weights that keep the covariance right on average.
"""

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..._arrays import from_host
from ..._chunks import IN_CACHE, per_chunk
from ..._limits import check_dense
from ...designs.index_set import IndexSet, expand_indices
from ...solvers.product import ProductSolver

_LEAST_MESH = 128
_MESH_PER_NODE = 8
_MOST_MESH = 1024
_MARGIN = 0.15  # of an input's range, by which the mesh passes its bounds
_LEAST_EIGENVALUE = 1e-15  # for each point of the mesh. Any less is rounding.


def _sampled_indices(
    index_set: IndexSet, energies: np.ndarray, count: int, temper: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """``count x d`` index vectors outside the set, and their weights. ``energies`` is ``d x functions``.

    Such a vector agrees with a member up to some axis, on which it passes that member's last child, and is free on
    the later axes. So the members and axes divide all of them into boxes, whose total energies are products.
    """
    (dim, width) = energies.shape
    size = len(index_set)
    shares = (energies / energies[:, :1].clip(1e-300)) ** temper
    shares[:, 0] = 1
    tails = np.pad(np.cumsum(shares[:, ::-1], 1)[:, ::-1], ((0, 0), (0, 1)))
    children = np.bincount(index_set.parent[1:] * dim + index_set.axis[1:], minlength=size * dim).reshape(size, dim)
    axes = np.arange(dim)
    last = np.append(-1, index_set.axis[1:])
    with np.errstate(divide="ignore"):
        logs = np.log(shares)
        later = np.cumsum(np.log(tails[::-1, 0]))[::-1] - np.log(tails[:, 0])
        boxes = index_set.total(logs[:, : index_set.width])[:, None] + np.log(tails[axes, children + 1]) + later
    boxes[axes <= last[:, None]] = -np.inf
    if (top := boxes.max()) == -np.inf:
        return np.zeros((count, dim), dtype=np.int64), np.zeros(count)
    totals = np.exp(boxes - top).cumsum()
    unit = qmc.Sobol(dim + 1, seed=seed).random(count)
    member, axis = np.divmod(np.searchsorted(totals, unit[:, 0] * totals[-1], "right"), dim)
    indices = expand_indices(index_set.paths()[member], dim).astype(np.int64)
    for own in axes:
        least = np.where(axis == own, children[member, own] + 1, 0)
        drawn = np.searchsorted(-tails[own], -(1 - unit[:, own + 1]) * tails[own, least], "right") - 1
        indices[:, own] = np.where(own < axis, indices[:, own], drawn.clip(least, width - 1))
    return indices, np.exp((top + np.log(totals[-1] / count) - logs[axes, indices].sum(1)) / 2)


class Remainder:
    """``count`` features for each of the kernel's batch, in the units of its basis functions.

    A term is drawn in proportion to its energy to the power ``temper``.
    """

    def __init__(self, solver: ProductSolver, count: int, temper: float) -> None:
        self.attach(solver)
        design = self._function.design
        index_set = solver.index_set
        first = self._factors.first
        size = min(_MOST_MESH, max(_LEAST_MESH, _MESH_PER_NODE * index_set.width))
        check_dense((4, first.numel(), size, size), "Draw paths for fewer outputs at a time.")
        check_dense((len(index_set), design.dim), "Sample the model's prediction at a few points instead.")
        fractions = np.linspace(-_MARGIN, 1 + _MARGIN, size)
        (lower, upper) = design.bounds[..., None]
        mesh = lower + (upper - lower) * fractions
        self._mesh = from_host(np.where(design.is_label[:, None], np.arange(size) % (upper + 1), mesh), first.device)
        self._mesh_psi = self._psi(self._mesh.T)
        leftover = self._leftover(self._mesh.T, self._mesh_psi)
        along = self._mesh[:, None]
        scales = (self._function.axes.covariance(along, along) / first).clamp_min(1e-300).rsqrt()
        values, vectors = torch.linalg.eigh(leftover * scales * scales.mT)
        values = values.flip(-1).unsqueeze(-2)
        vectors = vectors.flip(-1)
        self._to_functions = (
            vectors * scales.mT * torch.where(values > _LEAST_EIGENVALUE * size, values.rsqrt(), 0)
        ).mT
        inside = from_host((fractions >= 0) & (fractions <= 1), first.device)
        energies = self._functions(self._mesh.T)[..., inside].square().mean(-1)
        seeds = torch.randint(2**31, (energies.shape[:-2].numel(),), device="cpu").tolist()
        groups = energies.reshape(-1, *energies.shape[-2:]).cpu().numpy()
        drawn = [
            _sampled_indices(index_set, group, count, temper, seed) for group, seed in zip(groups, seeds, strict=True)
        ]
        indices, weights = (from_host(np.stack(part), first.device) for part in zip(*drawn, strict=True))
        starts = torch.arange(energies.shape[:-1].numel(), device=first.device) * energies.shape[-1]
        self._rows = (indices + starts.view(-1, 1, design.dim)).flatten(0, 1).T.contiguous()  # of all the functions
        self._weights = weights.view(*energies.shape[:-2], count, 1)
        self.entries_per_point = len(groups) * design.dim * size

    def attach(self, solver: ProductSolver) -> None:
        """Take the kernel from the solver. A pickle leaves it out, so this is needed after loading one."""
        self._function = solver.function
        self._factors = solver.kernel.factors

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_function", "_factors")}

    def _psi(self, x: Tensor) -> Tensor:
        return self._factors.psi(self._function.cross(x))

    def _leftover(self, x: Tensor, psi: Tensor) -> Tensor:
        """``... x d x mesh x P``: each input's kernel less the part that its basis has."""
        kernel = self._function.axes.covariance(self._mesh[:, :, None], x.mT.unsqueeze(-2)) / self._factors.first
        return kernel - self._mesh_psi.mT @ psi

    def _functions(self, x: Tensor) -> Tensor:
        psi = self._psi(x)
        return torch.cat([psi, self._to_functions @ self._leftover(x, psi)], -2)

    def __call__(self, x: Tensor, amplitudes: Tensor | None = None) -> Tensor:
        """``... x P x count``, or that times ``... x count x paths`` amplitudes."""
        parts = []
        for functions in self._functions(x).flatten(0, -2).split(per_chunk(self._weights.numel(), 2 * IN_CACHE), -1):
            features = self._weights
            functions = functions.contiguous()
            for rows in self._rows:
                features = features * functions.index_select(0, rows).view(*features.shape[:-1], functions.shape[-1])
            parts.append(features.mT if amplitudes is None else features.mT @ amplitudes)
        return torch.cat(parts, -2)
