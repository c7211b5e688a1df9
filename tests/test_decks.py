"""Templates and outputs as real programs have them, and a whole study on the command line."""

import contextlib
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies

from benchmarks.amplifier import brute_force
from gpytorch_sparsegrid import Campaign, SparseGridGP
from gpytorch_sparsegrid.cli.accuracy import Accuracy
from gpytorch_sparsegrid.cli.external.fields import filled
from gpytorch_sparsegrid.cli.external.outputs import Outputs, Series
from gpytorch_sparsegrid.cli.external.problem import Problem
from gpytorch_sparsegrid.emulator.campaign.results import RunFailed
from gpytorch_sparsegrid.emulator.tables.files import read_table

from .test_cli import ROOT, call, elsewhere, printed  # noqa: F401 (a fixture)

BEAM = 'inputs.w = { range = [0.6, 1.4] }\ncampaign.budget = 9\noutputs.names = ["y"]\n'
PAIR = Outputs(["mass", "stress"])
SERIES = Outputs(["v_0", "v_1", "v_2"], Series("v", "time", np.arange(3.0)))


def problem(text, **files):
    for name, content in {"p.toml": text, **files}.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(content)
    return Problem.read(Path("p.toml"))


@given(strategies.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_any_value_fits_twenty_columns(value):
    text = filled("{a}", {"a": value})
    assert len(text) <= 20 and float(text) == pytest.approx(value, rel=1e-12, abs=1e-320)


def test_formats_defaults_and_other_braces():
    deck = "{w:8.3f}|{w = 1.0}|{L=1d1}|{L:5.1f}|{kind='oak'}|${w}|{w*2}|{ print $1 }|{w: 3}"
    command = problem(BEAM + 'simulator = { command = ["cat"], template = "d" }', d=deck).command()
    assert filled(deck, {**command.defaults, "w": 0.75}) == "   0.750|0.75|1d1| 10.0|oak|${w}|{w*2}|{ print $1 }|{w: 3}"
    assert problem(Path("p.toml").read_text(), d="BEGIN{s=0} {w}").command().defaults == {}


@pytest.mark.parametrize(("spec", "message"), [(".0f", "too few digits"), ("3.3f", "wider"), ("d", "does not suit")])
def test_a_bad_format_is_refused_before_any_run(spec, message):
    problem(BEAM + f'simulator.command = ["echo", "{{w:{spec}}}"]')
    assert message in call("run p.toml", 1).stderr and not Path("p.runs").exists()


@pytest.mark.slow
def test_the_model_sees_what_a_format_has_rounded():
    problem(BEAM + 'inputs.h = { range = [0.123, 0.987] }\nsimulator.command = ["echo", "{h:.2f}", "#{w:.1f}"]')
    call("run p.toml --budget 45")
    runs = printed("runs p.toml")
    assert runs.y.equals(runs.h) and runs.w.round(1).equals(runs.w) and len(runs) == 45
    assert SparseGridGP.load("p.npz").predict({"w": 1, "h": 0.3333}).mean.item() == pytest.approx(0.3333, abs=1e-6)


def test_a_case_folder_and_a_further_file():
    files = {"case/Allrun": "#!/bin/sh\ncat system/a b > result\n", "case/system/a": "# {w}\n", "b": "y = {w}\n"}
    text = BEAM + '[simulator]\ncommand = ["./Allrun"]\ntemplate = ["case", "b"]\noutput = "result"\nkeep = true'
    read = problem(text, **files, **{"case/result": "y = 99"})
    Path("case/mesh").write_bytes(b"\0{w}")
    Path("case/Allrun").chmod(0o755)
    assert read.command()({"w": 0.75}) == 0.75
    assert next(Path("p.runs").glob("*/mesh")).read_bytes() == b"\0{w}"
    before = read.identity()
    Path("case/mesh").write_bytes(b"\0other")
    assert Problem.read(Path("p.toml")).identity() != before


@pytest.mark.parametrize(
    ("outputs", "text", "expected"),
    [
        (PAIR, "1.5D+01 0.25-101 # done", [15, 0.25e-101]),
        (PAIR, "stress [Pa],mass [kg]\n2,1\n", [1, 2]),
        (PAIR, "Title\n  stress   mass\n  0.2-101   1\n", [1, 0.2e-101]),
        (PAIR, "mass = 9\nmax stress = 7\nMASS (kg): 1 at= 3\nmass = 1\nstress  =  2.0e+00\n", [1, 2]),
        (PAIR, "step 3, mass=1,stress=2", [1, 2]),
        (PAIR, " 2.0 stress\n 1.0 mass\n", [1, 2]),
        (PAIR, "mass = 1\nstress = failed", [1, np.nan]),
        (Outputs(["a", "b"], patterns={"a": re.compile(r"MAX +(\S+)")}), "MAX 3\nMAX 1 MPa\nb = 2", [1, 2]),
        (PAIR, "mass = 0\niter 5 mass = 1\nstress = 0\n2 stress", [1, 2]),
        (SERIES, "Note\nIndex time v\n-----\n0 0 0\n\fIndex time v\n---\n1 2 4\nIndex time w\n0 3 9\ndone", [0, 2, 4]),
        (SERIES, "0 0\n0.5 1\n2.5 5\n", [0, 2, 4]),
        (SERIES, "i,time,v\n0,0,0\n1,1.5,3\n", [0, 2, np.nan]),
        (Outputs(["v_0", "v_1"], Series("v")), "u v\n1 2\n3 4\n", [2, 4]),
    ],
)
def test_outputs_are_found(outputs, text, expected):
    Path("out").write_text(text)
    np.testing.assert_allclose(outputs.read(Path("out")), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mass = 1\nmax stress = 2", "'stress = 1.5'"),
        ("mass = 1\nstress = 3.3k", "no plain number"),
        ("mass = 1\nstress = 3,3", "no plain number"),
        ("mass = 1\nstress = 1.1e-01,-1.8e-01", "no plain number"),
        ("mass,stress\n1,2\n3,4", "has 2 rows"),
    ],
)
def test_doubtful_outputs_fail_the_run(text, message):
    Path("out").write_text(text)
    with pytest.raises(RunFailed, match=message):
        PAIR.read(Path("out"))


