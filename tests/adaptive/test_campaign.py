import multiprocessing
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from dask.distributed import Client, LocalCluster

from gpytorch_sparsegrid import emulate, validate

from ..helpers import rand

ROOT = Path(__file__).parents[2]
BOUNDS = [[0.0, -1.0], [2.0, 1.0]]


def simulator(x):
    return (2 * x[..., 0]).sin() * x[..., 1].exp()


class Counted:
    def __init__(self, function=simulator):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points += x.reshape(-1, x.shape[-1]).tolist()
        return self.function(x)


def assert_same_model(first, second):
    x = rand(5, 2)
    assert torch.equal(first.grid.points, second.grid.points)
    torch.testing.assert_close(first(x).mean, second(x).mean, rtol=0, atol=1e-12)


@pytest.fixture(scope="module")
def reference():
    return emulate(simulator, BOUNDS, 30, vectorized=False)


@pytest.mark.parametrize("budget", [1, 4, 61])
def test_the_budget_is_spent_exactly_and_no_point_runs_twice(budget):
    model = emulate(function := Counted(), BOUNDS, budget)
    assert function.points == model.train_inputs[0].tolist() and len(set(map(tuple, function.points))) == budget


def test_it_stops_at_the_target_and_meets_it():
    model, x = emulate(simulator, BOUNDS, 5000, target_error=3e-3), rand(200, 2) * 2 - torch.tensor([0, 1])
    assert len(model.grid) < 200 and validate(model, x, simulator(x)).rmse < 3e-3


def test_a_pure_interaction_is_found():
    def function(x):
        return (x[:, 1] - 0.5) * (x[:, 3] - 0.5)

    model, x = emulate(function, [[0] * 4, [1] * 4], 120, target_error=1e-4), rand(200, 4)
    assert validate(model, x, function(x)).rmse < 1e-3


@pytest.mark.slow
def test_an_effect_that_vanishes_on_the_first_nodes_is_found():
    def function(x):
        return (3 * x[:, :3].sum(1)).sin() + 20 * (x[:, 11] - 1 / 8) * (x[:, 11] - 1 / 2) * (x[:, 11] - 7 / 8)

    model, x = emulate(function, [[0] * 12, [1] * 12], 400, target_error=0.02), rand(200, 12)
    assert validate(model, x, function(x)).rmse < 0.05


@pytest.mark.slow
def test_several_outputs_from_a_function_of_one_point():
    model = emulate(lambda x: [simulator(x).item(), x[0].item() ** 2], BOUNDS, 40, vectorized=False)
    assert model(torch.tensor([[1.5, 0.2]])).mean[0, 1].item() == pytest.approx(2.25, abs=1e-2)


@pytest.mark.slow
def test_a_process_pool(reference):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same_model(emulate(simulator, BOUNDS, 30, executor=pool), reference)


@pytest.mark.slow
def test_a_dask_cluster(reference):
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        assert_same_model(emulate(simulator, BOUNDS, 30, vectorized=False, executor=client.get_executor()), reference)


@pytest.mark.slow
def test_failed_runs_are_recorded_and_the_rest_go_on():
    def flaky(x):
        if x.tolist() == [1, 0]:
            raise ArithmeticError("the centre diverged")
        return torch.nan if len(function.points) % 13 == 0 else simulator(x)

    with pytest.warns(UserWarning, match="(?s)5 of 60 runs failed.*the centre diverged"):
        model = emulate(function := Counted(flaky), BOUNDS, 60, vectorized=False)
    x = rand(100, 2) * 2 - torch.tensor([0, 1])
    assert len(model.train_targets) == 55 and len(set(map(tuple, function.points))) == 60
    assert validate(model, x, simulator(x)).rmse < 2e-2


def test_a_broken_function_stops_the_campaign_and_may_be_mended(tmp_path, reference):
    with (
        ThreadPoolExecutor(2) as pool,
        pytest.raises(RuntimeError, match="(?s)first 5 runs all failed.*ZeroDivisionError"),
    ):
        emulate(lambda x: 1 // 0, BOUNDS, 30, executor=pool, checkpoint=tmp_path / "runs")
    assert_same_model(emulate(simulator, BOUNDS, 30, vectorized=False, checkpoint=tmp_path / "runs"), reference)
    with pytest.raises(RuntimeError, match="pass vectorized=False"):
        emulate(lambda x: x.sum(), BOUNDS, 30)


KILLED = """
import os, signal, sys
from gpytorch_sparsegrid import emulate
calls = []
def function(x):
    if len(calls) == 16:
        os.kill(os.getpid(), signal.SIGKILL)
    calls.append(x)
    return (2 * x[..., 0]).sin() * x[..., 1].exp()
emulate(function, [[0.0, -1.0], [2.0, 1.0]], 30, vectorized=False, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_campaign_resumes_without_repeating_a_run(tmp_path, reference):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "runs"], cwd=ROOT, timeout=120).returncode == -9
    model = emulate(function := Counted(), BOUNDS, 30, vectorized=False, checkpoint=tmp_path / "runs")
    assert function.points == reference.grid.points[16:].tolist()
    assert_same_model(model, reference)


def test_an_interrupt_keeps_the_finished_runs(tmp_path):
    def interrupted(x):
        if len(function.points) > 8:
            raise KeyboardInterrupt
        return simulator(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        emulate(function := Counted(interrupted), BOUNDS, 30, vectorized=False, checkpoint=tmp_path / "runs")
    assert caught.value.runs[0].tolist() == function.points[:8]
    assert len(emulate(smaller := Counted(), BOUNDS, 10, checkpoint=tmp_path / "runs").grid) == 10
    assert len(smaller.points) == 2


def test_version_1_still_opens_and_takes_a_larger_budget(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/checkpoint-v1.sqlite", tmp_path / "runs")
    with pytest.warns(UserWarning, match="1 of 20 runs failed"):
        model = emulate(function := Counted(), BOUNDS, 20, checkpoint=path)
    assert len(function.points) == 7
    torch.testing.assert_close(model.train_targets, simulator(model.train_inputs[0]))


def test_wrong_checkpoints_are_refused_and_left_alone(tmp_path):
    path, content = tmp_path / "runs", (ROOT / "tests/fixtures/checkpoint-v1.sqlite").read_bytes()
    cases = [
        (content, [[0, -1], [3, 1]], "belongs to the bounds"),
        (content[:-3000], BOUNDS, "not a readable"),
        (content[:5000], BOUNDS, "not a readable"),
        (b"x", BOUNDS, "not a readable"),
        (b"x,y\n" * 99, BOUNDS, "not a readable"),
    ]
    for stored, bounds, message in cases:
        path.write_bytes(stored)
        with pytest.raises(ValueError, match=message):
            emulate(function := Counted(), bounds, 20, checkpoint=path)
        assert path.read_bytes() == stored and not function.points
    path.write_bytes(content)
    sqlite3.connect(path).execute("PRAGMA user_version = 4").connection.close()
    with pytest.raises(ValueError, match="format version 4"):
        emulate(simulator, BOUNDS, 20, checkpoint=path)


@pytest.mark.parametrize(
    "options",
    [{"budget": 0}, {"budget": 10**12}, {"bounds": [0, 1]}, {"target_error": 0}, {"kernel": "rbf"}, {"chunk_size": 0}],
)
def test_bad_arguments_cost_no_run(options):
    with pytest.raises((TypeError, ValueError)):
        emulate(function := Counted(), **{"bounds": BOUNDS, "budget": 10, **options})
    assert not function.points
