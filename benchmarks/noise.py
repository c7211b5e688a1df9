"""The tutorial's model with its GaussianLikelihood: speed against Algorithm 1, and errors against dense algebra."""

import math
import statistics
from collections.abc import Callable
from functools import partial
from unittest import mock

import gpytorch
import torch

from gpytorch_sparsegrid import SparseGrid, fit
from gpytorch_sparsegrid.solvers.backends.costs import Costs

from . import dense, stock
from .harness import duration, once, peak_gigabytes, print_table, seconds
from .oracles import reference_solve


def tutorial_case(dim: int, level: int, steps: int, device: str) -> dict[str, float]:
    grid = SparseGrid.regular(dim, level, bounds=stock.unit_bounds(dim, device))
    x = torch.rand(1000, dim, generator=torch.Generator().manual_seed(0)).to(grid.bounds)
    stock.training_step(model := stock.build(grid))()
    stock.predict(model.eval(), x)
    noise_free, model = peak_gigabytes(), stock.tutorial(grid)
    step = stock.adam_step(model)
    reference, times, references = reference_solve(grid, level, model.train_targets.cpu().numpy()), [], []
    for number in range(steps):
        times.append(once(step)[0])
        if number % 10 == 0:  # in turn with the steps, so that the machine's slow spells affect both
            references.append(seconds(reference, 0.05))
    found = {"size": len(grid), "step": statistics.mean(times), "first": times[0], "last": times[-1]}

    once(lambda: model.eval()(x[:1]))  # solves for the mean
    with gpytorch.settings.fast_pred_var():
        found["first fast"], (_, fast) = once(partial(stock.predict, model, x))
        found["fast"] = seconds(partial(stock.predict, model, x))
    found["exact"], (_, exact) = once(partial(stock.predict, model, x))
    found |= {"error": ((fast / exact).sqrt() - 1).abs().max().item(), "memory": peak_gigabytes() - noise_free}
    found["fit"], result = once(partial(fit, stock.tutorial(grid), progress=False))
    return found | {"evaluations": result.evaluations, "reference": statistics.median(references)}


def tutorial(run: Callable, quick: bool, device: str) -> None:
    cases = [(10, 3, 2)] if quick else [(10, 4, 100), (10, 6, 100), (70, 3, 100)]
    results = [run(tutorial_case, *case, device) for case in cases]
    labels = {
        "step": "step, mean of 100",
        "first": "the first of them",
        "last": "the last",
        "exact": "1,000 means and exact variances",
        "first fast": "the same under `fast_pred_var`, first call",
        "fast": "and later calls",
        "fit": "whole `fit`",
    }
    rows = [
        ["Algorithm 1 solve", *(duration(found["reference"]) for found in results)],
        *(
            [label, *(f"{duration(found[key])} ({found[key] / found['reference']:.3g})" for found in results)]
            for key, label in labels.items()
        ),
        ["evaluations in `fit`", *(found["evaluations"] for found in results)],
        ["largest error of a `fast_pred_var` deviation", *(f"{found['error']:.1%}" for found in results)],
        ["peak memory added by noise", *(f"{found['memory']:.2f} GB" for found in results)],
    ]
    header = ["", *(f"d = {case[0]}, N = {found['size']:,}" for case, found in zip(cases, results, strict=True))]
    print_table("With noise: times, and in brackets how many solves by Algorithm 1 they equal", header, rows)


def growth_case(dim: int, size: int, device: str) -> list[float]:
    def timed(count: int) -> float:
        grid = SparseGrid.with_size(dim, count, bounds=stock.unit_bounds(dim, device))
        return seconds(stock.training_step(stock.build(grid, noise=2.5e-3, lengthscale=3.0)), 3.0 * (count > 10**4))

    timed(10)
    idle = peak_gigabytes()
    return [timed(size), peak_gigabytes() - idle]


