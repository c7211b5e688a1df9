"""One suite that every solver passes, against dense algebra on a kernel that shares no code with the package."""

import inspect
from typing import NamedTuple

import pytest
import torch
from gpytorch.kernels import IndexKernel, LinearKernel, MaternKernel, MultitaskKernel
from linear_operator.operators import ConstantDiagLinearOperator

from gpytorch_sparsegrid import ComposedKernel, SparseGrid, settings
from gpytorch_sparsegrid.covariances.terms import with_tasks
from gpytorch_sparsegrid.covariances.training import Training
from gpytorch_sparsegrid.solvers.base import Solver
from gpytorch_sparsegrid.solvers.choice import choose_solver
from gpytorch_sparsegrid.solvers.posterior import Posterior
from gpytorch_sparsegrid.solvers.sum_backend import SumBackend

from ..composed.reference import twins
from ..helpers import assert_close, gradient, rand

GRID = SparseGrid.regular(3, 3)
COARSE = SparseGrid.regular(3, 1)


def one(product):
    return product()


def two(product):
    return product() + product(0.2, 0.3)


def with_linear(product):
    return product() + LinearKernel()


def with_radial(product):
    return product() + MaternKernel(nu=1.5)


def multitask(product):
    return MultitaskKernel(product(), num_tasks=2)


def hadamard(product):
    return product(scale=None, active_dims=(0, 1, 2)) * IndexKernel(2, active_dims=(3,))


class Case(NamedTuple):
    solver: str
    tree: object
    noise: float | None
    has_gaps: bool = False
    iterates: bool = False


CASES = [
    Case("ProductSolver", one, None),
    Case("ProductSolver", one, 1e-2, has_gaps=True),
    Case("ProductSolver", one, 1e-2, iterates=True),
    Case("SumSolver", two, None),
    Case("SumSolver", two, 1e-2),
    Case("SumSolver", two, 1e-2, iterates=True),
    Case("SumSolver", hadamard, 1e-2),
    Case("NestedTaskSolver", hadamard, None),
    Case("LowRankSolver", with_linear, None),
    Case("LowRankSolver", with_linear, 1e-2),
    Case("MultitaskSolver", multitask, None),
    Case("MultitaskSolver", multitask, 1e-2),
    Case("KeptRowsSolver", two, 1e-2, has_gaps=True),
    Case("DenseSolver", with_radial, None),
    Case("DenseSolver", with_radial, 1e-2),
]


def labelled(x, task):
    return torch.cat([x, x.new_full((len(x), 1), task)], 1)


class Problem:
    def __init__(self, case):
        self.case = case
        self.kernel, self.dense = twins(case.tree, GRID)
        x = GRID.points
        self.x = rand(4, 3)
        if case.tree is hadamard:
            x = torch.cat([labelled(x, 0), labelled(COARSE.points, 1)])
            self.x = torch.cat([labelled(self.x[:2], 0), labelled(self.x[2:], 1)])
        x = x[torch.randperm(len(x))]
        tasks = 2 if case.tree is multitask else 1
        rows = tasks * len(x)
        self.points = with_tasks(self.x, tasks)
        self.kept = rand(rows) > (0.2 if case.has_gaps else -1)
        noise = None if case.noise is None else ConstantDiagLinearOperator(x.new_tensor([case.noise]), rows)
        training = Training(with_tasks(x, tasks), noise, x.dtype, self.kept if case.has_gaps else None, tasks)
        self.solver = choose_solver(ComposedKernel(self.kernel).forward(x, x).terms(), training)

        matrix = self.dense(x).to_dense() + (case.noise or 0) * torch.eye(rows, dtype=x.dtype)
        self.values = matrix.detach() @ rand(rows, 2) * self.kept[:, None]
        self.matrix = matrix[self.kept][:, self.kept]
        self.cross = self.dense(x, self.x).to_dense()[self.kept]
        self.weights = torch.linalg.solve(self.matrix, self.values[self.kept])


@pytest.fixture(params=CASES, ids=lambda case: "-".join(str(getattr(part, "__name__", part)) for part in case))
def problem(request, only_solver, monkeypatch):
    case = request.param
    if case.iterates:
        only_solver("SubspaceBackend")
        monkeypatch.setattr(SumBackend, "_dense_cost", lambda self: torch.inf)
    with settings.max_dense_noisy_size(0 if case.iterates else 1000):
        built = Problem(case)
        assert type(built.solver).__name__ == case.solver
        assert not case.iterates or built.solver.backend.is_estimated
        yield built


def descendants(cls):
    return [each for child in cls.__subclasses__() for each in (child, *descendants(child))]


def test_every_solver_has_a_case():
    classes = {cls.__name__ for cls in descendants(Solver) if not inspect.isabstract(cls)}
    assert classes == {case.solver for case in CASES}


def test_solutions(problem):
    solution = problem.solver.solve(problem.values)
    gram = problem.values[problem.kept].T @ problem.weights
    assert_close(solution.weights()[problem.kept], problem.weights, 1e-6)
    assert not solution.weights()[~problem.kept].any()
    assert_close(solution.gram(), gram, 1e-8)
    assert_close(solution.quadratic(), gram.diagonal(), 1e-8)


def test_the_determinant(problem):
    rows = len(problem.matrix)
    assert problem.solver.rank == rows
    assert (problem.solver.logdet() - problem.matrix.logdet()).abs() / rows < (1e-2 if problem.case.iterates else 1e-9)


def test_derivatives(problem):
    found = problem.solver.solve(problem.values).quadratic()
    expected = (problem.values[problem.kept] * problem.weights).sum(0)
    if not problem.case.iterates:
        found = found + problem.solver.logdet()
        expected = expected + problem.matrix.logdet()
    assert_close(gradient(found, problem.kernel), gradient(expected, problem.dense), 1e-6)


def test_predictions(problem):
    solver = problem.solver
    points = problem.points
    mean = problem.cross.T @ problem.weights
    covariance = problem.dense(problem.x).to_dense() - problem.cross.T @ torch.linalg.solve(
        problem.matrix, problem.cross
    )
    assert_close(solver.mean(solver.solve(problem.values), points), mean, 1e-8)
    assert_close(solver.variance(points), covariance.diagonal(), 1e-6)
    assert_close(solver.covariance(points[:2], points), covariance[:2], 1e-6)

    posterior = Posterior(solver, problem.values[:, :1])
    assert_close(posterior.mean(points.expand(3, -1, -1)).expand(3, -1), mean[:, 0].expand(3, -1), 1e-8)
    assert_close(posterior.covariance(points), covariance, 1e-6)
    assert posterior.variance(points[:0]).shape == (0,)
