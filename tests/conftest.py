import os

import pytest
import torch
from hypothesis import settings as hypothesis_settings
from linear_operator import settings as operator_settings

from gpytorch_sparsegrid.solvers.kernel_matrix import KernelMatrix

hypothesis_settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis_settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    for item in items:
        if "cuda" in item.keywords and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="no CUDA device"))


@pytest.fixture(autouse=True)
def stock_settings():
    """Importing botorch changes GPyTorch's defaults for the whole process, so each test starts from stock."""
    torch.manual_seed(0)
    with operator_settings.fast_computations(True, True, True), operator_settings.max_cholesky_size(800):
        yield


@pytest.fixture
def no_dense(monkeypatch):
    """Fails the test if any entry of a design's covariance is formed: proof that the fast path ran."""

    def refuse(*args):
        raise AssertionError("the covariance was formed densely")

    monkeypatch.setattr(KernelMatrix, "entries", refuse)
    monkeypatch.setattr("gpytorch_sparsegrid.solvers.choice.DenseSolver", refuse)
