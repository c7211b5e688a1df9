"""Test functions on the unit cube, from ``n x d`` tensors to ``n`` values."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Problem(NamedTuple):
    function: Callable[[Tensor], Tensor]
    dim: int

    def test_points(self, count: int = 1000) -> Tensor:
        return torch.rand(count, self.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


def _columns(x: Tensor, *ranges: tuple[float, float]) -> list[Tensor]:
    return [low + (high - low) * x[:, axis] for axis, (low, high) in enumerate(ranges)]


def borehole(x: Tensor) -> Tensor:
    rw, r, tu, hu, tl, hl, length, kw = _columns(
        x,
        (0.05, 0.15),
        (100, 50000),
        (63070, 115600),
        (990, 1110),
        (63.1, 116),
        (700, 820),
        (1120, 1680),
        (9855, 12045),
    )
    log_ratio = (r / rw).log()
    return 2 * math.pi * tu * (hu - hl) / (log_ratio * (1 + 2 * length * tu / (log_ratio * rw**2 * kw) + tu / tl))


def wing_weight(x: Tensor) -> Tensor:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = _columns(
        x,
        (150, 200),
        (220, 300),
        (6, 10),
        (-10, 10),
        (16, 45),
        (0.5, 1),
        (0.08, 0.18),
        (2.5, 6),
        (1700, 2500),
        (0.025, 0.08),
    )
    cosine = sweep.deg2rad().cos()
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint


def piston(x: Tensor) -> Tensor:
    mass, area, start, spring, pressure, ambient, filling = _columns(
        x, (30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (90000, 110000), (290, 296), (340, 360)
    )
    force, gas = pressure * area + 19.62 * mass - spring * start / area, pressure * start * ambient / filling
    volume = area / (2 * spring) * ((force**2 + 4 * spring * gas).sqrt() - force)
    return 2 * math.pi * (mass / (spring + area**2 * gas / volume**2)).sqrt()


def franke(x: Tensor) -> Tensor:
    u, v = 9 * x.T
    return (
        0.75 * (-((u - 2) ** 2 + (v - 2) ** 2) / 4).exp()
        + 0.75 * (-((u + 1) ** 2) / 49 - (v + 1) / 10).exp()
        + 0.5 * (-((u - 7) ** 2 + (v - 3) ** 2) / 4).exp()
        - 0.2 * (-((u - 4) ** 2) - (v - 7) ** 2).exp()
    )


def product_peak(x: Tensor) -> Tensor:
    return (1 + 10 * (x - 0.25) ** 2).reciprocal().prod(1)


def corner_peak(x: Tensor) -> Tensor:
    return (1 + x.mean(1)) ** (-x.shape[1] - 1)


def rosenbrock(x: Tensor) -> Tensor:
    return (4 * (x[:, :-1] - 1) ** 2 + 400 * (x[:, 1:] - 0.5 - 2 * (x[:, :-1] - 0.5) ** 2) ** 2).sum(1)


def from_uqtestfuns(name: str, **options: int) -> Problem:
    import uqtestfuns

    function = getattr(uqtestfuns, name)(**options)
    marginals = function.prob_input.marginals

    def on_unit_cube(x: Tensor) -> Tensor:
        columns = [
            torch.from_numpy(marginal.icdf(column.numpy())) for marginal, column in zip(marginals, x.T, strict=True)
        ]
        return torch.from_numpy(function(torch.stack(columns, 1).numpy()))

    return Problem(on_unit_cube, len(marginals))


PROBLEMS = {
    "Franke": Problem(franke, 2),
    "borehole": Problem(borehole, 8),
    "product peak": Problem(product_peak, 4),
    "corner peak": Problem(corner_peak, 30),
    "Rosenbrock": Problem(rosenbrock, 60),
    "wing weight": Problem(wing_weight, 10),
    "piston": Problem(piston, 7),
}
