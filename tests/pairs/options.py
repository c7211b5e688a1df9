"""The options of a model, and lists of their combinations in which every pair of values occurs."""

import itertools
import random

OPTIONS = {
    "inputs": ["plain", "loguniform", "normal", "integers", "labels", "fixed"],
    "outputs": ["one", "column", "two", "gappy", "log", "components"],
    "rows": ["whole", "shuffled", "failed", "extra", "repeated"],
    "noise": ["none", "learned", "fixed"],
    "kernel": ["default", "matern", "list", "shared"],
    "mean": ["constant", "zero", "linear", "basis", "uncertain"],
    "dtype": ["float64", "float32"],
}


def pairs(case):
    return set(itertools.combinations(case.items(), 2))


def covering_cases(seed):
    """Greedily, the best of some random cases at a time, until no pair is left."""
    generator = random.Random(seed)
    values = [(name, value) for name in OPTIONS for value in OPTIONS[name]]
    left = {(one, other) for one, other in itertools.combinations(values, 2) if one[0] != other[0]}
    cases = []
    while left:
        needed = dict(generator.choice(sorted(left)))
        trials = [{name: generator.choice(OPTIONS[name]) for name in OPTIONS} | needed for _ in range(100)]
        cases.append(max(trials, key=lambda case: len(pairs(case) & left)))
        left -= pairs(cases[-1])
    return cases


def with_every_option(cases):
    """A few of the cases that have each value of each option between them."""
    left = {(name, value) for name in OPTIONS for value in OPTIONS[name]}
    chosen = []
    while left:
        chosen.append(max(cases, key=lambda case: len(case.items() & left)))
        left -= chosen[-1].items()
    return chosen
