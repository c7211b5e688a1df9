"""Models in the user's own terms: names, distributions, labels, logarithms and fields."""

import copy
import operator
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood
from scipy import integrate as quadrature
from scipy import stats

from gpytorch_sparsegrid import (
    ComposedKernel,
    SparseGrid,
    SparseGridGP,
    candidates,
    emulate,
    fit,
    integrate,
    main_effects,
    plots,
    propose,
    sobol_indices,
    validate,
)

from ..helpers import TutorialModel, assert_close, gaussian_likelihood, matern52, rand

INPUTS = {"k": stats.loguniform(1e-4, 1e6), "gap": stats.norm(3, 2), "n": range(1, 4), "kind": ["a", "b", "c"]}
SHIFTS = {"a": 0.0, "b": 6.0, "c": -3.0}
VARIANCES = np.array([100 / 12, 4, 2 / 3, 14])


def additive(x):
    return np.log10(x["k"]) + x["gap"] + x["n"] + np.array([SHIFTS[kind] for kind in x["kind"]])


def draws(count=50):
    random = np.random.default_rng(0)
    continuous = {name: INPUTS[name].rvs(count, random_state=random) for name in ("k", "gap")}
    return pd.DataFrame(continuous | {name: random.choice(INPUTS[name], count) for name in ("kind", "n")})


def fitted(*arguments, **options):
    fit(model := SparseGridGP(*arguments, **options))
    return model


@pytest.fixture(scope="module")
def model():
    grid = SparseGrid.regular(INPUTS, 3)
    return fitted(grid.points, pd.Series(additive(grid.named_points), name="height"), grid=grid)


def test_points_come_in_any_form(model):
    table = draws()
    expected, ordered = additive(table), table[list(INPUTS)]
    for points in (table.assign(note="other"), dict(table), ordered.to_numpy(), ordered.to_numpy().tolist()):
        found = model.predict(points)
        assert isinstance(found.mean, np.ndarray) and np.abs(found.mean - expected).max() < 1e-6
    np.testing.assert_allclose(found.upper - found.mean, 1.959964 * found.sd, atol=1e-12)
    assert model.predict({"k": 10, "gap": [0, 1], "n": 2, "kind": "B"}).mean == pytest.approx([9, 10])
    x = torch.tensor([[10.0, 0, 2, 1]], dtype=torch.float64, requires_grad=True)
    slopes = torch.autograd.grad(model.predict(x).mean.sum(), x)[0][0, :2]
    assert slopes.tolist() == pytest.approx([1 / (10 * np.log(10)), 1])
    assert validate(model, table, pd.DataFrame({"other": 0, "height": expected})).rmse < 1e-6


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda table: table.drop(columns="n"), "no column for the input 'n'"),
        (lambda table: table.assign(kind="d"), "'kind' has no label 'd'"),
        (lambda table: table.assign(k=-1), "'k' is -1, which its distribution cannot give"),
        (lambda table: np.array([[1, 1, 1, 0.5]]), "numbered from 0 to 2"),
    ],
)
def test_bad_points_are_named(model, change, message):
    with pytest.raises(ValueError, match=message):
        model.predict(change(draws()))


def test_columns_are_matched_by_name_without_any_inputs():
    runs = pd.DataFrame(SparseGrid.regular(2, 3).points.numpy(), columns=["load", "gap"])
    model = fitted(runs, runs.load + 5 * runs.gap)
    assert model(pd.DataFrame({"gap": [0.1], "load": [0.7]})).mean.item() == pytest.approx(1.2, abs=1e-4)
    model.set_train_data(runs[["gap", "load"]], runs.load)
    assert model.predict({"gap": 0.1, "load": 0.7}).mean == pytest.approx(0.7, abs=1e-3)


