"""The factorisation A = L diag(d) L′ of a sparse positive definite matrix, through SuperLU."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from kmdstats._utils.arrays import Array, nonzero_or_one
from kmdstats._utils.sparse_products import scaled_both

#: A triangle of at most this size is inverted as a dense one.
DENSE_TRIANGLE = 320
#: Added to a unit diagonal. The pivot of a column that earlier ones span is proportional to this,
#: so it grows a hundredfold from the first to the second, while any other pivot hardly moves.
JITTERS = (1e-12, 1e-10)
REDUNDANT_GROWTH = 10.0


def _inverse(lower: sparse.csr_array) -> sparse.csr_array:
    """The inverse of a triangle [[A, 0], [B, C]], which is [[A⁻¹, 0], [−C⁻¹BA⁻¹, C⁻¹]]."""
    size = lower.shape[0]
    if size <= DENSE_TRIANGLE:
        return sparse.csr_array(solve_triangular(lower.toarray(), np.eye(size), lower=True))
    half = size // 2
    first = _inverse(lower[:half, :half])
    second = _inverse(lower[half:, half:])
    corner = -second @ (lower[half:, :half] @ first)
    return sparse.csr_array(sparse.bmat([[first, None], [corner, second]], format="csr"))


class SparseCholesky:
    """Eliminates the columns of ``matrix`` as they stand, or if it ``reorders``, to save work.

    ``places`` gives each column's turn, and ``pivots`` its d.
    """

    def __init__(self, matrix: Any, reorders: bool = False) -> None:
        self._factors = splu(
            sparse.csc_matrix(matrix),
            permc_spec="MMD_AT_PLUS_A" if reorders else "NATURAL",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        self.places: Array = self._factors.perm_c
        self.pivots: Array = self._factors.U.diagonal()[self.places]

    @property
    def multiplications(self) -> float:
        """About how many the factorisation took."""
        return float(np.sum(np.diff(self._factors.L.indptr).astype(float) ** 2))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.pivots).sum())

    def solve(self, targets: Array) -> Array:
        return self._factors.solve(targets)

    @cached_property
    def root(self) -> sparse.csr_array:
        """The sparse R with RR′ = A⁻¹."""
        upper = sparse.csr_array(_inverse(sparse.csr_array(self._factors.L)).T)
        return sparse.csr_array(upper[self.places].multiply(self._factors.U.diagonal() ** -0.5))


def spanned_columns(products: Any) -> Array:
    """Which columns of X the earlier ones span, from the sparse ``products`` X′X."""
    scale = 1 / np.sqrt(nonzero_or_one(products.diagonal()))[:, None]
    unit = scaled_both(products, scale)
    identity = sparse.identity(len(scale))
    small, large = (SparseCholesky(unit + jitter * identity).pivots for jitter in JITTERS)
    return np.asarray(large > REDUNDANT_GROWTH * np.abs(small))
