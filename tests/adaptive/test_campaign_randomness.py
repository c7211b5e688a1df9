"""Calls on copies of the function draw fresh random numbers, and leave fixed ones alone."""

import functools
import multiprocessing
import random
import sys
import types
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch
from gpytorch.likelihoods import GaussianLikelihood
from scipy import stats

from gpytorch_sparsegrid import emulate

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs fork"),
    pytest.mark.filterwarnings("error:.*random generator"),
]

RNG = np.random.default_rng(0)
MODULE = types.ModuleType("physics")
MODULE.rng = np.random.default_rng(0)


class Noisy:
    """One output for each kind of generator."""

    def __init__(self):
        random.seed(0)
        np.random.seed(0)
        torch.manual_seed(0)
        RNG.bit_generator.state = np.random.PCG64(1).state
        MODULE.rng = np.random.default_rng(2)
        self.held = {"draw": np.random.default_rng(3).random, "old": np.random.RandomState(4), "py": random.Random(5)}

    def __call__(self, x):
        shared = [random.random(), np.random.random(), torch.rand(()).item()]
        held = [self.held["draw"](), self.held["old"].rand(), self.held["py"].random()]
        return [*shared, *held, RNG.random(), MODULE.rng.random()]


def values(function, workers=0, noisy=False):
    options = {"vectorized": False, "likelihood": GaussianLikelihood() if noisy else None, "progress": False}
    if not workers:
        return emulate(function, {"a": (0, 1)}, 3, timeout=60, **options).train_targets
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork")) as pool:
        return emulate(function, {"a": (0, 1)}, 3, executor=pool, **options).train_targets


@pytest.mark.slow
def test_every_generator_gives_fresh_numbers_which_a_seed_repeats():
    first = values(function := Noisy(), noisy=True)
    second = values(function, noisy=True)
    assert len(torch.cat([first, second]).unique()) == 2 * 3 * 8
    assert torch.equal(values(Noisy(), noisy=True), first)
    assert torch.equal(values(Noisy(), workers=2, noisy=True), first)


class HoldsTheSharedGenerator:
    def __init__(self):
        self.noise = stats.norm()

    def __call__(self, x):
        return self.noise.rvs()


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("noisy", [False, True])
def test_a_frozen_distribution_gives_fresh_numbers(workers, noisy):
    assert len(values(HoldsTheSharedGenerator(), workers, noisy).unique()) == 3


def test_generators_in_a_closure():
    numpy, tensors = np.random.default_rng(0), torch.Generator().manual_seed(0)
    found = values(lambda x: [numpy.random(), torch.rand((), generator=tensors).item()], noisy=True)
    assert len(found.unique()) == 6


def test_the_shared_generators_are_fresh_without_a_likelihood_too():
    np.random.seed(0)
    assert len(values(lambda x: np.random.random()).unique()) == 3


def test_a_function_that_seeds_itself_keeps_its_values():
    def function(x):
        np.random.seed(1)
        return np.random.random() + np.random.default_rng(2).random()

    assert values(function).tolist() == [function(None)] * 3


def test_a_deterministic_function_leaves_the_generators_as_they_were():
    rng = np.random.default_rng(0)
    np.random.seed(0)
    values(lambda x: x["a"] if rng else 0)
    assert rng.random() == np.random.default_rng(0).random()
    assert np.random.random() == np.random.RandomState(0).rand()


def test_fixed_data_from_a_generator_is_kept_and_the_repeats_are_mentioned():
    rng = np.random.default_rng(0)
    data = functools.cache(lambda: rng.random())
    with pytest.warns(UserWarning, match="same numbers.*pass likelihood=") as caught:
        assert values(lambda x: data()).tolist() == [np.random.default_rng(0).random()] * 3
    assert [each.filename for each in caught if "same numbers" in str(each.message)] == [__file__]


@pytest.mark.parametrize("way", ["spawned", "made in the call"])
def test_repeats_that_cannot_be_prevented_warn(way):
    parent = np.random.default_rng(0)
    make = (lambda: parent.spawn(1)[0]) if way == "spawned" else functools.cache(lambda: np.random.default_rng(0))
    with pytest.warns(UserWarning, match="same numbers.*cannot be reseeded"):
        values(lambda x: x["a"] + make().random(), noisy=True)
