import math
import os

import pytest
import torch
from hypothesis import settings as hypothesis_settings
from linear_operator import settings as operator_settings
from threadpoolctl import threadpool_limits

from benchmarks import device
from gpytorch_sparsegrid.linalg import native
from gpytorch_sparsegrid.solvers.backends import choice
from gpytorch_sparsegrid.solvers.backends.costs import Costs
from gpytorch_sparsegrid.solvers.backends.kernel_matrix import KernelMatrix
from gpytorch_sparsegrid.solvers.sum_backend import SumBackend

hypothesis_settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis_settings.register_profile("fuzz", max_examples=12000, deadline=5000, derandomize=False, database=None)
hypothesis_settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores already, so further threads only wait for each other, in subprocesses too.
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--twin", action="store_true", help="run on the PyTorch path, without the compiled back end")
    parser.addoption("--standin", action="store_true", help="load the stand-in for a GPU, and run its tests")
    parser.addoption("--all-pairs", action="store_true", help="test every pair of model options, and not a sample")


def pytest_configure(config):
    if config.getoption("--twin"):
        native.extension = None
    if config.getoption("--standin"):
        device.load()


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("standin") and not config.getoption("--standin"):
            item.add_marker(pytest.mark.skip(reason="needs a process of its own: make test-device"))
        if "cuda" in item.keywords and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="no CUDA device"))


@pytest.fixture(autouse=True)
def stock_settings():
    """Importing botorch changes GPyTorch's defaults for the whole process, so each test starts from stock."""
    torch.manual_seed(0)
    with operator_settings.fast_computations(True, True, True), operator_settings.max_cholesky_size(800):
        yield


@pytest.fixture
def twin(monkeypatch):
    monkeypatch.setattr(native, "extension", None)


@pytest.fixture
def only_solver(monkeypatch):
    """A function that lets only the named solver for noise be chosen, and keeps the subspace from being everything."""

    def allow(name):
        monkeypatch.setattr(Costs, "dense", lambda self: math.inf)
        monkeypatch.setattr(Costs, "triangular", lambda self: 0 if name == "TriangularBackend" else math.inf)
        monkeypatch.setattr(
            "gpytorch_sparsegrid.solvers.backends.costs.most_rank", lambda noise: len(noise.kernel.index_set) // 2
        )

    return allow


@pytest.fixture
def no_dense(monkeypatch):
    """Fails the test if any entry of a design's covariance is formed: proof that the fast path ran."""

    def refusing(function):
        def checked(kernel, *args):
            # Scattered runs, as the stationary model has them, come with a design of one point.
            assert len(kernel.index_set) == 1, "the covariance was formed densely"
            return function(kernel, *args)

        return checked

    monkeypatch.setattr(KernelMatrix, "entries", refusing(KernelMatrix.entries))
    monkeypatch.setattr(choice, "DenseBackend", refusing(choice.DenseBackend))
    monkeypatch.setattr(SumBackend, "_dense_cost", lambda self: math.inf)
