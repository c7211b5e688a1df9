"""Training with a GaussianLikelihood: errors against dense algebra, and the time of a step."""

import math
from collections.abc import Iterator

import torch

from gpytorch_sparsegrid import SparseGrid, settings

from . import dense, stock
from .harness import duration, once


def _errors(grid: SparseGrid, lengthscale: float, noise: float) -> list[float]:
    model = stock.build(grid, noise=noise, lengthscale=lengthscale)
    step = stock.training_step(model)
    elapsed, value = min(once(step), once(step), key=lambda result: result[0])
    found = torch.cat([parameter.grad.flatten() for parameter in model.parameters()])
    x, y = grid.points, model.train_targets
    test_x = torch.rand(16, grid.dim, generator=torch.Generator().manual_seed(0)).to(x)
    with settings.max_dense_entries(len(x) ** 2 - 1):  # so that the variances come from CG too
        mean, variance = stock.predict(model.eval(), test_x)

    with torch.no_grad():
        scale, lengthscales = (
            model.covar_module.outputscale,
            model.covar_module.base_kernel.base_kernel.lengthscale[0],
        )
        noise = model.likelihood.noise.item()
        matrix, cross = (scale * dense.correlation(x, points, lengthscales) for points in (x, test_x))
        lower = torch.linalg.cholesky(matrix + noise * torch.eye(len(x)).to(x))
        weights, whitened = (
            torch.cholesky_solve(y[:, None], lower)[:, 0],
            torch.linalg.solve_triangular(lower, cross, upper=False),
        )
        exact = -(y @ weights / len(x) + math.log(2 * math.pi)) / 2 - lower.diagonal().log().mean()
        slope = torch.cholesky_inverse(lower).neg_().addr_(weights, weights).div_(2 * len(x))
        by_logs = [
            slope.trace() * noise,
            (slope * matrix).sum(),
            dense.lengthscale_gradient(x, lengthscales, slope * matrix),
        ]
        # d log softplus(raw) / d raw, for the noise, the scale and the lengthscales
        by_raw = [
            (part * -torch.expm1(-v) / v).flatten()
            for part, v in zip(by_logs, (x.new_tensor(noise), scale, lengthscales), strict=True)
        ]
        expected = torch.cat([by_raw[0], weights.mean()[None], *by_raw[1:]])
        differences = (value - exact, mean - cross.T @ weights, variance - scale + whitened.square().sum(0))
    return [
        elapsed,
        *(part.abs().max().item() for part in differences),
        ((found - expected).norm() / expected.norm()).item(),
    ]


ERROR_HEADER = [
    "lengthscale",
    "noise",
    "step",
    "dense step / step",
    "likelihood per point",
    "mean",
    "variance",
    "gradient, relative",
]


def error_rows(grid: SparseGrid, dense_step: float, quick: bool) -> Iterator[list]:
    for lengthscale in (0.7, 3.0)[: 1 if quick else 2]:
        for noise in (0.5, 1e-2, 1e-4, 1e-6)[: 1 if quick else 4]:
            elapsed, *errors, gradient = _errors(grid, lengthscale, noise)
            yield [
                lengthscale,
                noise,
                duration(elapsed),
                f"{dense_step / elapsed:.0f}",
                *(f"{e:.0e}" for e in errors),
                f"{gradient:.1%}",
            ]


def step_seconds(dim: int, level: int, lengthscale: float, noise: float, device: str) -> float:
    grid = SparseGrid.regular(dim, level, bounds=stock.unit_bounds(dim, device))
    return once(stock.training_step(stock.build(grid, noise=noise, lengthscale=lengthscale)))[0]
