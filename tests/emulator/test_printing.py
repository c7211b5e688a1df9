"""A model can be printed whatever the batch shape of its noise."""

import copy
import pickle

import numpy as np
import pytest
import torch
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood

from gpytorch_sparsegrid import SparseGrid, SparseGridGP

from ..helpers import assert_close, rand

X = SparseGrid.regular(2, 3).points
FLOOR = "likelihood.noise_covar.raw_noise_constraint.lower_bound"


@pytest.mark.parametrize(
    "y, likelihood",
    [
        (X[:, 0], GaussianLikelihood(batch_shape=torch.Size([1]))),
        (X[:, :1], GaussianLikelihood(batch_shape=torch.Size([1]))),
        (X, GaussianLikelihood(batch_shape=torch.Size([1]))),
        (X, GaussianLikelihood(batch_shape=torch.Size([2]))),
        (X[:, :1], MultitaskGaussianLikelihood(1)),
        (X, MultitaskGaussianLikelihood(2)),
    ],
)
def test_before_and_after_saving(y, likelihood, tmp_path):
    model, x = SparseGridGP(X, y, likelihood=likelihood).eval(), rand(3, 2)
    model.save(tmp_path / "model.npz")
    loaded = SparseGridGP.load(tmp_path / "model.npz")
    assert "GreaterThan" in repr(model) and "GreaterThan" in repr(loaded)
    assert_close(loaded(x).mean, model(x).mean)


def test_a_floor_stored_in_the_shape_of_the_noise(tmp_path):
    model = SparseGridGP(X, X[:, :1], likelihood=GaussianLikelihood(batch_shape=torch.Size([1])))
    state = {**model.state_dict(), FLOOR: torch.full((1, 1), 0.25, dtype=torch.float64)}
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    model.get_submodule(FLOOR.rpartition(".")[0]).lower_bound = state[FLOOR]
    model.save(tmp_path / "model.npz")
    assert np.load(tmp_path / "model.npz")[f"state/{FLOOR}"].shape == (1, 1)
    for each in [*copies, SparseGridGP.load(tmp_path / "model.npz")]:
        each.load_state_dict(state)
        assert "GreaterThan(2.500E-01)" in repr(each)
