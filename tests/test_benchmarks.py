"""The comparison with the peers: its functions, their split, the peers themselves and the figures."""

import collections
import json
import math
import runpy
import sys

import numpy as np
import pytest
import torch
import uqtestfuns
from scipy.integrate import odeint
from scipy.stats import qmc

from benchmarks import set_aside, tuning
from benchmarks.cases import Kind
from benchmarks.dense import sobol_points
from benchmarks.functions import PROBLEMS, Problem, from_uqtestfuns
from benchmarks.peers import chaos, dense_gp, ours, report
from benchmarks.peers.cache import PEERS, PeerErrors

CASES = tuning.CASES | set_aside.CASES


def value_at(name, *point):
    return CASES[name].problem.function(torch.tensor([point], dtype=torch.float64)).item()


def test_a_third_is_set_aside_with_every_kind_on_both_sides():
    assert len(CASES) == len(tuning.CASES) + len(set_aside.CASES) == 3 * len(set_aside.CASES) >= 33
    tuned, kept = (collections.Counter(case.kind for case in part.CASES.values()) for part in (tuning, set_aside))
    assert all(1 <= kept[kind] <= tuned[kind] for kind in Kind)
    assert all(2 <= case.problem.dim <= 30 and case.source for case in CASES.values())


def test_no_function_that_is_set_aside_is_tuned_on_under_another_name():
    tuned = [*PROBLEMS.values(), *(case.problem for case in tuning.CASES.values())]
    correlations = []
    for kept in (case.problem for case in set_aside.CASES.values()):
        x = kept.test_points(200)
        for other in (problem for problem in tuned if problem.dim == kept.dim):
            correlations.append(np.corrcoef(kept.function(x), other.function(x))[0, 1])
    assert np.abs(correlations).max() < 0.9


@pytest.mark.parametrize("name", CASES)
def test_each_function_is_finite_on_the_closed_cube_whatever_its_batch(name):
    problem = CASES[name].problem
    inside = problem.test_points(20)
    x = torch.cat([inside, (2 * inside).round() / 2, inside.round()])
    y = problem.function(x)
    assert y.shape == (len(x),) and y.dtype == torch.float64 and y.isfinite().all()
    assert (problem.function(x[3:4]) - y[3]).abs() < ours.ROUNDING * y.std()


@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        ("Hartmann", [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573], -3.32237),
        ("Dixon-Price", [(10 + 2 ** (2 ** (1 - i) - 1)) / 20 for i in range(1, 16)], 0),
        ("Powell", [4 / 9] * 12, 0),
        ("Genz continuous", [0.23, 0.41, 0.57, 0.69], 1),
        ("Genz oscillatory", [0.5] * 6, math.cos(2 * math.pi * 0.3 + 4.5)),
    ],
)
def test_known_values(name, point, value):
    assert value_at(name, *point) == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "mean", "variance"),
    [
        ("Ishigami", 3.5, 49 / 8 + math.pi**4 / 50 + math.pi**8 / 1800 + 1 / 2),
        ("Alemazkoor 20", 0, 19 / 9),
        ("Sobol G", 1, math.prod(1 + 1 / (3 * (1 + i / 2) ** 2) for i in range(6)) - 1),
    ],
)
def test_known_moments(name, mean, variance):
    problem = CASES[name].problem
    y = problem.function(sobol_points(2**15, problem.dim))
    assert y.mean().item() == pytest.approx(mean, abs=0.01) and y.var().item() == pytest.approx(variance, rel=0.01)


@pytest.mark.parametrize(("name", "theirs"), [("wing weight", "WingWeight"), ("piston", "Piston")])
def test_our_formulas_agree_with_uqtestfuns(name, theirs):
    x = PROBLEMS[name].test_points(50)
    for problem in (CASES[name].problem, from_uqtestfuns(theirs)):
        torch.testing.assert_close(problem.function(x), PROBLEMS[name].function(x))


def test_the_coffee_cup_agrees_with_uqtestfuns():
    x = CASES["coffee cup"].problem.test_points(5)
    theirs = uqtestfuns.CoffeeCup()(qmc.scale(x.numpy(), [0.025, 15], [0.075, 25]))[:, -1]
    np.testing.assert_allclose(CASES["coffee cup"].problem.function(x), theirs, rtol=2e-3)


def test_the_other_odes_agree_with_another_solver():
    def populations(u, _):
        return [1.525 * u[0] * (1 - u[0] / 10.5) - 0.525 * u[0] * u[1], 0.2625 * u[0] * u[1] - 0.5 * u[1]]

    def neuron(u, _):
        return [3 * (u[0] - u[0] ** 3 / 3 + u[1]), -(u[0] - 0.2 + 0.2 * u[1]) / 3]

    for name, slope, start, end in [
        ("Lotka-Volterra", populations, [1, 2], 10),
        ("FitzHugh-Nagumo", neuron, [-1, 1], 20),
    ]:
        expected = odeint(slope, start, [0, end], rtol=1e-11, atol=1e-11, mxstep=10_000)[-1, 0]
        assert value_at(name, *[0.5] * CASES[name].problem.dim) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("kernel", dense_gp.KERNELS.values(), ids=dense_gp.KERNELS)
