import numpy as np
import pytest
import torch
from matplotlib import pyplot

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, leave_one_out, main_effects, plots, sobol_indices

from ..helpers import response

GRID = SparseGrid.regular(3, 3)


@pytest.fixture
def model():
    yield SparseGridGP(GRID.points, torch.stack([GRID.points[:, 1], response(GRID.points)], 1)).eval()
    pyplot.close("all")


def test_design(model):
    axes = plots.design(GRID, names="abc").axes
    assert [(panel.get_xlabel(), panel.get_ylabel()) for panel in axes] == [("a", "b"), ("a", "c"), ("b", "c")]
    assert set(map(tuple, axes[1].collections[0].get_offsets().tolist())) == set(
        map(tuple, GRID.points[:, [0, 2]].tolist())
    )
    assert len(plots.design(SparseGrid.regular(1, 2)).axes[0].collections[0].get_offsets()) == 5


def test_slices(model):
    along, mean = plots.slices(model, through=[0.1, 0.2, 0.3], inputs=[2], output=1).axes[0].lines[0].get_data()
    np.testing.assert_allclose(mean, model(np.stack([0 * along + 0.1, 0 * along + 0.2, along], 1)).mean[:, 1])


def test_main_effects_and_sobol_bars_on_given_axes(model):
    figure, (left, right) = pyplot.subplots(1, 2)
    indices = sobol_indices(model)
    assert plots.main_effects(model, ax=left) is plots.sobol(indices, output=1, ax=right) is figure
    np.testing.assert_allclose(left.lines[0].get_ydata(), main_effects(model).effects[0, 1])
    np.testing.assert_allclose(
        [bar.get_height() for bar in right.containers[1]], sorted(indices.total[1].tolist(), reverse=True)
    )


def test_leave_one_out(model):
    errors = plots.leave_one_out(model, output=1).axes[0].collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(errors, np.sort((model.train_targets - leave_one_out(model).mean)[:, 1]))
    with pytest.raises(ValueError, match="needs 2 axes"):
        plots.leave_one_out(model, axes=pyplot.gca())
