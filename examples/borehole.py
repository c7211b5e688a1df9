"""From a simulator in physical units to its sensitivities: the flow of water through a borehole."""

import argparse
import math

import torch
from matplotlib import pyplot

from gpytorch_sparsegrid import emulate, integrate, plots, sobol_indices, validate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--budget", type=int, default=500)
parser.add_argument("--output", default="borehole.png")
options = parser.parse_args()

RANGES = {
    "rw": (0.05, 0.15),  # radius of the borehole, m
    "r": (100, 50_000),  # radius of influence, m
    "Tu": (63_070, 115_600),  # transmissivity of the upper aquifer, m²/yr
    "Hu": (990, 1110),  # its head, m
    "Tl": (63.1, 116),  # transmissivity of the lower aquifer, m²/yr
    "Hl": (700, 820),  # its head, m
    "L": (1120, 1680),  # length of the borehole, m
    "Kw": (9855, 12_045),  # its hydraulic conductivity, m/yr
}


def flow(x):
    rw, r, tu, hu, tl, hl, length, kw = x.T
    resistance = torch.log(r / rw) * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw)
    return 2 * math.pi * tu * (hu - hl) / resistance


bounds = torch.tensor(list(RANGES.values()), dtype=torch.float64).T
model = emulate(flow, bounds, options.budget)

unit = torch.rand(1000, len(RANGES), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
test_x = torch.lerp(bounds[0], bounds[1], unit)
scores, mean_flow, indices = validate(model, test_x, flow(test_x)), integrate(model), sobol_indices(model)
print(f"RMSE {scores.rmse:.2g} m³/yr, {scores.coverage:.0%} inside the 95% intervals")
print(f"mean flow {mean_flow.mean:.4f} ± {mean_flow.stddev:.4f} m³/yr")
for name, first, total in zip(RANGES, indices.first, indices.total, strict=True):
    print(f"{name:>2}: first order {first:.4f}, total {total:.4f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
plots.sobol(indices, names=list(RANGES), ax=left)
plots.main_effects(model, names=list(RANGES), ax=right)
figure.savefig(options.output, dpi=100)
print(f"wrote {options.output}")
