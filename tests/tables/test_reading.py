"""Each way of saving a table gives the clean file's values, or a message that names the cause."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, strategies

from gpytorch_sparsegrid.emulator.tables import cells
from gpytorch_sparsegrid.emulator.tables.files import read_table, write_table

CLEAN = "load,material,stress\n0.5,stål,1250.5\n-2,oak,\n1e-3,oak,7\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, inputs=("load", "material"), outputs=("stress",), **options):
    (path := tmp_path / "runs.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, inputs, outputs, **options)


def assert_clean(x, y):
    assert list(x) == ["load", "material"] and list(y) == ["stress"]
    assert x.load.tolist() == [0.5, -2, 1e-3] and x.material.tolist() == ["stål", "oak", "oak"]
    np.testing.assert_array_equal(y.stress, [1250.5, np.nan, 7])


SAVED = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{repr(ending): CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",\n")},
    **{repr(separator): CLEAN.replace(",", separator) for separator in (";", "\t", "|", ", ", " ; ")},
    "decimal comma": EUROPEAN,
    "grouped": EUROPEAN.replace("1250", "1.250"),
    "grouped by spaces": EUROPEAN.replace("1250", "1\xa0250"),
    "grouped in quotes": CLEAN.replace("1250.5", '"1,250.5"'),
    "titles": "sep=;\nRuns of the load, second try\n\n" + EUROPEAN,
    "units": CLEAN.replace("stress\n", "stress\nkN,-,N/mm2\n"),
    "no units": CLEAN.replace("stress\n", "stress\n-,-,-\n"),
    "units in the header": CLEAN.replace("load", "Load (kN)").replace("stress", " STRESS [MPa]"),
    "another order": "stress,note,material,load\n1250.5,a,stål,0.5\n#DIV/0!,,oak,-2\n7,,oak,1D-3\n",
    **{cell: CLEAN.replace("oak,\n", f"oak,{cell}\n") for cell in ("#N/A", "#WERT!", "NaN", "-inf", "Err:502", "****")},
    "joined files": CLEAN.replace("1e-3", "load,material,stress\n# the second night\n,,\n1e-3"),
    "Dakota": "%eval_id face  load material stress \n1  ID  0.5 stål 1250.5\n2 ID -2 oak nan\n3 ID 1e-3 oak 7\n",
    "NumPy": "# load material stress\n0.5 stål 1250.5\n−2 oak nan\n1e-3\toak 7",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_saved_forms(content, tmp_path):
    assert_clean(*read(tmp_path, content))


def test_a_code_page_is_announced_or_named(tmp_path):
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert_clean(*read(tmp_path, CLEAN.encode("cp1252")))
    assert_clean(*read(tmp_path, CLEAN.encode("mac_roman"), encoding="mac_roman"))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("runs")
    rows = [[0.5, "stål", 1250.5], [-2, "oak", "#DIV/0!"], ["0.001", "oak", 7]]
    for row in [["Runs"], [], ["Load", "Material", "Stress"], ["kN", None, "MPa"], *rows]:
        sheet.append(row)
    book.save(buffer := io.BytesIO())
    assert_clean(*read(tmp_path, buffer.getvalue()))
    with pytest.raises(ValueError, match="not a readable xlsx"):
        read(tmp_path, buffer.getvalue()[:300])
    book.copy_worksheet(sheet)
    book.save(buffer := io.BytesIO())
    with pytest.raises(ValueError, match="all have the wanted columns"):
        read(tmp_path, buffer.getvalue())


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "no column named 'load'"),
        (CLEAN.replace("stress", "strain"), "no column named 'stress'.*strain"),
        (CLEAN.replace("stress", "stress,stress"), "several columns named 'stress'"),
        ("load,material,stress\n", "no rows"),
        (CLEAN.replace("1250.5", "1250,5"), "Line 2 .* has 4 cells"),
        (CLEAN[:-3], "Line 4 .* has 2 cells"),
        (CLEAN + "mean,,628\n", "Line 5 .* 'mean' for 'load'"),
        (CLEAN.replace("-2", ""), "Line 3 .* '' for 'load'"),
        (CLEAN.replace("stål", "stål\0"), "Line 2 .* for 'material', which is no label"),
        (CLEAN.replace(",7", ",7 MPa"), "'7 MPa' for 'stress'"),
        (EUROPEAN.replace("0,5;s", "0.5;s"), "mixes decimal marks"),
        ("load;material;stress\n1,250;oak;3\n", "'1,250' could be a decimal mark or group"),
        (b"\xd0\xcf\x11\xe0" + bytes(range(256)), "neither text nor"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_doubtful_mark_can_be_given(tmp_path):
    content = "load;material;stress\n1,250;oak;3\n"
    assert [read(tmp_path, content, decimal=mark)[0].load.item() for mark in ",."] == [1.25, 1250]


def test_names_that_differ_only_in_case_and_patterns(tmp_path):
    x, y = read(tmp_path, "t,T,y_0,Y_1,year\n1,2,3,4,5\n", ["T", "t", "year"], ["y*"])
    assert x.to_numpy().tolist() == [[2, 1, 5]] and list(y) == ["y_0", "Y_1"]


def test_sizes_past_the_limits_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MOST_CELLS", 8)
    with pytest.raises(ValueError, match="cells, past the limit"):
        read(tmp_path, CLEAN)
    monkeypatch.setattr(cells, "MOST_BYTES", 8)
    with pytest.raises(ValueError, match="past the limit of 8 bytes"):
        read(tmp_path, CLEAN)


@given(strategies.lists(strategies.floats(allow_nan=False, allow_infinity=False), min_size=5, max_size=5))
def test_what_is_written_is_read_back_and_holds_no_formula(tmp_path_factory, numbers):
    labels = ["=1+1", "-a", "'@b", 'c,"d"', "#1"]
    write_table({"+kind": np.array(labels), "y": np.array(numbers)}, text := io.StringIO())
    assert not pd.read_csv(io.StringIO(text.getvalue()), header=None)[0].str.match("[=+@-]").any()
    x, y = read(tmp_path_factory.mktemp("table"), text.getvalue(), ["+kind"], ["y"])
    assert x["+kind"].tolist() == labels and y.y.tolist() == numbers


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b,y,seconds\n0.5,2,3.2,17\n0.5,3.3,18\n", "Line 3 .* has 3 cells"),
        ("a,b,y,notes\n0.5,900,3.2,\n0.5,1,200,3.3,\n", "Line 3 .* has 5 cells"),
        ("a,b,y\n1,2,3\nb,a,y\n1,2,3\n", "Line 3 .* second header"),
        ("%id a b y\n1 1 2 3\n%id b a y\n2 1 2 3\n", "Line 3 .* second header"),
        ('a,b,y,note\n1,1,3,x\n2,1,4,"\n3,1,5,"\n', "quotation mark on line 3"),
        ("a,b,y\n1.O,2.O,\n1,2,3\n1,3,3\n", "'1.O' for 'a'"),
        ("a\tb\ty\n1\t750\t980\n2\t1.500\t1.020\n", "could be a decimal mark"),
    ],
)
def test_what_would_shift_or_swallow_values_is_refused(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content, ["a", "b"], ["y"])


@pytest.mark.parametrize(
    "content",
    [
        "Study of y against a and b\na,b,y\n1,2,3\n",
        "a [m]  b [kg]  y (N)\n1 2 3\n",
        "id,a,b,y\n#1,1,2,3\n",
        "a,b,y\n1/s,10^3 kg,N\n1,2,3,\n".replace("N\n", "N,\n"),
        "# a b y\n# a b y\n1 2 3\n",
    ],
)
def test_titles_units_and_ids_that_look_like_something_else(tmp_path, content):
    assert pd.concat(read(tmp_path, content, ["a", "b"], ["y"]), axis=1).to_numpy().tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("title", ["Y of 3 March", "# y in mm", "Y,"])
def test_a_title_that_names_the_output_is_no_header(tmp_path, title):
    x, y = read(tmp_path, f"{title}\nrun,y\n4,2\n", ["run", "a"], ["y"], spare=["run", "a"])
    assert (x.run.item(), y.y.item()) == (4, 2)


def test_rows_behind_a_comment_mark(tmp_path):
    with pytest.warns(UserWarning, match="1 whole rows .* line 3"):
        assert read(tmp_path, "id,a,y\n1,0.5,3\n#2,0.5,999\n", ["a"], ["y"])[1].y.tolist() == [3]
    x, _ = read(tmp_path, "a,y\n# 4,1\n# a remark\nnone,2\n", ["a"], ["y"], labels=["a"])
    assert x.a.tolist() == ["# 4", "none"]


def test_text_and_formulas_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "y"], [1.125, "1,250"], [2.5, "=A2"]):
        book.active.append(row)
    book.save(path := tmp_path / "runs.xlsx")
    with pytest.warns(UserWarning, match="never computed"):
        x, y = read_table(path, ["a"], ["y"], decimal=",")
        with pytest.raises(ValueError, match="could be a decimal mark"):
            read_table(path, ["a"], ["y"])
    assert x.a.tolist() == [1.125, 2.5] and y.y.iloc[0] == 1.25
