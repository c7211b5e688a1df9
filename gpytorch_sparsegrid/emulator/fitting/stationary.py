"""The stationary model: a dense GP with a nugget, made of the plugin's parts and fitted as ``fit`` fits any other."""

from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..._progress import Progress
from ...designs.grid import SparseGrid
from ...kernels.sparse_grid import SparseGridKernel
from ...solvers.posterior import Posterior
from ..tuning import tuning
from ..view import ModelView
from .objectives import ProfileLikelihood
from .parameters import SearchSpace
from .search import Search
from .stationary_kernel import StationaryKernel

_LEAST_NUGGET = 1e-12  # relative to the kernel's variance: enough for the Cholesky factorisation of thousands of runs
_FIRST_NUGGET = 1e-3


class LeftOut(NamedTuple):
    """Each run as all the others predict it."""

    errors: Tensor
    variances: Tensor  # at an output scale of 1
    level: float  # the best constant mean


def evenly(count: int, most: int, device: torch.device) -> Tensor:
    """Up to ``most`` of the numbers below ``count``, evenly spread."""
    return torch.arange(min(count, most), device=device) * count // max(1, min(count, most))


class StationaryGP(gpytorch.models.ExactGP):
    """For one output of about unit size, on the unit cube. The output scale stays 1, so the noise is relative to it.

    Its design is one point. That makes every run an extra row, which the plugin solves by dense Cholesky.
    """

    def __init__(self, x: Tensor, values: Tensor, is_label: np.ndarray, has_nugget: bool = True) -> None:
        with torch.device(x.device):
            bounds = Interval(_LEAST_NUGGET, 100.0, initial_value=_FIRST_NUGGET)
            super().__init__(x, values, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=bounds))
            base = StationaryKernel(is_label).to(x)
            self.mean_module = gpytorch.means.ConstantMean()
            outside = SparseGrid.regular(x.shape[1], 0, bounds=x.new_tensor([[-2.0], [-1.0]]).expand(2, x.shape[1]))
            self.covar_module = gpytorch.kernels.ScaleKernel(SparseGridKernel(base, outside))
        self.to(x)
        self.covar_module.outputscale = x.new_ones(())
        if not has_nugget:
            self.likelihood.requires_grad_(False).raw_noise.fill_(-torch.inf)  # the least
        self.evaluations = 0

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    @property
    def base(self) -> StationaryKernel:
        """Not an attribute, since GPyTorch counts a module's prior once for each name that it has."""
        return self.covar_module.base_kernel.base_kernel

    @property
    def nugget(self) -> float:
        return self.likelihood.noise.item()

    def _view(self, x: Tensor, values: Tensor) -> ModelView:
        self.set_train_data(x, values, strict=False)
        return ModelView(self)

    @torch.enable_grad()
    def fit(
        self, x: Tensor, values: Tensor, evaluations: int, tolerance: float, progress: Progress | None = None
    ) -> None:
        """Move towards the posterior mode for these runs, from the present parameters."""
        view = self._view(x, values)
        objective = ProfileLikelihood(view, reml=False, noise_is_relative=True)
        space = SearchSpace(view, objective.profiled)
        search = Search(objective, space, evaluations, progress or Progress(is_wanted=False))
        search.run_roughly(tolerance)
        space.assign(search.best)
        self.evaluations += search.evaluations

    @torch.no_grad()
    def needs_nugget(self, x: Tensor, values: Tensor) -> bool:
        """Whether these runs are much likelier with the nugget than without."""
        if not self.likelihood.raw_noise.requires_grad:
            return False
        objective = ProfileLikelihood(self._view(x, values), reml=False, noise_is_relative=True)
        raw = self.likelihood.raw_noise
        fitted = raw.clone()
        loss = objective().item()
        raw.fill_(-torch.inf)  # the least nugget
        try:
            gain = (objective().item() - loss) * len(values)
        except (NotPSDError, NanError):
            gain = torch.inf
        raw.copy_(fitted)
        return gain > tuning.nugget_evidence

    @torch.no_grad()
    def leave_one_out(self, x: Tensor, values: Tensor) -> LeftOut:
        solver = self._view(x, values).solver_and_residuals()[0]
        gram = solver.solve(torch.stack([torch.ones_like(values), values], -1), are_data=False).gram()
        level = gram[0, 1] / gram[0, 0]
        errors, variances = solver.leave_one_out((values - level)[:, None])
        return LeftOut(errors[:, 0], variances[:, 0], level.item())

    @torch.no_grad()
    def covariance_given(self, known: Tensor, x: Tensor) -> Tensor:
        """Among the points ``x``, once there are runs at the ``known`` ones. Their values do not matter."""
        return Posterior(*self._view(known, torch.zeros_like(known[:, 0])).solver_and_residuals()).covariance(x)
