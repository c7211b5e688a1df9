"""Dates and durations have no unit of their own, and are refused wherever numbers are taken."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, validate

GRID = SparseGrid.regular({"t": (0, 8), "b": (0, 1)}, 2)
RUNS = pd.DataFrame(GRID.named_points)
MODEL = SparseGridGP(RUNS, RUNS.t + RUNS.b).eval()
FORMS = [
    np.asarray,
    list,
    pd.Series,
    pd.Categorical,
    np.ma.masked_array,
    lambda times: np.array([0.5, *times[1:]], dtype=object),
    lambda times: list(pd.Series(times)),
]
USES = [
    lambda times: SparseGridGP({"t": times, "b": RUNS.b}, RUNS.b),
    lambda times: SparseGridGP(RUNS, times),
    lambda times: SparseGridGP(RUNS, {"a": RUNS.b, "took": times}),
    lambda times: MODEL.predict({"t": times, "b": 0.5}),
    lambda times: validate(MODEL, RUNS, times),
]


@pytest.mark.parametrize("use", USES)
@given(strategies.sampled_from("mM"), strategies.sampled_from(["s", "ms", "us", "ns"]), strategies.sampled_from(FORMS))
def test_columns_of_times_are_refused(use, kind, unit, form):
    with pytest.raises(ValueError, match="not dates or durations"):
        use(form(np.arange(len(RUNS)).astype(f"{kind}8[{unit}]")))


@pytest.mark.parametrize(
    "time", [lambda n: np.timedelta64(n, "ns"), lambda n: np.datetime64(n, "ns"), datetime.timedelta]
)
def test_ranges_and_labels_of_times_are_refused(time):
    for given_input in ((time(0), time(5)), [time(0), time(1), time(5)], {"labels": [time(0), time(1)]}):
        with pytest.raises(ValueError, match="not dates or durations"):
            SparseGrid.regular({"t": given_input}, 2)
    with pytest.raises(ValueError, match="not dates or durations"):
        SparseGrid.regular(1, 2, bounds=[[time(0)], [time(5)]])


def test_the_remedy_gives_one_answer_in_any_resolution():
    expected = MODEL.predict({"t": 3.0, "b": 0.5}).mean
    for unit in ("s", "ns"):
        durations = np.array([3], dtype="m8[s]").astype(f"m8[{unit}]")
        assert MODEL.predict({"t": durations / np.timedelta64(1, "s"), "b": 0.5}).mean == expected
