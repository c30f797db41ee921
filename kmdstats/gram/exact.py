"""The exact Gram matrix: held whole when small, else recomputed tile by tile."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrmm

from kmdstats._utils.arrays import Array, column_dots, evenly_spaced, spans
from kmdstats._utils.parallel import map_jobs, thread_budget
from kmdstats.gram.base import Gram
from kmdstats.gram.cholesky import ROUNDING, pivoted_cholesky, pivoted_factor
from kmdstats.gram.features import Features
from kmdstats.kernels.base import Kernel

TILE = 512
SKETCH_ENTRIES = 12_000_000
SKETCH_ROWS, SKETCH_LOSS = 1_200, 1e-6


class Tiled(Gram):
    """K in memory proportional to n: only tiles on or under the diagonal are computed."""

    batch_entries = 3_500_000

    def __init__(self, kernel: Kernel, points: Array) -> None:
        self.kernel, self.points, self.n = kernel, points, len(points)
        self.bands = spans(self.n, TILE)

    def _tile(self, rows: slice, columns: slice) -> Array:
        return self.kernel.evaluate(self.points[rows], self.points[columns])

    def _lower_triangle(self, rows: slice) -> list[slice]:
        return [band for band in self.bands if band.start < rows.start]

    def apply(self, columns: Array) -> Array:
        def band_product(rows: slice) -> Array:
            part = np.zeros((rows.stop, columns.shape[1]))
            part[rows] = self._tile(rows, rows) @ columns[rows]
            for band in self._lower_triangle(rows):
                tile = self._tile(rows, band)
                part[rows] += tile @ columns[band]
                part[band] = tile.T @ columns[rows]
            return part

        out = np.zeros(columns.shape)
        for part in map_jobs(band_product, self.bands):
            out[: len(part)] += part
        return out

    def quadratic(self, columns: Array) -> Array:
        def band_share(rows: slice) -> Array:
            part = columns[rows].T @ (0.5 * self._tile(rows, rows))
            for band in self._lower_triangle(rows):
                part += columns[band].T @ self._tile(band, rows)
            return 2 * column_dots(part.T, columns[rows])

        return np.sum(list(map_jobs(band_share, self.bands)), axis=0)

    def diagonal(self) -> Array:
        return self.kernel.evaluate_diagonal(self.points)

    @cached_property
    def _features(self) -> Features:
        rank = min(max(SKETCH_ENTRIES // self.n, 100), 800)
        pivoted = pivoted_cholesky(self.kernel, self.points, ROUNDING, rank)
        return Features.of(pivoted.factor, complete=pivoted.lost < 1e-10)

    def features(self) -> Features:
        return self._features


class Dense(Gram):
    """K held in memory. Given its ``kernel`` and ``points``, tests may use a sketch of it."""

    def __init__(
        self, matrix: Array, kernel: Kernel | None = None, points: Array | None = None
    ) -> None:
        self.matrix, self.n, self._uses = matrix, len(matrix), 0
        self._kernel, self._points = kernel, points

    @cached_property
    def _sketch(self) -> Features | None:
        """A factor of low rank that leaves out next to nothing, if there is one."""
        if self._kernel is None or self._points is None or self.n < SKETCH_ROWS:
            return None
        pivoted = pivoted_cholesky(self._kernel, self._points, SKETCH_LOSS, 220)
        return Features.of(pivoted.factor, complete=False) if pivoted.lost <= SKETCH_LOSS else None

    @property
    def is_cheaply_factored(self) -> bool:
        return self._sketch is not None or self._has_low_rank

    @cached_property
    def _has_low_rank(self) -> bool:
        """Whether the numerical rank is low, as judged from a sample of the rows."""
        rows = evenly_spaced(self.n, min(self.n // 2, 500))
        sample = self.matrix[np.ix_(rows, rows)]
        return self.n > 500 and pivoted_factor(sample, ROUNDING * self.diagonal().max())[0].shape[
            1
        ] < 0.7 * len(rows)

    def inner(self, columns: Array) -> Array:
        # A search asks often enough for a factor to pay.
        self._uses += 1
        if self._uses < 8 or not self._has_low_rank:
            return super().inner(columns)
        projected = columns.T @ self._root
        return projected @ projected.T

    def apply(self, columns: Array) -> Array:
        return self.matrix @ columns

    def quadratic(self, columns: Array) -> Array:
        # For many columns it pays to find out whether K's numerical rank is low.
        if columns.shape[1] > 100 and self._has_low_rank:
            projected = self._root.T @ columns
            return column_dots(projected, projected)
        # A triangular product is a quarter faster, unless SciPy's threads spin against NumPy's.
        if self.n <= TILE and thread_budget() == 1:
            halved = self.matrix.T.copy(order="F")
            halved[np.diag_indices(self.n)] /= 2
            return column_dots(dtrmm(2.0, halved, columns, lower=True), columns)
        total = np.zeros(columns.shape[1])
        for rows in spans(self.n, max(self.n // 4, 64)):
            band = 2 * self.matrix[: rows.stop, rows]
            band[rows] *= 0.5
            total += column_dots((columns[: rows.stop].T @ band).T, columns[rows])
        return total

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    @cached_property
    def _root(self) -> Array:
        return pivoted_factor(self.matrix, ROUNDING * self.diagonal().max())[0]

    def features(self) -> Features:
        return self._features

    @cached_property
    def _features(self) -> Features:
        return self._sketch or Features.of(self._root)
