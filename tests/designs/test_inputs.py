"""Designs for named inputs."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, strategies
from scipy import stats

from gpytorch_sparsegrid import SparseGrid

INPUTS = {
    "load": (1, 5),
    "k": stats.loguniform(1e-4, 1e6),
    "gap": stats.lognorm(0.5, scale=2),
    "share": stats.beta(2, 5),
    "springs": range(2, 13, 2),
    "count": stats.poisson(20),
    "material": ["steel", "oak", "glass", "=1"],
}


def test_a_design_follows_each_input():
    grid = SparseGrid.regular(INPUTS, 3)
    points = pd.DataFrame(grid.named_points)
    assert list(points) == list(INPUTS) and not points.duplicated().any()
    assert points.iloc[0].tolist() == pytest.approx([3, 10, 2, INPUTS["share"].median(), 8, 20, "steel"])
    np.testing.assert_allclose(np.log10(grid.nodes[1][:3]), [1, -2.75, 4.75])
    assert set(points.springs) == set(INPUTS["springs"]) and points["count"].dtype == np.int64
    assert set(SparseGrid.regular(INPUTS, 1).named_points["material"]) == set(INPUTS["material"])
    assert torch.equal(SparseGrid.regular(7, 3, bounds=INPUTS).points, grid.points)
    assert SparseGrid.regular_size(INPUTS, 3) == len(grid)


def test_a_plain_range_gives_the_points_of_plain_bounds():
    named, plain = (
        SparseGrid.with_size({"a": (1, 5), "b": (-3, 0.1)}, 50),
        SparseGrid.with_size(2, 50, bounds=[[1, -3], [5, 0.1]]),
    )
    assert torch.equal(named.points, plain.points)


@given(strategies.integers(-5, 5), strategies.integers(2, 40), strategies.integers(1, 3), strategies.integers(1, 80))
def test_integers_never_repeat_or_fall_between_values(start, count, step, size):
    values = range(start, start + count * step, step)
    points = SparseGrid.with_size({"n": values, "kind": ["a", "b"]}, min(size, 2 * count)).named_points
    assert set(points["n"]) <= set(values) and not pd.DataFrame(points).duplicated().any()


def test_names_survive_files_pickles_and_recognition(tmp_path):
    grid = SparseGrid.regular(INPUTS, 2)
    grid.save(tmp_path / "design.npz")
    table = pd.DataFrame(grid.named_points)
    recognised = SparseGrid.from_points(table.iloc[:, ::-1], bounds=INPUTS)
    for other in (SparseGrid.load(tmp_path / "design.npz"), pickle.loads(pickle.dumps(grid)), recognised):
        pd.testing.assert_frame_equal(pd.DataFrame(other.named_points), table, rtol=1e-12)


@pytest.mark.parametrize(
    "given, message",
    [
        ([1, 5], "range or two labels"),
        ((5, 1), "low below high"),
        ((1, 2, 3), "Labels go in a list"),
        (range(1), "at least two"),
        (["a", "a"], "distinct labels"),
        (stats.norm, "frozen SciPy"),
        (stats.norm(0, -1), "invalid parameters"),
        (stats.norm([0, 1]), "scalar parameters"),
        ({"distribution": "nonesuch"}, "no distribution"),
        ({"distribution": "beta"}, "takes a, b, loc, scale"),
        ({"integers": [1.5, 3]}, "must have one of"),
    ],
)
def test_a_bad_input_is_named(given, message):
    with pytest.raises((ValueError, TypeError), match=message) as error:
        SparseGrid.regular({"load": given}, 1)
    assert "'load'" in str(error.value)
