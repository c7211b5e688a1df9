"""Campaigns on named inputs, with time limits, and by ask and tell."""

import os
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gpytorch_sparsegrid import Campaign, emulate

INPUTS = {"load": (1, 5), "k": stats.loguniform(1e2, 1e6), "springs": range(1, 7), "material": ["steel", "oak"]}


def deflection(x):
    return x["load"] ** 2 / (x["k"] * x["springs"]) * np.where(x["material"] == "oak", 20, 1)


def recorded(function):
    def call(x):
        call.points.append(pd.DataFrame(x))
        return function(x)

    call.points = []
    return call


@pytest.mark.slow
def test_named_inputs_and_a_logarithm():
    model = emulate(function := recorded(deflection), INPUTS, 150, transform="auto", progress=False)
    points = pd.concat(function.points)
    assert len(points) == 150 and not points.duplicated().any() and set(points.springs) == set(range(1, 7))
    x = {"load": np.array([1.3, 4.1]), "k": np.array([300, 7e5]), "springs": 5, "material": np.array(["oak", "steel"])}
    np.testing.assert_allclose(model.predict(x).mean, deflection(x), rtol=1e-3)


def test_discrete_inputs_run_out():
    function = recorded(lambda x: {"other": 0 * x["n"], "y": x["n"] ** 2 + (x["kind"] == "b")})
    model = emulate(function, {"n": range(20), "kind": ["a", "b", "c"]}, 1000, outputs=["y"], progress=False)
    points = pd.concat(function.points)
    assert len(points) == 60 and not points.duplicated().any() and model.output_names == ["y"]
    assert model.predict({"n": 7, "kind": "b"}).mean == pytest.approx(50)


@pytest.mark.slow
def test_a_field_reaches_its_target_error():
    times = np.linspace(0, 1, 500)

    def function(x):
        return 100 * np.exp(-x["rate"][:, None] * times) * x["size"][:, None]

    inputs, x = {"rate": (0, 2), "size": (1, 2)}, {"rate": np.array([0.3, 1.9]), "size": np.array([1.1, 1.7])}
    model = emulate(function, inputs, 400, components=6, target_error=0.05, progress=False)
    assert len(model.train_targets) < 400 and np.abs(model.predict(x).mean - function(x)).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [lambda x: np.sum(x, axis=1), lambda x: x.copy().sum(1), lambda x: x[:, ::-1].sum(1)]
)
def test_a_simulator_in_numpy(function):
    calls = []
    model = emulate(lambda x: calls.append(type(x)) or function(x), [[0, 0], [1, 1]], 20, progress=False)
    assert model.predict([[0.2, 0.3]]).mean == pytest.approx(0.5, abs=1e-4)
    assert calls[1:] == [np.ndarray] * len(calls[1:])


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as file:
            return file.read().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_a_hung_or_crashed_run_fails_alone_and_leaves_no_process(tmp_path):
    def function(x):
        if x["a"] < 0.2:
            (tmp_path / "pid").write_text(str((child := subprocess.Popen(["sleep", "600"])).pid))
            child.wait()
        return os._exit(1) if x["b"] > 0.8 else x["a"] + x["b"]

    with pytest.warns(UserWarning, match="2 of 5 runs failed.*time limit of 2 s"):
        model = emulate(function, {"a": (0, 1), "b": (0, 1)}, 5, vectorized=False, timeout=2, progress=False)
    assert len(model.train_targets) == 3
    wait_until(lambda: not is_running((tmp_path / "pid").read_text()))


@pytest.mark.slow
def test_ask_and_tell_share_their_file_with_emulate(tmp_path):
    while True:
        with Campaign(INPUTS, 60, tmp_path / "campaign", outputs=["y"]) as campaign:
            if not len(points := campaign.ask()):
                model, runs = campaign.model(), campaign.runs()
                break
            table = points.assign(y=deflection(points)).sample(frac=1, random_state=0)
            table.iloc[:3].drop(columns="run").to_csv(tmp_path / "results.csv", float_format="%.6g")
            assert campaign.tell(table[["run", "y"]].iloc[2:]) == len(table) - 2
            assert len(campaign.ask()) == 2
            assert [campaign.tell(tmp_path / "results.csv") for _ in range(2)] == [2, 0]
    assert len(runs) == 60 and runs.error.isna().all() and model.output_names == ["y"]
    np.testing.assert_allclose(runs.y, deflection(runs), rtol=1e-5)
    function = recorded(deflection)
    assert len(emulate(function, INPUTS, 70, checkpoint=tmp_path / "campaign", progress=False).train_targets) == 70
    assert len(pd.concat(function.points)) == 10


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda table: table.assign(run=table.run + 1), "never asked for"),
        (lambda table: table.assign(load=table.load[::-1].to_numpy()), "'load' should be"),
        (lambda table: table.drop(columns="run").assign(k=150), "no point that was asked for"),
        (lambda table: table.assign(y=2 * table.y), "The run 0 has 'y'"),
        (lambda table: pd.concat([table, table.tail(1).assign(y=5)]), "but was told as"),
        (lambda table: table.drop(columns="y"), "no column for the output 'y'"),
        (lambda table: table.drop(columns=["run", "k"]), "needs the column 'run'"),
    ],
)
def test_a_bad_table_changes_nothing(change, message, tmp_path):
    with Campaign(INPUTS, 60, path := tmp_path / "campaign") as campaign:
        table = campaign.ask()
        campaign.tell((table := table.assign(y=deflection(table))).head(1))
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            campaign.tell(change(table))
        assert len(campaign.runs()) == 1 and path.read_bytes() == before


def test_a_value_replaces_a_failure_and_a_file_keeps_to_its_problem(tmp_path):
    with Campaign(INPUTS, 60, tmp_path / "campaign", outputs=["y", "z"]) as campaign:
        with pytest.raises(ValueError, match="Every run in the table has failed"):
            campaign.tell(campaign.ask().assign(y=np.nan, z=np.nan))
        assert campaign.tell({"run": [0, 1], "y": [1, np.nan], "z": [np.nan, np.nan]}) == 2
        assert campaign.tell({"run": [0, 1], "y": [np.nan, 3], "z": [2, 4]}) == 2
        assert campaign.runs()[["y", "z"]].to_numpy().tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="belongs to the outputs"):
        Campaign(INPUTS, 60, tmp_path / "campaign", outputs=["z", "y"])
    with pytest.raises(ValueError, match="belongs to the inputs"):
        Campaign(INPUTS | {"material": ["oak", "steel"]}, 60, tmp_path / "campaign")
