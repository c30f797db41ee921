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
from kmdstats._utils.tolerances import SOLVE_ROUNDING
from kmdstats.errors import DataError

#: Takes right-hand sides and the squared length of the columns that they came from.
#: The first is (levels, b), and the second (b,).
Solver: TypeAlias = Callable[[Array, Array], Array]
#: Up to this many levels, a dense eigendecomposition is affordable and exact.
DIRECT_LEVELS = 1_500
#: Eliminating a level links all its neighbours, so only levels with this few are eliminated.
FEW_NEIGHBOURS = 6
#: A round of elimination is worth its cost if it removes at least this share of the levels.
MIN_ELIMINATED_SHARE = 0.03
#: The squared residual over the column's squared length at convergence, which is twelve digits.
SQUARED_TOLERANCE = 1e-24
#: A system that needs more iterations than this is refused as too weakly connected.
MAX_ITERATIONS = 20_000


def _inverse(diagonal: Array) -> Array:
    """1 / ``diagonal`` as a column, with zeros for levels that have nothing left to fit."""
    inverse = 1 / np.maximum(diagonal, SOLVE_ROUNDING)
    return np.where(diagonal > SOLVE_ROUNDING, inverse, 0.0)[:, None]


def pseudo_inverse_root(matrix: Array) -> Array:
    """R, of full column rank, with RR′ a generalised inverse of a dense ``matrix``."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > SOLVE_ROUNDING
    return vectors[:, kept] / np.sqrt(values[kept])


def conjugate_gradients(product: Callable[[Array], Array], diagonal: Array) -> Solver:
    """A solver of Ax = b by conjugate gradients (Hestenes and Stiefel, 1952).

    ``product(V)`` is AV, and A's ``diagonal`` is the preconditioner. Convergence is judged
    against the size of the data columns and not of b, which is only rounding error for a column
    that is already demeaned. SciPy's routine would solve one column at a time.
    """
    inverse = _inverse(diagonal)

    def solve(target: Array, size: Array) -> Array:
        solution = np.zeros_like(target)
        residual = target.copy()
        direction = target * inverse
        error = column_dots(residual, direction)
        for _ in range(MAX_ITERATIONS):
            unsolved = error > SQUARED_TOLERANCE * size
            if not unsolved.any():
                return solution
            image = product(direction)
            step = unsolved * error / nonzero_or_one(column_dots(direction, image))
            solution += step * direction
            residual -= step * image
            preconditioned = residual * inverse
            previous = error
            error = column_dots(residual, preconditioned)
            direction = preconditioned + unsolved * error / nonzero_or_one(previous) * direction
        raise DataError(
            "The fixed effects could not be removed: their levels are too weakly connected. "
            "Absorb fewer effects, or keep the best-connected part of the data."
        )

    return solve


def _independent_set(matrix: Any) -> Array:
    """Levels with few neighbours, no two of which are neighbours of each other."""
    counts = np.diff(matrix.indptr)
    chosen = counts <= FEW_NEIGHBOURS + 1
    # Of two neighbours, the one with fewer links stays chosen. Ties are broken at random.
    rank = counts + np.random.default_rng(0).random(len(counts))
    row = np.repeat(np.arange(len(counts)), counts)
    column = matrix.indices
    chosen[row[chosen[column] & (rank[column] < rank[row])]] = False
    return chosen


def sparse_solver(matrix: Any) -> Solver:
    """Eliminate loosely connected levels in rounds, and invert or iterate on what is left.

    The eliminated levels have a diagonal block A₁₁, so the others solve the sparse Schur
    complement A₂₂ − A₂₁A₁₁⁻¹A₁₂, and then x₁ = A₁₁⁻¹(b₁ − A₁₂x₂).
    """
    if matrix.shape[0] <= DIRECT_LEVELS:
        root = pseudo_inverse_root(matrix.toarray())
        return lambda target, _: root @ (root.T @ target)
    chosen = _independent_set(matrix)
    if chosen.mean() < MIN_ELIMINATED_SHARE:
        return conjugate_gradients(matrix.__matmul__, matrix.diagonal())
    eliminated = np.flatnonzero(chosen)
    kept = np.flatnonzero(~chosen)
    inverse = _inverse(matrix.diagonal()[eliminated])
    links = matrix[eliminated][:, kept]
    shares = sparse.csr_array(links.multiply(inverse))
    solve_kept = sparse_solver(sparse.csr_array(matrix[kept][:, kept] - links.T @ shares))

    def solve(target: Array, size: Array) -> Array:
        solution = np.empty_like(target)
        eliminated_target = target[eliminated]
        kept_solution = solve_kept(target[kept] - shares.T @ eliminated_target, size)
        solution[kept] = kept_solution
        solution[eliminated] = inverse * eliminated_target - shares @ kept_solution
        return solution

    return solve
