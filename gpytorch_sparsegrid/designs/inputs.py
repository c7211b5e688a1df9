"""Named inputs, and points in the user's own terms."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import check_finite, to_numpy
from .._warnings import warn
from .axes import Axis, Integers, Labels, axis_of, labelled
from .nodes import FAMILIES, NodeRule
from .snapping import ROUNDING

_LISTED_NODES = 512  # of an integer input, for a recipe


def has_columns(points: Any) -> bool:
    """Whether the points have named columns. pandas numbers those that have none."""
    if isinstance(points, Mapping):
        return True
    return hasattr(points, "columns") and any(isinstance(name, str) for name in points.columns)


def as_record(row: Any, names: Sequence[str]) -> Any:
    """A pandas Series with any of those names, such as a DataFrame's row, as a mapping. Anything else as it is."""
    is_series = hasattr(row, "to_dict") and getattr(row, "ndim", None) == 1
    return row.to_dict() if is_series and row.index.isin(names).any() else row


def _is_text(term: Any) -> bool:
    try:
        float(term)
    except (TypeError, ValueError):
        return isinstance(term, str)
    return False


def column_names(table: Any) -> list[Any]:
    return list(table if isinstance(table, Mapping) else table.columns)


def named_columns(table: Any, names: Sequence[str], kind: str) -> list[Any]:
    """The table's columns of those names. It may have others."""
    present = column_names(table)
    keys: dict[str, list[Any]] = {}
    for key in present:
        keys.setdefault(str(key), []).append(key)
    for name in names:
        if len(found := keys.get(name, [])) != 1:
            raise ValueError(
                f"The table has {'several columns' if found else 'no column'} for the {kind} {name!r}. Its columns "
                f"are {present[:20]}. They are matched by name; pass an array to match them by position."
            )
    return [table[keys[name][0]] for name in names]


