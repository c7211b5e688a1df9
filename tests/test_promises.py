"""Programs and pickles of a released version keep working."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from gpytorch_sparsegrid import Campaign, SparseGridGP, fit

from . import pinned, signatures
from .helpers import assert_close

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = json.loads((FIXTURES / "signatures.json").read_text("utf-8"))
CURRENT = signatures.current()


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_signature_only_gains_optional_parameters(name):
    released, current = RELEASED[name], CURRENT[name]
    if not isinstance(released, list):
        assert current == released
        return
    assert [each for each in released if each not in current] == []
    positional = [each for each in released if each[1].startswith("POSITIONAL")]
    assert current[: len(positional)] == positional
    assert all(default or kind.startswith("VAR") for _, kind, default in (p for p in current if p not in released))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stock", "one output", "two outputs"])
def test_a_released_pickle_predicts_what_it_did_and_can_be_fitted(name):
    model, x, mean, variance = pickle.loads((FIXTURES / "models-0.1.0.pickle").read_bytes())[name]
    assert_close(model(x).mean, mean)
    assert_close(model(x).variance, variance, 1e-7)
    assert fit(model).converged


@pytest.fixture(scope="module")
def objects():
    return pickle.loads(gzip.decompress((FIXTURES / "objects-v2.pickle.gz").read_bytes()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name", ["learned", "named", "linear in labels", "noisy", "basis", "botorch", "sum", "product", "tasks"]
)
def test_a_pickle_of_the_second_release_predicts_what_it_did_and_can_be_fitted(objects, name):
    model, x, mean, variance = objects["models"][name]
    assert_close(model(x).mean, mean, 1e-8)
    assert_close(model(x).variance, variance, 1e-6)
    assert fit(pickle.loads(pickle.dumps(model))).converged


def test_pickled_surrogates_and_results(objects):
    for surrogate, x, expected in objects["surrogates"].values():
        assert_close(surrogate(x), expected)
    fitted, prediction, indices, effects, scores, candidates, grid, operator = objects["results"]
    assert fitted.converged and indices.names == effects.names == ["x0", "x1"]
    assert_close(prediction.mean, objects["models"]["learned"][2])
    assert scores.rmse > 0 and len(candidates.points) and list(grid.named_points) == ["k", "m", "n"]
    assert_close(operator.logdet(), operator.to_dense().logdet(), 1e-6)


def test_pickled_paths_of_the_second_release_and_of_this_one():
    for paths, x, expected in pickle.loads(gzip.decompress((FIXTURES / "paths-v2.pickle.gz").read_bytes())).values():
        assert_close(paths(x), expected, 1e-8)
        assert_close(pickle.loads(pickle.dumps(paths))(x), expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", pinned.CASES)
def test_predictions_and_proposals_are_those_that_were_pinned(name):
    with np.load(pinned.PATH) as recorded:
        for key, found in pinned.results(name).items():
            np.testing.assert_allclose(found, recorded[key], rtol=1e-6, atol=1e-7, err_msg=key)


def test_files_with_names_logarithms_and_components(tmp_path):
    found = SparseGridGP.load(FIXTURES / "model-v2-named.npz").predict({"k": 7, "n": 2, "m": "steel"})
    assert found.mean[0] == pytest.approx([0.5743987597062812, 0.2182972528949413, 0.08317942129582528])
    assert found.sd[0] == pytest.approx([0.0586412366903545, 0.03206517863475306, 0.016268934785026196])
    inputs = {"k": stats.loguniform(1, 100), "n": range(1, 4), "m": ["oak", "steel"]}
    with Campaign(inputs, 25, shutil.copy(FIXTURES / "checkpoint-v2-named.sqlite", tmp_path)) as campaign:
        runs = campaign.runs()
        assert len(runs) == 20 and len(campaign.ask())
    assert runs.w.to_numpy() == pytest.approx(runs.k**-2 * runs.n * (1 + (runs.m == "steel")))


def test_a_model_file_of_version_3():
    model = SparseGridGP.load(FIXTURES / "model-v3.npz")
    assert model.failed_points.tolist() == [[1.0, 0.125]] and model.mean_module.has_slope == [False, True]
    assert model.predict({"m": "steel", "q": 0.3}).mean == pytest.approx(1.2935611454339053)


def test_a_file_and_a_state_dict_with_a_noise_floor():
    stored = SparseGridGP.load(FIXTURES / "model-v3-noisy.npz")
    fresh = SparseGridGP(stored.train_inputs[0], stored.train_targets, grid=stored.grid)
    with np.load(FIXTURES / "state-dict-v3.npz") as state:
        fresh.load_state_dict({name: torch.from_numpy(state[name]) for name in state})
    for model in (stored, fresh.eval()):
        found = model.predict([[0.2, 0.5, 0.7]])
        assert (found.mean.item(), found.sd.item()) == pytest.approx((1.2881330733475262, 0.05617206959693333))
