"""Solve the sparse, singular normal equations of fixed effects, for many columns at once.

Matrices are positive semidefinite with a diagonal of at most 1. Conjugate gradients are
quick on well-connected levels and slow on chains; elimination is the other way round, so
it takes the chains first. SciPy's sparse LU would fill in the well-connected part.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, column_dots, nonzero_or_one
from kmdstats.errors import DataError

#: Takes right-hand sides and the squared length of the columns that they came from.
Solver: TypeAlias = Callable[[Array, Array], Array]
DIRECT_LEVELS = 1_500
NULL = 1e-11
FEW_NEIGHBOURS = 6


def _inverse(diagonal: Array) -> Array:
    return np.where(diagonal > NULL, 1 / np.maximum(diagonal, NULL), 0.0)[:, None]


def pseudo_inverse_root(matrix: Array) -> Array:
    """R, of full column rank, with RR′ a generalised inverse of a dense ``matrix``."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values > NULL] / np.sqrt(values[values > NULL])


def conjugate_gradients(product: Callable[[Array], Array], diagonal: Array) -> Solver:
    """It stops relative to the columns, since a demeaned one leaves only rounding to solve for."""
    inverse = _inverse(diagonal)

    def solve(target: Array, size: Array) -> Array:
        solution, gap, direction = np.zeros_like(target), target.copy(), target * inverse
        error = column_dots(gap, direction)
        for _ in range(20_000):
            unsolved = error > 1e-24 * size
            if not unsolved.any():
                return solution
            image = product(direction)
            step = unsolved * error / nonzero_or_one(column_dots(direction, image))
            solution += step * direction
            gap -= step * image
            scaled = gap * inverse
            error, previous = column_dots(gap, scaled), error
            direction = scaled + unsolved * error / nonzero_or_one(previous) * direction
        raise DataError(
            "The fixed effects could not be removed: their levels are too weakly connected. "
            "Absorb fewer effects, or keep the best-connected part of the data."
        )

    return solve


def _unlinked(matrix: Any) -> Array:
    """Levels with few neighbours, no two of which are neighbours of each other."""
    counts = np.diff(matrix.indptr)
    chosen = counts <= FEW_NEIGHBOURS + 1
    rank = counts + np.random.default_rng(0).random(len(counts))
    row, column = np.repeat(np.arange(len(counts)), counts), matrix.indices
    chosen[row[chosen[column] & (rank[column] < rank[row])]] = False
    return chosen


def sparse_solver(matrix: Any) -> Solver:
    """Eliminate loosely connected levels in rounds, and invert or iterate on what is left."""
    if matrix.shape[0] <= DIRECT_LEVELS:
        root = pseudo_inverse_root(matrix.toarray())
        return lambda target, _: root @ (root.T @ target)
    chosen = _unlinked(matrix)
    if chosen.mean() < 0.03:
        return conjugate_gradients(matrix.__matmul__, matrix.diagonal())
    gone, left = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    inverse, links = _inverse(matrix.diagonal()[gone]), matrix[gone][:, left]
    shares = sparse.csr_array(links.multiply(inverse))
    inner = sparse_solver(sparse.csr_array(matrix[left][:, left] - links.T @ shares))

    def solve(target: Array, size: Array) -> Array:
        solution, own = np.empty_like(target), target[gone]
        solution[left] = rest = inner(target[left] - shares.T @ own, size)
        solution[gone] = inverse * own - shares @ rest
        return solution

    return solve
