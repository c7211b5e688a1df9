"""Giving rows of a campaign's plan to runs that were made elsewhere."""

import numpy as np
from scipy.spatial import KDTree

from ..._arrays import to_host
from ...designs.design import Design
from ...designs.grid import design_of, grid_of
from ...designs.index_set import IndexSet, encode, paths_from_entries
from ...designs.snapping import stack_paths
from .plan import Plan

_SAME_PLACE = 1e-9  # of an input's range
_LEAST_GAP = 1e-3  # likewise, between a new node and the others

Index = tuple[tuple[int, int], ...]  # a point's inputs that are not at their first node, each with its node


def _unit(design: Design, points: np.ndarray) -> np.ndarray:
    assert design.inputs is not None
    lower, upper = design.in_coordinates().frame
    return (design.inputs.coordinates(points) - lower) / (upper - lower)


def planned_rows(plan: Plan, points: np.ndarray) -> np.ndarray:
    """The first row of the plan at each of the ``n x d`` points, or -1."""
    design = design_of(plan.grid)
    tree = KDTree(_unit(design, to_host(plan.points())))
    near = tree.query_ball_point(_unit(design, points), _SAME_PLACE, p=np.inf)
    return np.array([min(rows, default=-1) for rows in near], dtype=np.int64)


def first_at_same_place(design: Design, points: np.ndarray) -> np.ndarray:
    """For each of the points, the first among them that lies there."""
    unit = _unit(design, points)
    return np.array([min(rows) for rows in KDTree(unit).query_ball_point(unit, _SAME_PLACE, p=np.inf)], dtype=np.int64)


def adopted(plan: Plan, points: np.ndarray) -> tuple[Plan, np.ndarray]:
    """The plan with these points, and their rows.

    Each joins the design in its turn if all that lies below it is there. So the runs of another campaign with the
    same ranges stay a sparse grid. The rest lie off the design.
    """
    design = design_of(plan.grid)
    nodes = [column.tolist() for column in design.nodes]
    unit_nodes = [row[: len(column)] for row, column in zip(_unit(design, design.node_table.T).T, nodes, strict=True)]
    members = {_index(row) for row in to_host(plan.grid.indices)}
    joined: dict[int, Index] = {}
    for number, unit in enumerate(_unit(design, points)):
        gaps = [np.abs(column - place) for column, place in zip(unit_nodes, unit, strict=True)]
        index = _index(np.array([gap.argmin() if gap.min() <= _SAME_PLACE else len(gap) for gap in gaps]))
        if index in members or not all(lower in members for lower in _below(index)):
            continue
        if new := [axis for axis, node in index if node == len(nodes[axis])]:
            axis = new[0]
            if len(index) > 1 or gaps[axis].min() < _LEAST_GAP or not 0 <= unit[axis] <= 1:
                continue
            if len(nodes[axis]) >= design.most_nodes[axis]:
                continue
            nodes[axis].append(points[number, axis])
            unit_nodes[axis] = np.append(unit_nodes[axis], unit[axis])
        members.add(index)
        joined[number] = index

    entries = np.array([(row, *pair) for row, index in enumerate(joined.values()) for pair in index], dtype=np.int64)
    row, axes, indices = entries.reshape(-1, 3).T
    paths = stack_paths([design.paths(), paths_from_entries(len(joined), row, encode(axes, indices))])
    index_set, order = IndexSet.from_paths(design.dim, paths)
    larger = Design(list(map(np.array, nodes)), design.bounds, index_set, order, design.device, design.inputs)
    is_extra = ~np.isin(np.arange(len(points)), list(joined))
    rows = len(plan) + np.argsort(np.argsort(is_extra, kind="stable"))
    return plan.extended(grid_of(larger), points[is_extra]), rows


def _index(nodes: np.ndarray) -> Index:
    return tuple((int(axis), int(nodes[axis])) for axis in np.flatnonzero(nodes))


def _below(index: Index) -> list[Index]:
    return [
        (*index[:place], *([(axis, node - 1)] if node > 1 else []), *index[place + 1 :])
        for place, (axis, node) in enumerate(index)
    ]
