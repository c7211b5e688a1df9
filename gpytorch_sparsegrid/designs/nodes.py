"""Nested one-dimensional node sequences, and how many nodes each level holds."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import to_numpy
from .._types import Numbers
from .bounds import checked_bounds, enclosing_bounds

Growth = Callable[[int], int]

GROWTH_RULES: dict[str, Growth] = {
    "single": lambda level: level + 1,
    "pairs": lambda level: 2 * level + 1,
    "doubling": lambda level: 2 ** (level + 1) - 1,
    "closed-doubling": lambda level: 2**level + 1 if level else 1,
}


def _dyadic_pairs() -> Iterator[float]:
    """1/4, 3/4, 1/8, 7/8, ... in mirrored pairs. Each halving fills its gaps in van der Corput order."""
    lower = [0.25]
    while True:
        for node in lower:
            yield from (node, 1 - node)
        lower = [node / 2 + shift for node in lower for shift in (0.0, 0.25)]


def _dyadic(count: int, first: Sequence[float]) -> np.ndarray:
    rest = (node for node in _dyadic_pairs() if node not in first)
    return np.fromiter(itertools.chain(first, rest), dtype=np.float64, count=count)


def _clenshaw_curtis(count: int) -> np.ndarray:
    return 0.5 + 0.5 * np.sin(np.pi * (_dyadic(count, (0.5, 0.0, 1.0)) - 0.5))


def _leja(count: int) -> np.ndarray:
    """Each node maximises the product of its distances to the earlier ones, over a fixed fine mesh."""
    mesh = 0.5 + 0.5 * np.sin(np.pi * np.linspace(-0.5, 0.5, 2**16 + 1))
    nodes = [0.5]
    log_product = np.zeros_like(mesh)
    with np.errstate(divide="ignore"):
        while len(nodes) < count:
            log_product += np.log(np.abs(mesh - nodes[-1]))
            # Mirror images tie; take the lower on every platform.
            nodes.append(mesh[np.argmax(log_product >= log_product.max() - 1e-11)])
    return np.array(nodes)


# Plumlee (2014), Appendix A.
_PLUMLEE = (0.5, 0.125, 0.875, 0.25, 0.75, 0.0, 1.0, 0.375, 0.625, 0.1875, 0.8125, 0.0625, 0.9375)
_BOUNDARY_FIRST = (0.5, 0.0, 1.0, 0.25, 0.75, 0.375, 0.625, 0.125, 0.875)

FAMILIES: dict[str, tuple[Callable[[int], np.ndarray], str]] = {
    "plumlee": (lambda count: _dyadic(count, _PLUMLEE), "pairs"),
    "boundary-first": (lambda count: _dyadic(count, _BOUNDARY_FIRST), "pairs"),
    "hyperbolic-cross": (lambda count: _dyadic(count, (0.5,)), "doubling"),
    "clenshaw-curtis": (_clenshaw_curtis, "closed-doubling"),
    "leja": (_leja, "single"),
}


@dataclass(frozen=True)
class NodeRule:
    """The nodes of one dimension: a named family on the unit interval, or a list in the user's units."""

    source: str | np.ndarray
    growth: Growth
    place: Callable[[np.ndarray], np.ndarray] | None = None  # takes a family to its values, in place of the bounds

    def level_sizes(self, top_level: int) -> list[int]:
        """How many nodes each level up to ``top_level`` adds. A list may run out earlier."""
        totals = [0]
        for level in range(top_level + 1):
            total = self.growth(level)
            if total != int(total) or total <= totals[-1]:
                raise ValueError(
                    "growth must give a whole number of nodes that is positive and rises with the level, "
                    f"but it gives {total} at level {level}."
                )
            if not isinstance(self.source, str) and total >= len(self.source):
                totals.append(len(self.source))
                break
            totals.append(int(total))
        return [later - earlier for earlier, later in itertools.pairwise(totals)]


