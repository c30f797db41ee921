"""Orthonormal bases for sets of columns, and which columns are redundant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from kmdstats._utils.arrays import Array, column_norms, nonzero_or_one
from kmdstats.errors import IdentificationError, listing

SINGLE_PRECISION = 2.0**-23


def orthonormalise(columns: Array) -> tuple[Array, Array]:
    """Q and R with ``columns`` = QR."""
    if not columns.shape[1]:
        return columns, np.empty((0, 0))
    if columns.size < 10_000:
        return np.linalg.qr(columns)
    return _by_cholesky(columns) or qr(columns, mode="economic", check_finite=False)


def _by_cholesky(columns: Array) -> tuple[Array, Array] | None:
    """CholeskyQR2, which is several times faster on tall columns, and as accurate unless they
    are nearly collinear. It then gives None."""
    basis, triangle = columns, np.eye(columns.shape[1])
    for _ in range(2):
        with np.errstate(all="ignore"):
            lengths = np.sqrt((products := basis.T @ basis).diagonal())
            correlations = products / lengths / lengths[:, None]
        if (
            not np.isfinite(correlations).all()
            or (least := np.linalg.eigvalsh(correlations)[0]) < 1e-9
        ):
            return None
        factor = np.linalg.cholesky(correlations).T
        basis, triangle = (
            ((np.triu(np.linalg.inv(factor)) / lengths[:, None]).T @ basis.T).T,
            (factor * lengths) @ triangle,
        )
        if least > 0.05:  # one pass loses only the condition number's square
            break
    return basis, triangle


def dependent_columns(triangle: Array, tolerance: float) -> Array:
    """Which columns take part in a linear dependence, whatever their units."""
    if not triangle.shape[1]:
        return np.zeros(0, dtype=bool)
    _, values, vectors = np.linalg.svd(triangle / nonzero_or_one(column_norms(triangle)))
    null = vectors[np.count_nonzero(values > tolerance) :]
    return column_norms(null) > 1e-5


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
    spread = whole = column_norms(before)
    if ((left := column_norms(after)) <= 2e-8 * whole).any() and centred:
        spread = column_norms(before - before.mean(axis=0))
    return left <= 1e-8 * spread + 1e-13 * whole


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
        noise = (1e-14 + SINGLE_PRECISION * self.passed_on[others]) * self.norms[others]
        own = (1e-12 + SINGLE_PRECISION * self.single[column]) * self.norms[column]
        return float(own + 1e-8 * self.spreads[column] + np.abs(coefficients) @ noise)


def redundant_columns(triangle: Array, rounding: Rounding) -> tuple[Array, Array]:
    """Which columns the earlier ones span, and a generic combination of all that is zero.

    It goes in the user's order, as fixest does; pivoted QR would drop any of them.
    """
    m, count = triangle.shape
    redundant, null = np.zeros(count, dtype=bool), np.zeros(count)
    basis, inverse = np.zeros((count, m)), np.zeros((count, count))
    weights, kept = np.random.default_rng(0).uniform(1, 2, (count,)), np.empty(0, dtype=int)
    # Up to the first redundant column, the triangle is already its own factorisation.
    clear = int(np.argmin([*(np.abs(triangle.diagonal()) > 1e-14 * rounding.norms[:m]), False]))
    if np.tril(triangle[:, :clear], -1).any():
        clear = int(np.tril(triangle[:, :clear], -1).any(axis=0).argmax())
    inverse[:clear, :clear] = np.linalg.inv(triangle[:clear, :clear])
    for j in range(count):
        rank = len(kept)
        if j < clear and rank == j:
            length, basis[j, j] = triangle[j, j], 1.0
            coefficients = -inverse[:j, j] * length
        else:
            residual, coordinates = triangle[:, j].copy(), np.zeros(rank)
            for _ in range(2):
                step = basis[:rank] @ residual
                residual, coordinates = residual - step @ basis[:rank], coordinates + step
            length, coefficients = np.linalg.norm(residual), inverse[:rank, :rank] @ coordinates
            if length > 0:
                basis[rank] = residual / length
                inverse[:rank, rank], inverse[rank, rank] = -coefficients / length, 1 / length
        if abs(length) > rounding.floor(j, kept, coefficients):
            kept = np.append(kept, j)
        else:
            redundant[j], null[j] = True, weights[j] / (rounding.norms[j] or 1.0)
            null[kept] -= null[j] * coefficients
    return redundant, null
