"""The error that a campaign compares with its target."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import from_host
from ...designs.grid import design_of
from ..analysis.validation import leave_one_out
from ..fitting.default_model import Evidence
from ..gp import SparseGridGP
from ..proposals.exploration import unscreened
from ..tuning import tuning
from ..view import ModelView

CONFIRMING_RUNS = 20  # so many must lie off the grid before they may end a campaign


@torch.no_grad()
def estimated_error(model: SparseGridGP, evidence: Evidence | None) -> float:
    """The largest RMSE of the outputs. The model's claim alone can be blind, so runs must bear it out."""
    grid = model.grid
    if evidence is not None and not evidence.is_checked:
        return np.inf
    if unscreened(design_of(grid)):
        return np.inf
    unit = torch.rand(512, grid.dim, dtype=torch.float64, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    claimed = model.predict(from_host(design_of(grid).at(unit.numpy()), grid.bounds.device)).sd.square().mean(0)
    if evidence is not None:  # the runs off the design have set the claim
        return tuning.stopping_margin * claimed.max().sqrt().item()
    return torch.maximum(claimed, _newest_squared_errors(model)).max().sqrt().item()


def _newest_squared_errors(model: SparseGridGP) -> Tensor:
    """By leave-one-out, over the last quarter of each output's own values."""
    view = ModelView(model)
    y, left_out = (view.transform.to_user(part) for part in (model.train_targets, leave_one_out(model).mean))
    known = ~y.isnan()
    newest = known.cumsum(0) > 3 * known.sum(0) // 4
    shown = (left_out - y).square().masked_fill(~newest, torch.nan).nanmean(0)
    noise = view.outputs.learned_noise(model.likelihood, view.targets.shape, model.train_inputs)
    if isinstance(noise, Tensor) and view.transform.is_identity:
        # Only errors beyond the noise and its own scatter speak against the claim.
        shown = shown - noise.mean(-1) * (1 + 2 * (2 / newest.sum(0)).sqrt())
    return shown
