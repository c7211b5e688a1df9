"""The docs, examples and benchmarks run, and say what the code does."""

import ast
import doctest
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import gpytorch_sparsegrid

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gpytorch_sparsegrid"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def holds_nan(value):
    """Looks into the tensors, arrays and result records that a page computes."""
    if isinstance(value, tuple):
        return any(map(holds_nan, value))
    return isinstance(value, torch.Tensor | np.ndarray | float) and bool(torch.as_tensor(value != value).any())


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    yield tmp_path
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page)], ids=lambda page: page.name)
def test_the_code_of_each_page_runs(page, elsewhere):
    source = "\n".join(code_blocks(page))
    namespace = {"__name__": "page"}
    exec(source, namespace)
    broken = [name for name, value in namespace.items() if holds_nan(value) and "nan" not in source.lower()]
    assert broken == []


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tables", "plots"),
    [
        ("speed", 13, 1),
        ("study", 1, 2),
        ("accuracy", 2, 0),
        ("default_times", 1, 0),
        ("tables", 1, 0),
        ("ablation", 2, 0),
        ("fixed_designs", 1, 0),
    ],
)
def test_the_benchmarks_in_quick_mode(name, tables, plots, elsewhere, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_module(f"benchmarks.{name}", run_name="__main__")
    output = capsys.readouterr().out
    found = re.findall(r"^(\|.*)\n\|---.*\n((?:\|.*\n)*)", output, re.M)
    assert len(found) == tables
    for header, body in found:
        rows = body.splitlines()
        assert rows and all(row.count("|") == header.count("|") for row in rows)
        assert re.search(r"\d", body) and not re.search(r"\b(nan|inf)\b|\| -\d[\d.]* m?s", body)
    assert len(list(elsewhere.rglob("*.png"))) == plots


@pytest.mark.slow
@pytest.mark.parametrize("name", gpytorch_sparsegrid.__all__)
def test_the_example_in_each_docstring(name, elsewhere):
    public = {each: getattr(gpytorch_sparsegrid, each) for each in gpytorch_sparsegrid.__all__}
    example = doctest.DocTestParser().get_doctest(public[name].__doc__, {**public, "torch": torch}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.slow
def test_each_message_of_the_troubleshooting_page_exists():
    trees = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
    texts = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = re.findall(r'^\| "(.*?)" \|', (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.M)
    assert len(messages) > 15 and [message for message in messages if message not in texts] == []


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in gpytorch_sparsegrid.__all__ if f"gpytorch_sparsegrid.{name}\n" not in page] == []
