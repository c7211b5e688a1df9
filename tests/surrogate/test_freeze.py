"""The frozen surrogate against dense algebra and its model, and in other runtimes."""

import copy
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from gpytorch.kernels import MaternKernel
from hypothesis import given, strategies
from scipy.optimize import minimize

from gpytorch_sparsegrid import SparseGrid, SparseGridGP, fit, freeze, sample_paths
from gpytorch_sparsegrid.emulator.surrogate.products import Products
from gpytorch_sparsegrid.linalg import native

from ..helpers import DenseGP, assert_close, grids, rand, response, tutorial_model
from .models import GRID, INPUTS, READY_MADE, STOCK, fitted, points_for


@pytest.mark.parametrize("build", STOCK.values(), ids=STOCK)
def test_against_dense_algebra(build):
    model, x = build(), torch.cat([1.4 * rand(40, 3) - 0.2, GRID.points[-8:]])
    mean, covariance = DenseGP(model).predict(x)
    assert_close(freeze(model)(x), mean)
    found = freeze(model, deviation=True)(x)
    assert_close(found[0], mean)
    assert_close(found[1].square(), covariance.diagonal(), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("build", READY_MADE.values(), ids=READY_MADE)
def test_against_the_model_in_the_user_s_units(build):
    model = build()
    x = points_for(model, 30).requires_grad_()
    expected, (mean, sd) = model.predict(x), freeze(model, deviation=True)(x)
    assert_close(mean, expected.mean, 1e-8)
    assert_close(sd, expected.sd, 1e-3)
    slopes = [torch.autograd.grad(part.sum(), x)[0][:, :2] for part in (mean, expected.mean)]
    assert_close(*slopes, 1e-6)
    surrogate, median = freeze(model), model.predict(x, level=1e-12).lower.detach()
    assert_close(surrogate(x.detach()), median, 1e-8)
    assert surrogate.error < 1e-8 * median.abs().max()


@pytest.mark.slow
@given(grids(), strategies.integers(0, 20))
def test_the_compiled_path_and_its_twin(grid, count):
    surrogate, x = freeze(tutorial_model(grid)), 4 * rand(count, grid.dim) - 1.5
    compiled = surrogate.products.compiled_sums(x.numpy())
    assert (compiled is None) == (native.extension is None)
    expected = surrogate.products.sums(surrogate.products.values(x))[:, 0]
    assert torch.equal(expected.isnan(), ((x < -1) | (x > 2)).any(1))
    np.testing.assert_allclose(surrogate(x.numpy()), expected, atol=1e-12)


@pytest.mark.skipif(native.extension is None, reason="there is no compiled back end")
def test_arrays_take_the_compiled_path_and_keep_their_form(monkeypatch):
    model = READY_MADE["named and logged"]()
    surrogate, plain, point = freeze(model), freeze(STOCK["whole"]()), {"k": 3, "gap": 4, "n": 2, "kind": "b"}
    monkeypatch.setattr(Products, "values", None)
    assert surrogate(point) == pytest.approx(model.predict(point, level=1e-12).lower) and list(point) == list(INPUTS)
    assert isinstance(plain([0.1, 0.2, 0.3]), float) and plain(np.zeros((2, 5, 3), np.float32)).shape == (2, 5)
    assert plain(torch.rand(3)).dtype == torch.float32 and copy.deepcopy(plain)([0, 1, 0]) == plain([0, 1, 0])
    with pytest.raises(ValueError, match="must end in 3 inputs"):
        plain(np.zeros(6))
    plain.products.terms[0] = 10**9
    with pytest.raises(ValueError, match="do not belong together"):
        plain([0, 0, 0])


def test_transforms_and_scipy():
    grid = SparseGrid.regular(2, 4)
    surrogate, x = freeze(fitted(grid.points, (grid.points - 0.3).square().sum(1))), rand(5, 2)
    assert_close(torch.vmap(torch.func.jacrev(surrogate))(x), 2 * (x - 0.3), 1e-7)
    assert_close(torch.func.hessian(surrogate)(grid.points[0]), 2 * torch.eye(2).double(), 1e-6)
    assert minimize(surrogate, [0.9, 0.8], bounds=[(0, 1)] * 2).x == pytest.approx([0.3, 0.3], abs=1e-5)


def test_a_tolerance_drops_terms_and_reports_the_error():
    grid, x = SparseGrid.regular(5, 4), rand(4000, 5)
    model = fitted(grid.points, response(grid.points))
    whole, small = freeze(model), freeze(model, tolerance=1e-3)
    error = (small(x) - whole(x)).square().mean().sqrt().item()
    assert small.size < len(grid) / 5 and 0 < error < 1e-3 and small.error == pytest.approx(error, rel=0.3)
    assert not any(part.shape == grid.points.shape for part in whole.state_dict().values()) and not list(
        whole.parameters()
    )
    with pytest.raises(ValueError, match="0 with deviation"):
        freeze(model, tolerance=1e-3, deviation=True)
    with pytest.raises(ValueError, match="constant or linear mean"):
        freeze(fitted(GRID.points, response(GRID.points), mean=lambda x: x.square()))


each_export = pytest.mark.parametrize("name, deviation", [("default", False), ("named and logged", True)])


def exported(name, deviation, **options):
    """The program, points for it, and the surrogate's own results at them."""
    model = READY_MADE[name]()
    surrogate, x = freeze(model, deviation=deviation), points_for(model, 11)
    rows = ({0: torch.export.Dim("rows")},)
    program = torch.export.export(surrogate, (x[:3].clone(),), dynamic_shapes=rows, **options)
    return program, x, torch.stack(surrogate(x)) if deviation else surrogate(x)[None]


@pytest.mark.slow
@each_export
def test_strict_export(name, deviation):
    program, x, expected = exported(name, deviation, strict=True)
    found = program.module()(x)
    assert_close(torch.stack(found) if deviation else found[None], expected)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.5", reason="torch 2.4 does not convert exported programs")
@each_export
def test_exports_run_in_onnxruntime(name, deviation, tmp_path):
    program, x, expected = exported(name, deviation)
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    for rows in (x, x[:1]):
        found = np.stack(session.run(None, {"x": rows.numpy()}))
        np.testing.assert_allclose(found, expected[:, : len(rows)], rtol=1e-6)


@pytest.mark.slow
def test_exports_run_without_the_package(tmp_path):
    program, x, expected = exported("default", False)
    torch.export.save(program, tmp_path / "model.pt2")
    torch.save((x, expected[0]), tmp_path / "points.pt")
    script = (
        "import sys, torch; sys.modules['gpytorch_sparsegrid'] = None; x, y = torch.load('points.pt'); "
        "assert torch.allclose(torch.export.load('model.pt2').module()(x), y, rtol=1e-10)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def wave(grid, extra=0, **options):
    x = torch.cat([grid.points, grid.bounds[0] + rand(extra, grid.dim) * grid.bounds.diff(dim=0)])
    fit(
        model := SparseGridGP(
            x, 2 + (2 * ((x - grid.bounds[0]) / grid.bounds.diff(dim=0)).sum(1)).sin(), grid=grid, **options
        )
    )
    return model


def test_casts_reversed_arrays_tracing_and_inference_mode():
    model, x = wave(SparseGrid.regular(2, 4), 5, transform="log"), rand(9, 2)
    with torch.inference_mode():
        surrogate = freeze(model)
    expected = surrogate(x)
    assert_close(surrogate.float()(x.float()).double(), expected, 1e-6)
    np.testing.assert_allclose(surrogate(x.numpy()[::-1])[::-1], expected)
    assert_close(torch.jit.trace(surrogate, x[:3])(x), expected)
    assert torch.autograd.grad(surrogate(x.requires_grad_()).sum(), x)[0].abs().min() > 0


def test_one_input_is_saved_after_export(tmp_path):
    surrogate, x = freeze(wave(SparseGrid.regular(1, 3))), rand(5, 1)
    torch.export.save(torch.export.export(surrogate, (x,)), tmp_path / "one.pt2")
    assert_close(torch.export.load(tmp_path / "one.pt2").module()(x), surrogate(x))


@pytest.mark.parametrize("mean", ["constant", "linear"])
def test_an_input_far_from_zero(mean):
    model = wave(
        grid := SparseGrid.regular(2, 3, bounds=[[1.7e9, 0], [1.7e9 + 3600, 1]]),
        mean=mean,
        kernel=MaternKernel(ard_num_dims=2),
    )
    x = grid.bounds[0] + rand(50, 2) * grid.bounds.diff(dim=0)
    found, expected = freeze(model, deviation=True)(x), model.predict(x)
    assert_close(found[0], expected.mean, 1e-6)
    assert_close(found[1], expected.sd, 1e-4)


def test_numbers_that_are_no_label():
    model = wave(SparseGrid.regular({"a": (0, 1), "kind": ["u", "v", "w"]}, 2))
    x = torch.tensor([[0.5, number] for number in (1, 0.4, 1.5, 3, -1)], dtype=torch.float64)
    assert freeze(model)(x).isnan().tolist() == [False, True, True, True, True]
    with pytest.raises(ValueError, match="numbered from 0 to 2"):
        sample_paths(model, 2)(x)
