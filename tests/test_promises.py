"""Programs and pickles of a released version keep working."""

import json
import pickle
from pathlib import Path

import pytest

from gpytorch_sparsegrid import fit

from . import signatures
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


@pytest.mark.parametrize("name", ["stock", "one output", "two outputs"])
def test_a_released_pickle_predicts_what_it_did_and_can_be_fitted(name):
    model, x, mean, variance = pickle.loads((FIXTURES / "models-0.1.0.pickle").read_bytes())[name]
    assert_close(model(x).mean, mean)
    assert_close(model(x).variance, variance, 1e-7)
    assert fit(model).converged