def _flatten_nested(levels: Sequence[Any], axis: int) -> tuple[np.ndarray, list[int]]:
    order: dict[float, None] = {}
    totals: list[int] = []
    for level, members in enumerate(levels):
        values = to_numpy(members, "nodes").ravel().tolist()
        if lost := set(order) - set(values):
            raise ValueError(
                f"The nodes of dimension {axis} are not nested: level {level} lacks {min(lost)}. "
                "Each level must list every node of the level before it."
            )
        if len(set(values)) < len(values) or len(values) == len(order):
            raise ValueError(f"Level {level} of dimension {axis} repeats a node or adds none.")
        order.update(dict.fromkeys(values))
        totals.append(len(order))
    return np.array(list(order)), totals


def _rule(source: Any, growth: Growth | None, axis: int) -> NodeRule:
    if isinstance(source, str):
        if source not in FAMILIES:
            raise ValueError(f"Unknown node family {source!r}. Choose from {', '.join(FAMILIES)}.")
        return NodeRule(source, growth or GROWTH_RULES[FAMILIES[source][1]])
    if np.ndim(source[0] if len(source) else 0) > 0:
        if growth is not None:
            raise ValueError("Nested lists of nodes fix their own growth. Pass flat lists, or no growth.")
        nodes, totals = _flatten_nested(source, axis)
        growth = totals.__getitem__
    else:
        nodes = to_numpy(source, "nodes").astype(np.float64)
    if not len(nodes) or not np.isfinite(nodes).all() or len(np.unique(nodes)) < len(nodes):
        raise ValueError(f"The nodes of dimension {axis} must be finite and distinct, and at least one.")
    return NodeRule(nodes, growth or GROWTH_RULES["pairs"])


def node_rules(dim: int, nodes: Any, growth: str | Growth | None) -> list[NodeRule]:
    """One rule per dimension from the ``nodes`` and ``growth`` arguments of the public constructors."""
    if isinstance(growth, str):
        if growth not in GROWTH_RULES:
            raise ValueError(f"Unknown growth {growth!r}. Pass a function or one of {', '.join(GROWTH_RULES)}.")
        growth = GROWTH_RULES[growth]
    sources = [nodes] * dim if isinstance(nodes, str) else list(nodes)
    if len(sources) != dim or any(not hasattr(source, "__len__") for source in sources):
        raise ValueError(
            f"nodes must be a family name or hold one entry for each of the {dim} dimensions. "
            "To use one list everywhere, pass [nodes] * dim."
        )
    return [_rule(source, growth, axis) for axis, source in enumerate(sources)]


def place_nodes(
    rules: Sequence[NodeRule], counts: Sequence[int], bounds: Numbers | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """The first ``counts[i]`` nodes of each dimension in the user's units, and the bounds."""
    dim = len(rules)
    box = np.array([[0.0] * dim, [1.0] * dim])
    if bounds is not None:
        box = checked_bounds(bounds, dim, may_coincide=np.equal(counts, 1))
    names = {rule.source for rule in rules if isinstance(rule.source, str)}
    unit = {name: FAMILIES[name][0](max(counts)) for name in names}
    nodes = []
    extents = []
    for axis, (rule, count, (lower, upper)) in enumerate(zip(rules, counts, box.T, strict=True)):
        if isinstance(rule.source, str):
            fraction = unit[rule.source][:count]
            evenly = np.clip(lower * (1 - fraction) + upper * fraction, lower, upper)
            nodes.append(evenly if rule.place is None else rule.place(fraction))
            extents.append(box[:, axis])
        else:
            nodes.append(rule.source[:count])
            extents.append(rule.source)
        if len(np.unique(nodes[-1])) < count:
            raise ValueError(
                f"Dimension {axis} needs {count} distinct nodes and has {len(np.unique(nodes[-1]))}. "
                "List more nodes, or widen its bounds."
            )
    return nodes, enclosing_bounds(extents, bounds)