def texts(*pieces):
    return strategies.lists(strategies.sampled_from(pieces) | strategies.text(max_size=2), max_size=30).map("".join)


NUMBERS = ("1", "-2.5", "1e400", "0.1-309", "nan", "1,5", ",", ";", " ", "\t", "\n", "\r", "#", '"', "=", ":", "\0")
VALUES = strategies.recursive(
    strategies.sampled_from(
        ['"w"', '"y"', '"("', '""', "0", "2", "-1", "0.5", "nan", "inf", "1e308", "true", "1979-05-27"]
    ),
    lambda inner: strategies.lists(inner, max_size=3).map(lambda parts: f"[{', '.join(parts)}]"),
    max_leaves=4,
)
KEYS = """inputs.x inputs.x.range inputs.x.integers inputs.x.labels inputs.x.distribution inputs.x.args outputs.names
outputs.series outputs.length outputs.axis.name outputs.axis.range outputs.axis.values outputs.axis.log
outputs.transform outputs.patterns.y outputs.components
limits.y limits.y.above correlations.w correlations.w.x simulator.command
simulator.template simulator.output simulator.stochastic campaign.budget"""
fuzzed = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@fuzzed
@given(texts(*NUMBERS, "mass", "stress", "time", "v", "[", "]"))
def test_any_output_gives_values_or_one_message(text):
    Path("out").write_text(text, "utf-8", newline="")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for outputs in (PAIR, SERIES):
            with contextlib.suppress(RunFailed):
                assert outputs.read(Path("out")).shape == (len(outputs.names),)
        with contextlib.suppress(ValueError):
            x, y = read_table("out", ["mass"], ["stress"])
            assert len(x) == len(y) > 0


@fuzzed
@given(texts("{", "}", "{w", "{L", ":", "=", ".3", "e", "f", "d", "s", "12", "'", "$", " ", "\n", "{w=1}"))
def test_any_template_is_filled_or_gives_one_message(text):
    with contextlib.suppress(ValueError):
        read = problem(BEAM + 'simulator = { command = ["cat"], template = "d" }', d=text)
        read.rounding()
        assert "{w}" not in filled(text, {**read.command().defaults, "w": 0.75}).replace("${w}", "")


@fuzzed
@given(strategies.dictionaries(strategies.sampled_from(KEYS.split()), VALUES, max_size=4), strategies.booleans())
def test_any_problem_file_is_read_or_gives_one_message(lines, has_names):
    lines = {
        "inputs.w.range": "[0, 1]",
        **({"outputs.names": '["y"]'} if has_names else {"outputs.series": '"y"'}),
    } | lines
    try:
        read = problem("\n".join(f"{key} = {value}" for key, value in lines.items()))
        assert read.outputs.names and read.command().arguments
    except (ValueError, TypeError) as error:
        assert str(error).rstrip().endswith((".", "]")), "the message is another library's"


