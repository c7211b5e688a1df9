"""What a campaign records, whatever the function returns and the executor does."""

import io
import shutil
import signal
import sqlite3
import sys
import warnings
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing

import numpy as np
import pytest
import torch
from torch.distributions import Normal

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, emulate
from gpytorch_sparsegrid.emulator.campaign import stopping
from gpytorch_sparsegrid.emulator.campaign.engine import Engine
from gpytorch_sparsegrid.emulator.campaign.options import CampaignOptions
from gpytorch_sparsegrid.emulator.campaign.results import checked_runs

from .test_campaign import BOUNDS, ROOT, Counted, assert_same_model, simulator

FIRST = SparseGrid.with_size(2, 5, bounds=BOUNDS).points


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs"


def query(path, statement, *values):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement, values).fetchall()


def rows(path, condition="1"):
    return [row for (row,) in query(path, f"SELECT row FROM runs WHERE {condition} ORDER BY row")]


def except_at(row, special, usual=simulator):
    """A function of one point that is ``special`` at one point of the first batch."""
    return lambda x: special(x) if torch.equal(x, FIRST[row]) else usual(x)


def both(x):
    return torch.stack([simulator(x), x[..., 0] ** 2], -1)


def raising(error):
    def function(x):
        raise error

    return function


def test_ask_and_tell_across_reopenings_take_the_course_of_emulate(path):
    while True:
        with closing(Engine(BOUNDS, 13, path, CampaignOptions())) as campaign:
            asked, points = campaign.ask()
            if not asked:
                assert_same_model(campaign.model(), emulate(simulator, BOUNDS, 13))
                break
            campaign.tell(checked_runs(asked[-3:], simulator(points[-3:])))


@pytest.mark.slow
def test_a_checkpoint_in_use_is_refused_before_any_run(path):
    emulate(simulator, BOUNDS, 5, checkpoint=path)
    with closing(Engine(BOUNDS, 5, path, CampaignOptions())), pytest.raises(ValueError, match="is in use by another"):
        emulate(function := Counted(), BOUNDS, 9, checkpoint=path)
    assert not function.points and len(emulate(simulator, BOUNDS, 9, checkpoint=path).train_targets) == 9


def test_the_failures_of_a_mended_function_do_not_come_back(path):
    with pytest.raises(RuntimeError, match="runs all failed"):
        emulate(lambda x: 1 / 0, BOUNDS, 9, checkpoint=path)
    with pytest.raises(KeyboardInterrupt):
        emulate(except_at(1, raising(KeyboardInterrupt)), BOUNDS, 9, vectorized=False, checkpoint=path)
    assert query(path, "SELECT * FROM attempts") == []
    assert len(emulate(simulator, BOUNDS, 9, checkpoint=path).train_targets) == 9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("special", "message"),
    [
        (lambda x: sys.exit(3), "SystemExit: 3"),
        (raising(OSError(b"said \xff".decode(errors="surrogateescape"))), r"said \\udcff"),
        (lambda x: x[0] * 1j, "real numbers"),
        (lambda x: [np.complex128(1j)], "real numbers"),
        (lambda x: np.datetime64("2020-01-01"), "real numbers"),
        (lambda x: "diverged", "array of numbers"),
        (lambda x: None, "returned nan"),
        (lambda x: np.ma.masked, "returned nan"),
        (lambda x: np.inf, "returned inf"),
        (both, "returned 2 outputs"),
    ],
)
@pytest.mark.parametrize("row", [0, 3])
def test_a_bad_result_costs_only_its_run(special, message, row, path):
    with pytest.warns(UserWarning, match=f"(?s)1 of 5 runs failed.*{message}"):
        model = emulate(except_at(row, special), BOUNDS, 5, vectorized=False, checkpoint=path)
    assert rows(path, "npy IS NULL") == [row]
    assert torch.equal(model.train_targets, simulator(FIRST[torch.arange(5) != row]))


def test_an_exit_from_a_signal_handler_is_not_a_failed_run(path):
    previous = signal.signal(signal.SIGTERM, lambda *arguments: sys.exit(143))
    function = except_at(2, lambda x: signal.raise_signal(signal.SIGTERM))
    try:
        with pytest.raises(SystemExit):
            emulate(function, BOUNDS, 5, vectorized=False, checkpoint=path)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert rows(path) == [0, 1] and query(path, "SELECT * FROM attempts") == []


@pytest.mark.slow
@pytest.mark.parametrize("budget", [6, 30])
def test_a_function_with_other_outputs_spends_nothing(budget, path):
    emulate(simulator, BOUNDS, 5, checkpoint=path)
    query(path, "INSERT INTO attempts VALUES (5, 0, 1)")
    with pytest.raises(ValueError, match="returned 2 outputs, but the campaign's other runs have 1"):
        emulate(function := Counted(both), BOUNDS, budget, checkpoint=path)
    assert len(function.points) <= 4 and rows(path) == list(range(5))
    assert len(emulate(simulator, BOUNDS, 9, checkpoint=path).train_targets) == 9


def test_one_odd_result_at_the_start_of_a_resumed_campaign_is_a_failed_run(path):
    emulate(simulator, BOUNDS, 5, checkpoint=path)
    function = Counted(lambda x: both(x) if len(function.points) == 1 else simulator(x))
    with pytest.warns(UserWarning, match="1 of 9 runs failed"):
        emulate(function, BOUNDS, 9, checkpoint=path)
    assert rows(path, "npy IS NULL") == [5]


