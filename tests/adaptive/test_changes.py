"""A change of mind loses no run."""

import numpy as np
import pandas as pd
import pytest
from gpytorch.likelihoods import GaussianLikelihood

from gpytorch_sparsegrid import Campaign, settings
from gpytorch_sparsegrid.emulator.campaign.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
INPUTS = {"a": (0, 1), "b": (0, 1)}


def finish(campaign):
    made = 0
    while len(points := campaign.ask()):
        made += campaign.tell(points.assign(y=points.a * points.b + points.b**2, z=points.a))
    return made


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    with Campaign(INPUTS, 22, tmp_path_factory.mktemp("old") / "runs") as campaign:
        finish(campaign)
        return campaign.runs()


@pytest.mark.parametrize(("upper", "on_grid"), [(1, 34), (1.5, 12)], ids=["the same", "wider"])
def test_added_runs_count_and_are_not_repeated(old, upper, on_grid, tmp_path):
    old.to_csv(tmp_path / "old.csv", index=False)
    with Campaign({**INPUTS, "a": (0, upper)}, 34, tmp_path / "new") as campaign:
        assert (campaign.add(tmp_path / "old.csv"), campaign.add(old)) == (22, 0)
    with Campaign({**INPUTS, "a": (0, upper)}, 34, tmp_path / "new") as campaign:
        assert finish(campaign) == 12
        model = campaign.model()
    assert len(model.train_inputs[0].unique(dim=0)) == 34 and len(model.grid) >= on_grid
    assert model.predict({"a": 0.9 * upper, "b": 0.3}).mean.item() == pytest.approx(0.27 * upper + 0.09, abs=1e-3)


def test_a_new_output_can_be_told_for_old_runs(old, tmp_path):
    with Campaign(INPUTS, 22, tmp_path / "new", outputs=["z", "y"]) as campaign:
        with pytest.warns(UserWarning, match="no column for \\['z'\\]"):
            campaign.add(old)
        assert campaign.runs().z.isna().all() and campaign.add(old.assign(z=old.a)) == 22
        assert campaign.runs().z.equals(campaign.runs().a)


def test_a_table_with_a_fault_changes_nothing(old, tmp_path):
    far = pd.DataFrame({"a": [0.123, 0.77], "b": [0.456, 0.11], "y": 1.0})
    with Campaign(INPUTS, 30, tmp_path / "new") as campaign:
        campaign.add(old)
        with pytest.raises(ValueError, match="but was told as"):
            campaign.add(pd.concat([far, old.assign(y=9.0)]))
        with settings.max_irregular_rows(1), pytest.raises(ValueError, match="the limit is 1"):
            campaign.add(far)
        assert len(campaign.runs()) == 22 and not campaign.ask().a.isin(far.a).any()


def test_a_stochastic_campaign_takes_repeats(tmp_path):
    table = {"a": [0.5, 0.5, 0.2, 0.2], "b": [0.5, 0.5, 0.3, 0.3], "y": [1.0, 2, 3, 4]}
    with Campaign(INPUTS, 30, tmp_path / "new", likelihood=GaussianLikelihood()) as campaign:
        assert (campaign.add(table), campaign.add(table)) == (4, 0)
        assert sorted(campaign.runs().y) == table["y"]


def test_a_result_is_corrected_and_withdrawn(old, tmp_path):
    with Campaign(INPUTS, 22, tmp_path / "new") as campaign:
        campaign.add(old)
        assert [campaign.tell({"run": [3], "y": [7.0]}, replace=True) for _ in range(2)] == [1, 0]
        assert campaign.runs().y[3] == 7
        campaign.tell({"run": [3], "y": [np.nan]}, replace=True)
        assert "withdrawn" in campaign.runs().error[3] and len(campaign.model().train_targets) == 21
    with Campaign(INPUTS, 22, tmp_path / "new", retry_failed=True) as campaign:
        assert campaign.ask().run.tolist() == [3]


def test_the_refusal_names_only_what_changed(tmp_path):
    Campaign({**INPUTS, "kept": (0, 1)}, 9, tmp_path / "runs", outputs=["y"]).close()
    with pytest.raises(
        ValueError, match=r"input 'a' was .*1.0\]} and is now .*2.0.*'b' is gone.*'z' is new.*add"
    ) as info:
        Campaign({"a": (0, 2), "kept": (0, 1)}, 9, tmp_path / "runs", outputs=["y", "z"])
    assert "kept" not in str(info.value)


def test_a_write_that_is_under_way_is_not_read(old, tmp_path):
    with Campaign(INPUTS, 22, tmp_path / "runs") as campaign:
        campaign.add(old)
        database = campaign._engine.record._database
        before = (tmp_path / "runs").read_bytes()
        database.execute("PRAGMA cache_size = 1")  # so that the transaction spills into the file
        database.execute("UPDATE runs SET npy = zeroblob(50000)")
        assert (tmp_path / "runs").read_bytes() != before
        record = Checkpoint(tmp_path / "runs", None, read_only=True)
        database.rollback()
    assert [run.value.item() for run in record.runs.values()] == old.y.tolist()
