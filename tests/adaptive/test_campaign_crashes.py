"""Processes that die: a point that kills its process fails, and no other point does."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
import torch

from gpytorch_sparsegrid import emulate

from .test_campaign import BOUNDS, ROOT, simulator
from .test_campaign_records import FIRST, query, rows

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*runs failed"),
]


def fatal_at(row, x):
    if (x == FIRST[row]).all(-1).any():
        os._exit(9)
    return simulator(x)


def exit_code(function, path, threads=0):
    """Of a campaign in a process of its own."""

    def campaign():
        torch.set_num_threads(1)
        executor = ThreadPoolExecutor(threads) if threads else None
        emulate(function, BOUNDS, 5, executor=executor, chunk_size=2, checkpoint=path, progress=False)

    process = multiprocessing.get_context("fork").Process(target=campaign)
    process.start()
    process.join()
    return process.exitcode


def pool(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("fork"))


@pytest.mark.parametrize(("row", "threads"), [(0, 0), (3, 0), (3, 1)])
def test_a_point_that_kills_the_campaign_becomes_a_failed_run(row, threads, tmp_path):
    path = tmp_path / "runs"
    assert [exit_code(partial(fatal_at, row), path, threads) for _ in range(3)] == [9, 9, 0]
    assert rows(path) == list(range(5)) and rows(path, "error LIKE '%died each time%'") == [row]


def test_without_fork_it_takes_four_deaths(tmp_path, monkeypatch):
    monkeypatch.setattr("gpytorch_sparsegrid.emulator.campaign.simulator.can_fork", lambda: False)
    assert [exit_code(partial(fatal_at, 3), tmp_path / "runs") for _ in range(5)] == [9, 9, 9, 9, 0]
    assert rows(tmp_path / "runs", "npy IS NULL") == [3]


def test_killing_a_campaign_again_and_again_fails_no_point(tmp_path):
    path, test_process = tmp_path / "runs", os.getpid()

    def killed_from_outside(x):
        if (x == FIRST[2]).all(-1).any():
            os.kill(os.getpid() if os.getppid() == test_process else os.getppid(), signal.SIGKILL)
        return simulator(x)

    assert [exit_code(killed_from_outside, path) for _ in range(6)] == [-9] * 6
    assert torch.equal(emulate(simulator, BOUNDS, 5, checkpoint=path).train_targets, simulator(FIRST))


@pytest.mark.slow
@pytest.mark.parametrize(("row", "workers"), [(0, 1), (2, 3)])
def test_a_point_that_kills_its_worker_becomes_a_failed_run(row, workers, tmp_path):
    run = partial(emulate, partial(fatal_at, row), BOUNDS, 9, checkpoint=tmp_path / "runs")
    for _ in range(3):
        with pool(workers) as executor, pytest.raises(BrokenExecutor, match="with a new executor"):
            run(executor=executor)
        assert len(query(tmp_path / "runs", "SELECT * FROM attempts")) <= workers
    with pool(workers) as executor, pytest.warns(UserWarning, match="1 of 9 runs failed.*died each time"):
        run(executor=executor)
    assert rows(tmp_path / "runs", "npy IS NULL") == [row]


class Unloadable:
    """Like a function of a notebook, which a spawned worker dies on."""

    def __call__(self, x):
        return simulator(x)

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_workers_that_cannot_load_the_function_fail_no_point(tmp_path):
    emulate(simulator, BOUNDS, 5, checkpoint=tmp_path / "runs")
    for _ in range(4):
        with pool(1) as executor, pytest.raises(BrokenExecutor):
            emulate(Unloadable(), BOUNDS, 9, executor=executor, checkpoint=tmp_path / "runs")
    assert len(emulate(simulator, BOUNDS, 9, checkpoint=tmp_path / "runs").train_targets) == 9


THREADED = """
import multiprocessing, signal, torch
from threadpoolctl import threadpool_limits
from concurrent.futures import ProcessPoolExecutor
from gpytorch_sparsegrid import emulate
from sklearn.ensemble import HistGradientBoostingRegressor
threadpool_limits(2, "openmp")
trees = HistGradientBoostingRegressor(max_iter=2).fit(torch.rand(200, 2).numpy(), range(200))
def function(x):
    return x.sum(1) + torch.ones(500_000).exp().mean() + trees.predict(x.numpy()).mean()
torch.set_num_threads(2)
function(torch.ones(1, 2))
# The alarm ends a worker that hangs.
with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), signal.alarm, (60,)) as pool:
    print(len(emulate(function, [[0, 0], [1, 1]], 5, executor=pool).train_targets), torch.get_num_threads())
print(len(emulate(function, [[0, 0], [1, 1]], 3, timeout=20).train_targets))
"""


@pytest.mark.slow
def test_forks_work_after_torch_and_scikit_learn_have_used_their_threads():
    environment = {**os.environ, "OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    printed = subprocess.check_output([sys.executable, "-c", THREADED], cwd=ROOT, env=environment, text=True)
    assert printed.split() == ["5", "2", "3"]


@pytest.mark.slow
@pytest.mark.parametrize("kills", [1, 2])
def test_a_fork_that_is_killed_from_outside_gets_one_more_try(kills, tmp_path, monkeypatch):
    monkeypatch.setattr("gpytorch_sparsegrid.emulator.campaign.worker._GRACE", 0)

    def function(x):
        if (x == FIRST[2]).all() and (count := len(list(tmp_path.glob("kill*")))) < kills:
            (tmp_path / f"kill{count}").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return simulator(x)

    emulate(function, BOUNDS, 5, timeout=60, checkpoint=tmp_path / "runs")
    assert rows(tmp_path / "runs", "npy IS NULL") == rows(tmp_path / "runs", "error LIKE '%killed twice%'")
    assert rows(tmp_path / "runs", "npy IS NULL") == ([] if kills == 1 else [2])