def test_the_analysis_uses_each_input_s_distribution(model):
    first, total, variance, pairs = indices = sobol_indices(model)
    assert indices.names == list(INPUTS) and pairs is None
    np.testing.assert_allclose(total * variance, VARIANCES, rtol=1e-3)
    assert integrate(model).mean.item() == pytest.approx(1 + 3 + 2 + 1, rel=1e-6)
    other = {"kind": {"a": 0.5, "b": 0.5}, "gap": stats.triang(0.5, 0, 2), "n": stats.randint(1, 3)}
    assert integrate(model, other).mean.item() == pytest.approx(1 + 1 + 1.5 + 3, rel=1e-6)
    grouped = sobol_indices(model, groups={"discrete": ["n", 3]})
    assert grouped.names == ["discrete", "k", "gap"] and grouped.first[0] == pytest.approx(first[2:].sum())
    effects = main_effects(model, count=3)
    assert effects.inputs[0].tolist() == pytest.approx([1e-4, 10, 1e6])
    assert effects.effects[3].tolist() == pytest.approx([-1, 5, -4], abs=1e-6)


def test_groups_with_interactions_and_torch_s_discrete_distributions():
    grid = SparseGrid.regular(3, 4, nodes=["plumlee", "plumlee", [0, 1]])
    model = fitted(grid.points, (grid.points - 0.5).prod(1) + (grid.points[:, :2] - 0.5).prod(1), grid=grid)
    found = sobol_indices(model, [None, None, torch.distributions.Bernoulli(0.5)], groups={"g": [0, 1]}, pairs=True)
    assert [*found.first, *found.total, found.pairs[0, 1]] == pytest.approx([0.8, 0, 1, 0.2, 0.2], abs=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"kernel": MaternKernel(ard_num_dims=2)}, {"likelihood": GaussianLikelihood()}]
)
def test_labels_have_no_order(options):
    """The label b has runs at more loads than c and d, which stand on either side of it or both after it."""
    predictions = []
    for labels in (["a", "b", "c", "d"], ["a", "c", "b", "d"]):
        loads = {"a": 7, "b": 7, "c": 1, "d": 1}
        nodes = SparseGrid.regular(1, 3).nodes[0].tolist()
        runs = pd.DataFrame(
            [(load, kind) for kind, count in loads.items() for load in nodes[:count]], columns=["x", "kind"]
        )
        y = np.sin(3 * runs.x) * (1 + (runs.kind == "b"))
        model = fitted(runs, y, inputs={"x": (0, 1), "kind": labels}, **copy.deepcopy(options))
        predictions.append(model.predict({"x": 0.1, "kind": ["c", "d"]}).mean)
    np.testing.assert_allclose(predictions[0], predictions[1], rtol=1e-4)
    np.testing.assert_allclose(*predictions[0], rtol=1e-4)


def test_proposals_keep_to_the_allowed_values(model):
    larger = propose(model, 60)
    assert torch.equal(larger.points[: len(model.grid)], model.grid.points)
    points = pd.DataFrame(larger.named_points)
    assert not points.duplicated().any() and larger.nodes[2].sort().values.tolist() == [1, 2, 3]
    assert len(larger.nodes[3]) == 3 and points.k.between(1e-4, 1e6).all()
    assert (candidates(model).points[:, 0] >= 1e-4).all()


def test_plots_have_names_and_units(model):
    panels = {
        panel.get_xlabel(): panel
        for figure in (plots.slices(model), plots.main_effects(model))
        for panel in figure.axes
    }
    assert panels["k"].get_xscale() == "log" and panels["k"].get_xlim()[1] >= 1e6
    assert [tick.get_text() for tick in panels["kind"].get_xticklabels()] == INPUTS["kind"]
    assert plots.sobol(sobol_indices(model)).axes[0].get_xticklabels()[0].get_text() == "kind"
    assert plots.design(model.grid).axes[0].get_xlabel() == "k"


GRID = SparseGrid.regular(2, 4)


