"""A model with the given options, and a dense GP that has only its fitted parameters in common with it."""

import math
import warnings

import numpy as np
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from scipy import stats

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit

from ..models.test_learned import axis_kernel, matern

FIRST_INPUT = {
    "loguniform": stats.loguniform(1, 100),
    "normal": stats.norm(10, 2),
    "integers": range(1, 8),
    "labels": ["oak", "steel", "glass"],
}
FIXED_NOISE = 1e-3


def own_basis(x):
    return torch.stack([torch.ones_like(x[:, 1]), x[:, 1].square()], 1)


class Problem:
    """Three inputs, of which the first is of the kind that the case names."""

    def __init__(self, case):
        self.case = case
        self.dtype = getattr(torch, case["dtype"])
        self.generator = np.random.default_rng(0)
        self.grid = self._grid()
        self.x, self.y = self._runs()
        self.model = SparseGridGP(self.x, self.y, grid=self.grid, **self._options())
        with warnings.catch_warnings(action="ignore"):
            fit(self.model, max_evaluations=30, progress=False)

    def _grid(self):
        kind = self.case["inputs"]
        if kind == "plain":
            return SparseGrid.regular(3, 3, bounds=[[2, 0, -1], [5, 1, 1]])
        if kind == "fixed":
            return SparseGrid.from_points(
                torch.nn.functional.pad(SparseGrid.regular({"b": (0, 1), "c": (-1, 1)}, 4).points, (1, 0), value=2.0),
                bounds=[[2, 0, -1], [2, 1, 1]],
            )
        return SparseGrid.regular({"a": FIRST_INPUT[kind], "b": (0, 1), "c": (-1, 1)}, 3)

    def points_at(self, unit):
        """The points of the inputs' distributions at these quantiles."""
        first = {
            "plain": lambda u: 2 + 3 * u,
            "fixed": lambda u: 2 + 0 * u,
            "integers": lambda u: np.floor(1 + 7 * u),
            "labels": lambda u: np.floor(3 * u),
            "loguniform": FIRST_INPUT["loguniform"].ppf,
            "normal": FIRST_INPUT["normal"].ppf,
        }[self.case["inputs"]]
        points = np.column_stack([first(unit[:, 0]), unit[:, 1], 2 * unit[:, 2] - 1])
        return torch.from_numpy(points).to(self.dtype)

    def random_points(self, count):
        return self.points_at(self.generator.uniform(0.03, 0.97, (count, 3)))

    def unit_cube(self, x):
        """What the kernel sees."""
        ends = torch.cat([self.grid.bounds, x.double()]).numpy()
        if self.case["inputs"] == "loguniform":
            ends[:, 0] = np.log(ends[:, 0])
        widths = np.where(ends[1] > ends[0], ends[1] - ends[0], 1)
        return np.where(ends[1] > ends[0], (ends[2:] - ends[0]) / widths, 0.5)

    def simulator(self, x):
        a, b, c = torch.from_numpy(self.unit_cube(x)).T
        first = 2 + (4 * a + 3 * b).sin() * (1 + c) / 3 + (b - 0.3).abs()
        second = (5 * b * c).cos() + a
        kind = self.case["outputs"]
        if kind == "one":
            return first.to(self.dtype)
        columns = {
            "column": [first],
            "log": [first.exp(), -(second / 2).exp()],
            "components": [first, second, first + second, first * second / 5],
        }
        return torch.stack(columns.get(kind, [first, second]), 1).to(self.dtype)

    def _runs(self):
        x, kind = self.grid.points, self.case["rows"]
        if kind == "shuffled":
            x = x[self.generator.permutation(len(x))]
        if kind == "extra":
            x = torch.cat([x, self.random_points(8).double()])
        if kind == "repeated":
            x = torch.cat([x, x[3:6]])
        y = self.simulator(x)
        if kind == "failed":
            y[[7, 20]] = torch.nan
        if self.case["outputs"] == "gappy":
            y[[10, 30], 1] = torch.nan
        return x.to(self.dtype), y

    def likelihood(self, count):
        if self.case["noise"] == "fixed":
            return FixedNoiseGaussianLikelihood(torch.full((count,), FIXED_NOISE, dtype=self.dtype))
        return GaussianLikelihood() if self.case["noise"] == "learned" else None

    def _options(self):
        case = self.case
        kernels = {"matern": MaternKernel(1.5, ard_num_dims=3), "list": [MaternKernel(nu) for nu in (0.5, 1.5, 2.5)]}
        return {
            "kernel": kernels.get(case["kernel"]),
            "share_lengthscales": case["kernel"] == "shared",
            "mean": {"basis": own_basis, "uncertain": "linear"}.get(case["mean"], case["mean"]),
            "mean_uncertainty": case["mean"] == "uncertain",
            "likelihood": self.likelihood(len(self.x)),
            "transform": "log" if case["outputs"] == "log" else None,
            "components": 2 if case["outputs"] == "components" else None,
        }


def of_output(values, rank, output):
    """One output's part of a parameter with this many dimensions of its own, which the outputs may share."""
    values = values.detach().double().numpy()
    values = values.reshape(-1, *values.shape[values.ndim - rank :])
    return values[output % len(values)]


