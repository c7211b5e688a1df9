"""Decimal commas, R's files, and the tables that the package itself writes."""

import csv
import io
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, example, given, strategies

from gpytorch_sparsegrid import Campaign
from gpytorch_sparsegrid.designs.axes import labelled
from gpytorch_sparsegrid.emulator.tables import files
from gpytorch_sparsegrid.emulator.tables.files import write_table

from .test_reading import assert_clean, read

R_TABLE = '"load" "material" "stress"\n"1" 0.5 "stål" 1250.5\n"2" -2 "oak" NA\n"3" 0.001 "oak" 7\n'
R_CSV = '"",' + R_TABLE.replace(" ", ",")
FROM_R = {
    "write.table": R_TABLE,
    "tabs": R_TABLE.replace(" ", "\t"),
    "commas": R_TABLE.replace(" ", ","),
    "na=''": R_TABLE.replace(" ", ",").replace("NA", ""),
    "dec=','": R_TABLE.replace(".", ","),
    "named rows": R_TABLE.replace('"2"', '"second run"'),
    "append=TRUE": R_TABLE.replace('"3"', '"load" "material" "stress"\n"1"'),
    "escaped quotes": R_TABLE.replace('"2"', r'"a \"b\" c"'),
    "row.names=FALSE": R_TABLE.replace('"1" ', "").replace('"2" ', "").replace('"3" ', ""),
    "write.csv": R_CSV,
    "write.csv2": R_CSV.replace(",", ";").replace(".", ","),
}


@pytest.mark.parametrize("content", FROM_R.values(), ids=FROM_R)
def test_files_of_r(content, tmp_path):
    assert_clean(*read(tmp_path, content))


def test_row_names_are_told_from_other_surplus_cells(tmp_path):
    with pytest.warns(UserWarning, match="R's row names"):
        assert_clean(*read(tmp_path, R_TABLE.replace('"', "")))
    assert read(tmp_path, '"a"\n"1" 500\n', ["a"], [])[0].a.tolist() == [500]
    assert read(tmp_path, '"a","y"\n"1",5,\n', ["a"], ["y"])[0].a.tolist() == [5]
    assert read(tmp_path, '"a","y"\n"1","5",\n', ["a"], ["y"])[0].a.tolist() == [1]
    for content in ("a,y\n1,2,5\n2,3,5\n", "a y\n4 2 5\n9 3 5\n"):
        with pytest.raises(ValueError, match="Line 2 .* has 3 cells"):
            read(tmp_path, content, ["a"], ["y"])


def test_a_campaign_is_told_with_a_decimal_comma_in_every_column(tmp_path):
    inputs = {"a": (0.0, 1.0), "count": range(1, 6), "gap": [0.5, 1.125, 1125], "pair": ["1,1", "1,10"]}
    with Campaign(inputs, 20, tmp_path / "runs.campaign") as campaign:
        points = campaign.ask()
        results = points.assign(y=points.a + points.gap).astype(dict.fromkeys(["run", "count", "gap", "y"], float))
        results.to_csv(tmp_path / "runs.csv", sep=";", decimal=",", index=False)
        assert campaign.tell(tmp_path / "runs.csv") == len(points)
        assert campaign.runs().y.tolist() == results.y.tolist()


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1.000;2,5", 1000),
        ("1,000;2,5", 1),
        ("1,000;2.5", 1000),
        ("1.000;2.5", 1),
        ("1,000;2\n0,5;2", 1),
        ("0,5;2", 0.5),
    ],
)
def test_the_files_mark_settles_a_label(tmp_path, rows, expected):
    x, _ = read(tmp_path, f"a;y\n{rows}\n", ["a"], ["y"], labels=["a"])
    axis = labelled([0.5, 1, 1000], "a")
    assert axis.terms(axis.values(x.a, "a"))[0] == expected


def test_a_label_in_doubt_is_not_guessed(tmp_path):
    x, _ = read(tmp_path, "a;y\n1,000;2\n", ["a"], ["y"], labels=["a"])
    with pytest.raises(ValueError, match="no label '1,000'"):
        labelled([1, 1000], "a").values(x.a, "a")


def test_one_column_with_a_decimal_comma(tmp_path):
    with pytest.raises(ValueError, match="If the comma is a decimal mark"):
        read(tmp_path, "a\n0,5\n2\n", ["a"], [])
    assert read(tmp_path, "a\n0,5\n2\n", ["a"], [], decimal=",")[0].a.tolist() == [0.5, 2]