def decades(x):
    return 10 ** (7 * x[:, 0] - 3 * x[:, 1].square())


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["log", "auto"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_logged_output_answers_in_its_own_units(transform, sign):
    model, x = fitted(GRID.points, sign * decades(GRID.points), grid=GRID, transform=transform), rand(100, 2)
    found = model.predict(x)
    assert (found.mean / (sign * decades(x)) - 1).abs().max() < 1e-5 and (found.lower <= found.upper).all()
    assert validate(model, x, sign * decades(x)).rmse == pytest.approx(
        (found.mean - sign * decades(x)).square().mean().sqrt()
    )
    factors = [lambda t: 10 ** (7 * t), lambda t: 10 ** (-3 * t**2)]
    means, squares = (
        np.array([quadrature.quad(lambda t, f=f, p=p: f(t) ** p, 0, 1)[0] for f in factors]) for p in (1, 2)
    )
    assert integrate(model).mean.item() == pytest.approx(sign * means.prod(), rel=1e-2)
    variance, parts = squares.prod() - means.prod() ** 2, squares - means**2
    indices = sobol_indices(model)
    np.testing.assert_allclose(indices.first, parts * means[::-1] ** 2 / variance, atol=0.01)
    np.testing.assert_allclose(indices.total, parts * squares[::-1] / variance, atol=0.01)
    assert main_effects(model).effects[1, 0] == pytest.approx(sign * means[0] * (1 - means[1]), rel=0.02)


def test_the_scores_of_a_logged_output_are_those_of_its_samples():
    grid, x = SparseGrid.regular(2, 2), rand(5, 2)
    model = fitted(grid.points, (9 * grid.points.sum(1)).sin().exp(), kernel=MaternKernel(), transform="log")
    samples = model(x).mean + model(x).stddev * torch.randn(2, 200_000, 5)
    one, other = samples.exp()
    assert_close(model.predict(x).mean, one.mean(0), 0.01)
    assert_close(model.predict(x).sd, one.std(0), 0.03)
    assert_close(
        validate(model, x, x[:, 0] + 1).crps, ((one - x[:, 0] - 1).abs() - (one - other).abs() / 2).mean(), 0.01
    )


def test_auto_logs_only_what_gains_and_log_refuses_a_change_of_sign():
    x = GRID.points
    y = torch.stack([decades(x), 1e-3 + x.square().sum(1), x[:, 0] - 0.3], 1)
    assert SparseGridGP(x, y, transform="auto").response.signs.tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match="must keep one sign"):
        SparseGridGP(x, y, transform="log")
    with pytest.raises(ValueError, match="transform must be"):
        SparseGridGP(x, y, transform="sqrt")
    with pytest.warns(match='transform="log"'):
        SparseGridGP(x, y)


TIMES = torch.linspace(0.1, 2, 300, dtype=torch.float64)


def series(x):
    return x[:, :1] * TIMES.sin() + (-x[:, 1:] * TIMES).exp()


def test_a_field_by_principal_components():
    y, x = series(GRID.points), rand(200, 2)
    y[3, :100] = torch.nan
    model, coarse = (fitted(GRID.points, y, grid=GRID, components=count) for count in (1 - 1e-11, 2))
    assert model.train_targets.shape[1] < 8 and (model.predict(x).mean - series(x)).abs().max() < 1e-4
    scores = validate(coarse, x, series(x))
    assert scores.rmse.mean() > 1e-3 and scores.coverage.mean() > 0.9
    assert_close(integrate(model).mean, TIMES.sin() / 2 - (-TIMES).expm1() / TIMES, 1e-5)
    parts = torch.stack(
        [TIMES.sin().square() / 12, -(-2 * TIMES).expm1() / (2 * TIMES) - ((-TIMES).expm1() / TIMES).square()], 1
    )
    indices = sobol_indices(model)
    assert_close(indices.total, parts / parts.sum(1, keepdim=True), 2e-3)
    assert_close(indices.whole.first, parts.sum(0) / parts.sum(), 2e-3)
    assert_close(main_effects(model).effects[:, 0, -1], TIMES.sin() / 2, 1e-5)


