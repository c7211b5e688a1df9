"""Formulas and stray cells in workbooks."""

import io
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from gpytorch_sparsegrid.emulator.tables.files import read_table


def saved(tmp_path, rows, *, result=None, computed=False, **cells):
    """With ``result`` stored for each formula, and marked as a spreadsheet or else as a script would mark it."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.calculation.fullCalcOnLoad = not computed
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as old, zipfile.ZipFile(path := tmp_path / "runs.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if result is not None:
                content = re.sub(rb"</f>(<v ?/>|<v></v>)", b"</f><v>%d</v>" % result, content)
            new.writestr(name, content)
    return path


ROWS = [["a", "y"], [1, 0], [2, "=A3-2"]]


@pytest.mark.parametrize("result", [None, 0], ids=["openpyxl", "XlsxWriter"])
def test_a_formula_that_was_never_computed_has_no_value(tmp_path, result):
    path = saved(tmp_path, ROWS, result=result)
    with pytest.warns(UserWarning, match="never computed, as for 'y' on line 3"):
        np.testing.assert_array_equal(read_table(path, ["a"], ["y"])[1].y, [0, np.nan])
    for labels in ([], ["y"]):
        with pytest.raises(ValueError, match="never computed, as for 'y' on line 3"):
            read_table(path, ["a", "y"], labels=labels)


def test_the_other_cells_of_an_array_formula_have_none_either(tmp_path):
    path = saved(tmp_path, [["a", "y"], [1], [2, 0]], result=0, B2=ArrayFormula("B2:B3", "=A2:A3"))
    with pytest.warns(UserWarning, match="never computed"):
        assert read_table(path, ["a"], ["y"])[1].y.isna().tolist() == [True, True]


@pytest.mark.filterwarnings("error")
def test_stored_results_are_read_and_other_columns_do_not_matter(tmp_path):
    assert read_table(saved(tmp_path, ROWS, result=0, computed=True), ["a"], ["y"])[1].y.tolist() == [0, 0]
    assert read_table(saved(tmp_path, ROWS, result=7), ["a"], ["y"])[1].y.tolist() == [0, 7]
    assert read_table(saved(tmp_path, ROWS), ["a"])[0].a.tolist() == [1, 2]


def test_a_far_cell_takes_no_memory_for_those_between(tmp_path):
    path = saved(tmp_path, ROWS[:2], XFD3000=" ")
    assert read_table(path, ["a"], ["y"])[0].a.tolist() == [1]
    path = saved(tmp_path, [["a", "y"], *[[1, 2]] * 700], XFD3000="stray")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="cells, past the limit.*stray cells"):
            read_table(path, ["a"], ["y"])
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_text_with_a_decimal_comma_beside_true_numbers(tmp_path):
    path = saved(tmp_path, [["run", "kind", "y"], ["1,0", "1,125", "2,5"], [2, 1.125, 1.125]])
    x, y = read_table(path, ["run", "kind"], ["y"], labels=["kind"])
    assert x.run.tolist() == [1, 2] and y.y.tolist() == [2.5, 1.125]
    assert [float(label) for label in x.kind] == [1.125, 1.125]
