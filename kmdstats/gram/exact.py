"""The exact Gram matrix: held when small, else recomputed tile by tile."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrmm

from kmdstats._utils.arrays import Array, column_dots, evenly_spaced, spans
from kmdstats._utils.parallel import BLOCK_ENTRIES, map_jobs, thread_budget
from kmdstats._utils.tolerances import SUM_ROUNDING
from kmdstats.gram.base import Gram
from kmdstats.gram.cholesky import pivoted_cholesky, pivoted_factor
from kmdstats.gram.features import Features
from kmdstats.kernels.base import Kernel

#: A square tile of this side (1.3 MB) stays in the processor's cache.
TILE = 400
#: A K that is held has bands of this many rows. Threads evaluate one with over this many.
BAND = 192
THREADED_ROWS = 2_000
#: The factor of a tiled K holds about this many numbers (96 MB), within these ranks.
FACTOR_ENTRIES = 12_000_000
MIN_FACTOR_RANK = 100
MAX_FACTOR_RANK = 800
#: A factor that leaves out less than this share of the trace is K itself for every purpose.
COMPLETE_LOSS = 1e-10
#: From this many rows on, tests are quicker with a low-rank sketch of a K that is held.
SKETCH_ROWS = 1_200
#: A sketch may leave out this share of the trace, and saves little beyond this rank.
SKETCH_LOSS = 1e-6
SKETCH_RANK = 220
#: K's rank is judged on at most this many rows. A K that is no larger is held whole.
RANK_SAMPLE_ROWS = 500
#: A sample whose rank is under this share of its rows has seen most of K's rank.
LOW_RANK_SHARE = 0.7
#: A product with this few columns is quicker one at a time, as BLAS then makes no copy of K.
FEW_COLUMNS = 3
#: A factor pays from this many calls of `inner`, or for more than this many columns at once.
USES_TO_FACTOR = 8
COLUMNS_TO_FACTOR = 100


def _times(matrix: Array, columns: Array) -> Array:
    if 1 < columns.shape[1] <= FEW_COLUMNS:
        return np.matmul(matrix, columns.T[:, :, None])[:, :, 0].T
    return matrix @ columns


class Tiled(Gram):
    """K in memory proportional to n: only tiles on or under the diagonal are computed."""

    # Each sweep evaluates the kernel anew, so it takes larger batches of columns.
    batch_entries = 3_500_000

    def __init__(self, kernel: Kernel, points: Array) -> None:
        self.kernel = kernel
        self.points = points
        self.n = len(points)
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
                # K is symmetric, so each tile also serves as its mirror image.
                tile = self._tile(rows, band)
                part[rows] += _times(tile, columns[band])
                part[band] = _times(tile.T, columns[rows])
            return part

        out = np.zeros(columns.shape)
        for part in map_jobs(band_product, self.bands):
            out[: len(part)] += part
        return out

    def quadratic(self, columns: Array) -> Array:
        # v′Kv is twice the sum over the tiles under the diagonal and half of those on it.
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
        rank = min(max(FACTOR_ENTRIES // self.n, MIN_FACTOR_RANK), MAX_FACTOR_RANK)
        pivoted = pivoted_cholesky(self.kernel, self.points, SUM_ROUNDING, rank)
        return Features.of(pivoted.factor, complete=pivoted.lost < COMPLETE_LOSS)

    def features(self) -> Features:
        return self._features


def _empty_bands(n: int) -> list[Array]:
    """They share one array. Small ones would go back to the system, and be slow to get again."""
    shapes = [(rows.stop - rows.start, rows.stop) for rows in spans(n, BAND)]
    ends = np.cumsum(np.prod(shapes, axis=1))
    return list(map(np.reshape, np.split(np.empty(ends[-1]), ends[:-1]), shapes))


def _rows_of(band: Array) -> slice:
    """Which rows of K a ``band`` holds, given that it ends at the diagonal."""
    return slice(band.shape[1] - len(band), band.shape[1])


def _quadratic(bands: list[Array], columns: Array) -> Array:
    """v′Kv for each column. By symmetry, what lies left of the diagonal blocks counts twice."""
    total = np.zeros(columns.shape[1])
    for band in bands:
        rows = _rows_of(band)
        doubled = 2 * band
        doubled[:, rows] *= 0.5
        total += column_dots(doubled @ columns[: rows.stop], columns[rows])
    return total


def _root(matrix: Array) -> Array:
    """A factor that is exact to rounding, from the upper triangle of the ``matrix``."""
    return pivoted_factor(matrix, SUM_ROUNDING * matrix.diagonal().max())[0]


class Dense(Gram):
    """A small K, held whole."""

    is_cheaply_factored = False

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.n = len(matrix)

    def apply(self, columns: Array) -> Array:
        return _times(self.matrix, columns)

    def quadratic(self, columns: Array) -> Array:
        # A triangular product is a quarter faster, unless SciPy's threads spin against NumPy's.
        if thread_budget() == 1:
            halved = self.matrix.T.copy(order="F")
            halved[np.diag_indices(self.n)] /= 2
            return column_dots(dtrmm(2.0, halved, columns, lower=True), columns)
        bands = [self.matrix[rows, : rows.stop] for rows in spans(self.n, max(self.n // 4, 64))]
        return _quadratic(bands, columns)

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    @cached_property
    def _features(self) -> Features:
        return Features.of(_root(self.matrix))

    def features(self) -> Features:
        return self._features


class Banded(Gram):
    """K held as ``bands`` of rows, each of which ends at the diagonal. Tests ``may_sketch`` it."""

    def __init__(self, kernel: Kernel, points: Array, may_sketch: bool) -> None:
        self.kernel = kernel
        self.points = points
        self.n = len(points)
        self.may_sketch = may_sketch and self.n >= SKETCH_ROWS
        self._uses = 0
        self.bands = _empty_bands(self.n)

        def fill(band: Array) -> None:
            rows = _rows_of(band)
            own = points[rows]
            for part in spans(len(band), BLOCK_ENTRIES // rows.stop):
                band[part] = kernel.evaluate(own[part], points[: rows.stop])

        list((map_jobs if self.n > THREADED_ROWS else map)(fill, self.bands))

    @cached_property
    def _sketch(self) -> Features | None:
        """A factor of low rank that leaves out next to nothing, if there is one."""
        if not self.may_sketch:
            return None
        pivoted = pivoted_cholesky(self.kernel, self.points, SKETCH_LOSS, SKETCH_RANK)
        return Features.of(pivoted.factor, complete=False) if pivoted.lost <= SKETCH_LOSS else None

    @property
    def has_sketch(self) -> bool:
        return self._sketch is not None

    @property
    def is_cheaply_factored(self) -> bool:
        return self.has_sketch or self._has_low_rank

    @cached_property
    def _has_low_rank(self) -> bool:
        """Whether the numerical rank is low, as judged from a sample of the rows."""
        sample = self.points[evenly_spaced(self.n, min(self.n // 2, RANK_SAMPLE_ROWS))]
        floor = SUM_ROUNDING * self.diagonal().max()
        factor, _ = pivoted_factor(self.kernel.evaluate(sample, sample), floor)
        return factor.shape[1] < LOW_RANK_SHARE * len(sample)

    def inner(self, columns: Array) -> Array:
        # A search asks often enough for a factor to pay.
        self._uses += 1
        if self._uses < USES_TO_FACTOR or not self._has_low_rank:
            return super().inner(columns)
        projected = columns.T @ self._root
        return projected @ projected.T

    def apply(self, columns: Array) -> Array:
        out = np.empty(columns.shape)
        for band in self.bands:
            rows = _rows_of(band)
            out[rows] = _times(band, columns[: rows.stop])
            out[: rows.start] += _times(band[:, : rows.start].T, columns[rows])
        return out

    def quadratic(self, columns: Array) -> Array:
        # For many columns it pays to find out whether K's numerical rank is low.
        if columns.shape[1] > COLUMNS_TO_FACTOR and self._has_low_rank:
            projected = self._root.T @ columns
            return column_dots(projected, projected)
        return _quadratic(self.bands, columns)

    def diagonal(self) -> Array:
        return np.concatenate([band.diagonal(_rows_of(band).start) for band in self.bands])

    @cached_property
    def _root(self) -> Array:
        lower = np.zeros((self.n, self.n))
        for band in self.bands:
            lower[_rows_of(band), : band.shape[1]] = band
        return _root(lower.T)

    def features(self) -> Features:
        return self._features

    @cached_property
    def _features(self) -> Features:
        return self._sketch or Features.of(self._root)


def held_gram(kernel: Kernel, points: Array, may_sketch: bool = False) -> Gram:
    """Evaluate K on all pairs of ``points``."""
    if len(points) <= RANK_SAMPLE_ROWS:
        return Dense(kernel.evaluate(points, points))
    return Banded(kernel, points, may_sketch)