class DenseOutput:
    """One of the modelled outputs, given runs with those values."""

    def __init__(self, problem, output, x, targets):
        self.problem, self.model, self.output = problem, problem.model, output
        x, targets = x.double(), targets.double().numpy()
        kept = np.flatnonzero(~np.isnan(targets))
        self.noise = {"none": 0.0, "fixed": FIXED_NOISE}.get(problem.case["noise"])
        if self.noise is None:
            self.noise = self.model.likelihood.noise.item()
        if self.noise == 0:
            kept = kept[np.sort(np.unique(x[kept].numpy(), axis=0, return_index=True)[1])]
        self.x, self.targets = self._on_nodes(x[kept]), targets[kept]
        self.matrix = self.kernel(self.x, self.x) + self.noise * np.eye(len(kept))
        self.weights = self.solve(self.targets - self.prior_mean(self.x))

    def _on_nodes(self, x):
        """Rounded rows count as the design's points."""
        distances, nearest = torch.cdist(x, self.problem.grid.points, p=math.inf).min(1)
        return torch.where(distances[:, None] < 1e-5, self.problem.grid.points[nearest], x)

    def solve(self, vectors):
        return np.linalg.solve(self.matrix, vectors)

    def _axis_kernel(self, axis, first, second):
        base = self.model.covar_module.base_kernel.base_kernel
        if (tables := getattr(base, "tables", None)) is not None:
            nodes = of_output(tables.nodes, 2, self.output)[axis]
            parts = (tables.kinds, 2), (tables.mixing, 3), (tables.log_deviations.exp(), 2), (tables.log_tails.exp(), 1)
            learned = [of_output(part, rank, self.output)[axis] for part, rank in parts]
            both, places = np.unique(np.concatenate([first, second]), return_inverse=True)
            return axis_kernel(both, nodes[nodes >= 0], *learned)[np.ix_(places[: len(first)], places[len(first) :])]
        base = base[axis] if self.problem.case["kernel"] == "list" else base
        lengthscales = of_output(base.lengthscale, 2, self.output)[0]
        order, lengthscale = round(base.nu + 0.5), lengthscales[axis % len(lengthscales)]
        if axis == 0 and self.problem.case["inputs"] == "labels":
            return np.where(first[:, None] == second, 1, matern(order, lengthscale, np.zeros(1), np.ones(1)))
        return matern(order, lengthscale, first, second)

    def kernel(self, x1, x2):
        first, second = self.problem.unit_cube(x1), self.problem.unit_cube(x2)
        factors = [self._axis_kernel(axis, first[:, axis], second[:, axis]) for axis in range(3)]
        return of_output(self.model.covar_module.outputscale, 0, self.output) * np.prod(factors, 0)

    def prior_mean(self, x):
        module, kind = self.model.mean_module, self.problem.case["mean"]
        if kind == "zero":
            return np.zeros(len(x))
        if kind == "constant":
            return np.full(len(x), of_output(module.constant, 0, self.output))
        weights = of_output(module.weights, 2, self.output)[:, 0]
        if kind == "basis":
            return own_basis(x).numpy() @ weights
        return x.numpy() @ weights + of_output(module.bias, 1, self.output)

    def _regressors(self, x):
        has_no_slope = self.problem.case["inputs"] in ("labels", "fixed")
        return np.column_stack([np.ones(len(x)), x[:, 1:] if has_no_slope else x])

    def mean(self, x):
        return self.prior_mean(x) + self.kernel(x, self.x) @ self.weights

    def covariance(self, x):
        cross = self.kernel(self.x, x)
        covariance = self.kernel(x, x) - cross.T @ self.solve(cross)
        if self.problem.case["mean"] != "uncertain":
            return covariance
        basis = self._regressors(self.x)
        errors = self._regressors(x) - cross.T @ self.solve(basis)
        return covariance + errors @ np.linalg.solve(basis.T @ self.solve(basis), errors.T)

    def left_out_means(self):
        return self.targets - self.weights / np.linalg.inv(self.matrix).diagonal()


class DenseModel:
    """All the outputs. Results are ``points x outputs``."""

    def __init__(self, problem, x=None, y=None):
        self.kind = problem.case["outputs"]
        x, y = (problem.x, problem.y) if x is None else (x, y)
        targets = y.double().reshape(len(y), -1)
        if self.kind == "log":
            targets = targets.abs().log()
        if self.kind == "components":
            response = problem.model.response
            self.loadings, self.centre, self.discarded = response.loadings, response.centre, response.discarded
            targets = (targets - self.centre) @ self.loadings
        self.outputs = [DenseOutput(problem, number, x, column) for number, column in enumerate(targets.T)]

    def modelled_mean(self, x):
        return torch.from_numpy(np.stack([output.mean(x.double()) for output in self.outputs], 1))

    def modelled_variance(self, x):
        parts = [[output.covariance(part).diagonal() for output in self.outputs] for part in x.double().split(256)]
        return torch.from_numpy(np.concatenate(parts, 1).T).clamp_min(0)

    def to_user(self, targets):
        if self.kind == "log":
            return targets.exp() * torch.tensor([1, -1])
        return targets @ self.loadings.T + self.centre if self.kind == "components" else targets

    def median(self, x):
        return self.to_user(self.modelled_mean(x))

    def mean(self, x):
        if self.kind != "log":
            return self.median(x)
        return self.to_user(self.modelled_mean(x) + self.modelled_variance(x) / 2)

    def sd(self, x):
        variance = self.modelled_variance(x)
        if self.kind == "log":
            return self.mean(x).abs() * variance.expm1().sqrt()
        if self.kind == "components":
            variance = variance @ self.loadings.T.square() + self.discarded
        return variance.sqrt()
