"""Orthonormal bases for sets of columns, and which columns are redundant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from kmdstats._utils.arrays import Array, column_norms, combined, nonzero_or_one
from kmdstats._utils.parallel import fill_rows
from kmdstats._utils.split import is_split
from kmdstats._utils.tolerances import PARTIALLED_OUT, SUM_ROUNDING
from kmdstats.errors import IdentificationError, listing

#: The relative spacing of float32 numbers.
SINGLE_PRECISION = 2.0**-23
#: Under this many numbers, Householder QR is as quick as CholeskyQR.
SMALL_MATRIX_ENTRIES = 10_000
#: CholeskyQR needs the smallest eigenvalue of the columns' correlations well above rounding.
MIN_CHOLESKY_EIGENVALUE = 1e-9
#: One pass loses the square of the condition number, which is harmless above this eigenvalue.
ONE_PASS_EIGENVALUE = 0.05
#: A column takes part in a dependence if its weight in the unit null vectors is beyond rounding.
NULL_SPACE_WEIGHT = 1e-5
#: The relative error that a column has after a QR decomposition in double precision.
COLUMN_ROUNDING = 1e-14
#: The column under test gets a hundred times as much room, for the arithmetic that made it.
RESIDUAL_ROUNDING = 1e-12


def orthonormalise(columns: Array, may_overwrite: bool = False) -> tuple[Array, Array]:
    """The orthonormal (n, k) Q and upper triangular (k, k) R with ``columns`` = QR."""
    if not columns.shape[1]:
        return columns, np.empty((0, 0))
    if columns.size < SMALL_MATRIX_ENTRIES and not is_split(columns):
        return np.linalg.qr(columns)
    if factors := _by_cholesky(columns, may_overwrite and not is_split(columns)):
        return factors
    if is_split(columns):
        return np.linalg.qr(columns)
    return qr(columns, overwrite_a=may_overwrite, mode="economic", check_finite=False)


def _by_cholesky(columns: Array, overwrites: bool) -> tuple[Array, Array] | None:
    """Q and R by CholeskyQR2 (Fukaya et al., 2014), or None for nearly collinear columns.

    A pass takes R from the Cholesky factor of X′X and sets Q = XR⁻¹. A second pass restores the
    orthogonality that the first lost. On tall columns this is several times faster than
    Householder QR.
    """
    with np.errstate(all="ignore"):
        products = columns.T @ columns
        lengths = np.sqrt(products.diagonal())
        correlations = products / lengths / lengths[:, None]
    if not np.isfinite(correlations).all():
        return None
    smallest = np.linalg.eigvalsh(correlations)[0]
    if smallest < MIN_CHOLESKY_EIGENVALUE:
        return None
    factor = np.linalg.cholesky(correlations).T
    inverse = np.triu(np.linalg.inv(factor)) / lengths[:, None]
    if overwrites and columns.flags.f_contiguous:
        basis = fill_rows(columns, lambda rows: combined(columns[rows], inverse), len(inverse))
    else:
        basis = combined(columns, inverse)
    if smallest > ONE_PASS_EIGENVALUE:
        return basis, factor * lengths
    basis, second = orthonormalise(basis, may_overwrite=True)
    return basis, second @ (factor * lengths)


def inverse_of_triangle(triangle: Array) -> Array:
    """R⁺, with which X R⁺ is orthonormal for X = QR. Its rank does not depend on X's units."""
    lengths = nonzero_or_one(column_norms(triangle))
    return np.linalg.pinv(triangle / lengths, rcond=SUM_ROUNDING) / lengths[:, None]


def dependent_columns(triangle: Array, tolerance: float) -> Array:
    """A mask of the columns that take part in a linear dependence, whatever their units.

    ``triangle`` is their R factor. With its columns scaled to unit length, singular values up to
    ``tolerance`` count as zero.
    """
    if not triangle.shape[1]:
        return np.zeros(0, dtype=bool)
    _, values, vectors = np.linalg.svd(triangle / nonzero_or_one(column_norms(triangle)))
    null = vectors[np.count_nonzero(values > tolerance) :]
    return column_norms(null) > NULL_SPACE_WEIGHT