def test_the_gradient_of_each_dense_kernel(kernel):
    x, logs = sobol_points(16, 3), torch.tensor([-0.5, 0.2, 1.0], dtype=torch.float64)
    weights = (x @ x.T).mul(7).sin()

    def total(logs):
        return (weights * kernel.correlation(x, x, logs.exp())).sum()

    differences = torch.stack(
        [(total(logs + step) - total(logs - step)) / 2e-5 for step in 1e-5 * torch.eye(3).double()]
    )
    gradient = kernel.gradient(x, logs.exp(), weights * kernel.correlation(x, x, logs.exp()))
    torch.testing.assert_close(gradient, differences, rtol=1e-6, atol=1e-7)


SPARSE_CUBIC = Problem(lambda x: x[:, 0] ** 3 + x[:, 0] * x[:, 2] - 1e-6 * x[:, 1], 4)


def least_error(peer, problem, budget):
    x = problem.test_points()
    return min((mean - problem.function(x)).abs().max() for _, mean in peer.predictions(problem, budget, x))


def test_polynomial_chaos_recovers_a_sparse_polynomial():
    assert least_error(chaos, SPARSE_CUBIC, 40) < 1e-12


def test_the_dense_gp_comes_close_to_a_polynomial():
    assert least_error(dense_gp, SPARSE_CUBIC, 60) < 1e-3


def test_tasmanian_recovers_a_polynomial_and_keeps_to_the_budget():
    pytest.importorskip("Tasmanian", exc_type=(ImportError, OSError))
    from benchmarks.peers import tasmanian

    assert least_error(tasmanian, SPARSE_CUBIC, 60) < 1e-12
    sizes, franke = [], PROBLEMS["Franke"]
    counted = Problem(lambda x: sizes.append(len(x)) or franke.function(x), 2)
    for variant, _ in tasmanian.predictions(counted, 50, franke.test_points(3)):
        assert sum(sizes) == 50, variant
        sizes.clear()


def test_the_cache_spares_the_peers_until_the_function_changes(tmp_path):
    path, sizes = tmp_path / "peers.json", []

    def errors(scale):
        sizes.clear()
        problem = Problem(lambda x: sizes.append(len(x)) or scale * PROBLEMS["Franke"].function(x), 2)
        return PeerErrors(path).of("Franke", problem, 12)

    first = errors(1)
    assert 12 in sizes and first["dense GP"] == min(next(iter(json.loads(path.read_text("utf-8")).values())).values())
    assert errors(1) == first and 12 not in sizes
    assert errors(2)["sparse PCE"] == pytest.approx(2 * first["sparse PCE"])


def test_the_summary_caps_ratios_and_counts_faults():
    def result(peers, error, halved_error, claimed, coverage, warned):
        outcome = ours.Outcome(error, claimed, coverage, 1.0, warned)
        peers = dict(zip(PEERS, peers, strict=True))
        return report.Result("f", Kind.PEAK, 2, 10, peers, outcome, outcome._replace(error=halved_error), None)

    results = [result([1e3, 4, 8], 1, 1, 2.9, 0.79, True), result([0.6, 2, 0.02], 2, 1, 0.6, 0.8, False)]
    assert report.figures(results) == {
        "dense GP's error over ours, geometric mean": "3.00",
        "Tasmanian's error over ours, geometric mean": "2.00",
        "sparse PCE's error over ours, geometric mean": "0.52",
        "best peer's error over ours, geometric mean": "0.37",
        "best peer's error over ours, worst case, not capped": "0.01",
        "doubling the budget raised the error": "1 of 2",
        "`emulate`'s own time, median": "1 s",
        "coverage under 80%: `emulate`": "1 of 2",
        "the same with no warning: `emulate`": "0 of 2",
        "claimed RMSE within a factor 3 of the true one: `emulate`": "1 of 2",
    }


def run_command(monkeypatch, tmp_path, *arguments):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["peers", *arguments])
    runpy.run_module("benchmarks.peers", run_name="__main__")


@pytest.mark.slow
def test_quick_mode_runs_without_tasmanian_and_says_so(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(sys.modules, "Tasmanian", None)
    monkeypatch.delitem(sys.modules, "benchmarks.peers.tasmanian", raising=False)
    run_command(monkeypatch, tmp_path, "--quick", "--plot")
    output = capsys.readouterr().out
    assert output.count("\n|---") == 2 and "nan" not in output
    assert "Tasmanian was not run" in output and "| Tasmanian's error over ours, geometric mean | not run" in output
    assert [path.name for path in tmp_path.rglob("*.*")] == ["peers-tuning.png"]


def test_an_unknown_function_is_refused_with_the_choices(monkeypatch, tmp_path):
    with pytest.raises(SystemExit, match="has no bore hole. Choose from: borehole"):
        run_command(monkeypatch, tmp_path, "--functions", "bore hole")
