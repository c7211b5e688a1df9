"""A checkpoint is written before memory changes, from any thread, and a failed write loses no run."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest
import torch

from gpytorch_sparsegrid import Campaign, emulate

from .test_campaign import BOUNDS, Counted, simulator
from .test_campaign_records import FIRST, rows

resource = pytest.importorskip("resource")
INPUTS = {"a": (0, 1), "b": (0, 2)}


@contextmanager
def no_room():
    """No file of this process can be written meanwhile."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_table_that_could_not_be_written_can_be_told_again(tmp_path):
    with Campaign(INPUTS, 30, tmp_path / "runs") as campaign:
        table = campaign.ask().assign(y=1.0)
        with pytest.raises(OSError, match="cannot be written.*room to spare"), no_room():
            campaign.tell(table)
        assert len(campaign.runs()) == 0 and len(campaign.ask()) == 5
        assert campaign.tell(table) == 5
    assert rows(tmp_path / "runs") == list(range(5))


def test_opening_without_room_is_not_called_damage(tmp_path):
    Campaign(INPUTS, 30, tmp_path / "runs").close()
    with pytest.raises(ValueError, match="cannot be written.*room to spare"), no_room():
        Campaign(INPUTS, 30, tmp_path / "runs")


@pytest.mark.parametrize("written", [0, 2])
def test_runs_that_could_not_be_written_reach_the_caller(written, tmp_path):
    def fills_the_disk(x):
        if len(function.points) == written + 1:
            stack.enter_context(no_room())
        return simulator(x)

    function = Counted(fills_the_disk)
    with pytest.raises(OSError, match="cannot be written") as caught, ExitStack() as stack:
        emulate(function, BOUNDS, 5, checkpoint=tmp_path / "runs", progress=False)
    x, y = caught.value.runs
    assert torch.equal(x, FIRST[: written + 1]) and torch.equal(y, simulator(x))
    assert rows(tmp_path / "runs") == list(range(written))
    assert torch.equal(emulate(simulator, BOUNDS, 5, checkpoint=tmp_path / "runs").train_targets, simulator(FIRST))


def test_threads_that_tell_at_once_record_each_run_once(tmp_path):
    with Campaign(INPUTS, 30, tmp_path / "runs") as campaign, ThreadPoolExecutor(4) as pool:
        table = pool.submit(campaign.ask).result().assign(y=1.0)
        assert sum(pool.map(campaign.tell, [table.iloc[[line // 4]] for line in range(20)])) == 5
    assert rows(tmp_path / "runs") == list(range(5))


def test_a_pipe_is_no_checkpoint(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a regular file"):
        Campaign(INPUTS, 30, tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()