class Inputs(Mapping[str, Axis]):
    """Each input's name and :class:`Axis`. Arrays end in one entry for each input."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        if not given or not all(isinstance(name, str) and name.strip() for name in given):
            raise ValueError(f"The inputs need at least one name, and each must be a string, not {list(given)}.")
        self.names = list(given)
        self.axes = [axis_of(axis, name) for name, axis in given.items()]
        self.is_mapped = any(axis.is_mapped for axis in self.axes)
        self.is_label = np.array([isinstance(axis, Labels) for axis in self.axes])
        self.labelled = [name for name, is_label in zip(self.names, self.is_label, strict=True) if is_label]
        self.counts = np.array([axis.count for axis in self.axes], dtype=np.float64)

    @classmethod
    def of_table(cls, table: Any) -> "Inputs":
        """Labels for the columns of text, and their own ranges for the others."""
        names = [str(name) for name in column_names(table)]
        axes = list[Axis]()
        for name, column in zip(names, named_columns(table, names, "input"), strict=True):
            array = np.atleast_1d(to_numpy(column, name) if isinstance(column, Tensor) else np.asarray(column))
            if array.dtype.kind in "OUS" and any(map(_is_text, array)):
                distinct = list(dict.fromkeys(array.tolist()))  # a design's coarse points come first
                axes.append(labelled(distinct, name))
            else:
                values = to_numpy(column, f"The input {name!r}")
                check_finite(values.reshape(-1, 1), f"The input {name!r}")
                axes.append(Axis(float(values.min(initial=math.inf)), float(values.max(initial=-math.inf))))
        return cls(dict(zip(names, axes, strict=True)))

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str) -> Axis:
        return dict(zip(self.names, self.axes, strict=True))[name]

    def to_json(self) -> str:
        return json.dumps({name: axis.spec() for name, axis in zip(self.names, self.axes, strict=True)})

    @classmethod
    def from_json(cls, text: str) -> "Inputs":
        specs = json.loads(text)
        # A table's column that never varies has a range of no width, which a user may not ask for.
        return cls({name: Axis(*spec["range"]) if "range" in spec else spec for name, spec in specs.items()})

    def __reduce__(self) -> tuple:
        return Inputs.from_json, (self.to_json(),)

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[axis.lower, axis.upper] for axis in self.axes]).T

    def bounds_around(self, nodes: Sequence[np.ndarray]) -> np.ndarray:
        """The bounds, widened to hold the nodes where they only cut off a tail or were rounded."""
        bounds = self.bounds
        hull = np.array([[column.min(), column.max()] for column in nodes]).T
        for name, axis, (lowest, highest) in zip(self.names, self.axes, hull.T, strict=True):
            first, last = (axis.lower, axis.upper) if axis.distribution is None else axis.distribution.support()
            if lowest < first - ROUNDING * abs(first) or highest > last + ROUNDING * abs(last):
                raise ValueError(
                    f"The input {name!r} runs from {lowest:g} to {highest:g}, outside its range of {first:g} to "
                    f"{last:g}. Give both in the same units."
                )
        return np.stack([np.minimum(bounds[0], hull[0]), np.maximum(bounds[1], hull[1])])

    def to_values(self, points: Any) -> Any:
        """From a table or an array of terms. Tensors and arrays of floats are values already, with numbered labels."""
        if not has_columns(points := as_record(points, self.names)):
            if isinstance(points, Tensor) or not self.is_label.any():
                return points
            if np.asarray(points).dtype.kind not in "OUS":
                self._warn_of_numeric_labels()
                return points
            array = np.asarray(points, dtype=object)
            if array.shape[-1:] != (len(self),):
                raise ValueError(f"Points need one column for each of {self.names}, but their shape is {array.shape}.")
            points = dict(zip(self.names, np.moveaxis(array, -1, 0), strict=True))
        columns = named_columns(points, self.names, "input")
        arrays = [axis.values(column, name) for axis, column, name in zip(self.axes, columns, self.names, strict=True)]
        try:
            return np.stack(np.broadcast_arrays(*map(np.atleast_1d, arrays)), -1)
        except ValueError:
            shapes = dict(zip(self.names, (array.shape for array in arrays), strict=True))
            raise ValueError(
                f"The inputs must have one length, or be scalars, but their shapes are {shapes}."
            ) from None

    def _warn_of_numeric_labels(self) -> None:
        for name, axis in zip(self.names, self.axes, strict=True):
            labels = axis.labels if isinstance(axis, Labels) else ()
            if any(label in range(len(labels)) and label != number for number, label in enumerate(labels)):
                warn(
                    f"In an array of numbers, 0 stands for the first label of {name!r}, {labels[0]!r}, and so on. To "
                    "give the labels themselves, pass a DataFrame or a mapping. A tensor does not raise this.",
                )

    def terms(self, values: Any) -> dict[str, np.ndarray]:
        array = to_numpy(values, "The points").astype(np.float64)
        return {
            name: axis.terms(array[..., i]) for i, (name, axis) in enumerate(zip(self.names, self.axes, strict=True))
        }

    def check(self, x: Tensor) -> None:
        """Refuse a label's number that names none."""
        for number in np.flatnonzero(self.is_label):
            column = x[..., number].detach()
            count = self.counts[number]
            if ((column != column.round()) | (column < 0) | (column >= count)).any():
                raise ValueError(
                    f"In a tensor or an array of floats, the labels of {self.names[number]!r} are numbered from 0 to "
                    f"{count - 1:.0f}. Use those numbers, or pass a DataFrame or a mapping with the labels themselves."
                )

    def _each(self, method: str, array: np.ndarray) -> np.ndarray:
        return np.stack([getattr(axis, method)(array[..., i]) for i, axis in enumerate(self.axes)], -1)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        coordinates = self._each("coordinates", values)
        if (outside := np.isfinite(values) & ~np.isfinite(coordinates)).any():
            place = tuple(np.argwhere(outside)[0])
            raise ValueError(
                f"The input {self.names[place[-1]]!r} is {values[place]:g}, which its distribution cannot give. "
                "Check its units."
            )
        return coordinates

    def from_coordinates(self, coordinates: np.ndarray) -> np.ndarray:
        return self._each("from_coordinates", coordinates)

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """The values to which a design takes points of the unit cube."""
        return self._each("at", fractions)

    def mapped(self, x: Tensor) -> Tensor:
        """:meth:`coordinates` in float64 with first derivatives. SciPy's distributions run on the host."""
        return _Mapped.apply(self, x.double())

    def rules(self, rules: list[NodeRule]) -> list[NodeRule]:
        """With each family placed by its input, and a list of allowed values in place of a discrete input's."""
        if len(rules) != len(self):
            raise ValueError(f"The design has {len(rules)} dimensions, but the inputs are {self.names}.")
        return [_rule(axis, rule, name) for name, axis, rule in zip(self.names, self.axes, rules, strict=True)]


def inputs_of(bounds: Any) -> Inputs | None:
    """If ``bounds`` names the inputs."""
    return Inputs(bounds) if isinstance(bounds, Mapping) else None


def _rule(axis: Axis, rule: NodeRule, name: str) -> NodeRule:
    if not isinstance(axis, Integers):
        return replace(rule, place=axis.at)
    if not isinstance(rule.source, str):
        if not np.array_equal(axis.unused_near(rule.source.clip(axis.lower, axis.upper), []), rule.source):
            raise ValueError(f"The listed nodes of {name!r} must be among its values. Labels are numbered from 0.")
        return rule
    if isinstance(axis, Labels):  # none is finer than another, so they all come at once
        return NodeRule(np.arange(float(axis.count)), lambda level: axis.count if level else 1)
    fractions = FAMILIES[rule.source][0](min(axis.count, _LISTED_NODES))
    return NodeRule(axis.unused_near(axis.at(fractions), []), rule.growth)


class _Mapped(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Inputs, x: Tensor) -> Tensor:
        ctx.inputs = inputs
        ctx.values = to_numpy(x, "The points").copy() if ctx.needs_input_grad[1] else None
        return torch.from_numpy(inputs.coordinates(to_numpy(x, "The points"))).to(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "Second derivatives are not available in an input with a log-uniform or unbounded distribution. "
                "Give it a range, of its logarithm if need be."
            )
        return None, gradient * torch.from_numpy(ctx.inputs._each("slopes", ctx.values)).to(gradient)
