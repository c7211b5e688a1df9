"""Averages that have no closed form, such as those of a logged output, by sampling the posterior mean."""

import math
from collections.abc import Iterator

import torch
from linear_operator.utils.warnings import NumericalWarning
from scipy.stats import qmc
from torch import Tensor

from ..._chunks import WIDE, per_chunk
from ..._limits import check_dense
from ..._warnings import warn
from ...linalg.batching import map_chunks
from ..layout import by_output
from ..surrogate.paths import Paths
from .tabulated import TabulatedMean

_REPLICATES = 8  # independent scramblings of a Sobol sequence, whose scatter gives the error
_WORK = 2e9  # basis functions and outputs to evaluate, which takes a few seconds
_FEWEST = 2**5  # points in a replicate
_MOST = 2**14
_PATH_COST = 4000  # of the sampled terms, for each input
_VARIANCE_COST = 4  # of a mean and a variance, over that of the mean alone
_NEGLIGIBLE_EXCESS = 1e-4  # of an output's standard deviation
_TOLERANCE = 0.01  # the standard error of an index beyond which a warning gives it


class Sampler:
    """Draws come from the atoms of the quadrature rules, so any distribution that has a rule can be sampled.

    Args:
        tabulated: The model and the inputs' distributions.
        paths: With these, the outputs are those of the model and then those of each path.
        posterior_mean: Whether a logged output is its posterior mean, and not its median.
    """

    def __init__(self, tabulated: TabulatedMean, paths: Paths | None = None, posterior_mean: bool = False) -> None:
        self._tabulated = tabulated
        self._transform = tabulated.view.transform
        self._paths = paths
        self._is_linear = self._transform.is_linear and paths is None
        self._has_scores = self._is_linear and self._transform.has_components
        self._dim = tabulated.design.dim
        targets = tabulated.view.targets.shape[:-1].numel()
        loadings = self._transform.loadings
        self._width = targets if loadings is None or self._is_linear else len(loadings)
        self._atoms = tabulated.points
        self._atom_values = tabulated.values
        self._tables = tabulated.tables(tabulated.points)
        self._entries = sum(part[..., 0].numel() for part in self._tables)
        self._cost = targets * len(tabulated.design) + 30 * self._width + 10 * self._entries
        # Variances cost several times what means do, so they are left out where they change nothing.
        self._uses_variances = posterior_mean and self._median_differs()
        if self._uses_variances:
            self._cost *= _VARIANCE_COST
        if paths is not None:
            self._width *= 1 + paths.count
            check_dense((self._width, 4 * self._dim, _REPLICATES * _FEWEST), "Ask for fewer draws.")
            self._cost += 30 * self._width + targets * (
                _PATH_COST * self._dim + paths.count * len(tabulated.design) // 20
            )

    def _median_differs(self) -> bool:
        """Whether the posterior mean of an output departs from its median by enough to show in an average."""
        found = self._tabulated.spot_check
        excess = (found.mean - found.median).square().mean(0).sqrt()
        return bool((excess > _NEGLIGIBLE_EXCESS * found.median.std(0)).any())

    def _draws(self, copies: int, uses: int) -> Iterator[Tensor]:
        """For each replicate ``copies x n x d`` numbers of atoms. Each row will be evaluated ``uses`` times."""
        tabulated = self._tabulated
        count = min(_MOST, max(_FEWEST, _WORK / (self._cost * uses * _REPLICATES)))
        for seed in range(_REPLICATES):
            unit = qmc.Sobol(copies * self._dim, seed=seed).random_base2(int(math.log2(count)))
            unit = tabulated.points.new_tensor(unit).view(-1, self._dim, copies).permute(1, 2, 0).flatten(1)
            atoms = torch.searchsorted(tabulated.weights.cumsum(-1), unit.contiguous(), right=True)
            yield atoms.clamp_max(tabulated.points.shape[1] - 1).view(self._dim, copies, -1).permute(1, 2, 0)

    def _kernel_part(self, atoms: Tensor) -> Tensor:
        picked = (part.gather(-1, atoms[:, None].expand(*part.shape[:-1], -1)) for part in self._tables)
        return self._tabulated.kernel_part(*picked)

    def _values(self, atoms: Tensor) -> Tensor:
        """``n x width``: the outputs, or the scores where the outputs are linear in those."""
        tabulated = self._tabulated
        x = self._atoms.gather(1, atoms.T).T
        prior = tabulated.prior_mean(self._atom_values.gather(1, atoms.T))
        targets = by_output(prior + map_chunks(self._kernel_part, atoms.T, per_chunk(self._entries), -1, -1), 1).T
        if self._paths is not None:
            drawn = by_output(prior[..., None] + self._paths.kernel_part(x), 2).permute(1, 2, 0)
            return self._transform.to_user(torch.cat([targets[:, None], drawn], 1)).flatten(1)
        if self._uses_variances:
            variances = by_output(tabulated.posterior.variance(x, fast=True), 1).T
            return self._transform.moments(targets, variances.expand_as(targets))[0]
        return targets if self._is_linear else self._transform.to_user(targets)

    def _average(self, atoms: Tensor) -> Tensor:
        parts = atoms.split(per_chunk(self._width, WIDE))
        return torch.stack([self._values(part).sum(0) for part in parts]).sum(0) / len(atoms)

    def integral(self) -> tuple[Tensor, Tensor]:
        """The mean of each output, and a bound on its posterior deviation that includes the error of sampling."""
        means = torch.stack([self._average(x[0]) for x in self._draws(1, 1)])
        found = self._tabulated.spot_check
        sd = found.sd.mean(0)  # no average is less certain than its terms are on average
        if (signs := self._transform.signs) is not None:  # for a logged output, so few points give only a proportion
            relative = sd / found.mean.abs().mean(0).clamp_min(1e-300)
            sd = torch.where(signs != 0, relative * means.mean(0).abs(), sd)
        return means.mean(0), (sd.square() + means.var(0) / _REPLICATES).sqrt()

    def effects(self, values: Tensor) -> Tensor:
        """``outputs x d x count``: the mean with one input held at each of its ``d x count`` values."""
        x = torch.cat([draw[0] for draw in self._draws(1, values.numel())])
        numbers = self._atoms.shape[1] + torch.arange(values.shape[1], device=x.device)  # as further atoms
        self._atoms = torch.cat([self._atoms, self._tabulated.design.coordinates(values.T).T], 1)
        self._atom_values = torch.cat([self._atom_values, values], 1)
        self._tables = self._tabulated.tables(self._atoms)
        axes = torch.arange(self._dim, device=x.device)
        size = per_chunk(self._width * len(x), WIDE)

        def held(axis: int, values: Tensor) -> Tensor:
            points = torch.where(axes == axis, values[:, None, None], x)
            return self._values(points.flatten(0, 1)).unflatten(0, points.shape[:2]).mean(1)

        curves = [torch.cat([held(axis, part) for part in numbers.split(size)]) for axis in range(self._dim)]
        return (torch.stack(curves) - self._average(x)).movedim(-1, 0)

    def _products(self, first: Tensor, second: Tensor) -> Tensor:
        return first.T @ second if self._has_scores else (first * second).sum(0)

    def variances(self, members: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of each output: due to each group of a ``groups x d`` mask alone, with its interactions, and in all.

        The estimators are those of Saltelli and of Jansen, from two samples and their mixtures.
        """
        replicates = []
        centre = self._average(next(self._draws(1, len(members) + 2))[0])
        for draws in self._draws(2, len(members) + 2):
            sums = []
            for one, other in draws.split(per_chunk(self._width, WIDE // 4), 1):
                at_one = self._values(one) - centre
                at_other = self._values(other) - centre
                whole = (self._products(at_one, at_one) + self._products(at_other, at_other)) / 2
                changes = (self._values(torch.where(group, other, one)) - centre - at_one for group in members)
                pairs = [(self._products(at_other, step), self._products(step, step) / 2) for step in changes]
                sums.append(torch.stack([whole, *(part for pair in pairs for part in pair)]))
            total = torch.stack(sums).sum(0) / draws.shape[1]
            if self._has_scores:
                total = torch.stack(
                    [((self._transform.loadings @ m) * self._transform.loadings).sum(-1) for m in total]
                )
            replicates.append(total.T)
        stacked = torch.stack(replicates)
        mean = stacked.mean(0)
        shares = (stacked[..., 1:] - stacked[..., :1] * mean[:, 1:] / mean[:, :1]) / mean[:, :1]
        if (
            error := (shares.std(0) / _REPLICATES**0.5).nan_to_num(0.0).max().item()
        ) > _TOLERANCE and self._paths is None:
            message = f"These Sobol indices come from sampling the emulator, with standard errors of up to {error:.2f}."
            warn(message, NumericalWarning)
        return mean[:, 1::2].minimum(mean[:, 2::2]), mean[:, 2::2], mean[:, 0]