def test_everything_is_saved(tmp_path):
    grid, table = SparseGrid.regular(INPUTS, 2), draws()
    y = pd.DataFrame({f"y{n}": np.exp(n * additive(grid.named_points) / 9) for n in range(1, 5)})
    model = fitted(grid.named_points, y, inputs=INPUTS, transform="log", components=2)
    model.save(tmp_path / "model.npz")
    for other in (SparseGridGP.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert other.input_names == list(INPUTS) and other.output_names == list(y)
        np.testing.assert_allclose(other.predict(table), model.predict(table), rtol=1e-6, atol=1e-9)
        assert torch.equal(other.grid.points, model.grid.points)
    new = pd.DataFrame({f"y{n}": np.exp(n * additive(table[:1]) / 9) for n in range(1, 5)})
    fantasy = model.get_fantasy_model(table[:1], new.iloc[:, ::-1])
    np.testing.assert_allclose(fantasy.predict(table[:1]).mean, new, rtol=1e-4)


def test_a_series_is_matched_by_name():
    def simulator(x):
        return pd.Series({"v": x["b"], "u": 10 * x["a"]})

    model = emulate(simulator, {"a": (0, 1), "b": (0, 1)}, 20, vectorized=False, outputs=["u", "v"])
    np.testing.assert_allclose(model.predict(pd.Series({"b": 0.25, "a": 0.75})).mean, [[7.5, 0.25]], atol=1e-2)


def test_numbers_for_numeric_labels_warn():
    model = emulate(lambda x: x["a"] + x["mesh"], {"a": (0, 1), "mesh": [1, 2, 3]}, 20)
    with pytest.warns(UserWarning, match="0 stands for the first label of 'mesh'"):
        model.predict([[0.5, 2]])


def test_tables_with_other_or_blank_names_are_taken_in_order():
    x = SparseGrid.regular(2, 2).points.numpy()
    y = pd.DataFrame({"u": x[:, 0], "v": x[:, 1]})
    model = SparseGridGP(pd.DataFrame(x, columns=["", "b"]), y)
    with pytest.warns(UserWarning, match="taken in order"):
        assert validate(model, x, y.add_suffix("_true")).rmse.max() < 1e-6


@pytest.mark.parametrize("first", [stats.loguniform(1, 100), stats.norm(10, 2)], ids=["loguniform", "normal"])
@pytest.mark.parametrize("combine", [operator.add, operator.mul])
def test_a_kernel_of_mapped_inputs_in_a_composition(first, combine):
    grid = SparseGrid.regular({"k": first, "q": (0, 1)}, 3)
    x, test = grid.points, torch.tensor([[8.3, 0.2], [12.1, 0.7]], dtype=torch.float64)
    y = (x[:, 0].log() + x[:, 1]).sin()
    own, other = SparseGridGP(x, y, grid=grid).covar_module, gpytorch.kernels.RBFKernel().double()
    model = TutorialModel(x, y, gaussian_likelihood(0.01), ComposedKernel(combine(own, other))).double().eval()
    both = torch.cat([x, test])
    scores = both[:, 0].log() if first.dist.name == "loguniform" else both[:, 0]
    ends = grid.bounds[:, 0].log() if first.dist.name == "loguniform" else grid.bounds[:, 0]
    unit = torch.stack([(scores - ends[0]) / (ends[1] - ends[0]), both[:, 1]], 1)
    matrix = combine(own.outputscale * matern52(unit, unit, own.base_kernel.lengthscale[0]), other(both).to_dense())
    expected = matrix[-2:, :-2] @ torch.linalg.solve(matrix[:-2, :-2] + 0.01 * torch.eye(len(x)), y)
    assert_close(model(test).mean, expected, 1e-6)
