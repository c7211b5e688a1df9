"""Algorithm 1 and Theorem 1 of Plumlee (2014), in NumPy, for regular designs. The tests use them too."""

import itertools
import math
from collections import Counter

import numpy as np
import torch

from gpytorch_sparsegrid.designs.grid import design_of
from gpytorch_sparsegrid.designs.index_set import expand_paths

from . import dense


def level_vectors(dim, total):
    """The level vectors that sum to ``total``, each as its non-zero {dimension: level}."""
    return (Counter(axes) for axes in itertools.combinations_with_replacement(range(dim), total))


class Algorithm1:
    """A signed sum of Kronecker solves. Index tables are built once, and trivial dimensions are skipped."""

    def __init__(self, indices, level, growth=lambda level: 2 * level + 1):
        dim = indices.shape[1]
        # A sum of random integers, one for each index, identifies a point.
        self.sizes = [growth(j) for j in range(level + 1)]
        tags = np.random.default_rng(0).integers(2**58, size=(dim, self.sizes[-1]))
        tags[:, 0] = 0
        keys = sum(tags[axis, indices[:, axis]] for axis in range(dim))
        order = np.argsort(keys)
        keys = keys[order]
        self.terms = []
        for total in range(max(0, level - dim + 1), level + 1):
            weight = (-1) ** (level - total) * math.comb(dim - 1, level - total)
            for levels in level_vectors(dim, total):
                lattice = np.zeros(1, dtype=np.int64)
                for axis, j in levels.items():
                    lattice = np.add.outer(lattice, tags[axis, : self.sizes[j]]).ravel()
                self.terms.append((weight, list(levels.items()), order[np.searchsorted(keys, lattice)]))

    def solve(self, matrices, y):
        first = np.array([matrix[0, 0] for matrix in matrices])
        inverses = [[np.linalg.inv(m[:n, :n] / m[0, 0]) for n in self.sizes] for m in matrices]
        solution = np.zeros_like(y)
        for weight, levels, rows in self.terms:
            values = y[rows]
            for axis, j in levels:
                values = values.reshape(self.sizes[j], -1).T @ inverses[axis][j]
            solution[rows] += weight * values.ravel()
        return solution / first.prod()


def theorem1(matrices, level, growth=lambda level: 2 * level + 1):
    sizes = [0, *map(growth, range(level + 1))]
    steps = [np.diff([np.linalg.slogdet(matrix[:n, :n])[1] for n in sizes]) for matrix in matrices]
    added, logdet = np.diff(sizes), 0.0
    for total in range(level + 1):
        for levels in level_vectors(len(matrices), total):
            block = math.prod(added[levels[axis]] for axis in range(len(matrices)))
            logdet += sum(step[levels[axis]] * block / added[levels[axis]] for axis, step in enumerate(steps))
    return logdet


def reference_solve(grid, level, y):
    """A function that does one solve by Algorithm 1: the unit of the speed benchmark."""
    # Narrow integers and no points, so that the largest designs fit.
    numbers = np.arange(2 * level + 1, dtype=np.min_scalar_type(2 * level))
    algorithm = Algorithm1(expand_paths(design_of(grid).paths(), np.tile(numbers, (grid.dim, 1))), level)
    nodes = [column.cpu()[:, None] for column in grid.nodes]
    matrices = [
        dense.correlation(column, column, torch.tensor([0.7])).numpy() + 1e-12 * np.eye(len(column)) for column in nodes
    ]
    return lambda: algorithm.solve(matrices, y)
