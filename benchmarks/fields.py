"""A time series of many outputs, by principal components."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit

from .harness import duration, once, peak_gigabytes, print_table


def damped_wave(x: Tensor, count: int) -> Tensor:
    times = torch.linspace(0, 1, count).to(x)
    size, rate, frequency, phase, drift = x.T[..., None]
    return (1 + size) * (-2 * rate * times).exp() * ((6 + 4 * frequency) * times + phase).cos() + drift * times


def field_case(outputs: int, runs: int, device: str) -> list[str]:
    grid = SparseGrid.with_size(5, runs, bounds=torch.tensor([[0.0] * 5, [1.0] * 5], device=device))
    x = torch.rand(200, 5, generator=torch.Generator().manual_seed(0)).to(grid.points)
    y = damped_wave(grid.points, outputs)

    def fitted() -> SparseGridGP:
        fit(model := SparseGridGP(grid.points, y, grid=grid, components=0.9999), progress=False)
        return model

    fitting, model = once(fitted)
    predicting, found = once(lambda: model.predict(x))
    memory, truth = peak_gigabytes(), damped_wave(x, outputs)
    error = ((found.mean - truth).square().mean() / truth.var(0).mean()).sqrt()
    inside = ((found.lower <= truth) & (truth <= found.upper)).double().mean()
    times = duration(fitting), duration(predicting)
    return [
        f"{outputs:,}",
        str(model.train_targets.shape[1]),
        *times,
        f"{memory:.1f} GB",
        f"{error:.1%}",
        f"{inside:.0%}",
    ]


def fields(run: Callable, quick: bool, device: str) -> None:
    cases = [(50, 60)] if quick else [(5000, 700), (100_000, 700)]
    header = ["outputs", "components", "fit", "200 predictions", "peak memory", "RMSE / spread", "coverage"]
    print_table(f"Fields from {cases[0][1]} runs", header, (run(field_case, *case, device) for case in cases))
