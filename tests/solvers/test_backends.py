"""One suite for every backend of the product solver, against dense algebra on the rows that each batch has."""

import pytest
import torch

from gpytorch_sparsegrid import SparseGrid, settings
from gpytorch_sparsegrid.covariances.training import Training, independent_noise
from gpytorch_sparsegrid.solvers.product import ProductSolver

from ..helpers import assert_close, dense_kernel, matern_kernel, rand, response

GRID = SparseGrid.regular(3, 4)
ROWS = {
    "whole": lambda: GRID.points,
    "missing": lambda: GRID.points[5:],
    "extra": lambda: torch.cat([GRID.points, rand(4, 3)]),
    "missing and extra": lambda: torch.cat([GRID.points[5:], rand(4, 3)]),
    "scattered": lambda: rand(20, 3),
}
# The backend's class, the rows, the noise, and the most rows that are solved densely.
CASES = [
    ("WholeDesign", "whole", None, 0),
    ("MissingRows", "missing", None, 0),
    ("ExtraRows", "extra", None, 0),
    ("ExtraRows", "missing and extra", None, 0),
    ("DenseBackend", "scattered", None, 0),
    ("DenseBackend", "missing and extra", 1e-2, 1000),
    ("SubspaceBackend", "whole", 1e-2, 0),
    ("SubspaceBackend", "missing and extra", 1e-2, 0),
    ("TriangularBackend", "whole", 1e-2, 0),
    ("TriangularBackend", "missing and extra", 1e-5, 0),
]


class Case:
    """Two batches of values. With ``gaps`` each lacks rows of its own."""

    def __init__(self, rows, noise, gaps):
        x, self.module = ROWS[rows](), matern_kernel(GRID)
        self.x = x = x[torch.randperm(len(x))]
        self.noise = None if noise is None else noise * (0.5 + rand(len(x)))
        self.present = rand(2, len(x)) > torch.tensor([[0.05], [0.2]]) * gaps
        self.values = torch.stack([response(x), response(1 - x)], -1) * torch.tensor([1.0, -2.0])[:, None, None]
        term = self.module(x, x[:0]).evaluate_kernel().terms()[0]
        training = Training(x, independent_noise(self.noise, len(x)), x.dtype, self.present if gaps else None)
        self.solver = ProductSolver(term, training)

    def solve(self):
        return self.solver.solve(torch.where(self.present[..., None], self.values, torch.nan))

    def inverse_and_logdet(self):
        matrix = dense_kernel(self.module, self.x, self.x) + (0 if self.noise is None else self.noise.diag())
        inverse, logdets = matrix.new_zeros(2, *matrix.shape), []
        for batch, kept in enumerate(self.present):
            index = kept.nonzero()
            inverse[batch, index, index.T] = torch.linalg.inv(matrix[index, index.T])
            logdets.append(matrix[index, index.T].logdet())
        return inverse, torch.stack(logdets)


@pytest.fixture(params=[(*case, gaps) for case in CASES for gaps in (False, True)], ids=str)
def case(request, only_solver):
    name, rows, noise, dense_size, gaps = request.param
    only_solver(name)
    with settings.max_dense_noisy_size(dense_size):
        built = Case(rows, noise, gaps)
        assert type(built.solver.backend).__name__ == ("MissingRows" if gaps and name == "WholeDesign" else name)
        yield built


def test_solutions(case):
    solution, weights, x = case.solve(), case.inverse_and_logdet()[0] @ case.values, rand(5, 3)
    assert_close(solution.weights(), weights, 1e-6)
    assert_close(solution.gram(), case.values.mT @ weights, 1e-7)
    assert_close(solution.quadratic(), (case.values * weights).sum(-2), 1e-6)
    mean = case.solver.mean(solution, x)
    assert_close(mean, dense_kernel(case.module, x, case.x) @ weights, 1e-7)


def test_the_determinant_is_exact_unless_the_solver_says_otherwise(case):
    error = (case.solver.logdet() - case.inverse_and_logdet()[1]).abs().max() / len(case.x)
    assert error < (1e-2 if case.solver.backend.is_estimated else 1e-9)
    assert (case.solver.rank == case.present.sum(-1)).all()


def test_explained_covariances(case):
    solver, x = case.solver, rand(4, 3)
    cross, features = dense_kernel(case.module, case.x, x), solver.features(x)
    expected = cross.T @ case.inverse_and_logdet()[0] @ cross / solver.centre_variance
    assert_close(solver.backend.explained(features, features).expand(2, 4, 4), expected, 1e-8)
    assert_close(solver.backend.explained(solver.features(x[:2]), features).expand(2, 2, 4), expected[:, :2], 1e-8)
    assert_close(solver.backend.explained_diagonal(features).expand(2, 4), expected.diagonal(0, -2, -1), 1e-8)


def test_leave_one_out(case):
    inverse = case.inverse_and_logdet()[0]
    errors, variances = torch.broadcast_tensors(*case.solver.leave_one_out(case.values))
    precision = inverse.diagonal(0, -2, -1)[..., None].expand_as(errors)
    assert_close(errors[case.present], (inverse @ case.values / precision)[case.present], 1e-6)
    assert_close(variances[case.present], 1 / precision[case.present], 1e-6)
    assert errors[~case.present].isnan().all()


def test_only_an_interpolant_of_the_design_has_a_misfit(case):
    misfit = case.solver.backend.misfit(case.solve())
    if case.noise is None and len(case.x) > 20:
        assert misfit.shape == (2, 3, 2) and misfit.max() < 1e-10
    else:
        assert misfit is None