def require_independent(triangle: Array, names: Sequence[str], tolerance: float, what: str) -> None:
    """Refuse collinear columns by name; ``what`` says what they are."""
    involved = np.asarray(names)[dependent_columns(triangle, tolerance)]
    if len(involved) == 1:
        raise IdentificationError(
            f"{listing(involved)} is zero in every row used, so its coefficient is not "
            f"identified. Remove it from the {what}."
        )
    if len(involved):
        raise IdentificationError(
            f"These {what} are collinear: {listing(involved, 10)}. Remove one of them."
        )


def vanished(before: Array, after: Array, centred: bool) -> Array:
    """Which columns lost all their variation between ``before`` and ``after`` partialling."""
    length = column_norms(before)
    remaining = column_norms(after)
    spread = length
    # Centring costs a copy, and can matter only for a column that is near the limit without it.
    if centred and (remaining <= 2 * PARTIALLED_OUT * length).any():
        spread = column_norms(before - before.mean(axis=0))
        # A constant has no spread, and what many rows leave of it can exceed a sum's rounding.
        spread = np.where(spread > SUM_ROUNDING * length, spread, length)
    return remaining <= PARTIALLED_OUT * spread + SUM_ROUNDING * length


@dataclass(frozen=True)
class Rounding:
    """What rounding can have done to columns of lengths ``norms``.

    ``spreads`` are their lengths about the mean where effects were absorbed, and else 0.
    ``single`` marks those rounded to float32, and ``passed_on`` those whose rounding
    also blurs the columns that are made from them.
    """

    norms: Array
    spreads: Array
    single: Array
    passed_on: Array

    def floor(self, column: int, others: Array, coefficients: Array) -> float:
        """The length under which a column's residual on ``others`` is only rounding."""
        other_shares = COLUMN_ROUNDING + SINGLE_PRECISION * self.passed_on[others]
        from_others = np.abs(coefficients) @ (other_shares * self.norms[others])
        column_share = RESIDUAL_ROUNDING + SINGLE_PRECISION * self.single[column]
        from_column = column_share * self.norms[column]
        from_effects = PARTIALLED_OUT * self.spreads[column]
        return float(from_column + from_effects + from_others)


def redundant_columns(triangle: Array, rounding: Rounding) -> tuple[Array, Array]:
    """A mask of the columns that earlier ones span, and a generic vector c with Xc = 0.

    ``triangle`` is the (m, k) R factor of X, and both results are (k,). c combines all the
    dependencies with random weights, so a row x obeys them all if x′c = 0.

    Gram–Schmidt goes in the user's order, as fixest does; pivoted QR would drop any of them.
    """
    m, count = triangle.shape
    redundant = np.zeros(count, dtype=bool)
    null = np.zeros(count)
    # The rows of `basis` span the kept columns, and `inverse` is the inverse of their R factor.
    basis = np.zeros((count, m))
    inverse = np.zeros((count, count))
    weights = np.random.default_rng(0).uniform(1, 2, (count,))
    kept = np.empty(0, dtype=int)
    # Up to the first redundant column, the triangle is already its own factorisation.
    has_pivot = np.abs(triangle.diagonal()) > COLUMN_ROUNDING * rounding.norms[:m]
    n_triangular = int(np.argmin([*has_pivot, False]))
    below_diagonal = np.tril(triangle[:, :n_triangular], -1).any(axis=0)
    if below_diagonal.any():
        n_triangular = int(below_diagonal.argmax())
    inverse[:n_triangular, :n_triangular] = np.linalg.inv(triangle[:n_triangular, :n_triangular])
    for j in range(count):
        rank = len(kept)
        if j < n_triangular and rank == j:
            length = triangle[j, j]
            basis[j, j] = 1.0
            coefficients = -inverse[:j, j] * length
        else:
            residual = triangle[:, j].copy()
            coordinates = np.zeros(rank)
            for _ in range(2):
                # The second pass removes what rounding left of the first.
                step = basis[:rank] @ residual
                residual = residual - step @ basis[:rank]
                coordinates = coordinates + step
            length = np.linalg.norm(residual)
            coefficients = inverse[:rank, :rank] @ coordinates
            if length > 0:
                basis[rank] = residual / length
                inverse[:rank, rank] = -coefficients / length
                inverse[rank, rank] = 1 / length
        if abs(length) > rounding.floor(j, kept, coefficients):
            kept = np.append(kept, j)
        else:
            redundant[j] = True
            null[j] = weights[j] / (rounding.norms[j] or 1.0)
            null[kept] -= null[j] * coefficients
    return redundant, null
