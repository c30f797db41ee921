"""Factors Φ with K ≈ ΦΦ′, and the sums over rows that inference takes of them.

A factor that is built from another one passes each sum on to it, and so forms no row of its own.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, Rows, row_dots, spans
from kmdstats._utils.parallel import fill_rows, map_columns, map_jobs, sum_over_rows
from kmdstats._utils.sparse_products import (
    by_cluster,
    cluster_adder,
    rows_of,
    scaled_columns,
    times,
    transposed_times,
)

#: Rows of a factor are formed in blocks of this many numbers (16 MB) for a sparse product.
SUM_BLOCK_ENTRIES = 2_000_000
#: A sparse product with at least this many nonzeros is worth splitting into jobs for threads.
THREADED_NONZEROS = 200_000
THREADED_JOBS = 8
#: Sparse products are quicker with a copy of a factor by rows, made up to this size (64 MB).
COPIED_ENTRIES = 8_000_000


class Features(ABC):
    """An (n, ``rank``) factor Φ = F ``mix``, where `raw` gives the rows of the (n, ``width``) F.

    A ``mix`` of None stands for the identity. Sums over rows use F and apply ``mix`` once at the
    end. ``complete`` says that ΦΦ′ equals the Gram matrix, and does not only approximate it.
    """

    #: Whether sums cost far less than forming the rows would.
    has_quick_sums = False

    def __init__(self, n: int, width: int, mix: Array | None = None, complete: bool = True) -> None:
        self.n = n
        self.width = width
        self.mix = mix
        self.complete = complete
        self.rank = width if mix is None else mix.shape[1]

    @abstractmethod
    def raw(self, rows: Rows) -> Array:
        """Some ``rows`` of F."""

    @staticmethod
    def of(matrix: Array, complete: bool = True) -> Features:
        """A factor that is held in memory."""
        return _Held(matrix, complete)

    @staticmethod
    def of_sparse(matrix: Any) -> Features:
        """A factor that is a sparse ``matrix``, such as dummies."""
        return _Sparse(sparse.csr_array(matrix))

    def mixed(self, rows: Array) -> Array:
        """Rows of F, or sums of them, as those of Φ."""
        return rows if self.mix is None else rows @ self.mix

    def for_many_sums(self) -> Features:
        """The same factor, in the form that is quickest for sums over many small groups of rows."""
        return self

    def leading(self, rank: int) -> Features:
        """The first ``rank`` columns."""
        return Computed(
            self.n, lambda rows: self.mixed(self.raw(rows))[:, :rank], rank, None, False
        )

    def products(self, columns: Array) -> Array:
        """V′F, (m, width), for the (n, m) ``columns`` V."""
        return sum_over_rows(lambda rows: columns[rows].T @ self.raw(rows), self.n, self.width)

    def weighted_products(self, columns: Array, weights: Array) -> Array:
        """V′ diag(``weights``) F."""
        return self.products(columns * weights[:, None])

    def combined_rows(self, coefficients: Array) -> Callable[[slice], Array]:
        """Gives any rows of `combined`, where all of them would take much memory."""
        return self.combined(coefficients).__getitem__

    def combined(self, coefficients: Array) -> Array:
        """FC, (n, m), for the (width, m) ``coefficients`` C."""
        out = np.empty((self.n, coefficients.shape[1]), order="F")
        return fill_rows(out, lambda rows: self.raw(rows) @ coefficients, self.width)

    def sums(self, matrix: Any) -> Array:
        """SF for a sparse ``matrix`` S with n columns."""
        matrix = sparse.csc_array(matrix)
        blocks = spans(self.n, SUM_BLOCK_ENTRIES // max(self.width, 1))
        return reduce(np.add, map_jobs(lambda rows: matrix[:, rows] @ self.raw(rows), blocks))

    def cluster_sums(self, codes: Array, columns: Array) -> Array:
        """F′v in each cluster for each of m ``columns`` v, as (clusters × m, width)."""
        return self.sums(cluster_adder(codes, columns))

    def moments(self, weights: Array) -> Array:
        """F′ diag(``weights``) F."""

        def block(rows: slice) -> Array:
            features = self.raw(rows)
            return (features.T * weights[rows]) @ features

        return sum_over_rows(block, self.n, self.width)

    def project(self, columns: Array) -> Array:
        """Φ′V, (rank, m), for the (n, m) ``columns`` V."""
        return self.mixed(self.products(columns)).T

    def expand(self, coefficients: Array) -> Array:
        """ΦC, (n, m), for the (rank, m) ``coefficients`` C."""
        return self.combined(coefficients if self.mix is None else self.mix @ coefficients)

    def diagonal(self) -> Array:
        """diag(ΦΦ′)."""
        return fill_rows(np.empty(self.n), self.squares, self.width)

    def squares(self, rows: Rows) -> Array:
        """`diagonal` on some ``rows``."""
        block = self.mixed(self.raw(rows))
        return row_dots(block, block)


class Computed(Features):
    """Rows that a function computes each time they are needed."""

    def __init__(
        self,
        n: int,
        compute: Callable[[Rows], Array],
        width: int,
        mix: Array | None = None,
        complete: bool = True,
    ) -> None:
        super().__init__(n, width, mix, complete)
        self._compute = compute

    def raw(self, rows: Rows) -> Array:
        return self._compute(rows)


class _Held(Features):
    """A factor whose (n, width) ``matrix`` is held in memory."""

    def __init__(self, matrix: Array, complete: bool) -> None:
        super().__init__(len(matrix), matrix.shape[1], None, complete)
        self.matrix = matrix

    def raw(self, rows: Rows) -> Array:
        return self.matrix[rows]

    def products(self, columns: Array) -> Array:
        return columns.T @ self.matrix

    def combined(self, coefficients: Array) -> Array:
        return (coefficients.T @ self.matrix.T).T

    @cached_property
    def _by_rows(self) -> Array:
        return np.ascontiguousarray(self.matrix)

    def sums(self, matrix: Any) -> Array:
        if self.matrix.size > COPIED_ENTRIES and self.matrix.flags.f_contiguous:
            return np.transpose(
                map_columns(lambda j: matrix @ self.matrix[:, j], self.width, self.n)
            )
        return times(matrix, self._by_rows) if matrix.format == "csr" else matrix @ self._by_rows


class _Sparse(Features):
    """A factor whose (n, width) ``matrix`` is sparse, and stays so in every sum."""

    has_quick_sums = True

    def __init__(self, matrix: sparse.csr_array) -> None:
        super().__init__(*matrix.shape)
        self.matrix = matrix

    def raw(self, rows: Rows) -> Array:
        return self.matrix[rows].toarray()

    def products(self, columns: Array) -> Array:
        return transposed_times(self.matrix, columns).T

    def combined(self, coefficients: Array) -> Array:
        return times(self.matrix, coefficients)

    def sums(self, matrix: Any) -> Array:
        return (sparse.csr_array(matrix) @ self.matrix).toarray()

    def moments(self, weights: Array) -> Array:
        return self.sums(scaled_columns(self.matrix.T, weights))


class Mapped(Features):
    """SF, for the factor F of ``base`` and a sparse (n, m) ``spread`` S whose rows sum to one.

    `moments` and `diagonal` interpolate products of features by S in the same way. That is exact
    for tied rows, and on a grid it is as accurate as for the features themselves.
    """

    has_quick_sums = True

    def __init__(self, base: Features, spread: Any) -> None:
        super().__init__(spread.shape[0], base.width, base.mix, base.complete)
        self.base = base
        self.spread = spread

    def raw(self, rows: Rows) -> Array:
        weights = self.spread[rows]
        if isinstance(self.base, _Held):
            return self.base.sums(weights)
        # Only the rows of the base that these rows draw on are computed.
        nodes, places = np.unique(weights.indices, return_inverse=True)
        return sparse.csr_array((weights.data, places, weights.indptr)) @ self.base.raw(nodes)

    def products(self, columns: Array) -> Array:
        return self.base.products(transposed_times(self.spread, columns))

    def for_many_sums(self) -> Features:
        is_interpolated = self.spread.nnz > self.n and isinstance(self.base, _Held)
        if not is_interpolated or self.n * self.width > COPIED_ENTRIES:
            return self
        return _Held(self.base.sums(self.spread), self.complete)

    def weighted_products(self, columns: Array, weights: Array) -> Array:
        return self.base.products(transposed_times(self.spread, columns, weights))

    def combined(self, coefficients: Array) -> Array:
        return times(self.spread, self.base.combined(coefficients))

    def combined_rows(self, coefficients: Array) -> Callable[[slice], Array]:
        at_points = np.ascontiguousarray(self.base.combined(coefficients))
        return lambda rows: rows_of(self.spread, rows) @ at_points

    def sums(self, matrix: Any) -> Array:
        matrix = sparse.csr_array(matrix)
        if not isinstance(self.base, _Held) or matrix.nnz < THREADED_NONZEROS:
            return self.base.sums(matrix @ self.spread)
        parts = spans(matrix.shape[0], math.ceil(matrix.shape[0] / THREADED_JOBS))
        return np.vstack(
            [*map_jobs(lambda rows: self.base.sums(matrix[rows] @ self.spread), parts)]
        )

    def cluster_sums(self, codes: Array, columns: Array) -> Array:
        if (table := by_cluster(self.spread, codes, columns)) is None:
            return super().cluster_sums(codes, columns)
        return self.base.products(table.T)

    def moments(self, weights: Array) -> Array:
        return self.base.moments(self.spread.T @ weights)

    def diagonal(self) -> Array:
        return self.spread @ self.base.diagonal()


class Scaled(Features):
    """The rows of ``base`` times the (n, 1) ``roots``."""

    def __init__(self, base: Features, roots: Array) -> None:
        super().__init__(base.n, base.width, base.mix, base.complete)
        self.base = base
        self.roots = roots
        self.has_quick_sums = base.has_quick_sums

    def raw(self, rows: Rows) -> Array:
        return self.roots[rows] * self.base.raw(rows)

    def for_many_sums(self) -> Features:
        return Scaled(self.base.for_many_sums(), self.roots)

    def products(self, columns: Array) -> Array:
        return self.base.weighted_products(columns, self.roots[:, 0])

    def weighted_products(self, columns: Array, weights: Array) -> Array:
        return self.base.weighted_products(columns, weights * self.roots[:, 0])

    def cluster_sums(self, codes: Array, columns: Array) -> Array:
        return self.base.cluster_sums(codes, self.roots * columns)

    def combined(self, coefficients: Array) -> Array:
        return self.roots * self.base.combined(coefficients)

    def combined_rows(self, coefficients: Array) -> Callable[[slice], Array]:
        unscaled = self.base.combined_rows(coefficients)
        return lambda rows: self.roots[rows] * unscaled(rows)

    def sums(self, matrix: Any) -> Array:
        return self.base.sums(scaled_columns(matrix, self.roots[:, 0]))

    def moments(self, weights: Array) -> Array:
        return self.base.moments(weights * self.roots[:, 0] ** 2)

    def diagonal(self) -> Array:
        return self.roots[:, 0] ** 2 * self.base.diagonal()