@pytest.mark.parametrize("cell", ["1_000", "1,2.5", "1.2.5", "0x10", "1e"])
def test_what_only_resembles_a_number_is_refused(tmp_path, cell):
    with pytest.raises(ValueError, match="which is no number"):
        read(tmp_path, f"a;y\n0.5;1\n1;{cell}\n", ["a"], ["y"])


@given(strategies.lists(strategies.floats(allow_infinity=False), min_size=1, max_size=6), strategies.sampled_from(".,"))
def test_every_digit_survives_either_mark(tmp_path_factory, numbers, mark):
    content = pd.DataFrame({"a": 0.5, "y": numbers}).to_csv(sep=";", decimal=mark, index=False)
    np.testing.assert_array_equal(read(tmp_path_factory.mktemp("table"), content, ["a"], ["y"])[1].y, numbers)


@given(strategies.text('ab1.,;"\\# \n\0', max_size=30))
@example('Traceback (most recent call last):\n  File "s.py", line 3, in f\n    g(a, b, 1, 2)\nValueError: no')
@example("It printed:\n1,0.5,3,\n2,0.5,4,")
@example("a long message\n" * 10_000)
def test_any_error_in_a_table_of_runs_reads_back(tmp_path_factory, error):
    limit = csv.field_size_limit()
    runs = pd.DataFrame({"run": [0, 1, 2], "a": 0.5, "y": [1, np.nan, 3], "error": [None, error, None]})
    x, y = read(tmp_path_factory.mktemp("table"), runs.to_csv(index=False), ["run", "a"], ["y"])
    np.testing.assert_array_equal(pd.concat([x, y], axis=1), runs.iloc[:, :3])
    assert x.index.tolist() == [2, 3, 4 + error.count("\n")]
    assert csv.field_size_limit() == limit


@given(strategies.text("akind1.,;\"'#%=- \t\n", min_size=1, max_size=6).filter(str.strip))
@example("kind")
def test_any_label_that_is_written_reads_back(tmp_path_factory, label):
    assume(not {"\n", ",", "1"} <= set(label))  # which may be the very text of two rows between stray marks
    write_table({"kind": np.array([label, "other"]), "y": np.array([1.5, 2.5])}, text := io.StringIO())
    x, _ = read(tmp_path_factory.mktemp("table"), text.getvalue(), ["kind"], [], labels=["kind"])
    assert [cell.strip() for cell in x.kind] == [label.strip(), "other"]


def outcome(folder, content, decimal):
    try:
        return pd.concat(read(folder, content, ["a"], ["y"], decimal=decimal), axis=1).to_csv()
    except ValueError as error:
        return str(error)


NEAR_NUMBERS = strategies.text("10.,e-+", max_size=4) | strategies.sampled_from(
    ["1.250", "1,250", "0.5", "0,5", "7", "1e999"]
)


@given(
    strategies.lists(strategies.tuples(NEAR_NUMBERS, NEAR_NUMBERS), max_size=2),
    strategies.sampled_from(",; \t"),
    strategies.sampled_from([None, ".", ","]),
)
def test_plain_rows_read_in_bulk_as_they_do_cell_by_cell(tmp_path_factory, rows, separator, decimal):
    folder = tmp_path_factory.mktemp("table")
    content = "\n".join(map(separator.join, [("a", "y"), *rows]))
    with mock.patch.object(files, "plain_values", return_value=None):
        expected = outcome(folder, content, decimal)
    assert outcome(folder, content, decimal) == expected


@pytest.mark.parametrize(("separator", "mark"), [",.", ";,", " ."])
def test_plain_rows_are_read_in_bulk_with_every_digit(tmp_path, monkeypatch, separator, mark):
    monkeypatch.delattr(files, "text_cells")
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        random.normal(size=(500, 2)) * 10.0 ** random.integers(-300, 300, (500, 2)), columns=["a", "y"]
    )
    x, y = read(tmp_path, "Title\n" + table.to_csv(sep=separator, decimal=mark, index=False), ["a"], ["y"])
    assert x.a.tolist() == table.a.tolist() and y.y.tolist() == table.y.tolist() and x.index[0] == 3
