"""Orthonormal bases for sets of columns, and which columns are redundant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from kmdstats.arrays import Array, column_norms, nonzero_or_one
from kmdstats.errors import IdentificationError, listing


def orthonormalise(columns: Array) -> tuple[Array, Array]:
    """Q and R with ``columns`` = QR."""
    if not columns.shape[1]:
        return columns, np.empty((0, 0))
    if columns.size < 100_000:
        return np.linalg.qr(columns)
    return qr(columns, mode="economic", check_finite=False)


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
    spread = column_norms(before - before.mean(axis=0)) if centred else column_norms(before)
    return column_norms(after) <= 1e-8 * spread + 1e-13 * column_norms(before)
