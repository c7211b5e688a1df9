"""Section 6 of Plumlee (2014): sparse grids against scrambled Sobol points and lattices."""

import itertools
import math
import warnings
from pathlib import Path

import numpy as np
import scipy.special
import torch
from gpytorch.kernels import MaternKernel
from matplotlib import pyplot
from torch import Tensor

from gpytorch_sparsegrid import GeneralMaternKernel, SparseGrid, SparseGridGP, fit

from .dense import DenseEmulator, sobol_points
from .functions import PROBLEMS, Problem
from .harness import arguments, once, print_table

_LENGTHSCALE = 0.75
_LEVELS = {
    "Franke": [2, 4, 8, 16, 32, 64],
    "borehole": [1, 2, 3, 4, 5, 6, 8],
    "product peak": [2, 4, 6, 9, 13, 20, 30],
    "corner peak": [1, 2, 3, 4],
    "Rosenbrock": [1, 2, 3],
    "wing weight": [8],  # for its time only: d = 10 and over a million points
}
_STYLES = {"sparse grid": "o-C0", "Sobol": "s--C1", "lattice": "^-.C2"}


def _grid_error(grid: SparseGrid, nu: float, x: Tensor) -> float:
    kernel = GeneralMaternKernel(nu)
    kernel.lengthscale = _LENGTHSCALE
    model = SparseGridGP(grid.points, torch.zeros(len(grid), dtype=torch.float64), grid=grid, kernel=kernel)
    return model.eval()(x).variance.mean().sqrt().item()


def _sobol_errors(sizes: list[int], nu: float, x: Tensor) -> list[float]:
    points = sobol_points(sizes[-1], x.shape[1])
    joint = np.ones((len(points), len(points) + len(x)))
    for own, others in zip(points.T.numpy(), torch.cat([points, x]).T.numpy(), strict=True):
        z = (math.sqrt(2 * nu) / _LENGTHSCALE * np.abs(own[:, None] - others)).clip(1e-30)
        joint *= 2 ** (1 - nu) / math.gamma(nu) * z**nu * scipy.special.kv(nu, z)
    matrix, cross = torch.from_numpy(joint).split([len(points), len(x)], 1)
    # The factor of a prefix of the points is a leading block, so one factorisation serves all sizes.
    explained = (
        torch.linalg.solve_triangular(torch.linalg.cholesky(matrix), cross, upper=False).square().mean(1).cumsum(0)
    )
    return [(1 - explained[size - 1]).sqrt().item() for size in sizes]


def known_covariance(quick: bool, folder: Path) -> None:
    x = Problem(torch.sum, 10).test_points(20 if quick else 1000)
    sizes = [16, 32] if quick else [16, 64, 256, 1024, 2048]
    designs = {
        "sparse grid": [SparseGrid.regular(10, level) for level in range(1, 3 if quick else 9)],
        "lattice": [
            SparseGrid.lattice([len(nodes)] * 10, nodes=[nodes] * 10, bounds=[[0] * 10, [1] * 10])
            for nodes in ([1 / 4, 3 / 4], [1 / 2, 0, 1], [1 / 3, 1, 0, 2 / 3])[: 1 if quick else 3]
        ],
    }
    figure, panels = pyplot.subplots(1, 4, figsize=(11, 3.2), layout="constrained")
    for panel, nu in zip(panels, (0.5, 1.0, 2.5, 4.0), strict=True):
        for name, grids in designs.items():
            panel.loglog(list(map(len, grids)), [_grid_error(grid, nu, x) for grid in grids], _STYLES[name], label=name)
        panel.loglog(sizes, _sobol_errors(sizes, nu, x), _STYLES["Sobol"], label="Sobol")
        panel.set(title=f"ν = {nu}", xlabel="points")
    panels[0].set(ylabel="root mean squared prediction error")
    panels[-1].legend()
    figure.savefig(folder / "known-covariance.png", dpi=100)


def _runs(name: str, quick: bool) -> dict[str, np.ndarray]:
    """Rows of size, median absolute error and seconds of fitting, for each kind of design."""
    problem, sparse, scattered = PROBLEMS[name], [], []
    x = problem.test_points()
    truth = problem.function(x)
    for level in _LEVELS[name][:1] if quick else _LEVELS[name]:
        grid = SparseGrid.regular(problem.dim, 1 if quick else level)
        model = SparseGridGP(grid.points, problem.function(grid.points), grid=grid, kernel=MaternKernel(nu=2.5))
        elapsed, _ = once(lambda model=model: fit(model, progress=False))
        sparse.append((len(grid), (model(x).mean - truth).abs().median().item(), elapsed))
    for size in [] if name == "wing weight" else [32] if quick else [32, 128, 512, 2048]:
        points = sobol_points(size, problem.dim)
        elapsed, emulator = once(lambda points=points: DenseEmulator(points, problem.function(points), ard=False))
        scattered.append((size, (emulator(x) - truth).abs().median().item(), elapsed))
    return {"sparse grid": np.array(sparse), "Sobol": np.array(scattered).reshape(-1, 3)}


def test_functions(quick: bool, folder: Path) -> None:
    results = {name: _runs(name, quick) for name in _LEVELS}
    rows = (
        [name, kind, f"{size:,.0f}", f"{error:.1e}", f"{elapsed:.2f}"]
        for name, kind in itertools.product(results, ("sparse grid", "Sobol"))
        for size, error, elapsed in results[name][kind]
    )
    print_table(
        "The MLE predictor with one shared lengthscale",
        ["function", "design", "points", "median absolute error", "seconds"],
        rows,
    )

    figure, panels = pyplot.subplots(2, 3, figsize=(10, 6), layout="constrained")
    *error_panels, time_panel = panels.flat
    for kind in ("sparse grid", "Sobol"):
        for panel, name in zip(error_panels, results, strict=False):
            panel.loglog(*results[name][kind].T[:2], _STYLES[kind], label=kind)
            panel.set(title=f"{name}, d = {PROBLEMS[name].dim}", xlabel="points", ylabel="median absolute error")
        time_panel.loglog(
            *np.concatenate([runs[kind] for runs in results.values()]).T[::2],
            _STYLES[kind].replace("-", ""),
            label=kind,
        )
    time_panel.set(title="fit time, all functions", xlabel="points", ylabel="seconds")
    error_panels[0].legend()
    figure.savefig(folder / "test-functions.png", dpi=100)


def main() -> None:
    options = arguments(__doc__)
    warnings.simplefilter("always")
    known_covariance(options.quick, options.output)
    test_functions(options.quick, options.output)


if __name__ == "__main__":
    main()
