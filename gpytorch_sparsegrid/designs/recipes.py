"""Regular designs: node rules and weights turned into a size or an index set."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import to_numpy
from .._limits import check_design_size, check_node_count
from .index_set import NODE_BITS, IndexSet
from .level_sets import bounded_set, count_by_cost
from .nodes import NodeRule

# Weights become whole multiples of 1 / 2520, which keeps costs exact and every ratio of small integers intact.
_WEIGHT_STEPS = 2520


def checked_count(value: Any, name: str, least: int, most: float = math.inf) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if not least <= count <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be {allowed}, not {count:,}.")
    return count


def checked_dim(dim: object) -> int:
    return checked_count(dim, "dim", 1, 2 ** (31 - NODE_BITS) - 1)


class Recipe:
    """The points whose levels ``j`` have ``sum(weights * j) <= level * min(weights)``."""

    def __init__(self, rules: list[NodeRule], weights: Any) -> None:
        values = np.ones(len(rules)) if weights is None else to_numpy(weights, "weights").astype(np.float64)
        if values.shape != (len(rules),) or not (np.isfinite(values) & (values > 0)).all():
            raise ValueError(f"weights must be {len(rules)} positive, finite numbers, one per dimension.")
        steps = [round(ratio * _WEIGHT_STEPS) for ratio in (values / values.min()).tolist()]
        divisor = math.gcd(*steps)
        self.rules = rules
        self.weights = [step // divisor for step in steps]

    def _level_sizes(self, budget: int) -> list[list[int]]:
        return [rule.level_sizes(budget // weight) for rule, weight in zip(self.rules, self.weights, strict=True)]

    def counts(self, level: int) -> np.ndarray:
        """The number of points of each cost up to that of ``level``."""
        budget = checked_count(level, "level", 0, 2**NODE_BITS - 2) * min(self.weights)
        return count_by_cost(self._level_sizes(budget), self.weights, budget)

    def up_to_level(self, level: int) -> tuple[IndexSet, np.ndarray]:
        self._check_first_axes(checked_count(level, "level", 0))
        counts = self.counts(level)
        return self._build(counts, int(counts.sum()))

    def with_size(self, size: int) -> tuple[IndexSet, np.ndarray]:
        check_design_size(size, len(self.rules))
        available = math.prod(math.inf if isinstance(r.source, str) else len(r.source) for r in self.rules)
        if size > available:
            raise ValueError(f"The listed nodes make only {available:,} points, not {size:,}. List more nodes.")
        level = 0
        while (counts := self.counts(level)).sum() < size:
            self._check_first_axes(level)
            level += 1 + level // 2
        return self._build(counts[: np.searchsorted(np.cumsum(counts), size) + 1], size)

    def _check_first_axes(self, level: int) -> None:
        """Every level adds a node, so an absurd level is refused without counting."""
        if level > 1000 and isinstance(self.rules[int(np.argmin(self.weights))].source, str):
            check_node_count(level + 1, len(self.rules))

    def _build(self, counts: np.ndarray, size: int) -> tuple[IndexSet, np.ndarray]:
        """The ``size`` cheapest points, and their numbers by rising cost."""
        check_design_size(size, len(self.rules))
        budget = len(counts) - 1
        level_sizes = self._level_sizes(budget)
        check_node_count(min(size, max(map(sum, level_sizes))), len(self.rules))
        costs = [
            np.repeat(np.arange(len(sizes)) * min(weight, budget + 1), np.minimum(sizes, size))
            for sizes, weight in zip(level_sizes, self.weights, strict=True)
        ]
        quota = size - int(counts[:-1].sum())
        if budget == 0:  # the centre, which is always present, then counts towards it
            quota -= 1
        index_set, cost = bounded_set(costs, budget, quota)
        return index_set, np.argsort(cost.astype(np.min_scalar_type(budget)), kind="stable")


def lattice_set(sizes: Sequence[int]) -> tuple[IndexSet, np.ndarray]:
    """All index vectors below ``sizes``, and their numbers with the last dimension varying fastest."""
    size = math.prod(sizes)
    check_design_size(size, len(sizes))
    check_node_count(max(sizes), len(sizes))
    index_set, _ = bounded_set([np.zeros(count, dtype=np.int64) for count in sizes], 0, size)
    strides = np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))])
    return index_set, np.argsort(index_set.total(np.outer(strides, np.arange(max(sizes)))))
