import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given

from gpytorch_sparsegrid import SparseGrid

from ..helpers import grids

FIXTURES = Path(__file__).parents[1] / "fixtures"
GRID = SparseGrid.regular(3, 2, bounds=[[0, -5, 1e-6], [1, 5, 2e-6]], weights=[1, 1, 2])


def assert_same(first, second):
    for name in ("points", "bounds", "indices"):
        assert torch.equal(getattr(first, name), getattr(second, name))


@given(grid=grids())
def test_round_trips(grid, tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "design"
    grid.save(path)
    assert_same(SparseGrid.load(str(path)), grid)
    assert_same(pickle.loads(pickle.dumps(grid)), grid)


def test_version_1_still_opens():
    assert_same(SparseGrid.load(FIXTURES / "design-v1.npz"), GRID)


def test_version_2_has_inputs_without_a_range():
    grid = SparseGrid.load(FIXTURES / "design-v2.npz")
    assert_same(grid, SparseGrid.regular(3, 2, nodes=["plumlee", [9.81], "leja"]))
    assert grid.bounds[:, 1].tolist() == [9.81, 9.81]


def test_a_pickled_grid_follows_map_location(tmp_path):
    torch.save(GRID, tmp_path / "grid")
    assert torch.load(tmp_path / "grid", map_location="meta", weights_only=False).bounds.is_meta


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    GRID.save(tmp_path / "design")

    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        SparseGrid.regular(2, 1).save(tmp_path / "design")
    assert [path.name for path in tmp_path.iterdir()] == ["design"]
    assert_same(SparseGrid.load(tmp_path / "design"), GRID)


def test_damage_is_reported_or_harmless(tmp_path):
    path, content = tmp_path / "design", (FIXTURES / "design-v1.npz").read_bytes()
    for position in range(0, len(content), 7):
        path.write_bytes(content[:position])
        with pytest.raises(ValueError, match="truncated, damaged or of another format"):
            SparseGrid.load(path)
        path.write_bytes(content[:position] + bytes([content[position] ^ 0x55]) + content[position + 1 :])
        try:
            assert_same(SparseGrid.load(path), GRID)
        except ValueError as error:
            assert "truncated, damaged" in str(error)


def test_foreign_and_newer_files(tmp_path):
    path = tmp_path / "design.npz"
    for write in (
        lambda: np.savez(path, x=[1]),
        lambda: np.savez(path, header=np.array([{}])),
        lambda: torch.save(GRID.points, path),
        lambda: path.write_text("0.5,0.5\n"),
    ):
        write()
        with pytest.raises(ValueError, match="not a readable gpytorch_sparsegrid design file"):
            SparseGrid.load(path)
    np.savez(path, header=json.dumps({"format": "gpytorch_sparsegrid.design", "version": 3}))
    with pytest.raises(ValueError, match="format version 3.*Upgrade"):
        SparseGrid.load(path)


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        GRID.save(pipe)
        (tmp_path / "copy").write_bytes(reader.read())
    assert pipe.is_fifo()
    assert_same(SparseGrid.load(tmp_path / "copy"), GRID)


def test_an_error_in_saving_names_the_path_that_was_given(tmp_path):
    with pytest.raises(OSError, match="Cannot save") as caught:
        GRID.save(tmp_path)
    assert caught.value.filename == str(tmp_path)