def growth(run: Callable, quick: bool, device: str) -> None:
    cases = [(3, 50)] if quick else [(10, 13_424), (10, 134_245), (10, 1_342_450), (70, 467_321), (70, 4_673_210)]
    rows = (
        [dim, f"{size:,}", duration(step), f"{1e6 * step / size:.2f}", f"{memory:.2f} GB"]
        for dim, size in cases
        for step, memory in [run(growth_case, dim, size, device)]
    )
    print_table("A step at lengthscale 3 and noise 0.0025", ["d", "points", "step", "µs per point", "memory"], rows)


def _errors(grid: SparseGrid, lengthscale: float, noise: float) -> list[float]:
    model = stock.build(grid, noise=noise, lengthscale=lengthscale)
    step = stock.training_step(model)
    elapsed, value = min(once(step), once(step), key=lambda result: result[0])
    found = torch.cat([parameter.grad.flatten() for parameter in model.parameters()])
    x, y = grid.points, model.train_targets
    test_x = torch.rand(16, grid.dim, generator=torch.Generator().manual_seed(0)).to(x)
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


def errors_case(level: int, cases: list[tuple[float, float]], device: str) -> list[list]:
    grid = SparseGrid.regular(10, level, bounds=stock.unit_bounds(10, device))
    return [
        [*case, duration(elapsed), *(f"{error:.0e}" for error in errors), f"{gradient:.1%}"]
        for case in cases
        for elapsed, *errors, gradient in [_errors(grid, *case)]
    ]


def errors(run: Callable, quick: bool, device: str) -> None:
    cases = [(scale, noise) for scale in (0.7, 3.0) for noise in (0.5, 1e-2, 1e-4, 1e-6)][: 1 if quick else None]
    header = ["lengthscale", "noise", "step", "likelihood per point", "mean", "variance", "gradient, relative"]
    print_table("Errors against dense algebra at d = 10", header, run(errors_case, 3 if quick else 4, cases, device))


def first_step_case(dim: int, level: int, lengthscale: float, noise: float, without: str, device: str) -> list[float]:
    """Seconds for a first step, tables included, and for Algorithm 1. The backend named ``without`` is ruled out."""
    stock.training_step(stock.build(SparseGrid.regular(2, 2, bounds=stock.unit_bounds(2, device)), noise=noise))()
    grid = SparseGrid.regular(dim, level, bounds=stock.unit_bounds(dim, device))
    model = stock.build(grid, noise=noise, lengthscale=lengthscale)
    reference = reference_solve(grid, level, model.train_targets.cpu().numpy())
    before = seconds(reference, 0.2)
    costs = {"": Costs.triangular, "triangular": lambda self: math.inf, "subspace": lambda self: 0}
    with mock.patch.object(Costs, "triangular", costs[without]):
        elapsed = once(stock.training_step(model))[0]
    return [elapsed, (before + seconds(reference, 0.2)) / 2]


def small_noise(run: Callable, quick: bool, device: str) -> None:
    """It also shows that each of the two iterative backends is needed."""
    cases = [(10, 6, 3.0, 1e-4), (10, 6, 1.3, 1e-4), (10, 6, 0.7, 2.5e-3), (10, 6, 0.7, 1e-4), (10, 6, 0.7, 1e-6)]
    cases = [(3, 2, 0.7, 1e-4)] if quick else [*cases, (70, 3, 0.7, 1e-4)]
    others = {(10, 6, 3.0, 1e-4): "subspace", (10, 6, 0.7, 1e-4): "triangular"}

    def cell(case: tuple, without: str) -> str:
        elapsed, reference = run(first_step_case, *case, without, device)
        return f"{duration(elapsed)} ({elapsed / reference:.0f})" + (f", without {without}" if without else "")

    rows = (
        [case[0], f"{SparseGrid.regular_size(*case[:2]):,}", *case[2:], cell(case, "")]
        + [cell(case, others[case]) if case in others else ""]
        for case in cases
    )
    header = ["d", "points", "lengthscale", "noise", "first step", "by the other backend"]
    print_table("Small noise: times, and in brackets how many solves by Algorithm 1 they equal", header, rows)
