"""A function is recorded with the values of the library that it was written for."""

import numpy as np
import pytest
import torch

from gpytorch_sparsegrid import emulate

from .test_campaign import BOUNDS, Counted
from .test_campaign_records import FIRST

pytestmark = pytest.mark.filterwarnings("error:The function uses", "ignore:__array_wrap__:DeprecationWarning")


def recorded(function, **options):
    """The values of the first five points, and how many points were run twice."""
    model = emulate(counted := Counted(function), BOUNDS, 5, progress=False, **options)
    return model.train_targets.tolist(), len(counted.points) - 5


def sorted_in_place(x):
    x.sort(axis=1)
    return np.exp(x[:, 0])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.exp(x).var(axis=1),
        lambda x: np.exp(x).std(1),
        lambda x: np.exp(x).max(axis=1),
        lambda x: np.exp(x).max(1) - 1,
        lambda x: np.exp(x[:, 0]) + 0.1 * (x[:, 1] > -5),
        lambda x: np.exp(x).var(axis=1) if x[0, 0] > 1.5 else x[:, 0],
        lambda x: x[:, 0] * ~np.isnan(x[:, 1]),
        sorted_in_place,
    ],
)
def test_numpy_code_gets_arrays_at_the_cost_of_one_call(function):
    expected = [function(point[None]).item() for point in FIRST.numpy().copy()]
    assert recorded(function) == (expected, 1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.var(dim=1),
        lambda x: x.exp().var(1),
        lambda x: torch.var(x, axis=1),
        lambda x: torch.sum(x, 1) + x.std(axis=1),
        lambda x: np.exp(x).var(axis=1).sin(),
        lambda x: (-(x[:, 0] ** 2) / 3 + abs(x).sum(axis=1)) % 2,
    ],
)
def test_torch_code_and_neutral_code_run_once_on_tensors(function):
    assert recorded(function) == ([function(point[None]).item() for point in FIRST], 0)


def stepped(x):
    start = state = x[0]
    state += 1
    return state - start


@pytest.mark.parametrize(
    ("function", "guess"), [(lambda x: x.var(), "tensors"), (lambda x: x.var(axis=0), "arrays"), (stepped, "tensors")]
)
def test_a_guess_warns_and_the_user_can_say_which(function, guess):
    expected = {
        "arrays": [function(point).item() for point in FIRST.numpy().copy()],
        "tensors": [function(point.clone()).item() for point in FIRST],
    }
    assert expected["arrays"] != expected["tensors"]
    with pytest.warns(UserWarning, match=f"It was given {guess}. Say which is right with arrays="):
        assert recorded(function, vectorized=False)[0] == expected[guess]
    assert recorded(function, vectorized=False, arrays=True) == (expected["arrays"], 0)
    assert recorded(function, vectorized=False, arrays=False) == (expected["tensors"], 0)


@pytest.mark.parametrize("convert", [torch.tensor, torch.from_numpy])
def test_a_function_that_builds_tensors_keeps_them_and_warns(convert):
    def function(x):
        return convert(np.interp(x[:, 0], [0, 1], [1, 2])) * x.std(1)

    with pytest.warns(UserWarning, match="It was given tensors"):
        assert recorded(function)[0] == [function(point[None]).item() for point in FIRST]


def test_a_function_that_fails_on_tensors_in_its_own_way_is_pointed_to_arrays():
    with pytest.raises(RuntimeError, match="arrays=True"):
        recorded(lambda x: float(str(x[0])), vectorized=False)


def test_named_inputs_cannot_be_tensors():
    with pytest.raises(ValueError, match="always gets arrays"):
        emulate(lambda x: x["a"], {"a": (0, 1)}, 3, arrays=False)
    with pytest.raises(TypeError, match="arrays must be"):
        emulate(lambda x: x[:, 0], BOUNDS, 3, arrays="numpy")
