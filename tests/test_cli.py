"""The command line, from a problem file and another program to a report."""

import errno
import io
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from gpytorch_sparsegrid import Campaign, SparseGrid, SparseGridGP
from gpytorch_sparsegrid.cli.accuracy import judged
from gpytorch_sparsegrid.cli.commands import commands
from gpytorch_sparsegrid.cli.external.problem import Problem
from gpytorch_sparsegrid.emulator.campaign.results import RunFailed

from .adaptive.test_named_campaign import is_running, wait_until

ROOT = Path(__file__).parents[1]
PROBLEM = """
[inputs]
a = { range = [0, 1] }
"<b>kind" = ["=1+1", "$(touch x); <i>$"]
[outputs]
names = ["y"]
[campaign]
budget = 12
[simulator]
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)


def call(line, status=0):
    result = CliRunner().invoke(commands, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def printed(line):
    return pd.read_csv(io.StringIO(call(line).stdout))


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "gpytorch_sparsegrid", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (
        "--inputs" in result.stdout and "click" in result.stderr and not re.search("torch$|numpy", result.stderr, re.M)
    )


@pytest.mark.slow
def test_the_example_is_killed_resumed_and_reported():
    shutil.copytree(ROOT / "examples/oscillator", ".", dirs_exist_ok=True)
    script = Path("simulator.py")
    log = f"import os; open({str(Path('log').absolute())!r}, 'a').write(f'{{os.getpid()}} {{sys.argv[1:]}}\\n')\n"
    script.write_text(script.read_text().replace("import time\n", "import time\n" + log))

    def started():
        return [line.split(" ", 1) for line in Path("log").read_text().splitlines()] if Path("log").exists() else []

    with subprocess.Popen(
        [sys.executable, "-m", "gpytorch_sparsegrid", "run", "problem.toml", "--budget", "70"]
    ) as first:
        wait_until(lambda: len(started()) > 15)
        first.kill()
    wait_until(lambda: not any(is_running(pid) for pid, _ in started()))
    assert "runs failed" in call("run problem.toml --budget 70").stderr
    points = [point for _, point in started()]
    assert len(set(points)) == 70 and len(points) <= 72  # only the two that were under way ran twice
    assert any("diverged" in path.read_text() for path in Path("problem.runs").glob("*/stderr.txt"))

    found = SparseGridGP.load("problem.npz").predict({"mass": 3, "stiffness": 1, "springs": 3, "material": "oak"})
    phases = np.arange(1, 61) / 40
    assert np.abs(found.mean[0] - np.exp(-0.2 * phases) * np.cos(0.96**0.5 * phases)).max() < 0.05
    call("report problem.toml")
    page = Path("problem.html").read_text("utf-8")
    assert all(text in page for text in ("time limit of 3 s", "diverged", "Judged", "What drives", "data:image/png"))
    assert not re.search(r"(src|href)=\"(?!data:)", page)


@pytest.mark.slow
def test_ask_and_tell_keep_labels_as_text():
    Path("p.toml").write_text(PROBLEM)
    assert "no campaign yet" in call("tell p.toml p.toml", 1).stderr
    while len(points := printed("ask p.toml")):
        assert set(points["<b>kind"]) <= {"'=1+1", "$(touch x); <i>$"}
        points.assign(Y=points.a - (points["<b>kind"] == "'=1+1")).to_csv("done.csv", sep=";", decimal=",")
        assert f"Recorded {len(points)} new" in call("tell p.toml done.csv --decimal ,").stderr
        assert "Recorded 0 new" in call("tell p.toml done.csv --decimal ,").stderr
    Path("new.csv").write_text("<b>kind,a\n=1+1,0.3\n")
    assert printed("predict p.npz new.csv").iloc[0, :3].tolist() == pytest.approx([0.3, "'=1+1", -0.7])
    call("report p.npz --save page.html")
    page = Path("page.html").read_text("utf-8")
    assert "&lt;b&gt;kind" in page and "<b>" not in page and "<i>" not in page


@pytest.mark.slow
def test_fit_and_predict_on_another_tool_s_design():
    x = SparseGrid.regular(2, 4, nodes="clenshaw-curtis", bounds=[[-1, -1], [1, 1]]).points.numpy()
    table = pd.DataFrame({"id": range(len(x)), "B": x[:, 1], "A": x[:, 0], "y": np.exp(9 * x[:, 0] + x[:, 1])})
    table.sample(frac=1, random_state=0).to_excel("runs.xlsx", index=False)
    assert "by their logarithm: 1" in call("fit runs.xlsx --inputs a,b --outputs y --save m.npz").stderr
    Path("new.csv").write_text("b,a,y\n0.2,-0.9,3.7074e-4\n0.5,0.1,4.0552\n")
    found = printed("predict m.npz new.csv")
    assert list(found) == ["a", "b", "y", "y_sd"] and found.y.tolist() == pytest.approx(np.exp([-7.9, 1.4]), rel=1e-5)
    assert list(printed("predict m.npz new.csv --level 0.9"))[4:] == ["y_lower", "y_upper"]
    call("report m.npz --test new.csv")
    assert "2 held-out runs" in Path("m.html").read_text("utf-8")
    Path("far.csv").write_text("a,b\n5,0\n")
    assert "outside the design, as in 'a'" in call("predict m.npz far.csv").stderr


@pytest.mark.parametrize(
    "line, problem, message",
    [
        ("run p.toml", PROBLEM, "has no command"),
        ("run p.toml", PROBLEM + 'command = "sim {a}"', "command must be a list"),
        ("run p.toml", PROBLEM + 'command = ["no-such-program"]', "not an executable file"),
        ("run p.toml", PROBLEM + 'command = ["echo", "{b}"]', "has the field {b}"),
        ("run p.toml", PROBLEM + 'command = ["false", "{input_file}"]', "runs all failed"),
        ("ask p.toml", PROBLEM + "timout = 3", "has no key 'timout'"),
        ("ask p.toml", PROBLEM.replace("{ range = [0, 1] }", "[0, 1]"), "range or two labels"),
        ("ask p.toml", PROBLEM + "[", "not valid TOML"),
        ("predict p.toml p.toml", PROBLEM, "no campaign yet"),
        ("fit p.toml --inputs a --outputs y --save p.toml", "a,y\n0,1", "would overwrite"),
        ("fit p.toml --inputs a --outputs z --save m.npz", "a,y\n0,1", "no column named 'z'"),
    ],
)
def test_an_error_is_one_message(line, problem, message):
    Path("p.toml").write_text(problem)
    result = call(line, 1)
    assert result.stderr.count("Error:") == 1 and message in result.stderr and "Traceback" not in result.stderr


def test_values_reach_a_command_as_arguments_or_in_a_file_and_through_no_shell():
    Path("sim.py").write_text(
        "import sys\nvalue, label, braces = open(sys.argv[1]).read().split('|')\n"
        "assert label == sys.argv[2] and braces == '{other}'\nprint('progress')\n"
        "open(sys.argv[3], 'w').write(f'# y\\n{float(value) + len(label):.3E}'.replace('E', 'D'))"
    )
    Path("deck.in").write_text("{a}|{<b>kind}|{other}")
    lines = 'template = "deck.in"\ncommand = ["{python}", "sim.py", "deck.in", "{<b>kind}", "{output_file}"]'
    Path("p.toml").write_text(PROBLEM + lines)
    command = Problem.read(Path("p.toml")).command()
    assert command({"a": 0.5, "<b>kind": "$(touch x); {a}"}) == 15.5 and not list(Path("p.runs").iterdir())
    with pytest.raises(RunFailed, match=r"(?s)exit status was 1.*too many values"):
        command({"a": 0.5, "<b>kind": "|"})


@pytest.mark.slow
def test_a_dask_cluster():
    from distributed import LocalCluster

    Path("p.toml").write_text(PROBLEM + 'command = ["echo", "{a}", "#{<b>kind}"]')
    with LocalCluster(n_workers=1, threads_per_worker=2, dashboard_address=None, host="127.0.0.1") as cluster:
        call(f"run p.toml --dask {cluster.scheduler_address}")
    with Campaign(Problem.read(Path("p.toml")).inputs, 12, "p.campaign") as campaign:
        assert len(runs := campaign.runs()) == 12 and runs.y.tolist() == runs.a.tolist()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    Path("p.toml").write_text(PROBLEM)
    assert "'tables' extra" in call("ask p.toml", 1).stderr


def shell_problem(script, arguments="", more=""):
    Path("work.sh").write_text(script)
    head = '[inputs]\na = { range = [1, 2] }\n[outputs]\nnames = ["y"]\n[campaign]\nbudget = 5\n[simulator]\n'
    Path("p.toml").write_text(f'{head}command = ["sh", "work.sh", {arguments}]\n{more}')
    return Problem.read(Path("p.toml"))


def test_runs_may_not_share_a_file_that_they_write():
    Path("result.dat").write_text("0")
    with pytest.raises(RunFailed, match=r"result\.dat changed during the run"):
        shell_problem("sleep 0.02; echo $1 > $2; cat $2", '"{a}", "result.dat"').command()({"a": 1.5})


def test_an_input_that_reaches_nothing_is_refused():
    with pytest.raises(ValueError, match="'a' would not reach"):
        shell_problem("echo $1", '"{a:%.3f}"').command()


@pytest.mark.skipif(sys.platform != "linux", reason="lists a session's processes through /proc")
def test_a_time_out_ends_processes_in_groups_of_their_own():
    command = shell_problem(f"timeout 60 sleep 60 & echo $! > {Path('pid').absolute()}; wait", '"{a}"', "timeout = 0.5")
    with pytest.raises(RunFailed, match="time limit"):
        command.command()({"a": 1.5})
    wait_until(lambda: not is_running(int(Path("pid").read_text())))


def test_failed_runs_are_retried_on_request():
    shell_problem('[ "$1" = 1.5 ] && echo $1', '"{a}"')
    call("run p.toml")
    shell_problem("echo $1", '"{a}"')
    assert "of 1 runs" in call("run p.toml").stderr and len(printed("ask p.toml --retry")) == 4
    assert "of 5 runs" in call("run p.toml --retry").stderr


def test_the_reported_error_includes_what_components_discard():
    def field(x):
        return np.stack([10 * x["a"], 10 * x["a"], np.sin(9 * x["a"])], -1)

    with Campaign({"a": (0, 1)}, 20, "field.campaign", outputs=["u", "v", "w"], components=1) as campaign:
        while len(points := campaign.ask()):
            campaign.tell(points.assign(**dict(zip("uvw", field(points).T, strict=True))))
        model, simulated = campaign.model(), campaign.runs()[["u", "v", "w"]].to_numpy()
    fresh = {"a": np.linspace(0, 1, 101)}
    true = np.sqrt(np.mean((model.predict(fresh).mean - field(fresh)) ** 2))
    for values in (simulated, None):
        assert judged(model, None, values).scores("all", slice(None)).rmse == pytest.approx(true, rel=0.4)


def deck_problem(deck="a={a}; echo ${a}", command='"sh", "deck.sh"', folder=Path()):
    (folder / "deck.sh").write_text(deck)
    head = 'inputs.a = { range = [1, 2] }\noutputs.names = ["y"]\ncampaign.budget = 2\n'
    (folder / "p.toml").write_text(f'{head}simulator = {{ command = [{command}], template = "deck.sh" }}')
    return Problem.read(folder / "p.toml")


def test_braces_after_a_dollar_sign_are_no_field():
    assert deck_problem("a={a}; echo ${a} ${output_file}").command()({"a": 1.5}) == 1.5
    assert deck_problem("", '"sh", "-c", "b={a}; echo ${b}"').command()({"a": 1.5}) == 1.5
    with pytest.raises(ValueError, match=r"'a' would not reach.*no \$ before it"):
        deck_problem("echo ${a}").command()


@pytest.mark.slow
@pytest.mark.parametrize(
    "change, message",
    [({"deck": "echo {a} # new"}, "the template has changed"), ({"command": '"sh", "-e", "deck.sh"'}, "'-e'")],
)
def test_resuming_with_another_simulator_is_refused_until_it_is_accepted(change, message):
    deck_problem("exit {a}")
    call("run p.toml", 1)
    deck_problem()  # nothing has worked yet, so this mixes nothing
    call("run p.toml")
    deck_problem(**change)
    for _ in range(2):
        assert message in call("run p.toml --budget 3", 1).stderr
    assert "of 2 runs" in call("run p.toml --accept-changes").stderr
    assert "of 3 runs" in call("run p.toml --budget 3").stderr


def test_moving_the_study_or_python_is_no_change():
    def write(folder, python):
        deck_problem("print({a})", f'"{python}", "deck.sh", "{folder.absolute() / "data"}"', folder)

    (old := Path("old")).mkdir()
    write(old, sys.executable)
    call("run old/p.toml")
    new = old.rename("new")
    assert "of 2 runs" in call("run new/p.toml").stderr
    write(new, "{python}")
    call("run new/p.toml")
    write(new.rename("newer"), sys.executable)
    assert "of 3 runs" in call("run newer/p.toml --budget 3").stderr


@pytest.mark.parametrize("version, status", [("v2-command", 0), ("v3", 1)])
def test_only_a_checkpoint_with_a_record_of_its_simulator_can_object(version, status):
    shutil.copy(ROOT / f"tests/fixtures/checkpoint-{version}.sqlite", "p.campaign")
    deck_problem("echo {a}")
    assert ("template has changed" in call("run p.toml --budget 3", status).stderr) == bool(status)
    deck_problem()
    assert ("template has changed" in call("run p.toml --budget 3", 1 - status).stderr) != bool(status)


@pytest.mark.parametrize("kill", ["kill $$", "kill $PPID; sleep 60", "kill -9 $PPID; sleep 60", "exit 143"])
def test_a_command_that_is_killed_once_fails_no_run(kill, monkeypatch):
    monkeypatch.setattr("gpytorch_sparsegrid.emulator.campaign.worker._GRACE", 0)
    deck_problem(f"if mkdir ../killed; then {kill}; fi; echo {{a}}")
    assert "of 2 runs" in call("run p.toml").stderr and Path("p.runs/killed").is_dir()


def test_a_full_disk_fails_no_run(monkeypatch):
    def full(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    deck_problem()
    call("run p.toml")
    with monkeypatch.context() as patch:
        patch.setattr("tempfile.mkdtemp", full)
        assert "files cannot be written" in call("run p.toml --budget 3", 1).stderr
    assert "of 3 runs" in call("run p.toml --budget 3").stderr


def test_a_report_goes_into_a_pipe(monkeypatch):
    monkeypatch.setattr("gpytorch_sparsegrid.cli.report.Report.page", lambda *parts: "the page")
    deck_problem()
    call("run p.toml --budget 5")
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        call("report p.npz --save pipe")
        assert reader.read() == b"the page" and Path("pipe").is_fifo()