def test_a_column_and_a_vector_are_the_same_output(path):
    emulate(simulator, BOUNDS, 5, checkpoint=path)
    model = emulate(lambda x: simulator(x)[:, None], BOUNDS, 9, checkpoint=path)
    assert torch.equal(model.train_targets, simulator(model.grid.points))


def test_the_function_may_keep_and_edit_its_tensors():
    kept = []

    def function(x):
        for tensor in kept:
            tensor.zero_()
        kept.extend([x, y := simulator(x)])
        x.zero_()
        return y

    assert_same_model(emulate(function, BOUNDS, 13), emulate(simulator, BOUNDS, 13))


def test_version_1_is_migrated_and_its_misshapen_runs_are_repeated(path):
    shutil.copy(ROOT / "tests/fixtures/checkpoint-v1.sqlite", path)
    np.save(content := io.BytesIO(), np.ones(2))
    query(path, "UPDATE runs SET npy = ? WHERE row > 5", content.getvalue())
    with pytest.warns(UserWarning, match="1 of 13 runs failed"):
        model = emulate(function := Counted(), BOUNDS, 13, checkpoint=path)
    assert function.points == model.grid.points[6:].tolist() and query(path, "PRAGMA user_version") == [(3,)]
    torch.testing.assert_close(model.train_targets, simulator(model.train_inputs[0]))


def test_version_2_still_opens(path):
    shutil.copy(ROOT / "tests/fixtures/checkpoint-v2.sqlite", path)
    with closing(Engine(BOUNDS, 5, path, CampaignOptions())) as campaign:
        expected = both(FIRST[[0, 2, 3]])
        expected[1, 1] = torch.nan
        torch.testing.assert_close(campaign.data()[1], expected, equal_nan=True)
        assert campaign.ask().rows == [4] and campaign.record.attempts == {4: (0, 1)}


@pytest.mark.slow
def test_one_failed_output_leaves_the_other_its_run(path):
    function = except_at(2, lambda x: [simulator(x), np.inf], both)
    with pytest.warns(UserWarning, match=r"1 of 9 runs were not finite in some of the outputs \[1\]"):
        emulate(function, BOUNDS, 9, vectorized=False, checkpoint=path)
    with closing(Engine(BOUNDS, 9, path, CampaignOptions())) as campaign:
        x, y = campaign.data()
    assert y.isnan().nonzero().tolist() == [[2, 1]] and len(y) == 9
    torch.testing.assert_close(y[:, 0], simulator(x))


def test_an_output_that_is_never_finite_keeps_its_column():
    def function(x):
        return both(x).flip(-1) * torch.tensor([torch.nan, 1])

    with pytest.warns(UserWarning, match=r"outputs \[0\] were never finite"):
        model = emulate(function, BOUNDS, 30, target_error=100.0)
    assert len(model.grid) == 30
    torch.testing.assert_close(model(model.grid.points).mean[:, 1], simulator(model.grid.points))


def test_the_estimated_error_uses_each_outputs_newest_values(monkeypatch):
    grid = SparseGrid.with_size(2, 32)
    model = SparseGridGP(grid.points, y := both(grid.points), grid=grid).eval()
    prediction, errors = model(grid.points), torch.zeros(32, 2)
    errors[:12, 1], errors[12:16, 1], errors[16:, 1] = 900, 50, 700
    model.train_targets = y.masked_fill(errors == 700, torch.nan)
    monkeypatch.setattr(SparseGridGP, "__call__", lambda self, x: prediction)
    monkeypatch.setattr(stopping, "leave_one_out", lambda model: Normal(y + errors, 1))
    assert stopping.estimated_error(model, None) == pytest.approx(50)


def test_bounds_that_look_like_pairs_warn_once_before_any_run():
    counts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        emulate(lambda x: counts.append(len(caught)) or x.sum(1), [[0, 1], [100, 101]], 9)
    assert [warning.filename for warning in caught if "bounds is read" in str(warning.message)] == [__file__]
    assert counts[0] == 1


class Faulty(Executor):
    """Holds the first four calls, and at the fifth finishes them after applying ``fault`` to its future."""

    def __init__(self, fault):
        self.fault, self.calls = fault, []

    def submit(self, function, task):
        future = Future()
        if len(self.calls) < 4:
            self.calls.append((future, function(task)))
            return future
        try:
            self.fault(future)
        finally:
            for held, result in self.calls:
                held.set_result(result)
        return future


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        (Future.cancel, CancelledError),
        (raising(BrokenExecutor), BrokenExecutor),
        (raising(KeyboardInterrupt), KeyboardInterrupt),
        (lambda future: future.set_exception(OSError()), OSError),
        (lambda future: future.set_exception(KeyboardInterrupt()), KeyboardInterrupt),
    ],
)
def test_finished_runs_are_recorded_whatever_the_executor_does(fault, error, path):
    with pytest.raises(error) as caught:
        emulate(simulator, BOUNDS, 9, executor=Faulty(fault), checkpoint=path)
    assert rows(path) == [0, 1, 2, 3] and query(path, "SELECT * FROM attempts") == []
    assert torch.equal(caught.value.runs[1], simulator(FIRST[:4]))


def test_a_failure_code_that_wins_the_vote_does_not_spend_the_budget():
    calls = []

    def function(x):
        calls.append(x)
        return -999.0 if len(calls) <= 3 else [x[0].item(), x[1].item()]

    with pytest.raises(ValueError, match=r"returned 2 outputs, but the campaign's other runs have 1. They were \[0"):
        emulate(function, [[0, 0], [1, 1]], 60, vectorized=False)
    assert len(calls) < 10