def test_the_first_failures_show_the_deck_and_the_message():
    problem(BEAM + 'simulator = { command = ["sh", "d"], template = "d" }', d="echo bad card {w}\nexit 3\n")
    message = call("run p.toml", 1).stderr
    assert "It said:\nbad card 1.0" in message and "d, line 1: echo bad card 1.0" in message


@pytest.mark.slow
def test_a_change_of_mind_by_the_commands_that_the_refusal_gives():
    text = BEAM + 'limits.y.below = 1.2\nsimulator.command = ["echo", "y = {w}"]\n'
    problem(text)
    assert re.search(r"y: very accurate.*yield.* is 7(5|4.99)", call("run p.toml").stderr, re.S)
    problem(text.replace("1.4", "2"))
    assert re.search(r"'w' was.*runs p.toml > old.csv.*add p.toml old.csv", call("run p.toml", 1).stderr, re.S)
    Path("old.csv").write_text(call("runs p.toml").stdout)
    Path("p.campaign").rename("p.campaign.old")
    assert "Added 9 runs" in call("add p.toml old.csv").stderr
    call("run p.toml --budget 14")
    assert printed("runs p.toml").w.nunique() == 14 and len(printed("runs p.campaign.old")) == 9

    Path("wrong.csv").write_text("run,y\n0,5\n")
    assert "pass --replace" in call("tell p.toml wrong.csv", 1).stderr
    Path("wrong.csv").write_text("run,y\n0,\n")
    assert "of which 1 failed" in call("tell p.toml wrong.csv --replace").stderr
    with Campaign({"w": (0.6, 2)}, 14, "p.campaign", outputs=["y"]):  # as if it were running
        assert "14 runs, of which 1 failed" in call("status p.toml").stdout
        assert printed("predict p.toml old.csv").eval("abs(y - w)").max() < 1e-6
        call("report p.toml")
    assert re.search("Verdict.*y: very accurate.*y below 1.2</td><td>57.1%", Path("p.html").read_text("utf-8"), re.S)


def test_the_tighter_of_two_limits_holds():
    text = 'inputs.w.range = [0, 1]\noutputs = { series = "v", length = 2 }\nlimits = { v_1.below = 0.5, v.below = 1 }'
    assert problem(text).limits == {"below": {"v_0": 1, "v_1": 0.5}}


@pytest.mark.slow
@pytest.mark.filterwarnings("default:An output is constant")
def test_a_new_output_has_no_yield_until_it_is_told():
    problem(BEAM.replace('["y"]', '["y", "z"]') + "limits.z.above = 1")
    Path("old.csv").write_text("w,y\n" + "".join(f"{w},{w}\n" for w in np.linspace(0.61, 1.39, 12)))
    call("add p.toml old.csv")
    assert re.search("z: no run has a value.*There is no yield", call("status p.toml").stdout, re.S)
    call("report p.toml")
    page = Path("p.html").read_text("utf-8")
    assert re.search("There is no yield.*What drives z</h2>.<p>No input does", page, re.S) and ">nan<" not in page
    printed("runs p.toml").eval("z = w")[["run", "z"]].to_csv("z.csv", index=False)
    call("tell p.toml z.csv --replace")
    assert printed("runs p.toml").eval("y == z").all() and re.search(
        r"hold, is (50|49\.9)", call("status p.toml").stdout
    )


def test_a_stochastic_simulator_gets_a_likelihood():
    assert "Gaussian" in repr(problem(BEAM + "simulator.stochastic = true").campaign_options()["likelihood"])


def test_the_verdict_flags_poor_coverage():
    assert re.search("rough.*too narrow.*55%", Accuracy("y", slice(1), 1.0, 0.1, 0.2, 0.55).sentence())


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")
def test_the_amplifiers_yield_agrees_with_ngspice():
    shutil.copytree(ROOT / "examples/amplifier", ".", dirs_exist_ok=True)
    found = re.search(r"is (\S+)% .*: (\S+)% to (\S+)%", call("run problem.toml --budget 50").stderr)
    _, lower, upper = (float(part) / 100 for part in found.groups())
    chance, error = brute_force(ROOT / "examples/amplifier/problem.toml", 1024)
    assert lower - error < chance < upper + error and upper - lower < 0.02
