"""The docs, examples and benchmarks run, and say what the code does."""

import ast
import doctest
import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

import gpytorch_sparsegrid

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gpytorch_sparsegrid"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITHOUT_EXAMPLES = ["GeneralMaternKernel", "NoiselessLikelihood", "PowerExponentialKernel", "SparseGridLinearOperator"]
WITHOUT_EXAMPLES += ["candidates", "leave_one_out", "main_effects", "settings"]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    yield tmp_path
    pyplot.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page)], ids=lambda page: page.name)
def test_the_code_of_each_page_runs(page, elsewhere):
    namespace = {"__name__": "page"}
    exec("\n".join(code_blocks(page)), namespace)
    assert any(getattr(value, "__module__", "").startswith("gpytorch_sparsegrid") for value in namespace.values())


@pytest.mark.parametrize(
    ("script", "arguments", "pattern", "check"),
    [
        # The same script with a plain RBFKernel and dense Cholesky gives this value.
        ("tutorial", "--dim 10 --steps 70", r"RMSE (\S+)", lambda value: abs(value - 0.0644) < 5e-4),
        ("borehole", "--budget 80", r"rw: first order (\S+),", lambda value: abs(value - 0.829) < 0.01),
        ("csv_round_trip", "--batches 2", r"batch 1.*RMSE (\S+)", lambda value: value < 0.01),
        ("multi_fidelity", "--dim 4 --level 4", r"which is (\S+) times", lambda value: value > 3),
        ("optimisation", "--level 2 --rounds 2", r"round 2: best (\S+)", lambda value: value > 1),
    ],
)
def test_the_examples(script, arguments, pattern, check, elsewhere, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert check(float(re.search(pattern, capsys.readouterr().out)[1]))


@pytest.mark.parametrize(
    ("name", "tables", "plots"),
    [
        ("speed", 12, 1),
        ("study", 1, 2),
        ("accuracy", 2, 0),
        ("default_times", 1, 0),
        ("tables", 1, 0),
        ("fixed_designs", 1, 0),
    ],
)
def test_the_benchmarks_in_quick_mode(name, tables, plots, elsewhere, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_module(f"benchmarks.{name}", run_name="__main__")
    output = capsys.readouterr().out
    assert output.count("\n|---") == tables and "nan" not in output
    assert len(list(elsewhere.rglob("*.png"))) == plots


@pytest.mark.parametrize("name", [name for name in gpytorch_sparsegrid.__all__ if name not in WITHOUT_EXAMPLES])
def test_the_example_in_each_docstring(name, elsewhere):
    public = {each: getattr(gpytorch_sparsegrid, each) for each in gpytorch_sparsegrid.__all__}
    example = doctest.DocTestParser().get_doctest(public[name].__doc__, {**public, "torch": torch}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_each_row_of_the_compatibility_table_names_a_test():
    rows = re.findall(
        r"^\|.*\| (?:exact|iterative|refused).*\| `(.*)` \|$", (ROOT / "docs/gpytorch.md").read_text("utf-8"), re.M
    )
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(rows) > 20 and [name for name in rows if f"def {name}(" not in tests] == []


def test_each_message_of_the_troubleshooting_page_exists():
    trees = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
    texts = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = re.findall(r'^\| "(.*?)" \|', (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.M)
    assert len(messages) > 15 and [message for message in messages if message not in texts] == []


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in gpytorch_sparsegrid.__all__ if f"gpytorch_sparsegrid.{name}\n" not in page] == []
