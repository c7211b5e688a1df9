"""The distribution of each input, as the user gave it or else as the design has it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import stats

from ...designs.axes import Axis, Integers, Labels
from ...designs.inputs import Inputs
from ..quadrature import Atoms

Distributions = Any

_MOST_INTEGERS = 4096  # more are as good as a continuous range


def is_joint(given: Distributions) -> bool:
    """Whether it is one distribution of several inputs."""
    if isinstance(given, torch.distributions.Distribution):
        return len(given.event_shape) > 0
    return (hasattr(given, "rvs") and not hasattr(given, "ppf")) or isinstance(given, stats.gaussian_kde)


def is_sample(given: Distributions) -> bool:
    """Whether it is a table of points."""
    if isinstance(given, Mapping):
        return any(getattr(column, "ndim", 0) == 1 or isinstance(column, list) for column in given.values())
    return getattr(given, "ndim", 0) == 2


def _own(axis: Axis | None) -> Any:
    if not isinstance(axis, Integers) or axis.distribution is not None:
        return None if axis is None else axis.distribution
    if axis.count > _MOST_INTEGERS:
        return stats.uniform(axis.lower, axis.upper - axis.lower)
    return Atoms(np.linspace(axis.lower, axis.upper, axis.count))


def _checked(given: Any, axis: Axis | None, name: str) -> Any:
    if given is None:
        return _own(axis)
    if isinstance(given, Mapping):
        return Atoms((axis or Axis(0, 1)).values(list(given), name), np.array(list(given.values()), dtype=np.float64))
    if isinstance(axis, Labels):
        raise ValueError(f"The distribution of {name!r} must map its labels to their probabilities.")
    return Atoms(np.array(given, dtype=np.float64)) if isinstance(given, range) else given


def listed_distributions(given: Distributions, names: list[str], inputs: Inputs | None) -> list[Any]:
    """One for each input, with ``None`` for a uniform one between the design's bounds."""
    if is_joint(given) or is_sample(given):
        raise ValueError(
            "Sobol indices, main effects and integrate need independent inputs, each with a distribution of its own. "
            "Correlated inputs share their effects, so the variance has no unique split among them. For the mean and "
            "the distribution of the outputs under a joint distribution or a sample, use propagate."
        )
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"There is a distribution for {unknown[0]!r}, but the inputs are {names}.")
        given = [given.get(name) for name in names]
    listed = list(given) if isinstance(given, Sequence) and not isinstance(given, range) else [given] * len(names)
    if len(listed) != len(names):
        raise ValueError(f"Pass one distribution, or one for each of the {len(names)} inputs, not {len(listed)}.")
    axes: Sequence[Axis | None] = [None] * len(names) if inputs is None else inputs.axes
    return [_checked(*each) for each in zip(listed, axes, names, strict=True)]


def input_groups(groups: Any, names: list[str]) -> tuple[list[str], np.ndarray]:
    """The groups' names and a ``groups x d`` mask of their members. An input in no group is one of its own."""
    if groups is not None and not isinstance(groups, Mapping):
        raise TypeError(f"groups must map each group's name to a list of inputs, not {groups!r}.")
    members = np.zeros((len(groups or ()), len(names)), dtype=bool)
    for row, (group, listed) in zip(members, (groups or {}).items(), strict=True):
        for member in [listed] if isinstance(listed, str) else listed:
            if member not in names and member not in range(len(names)):
                raise ValueError(f"The group {group!r} has {member!r}, but the inputs are {names}.")
            row[names.index(member) if member in names else member] = True
    if (members.sum(0) > 1).any() or not members.any(1).all():
        raise ValueError("Each group needs an input, and no input may be in two groups.")
    alone = np.flatnonzero(~members.any(0))
    return [*map(str, groups or ()), *(names[axis] for axis in alone)], np.vstack(
        [members, np.eye(len(names), dtype=bool)[alone]]
    )
