"""Choose how K is stored: dense, low rank or in tiles, on the distinct rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, evenly_spaced
from kmdstats._utils.parallel import fill_rows
from kmdstats.errors import OptionError
from kmdstats.gram.base import Gram
from kmdstats.gram.exact import SKETCH_ROWS, Dense, Tiled
from kmdstats.gram.grid import low_rank_gram
from kmdstats.gram.lowrank import Landmarks
from kmdstats.gram.refinement import Attempt
from kmdstats.gram.wrappers import Spread
from kmdstats.kernels.base import Kernel
from kmdstats.kernels.space import KernelMap, Space

ALWAYS_DENSE_ROWS = 2_000
DENSE_ROWS = 4_000
EXACT_ROWS = 30_000
POOL_ROWS = 4_000
WORST_ROWS = 1_000
MAX_RANK = 5_000
#: A factor that leaves out more than this will not pass the accuracy check.
HOPELESS = 1e-4


def affordable_rank(n: int) -> int:
    """The largest rank that ``"auto"`` will pay for, at a cost of n × rank²."""
    return int(np.clip(np.sqrt(5e10 / n), 256, 1_000))


def edge_rows(points: Array) -> Array:
    """The rows at the ends of each coordinate, which an even sample would miss."""
    sample = points[evenly_spaced(len(points), POOL_ROWS)]
    edges = []
    for column, low, high in zip(points.T, sample.min(axis=0), sample.max(axis=0)):
        outside = np.flatnonzero((column < low) | (column > high))
        outside = outside[column[outside].argsort()]
        edges.append(outside[evenly_spaced(len(outside), 20)])
    return np.unique(np.concatenate(edges))


def worst_rows(omitted: Array) -> Array:
    """The rows that a low-rank factor represents least well."""
    cut = max(len(omitted) - WORST_ROWS, 0)
    rows = np.argpartition(omitted, cut)[cut:]
    return rows[omitted[rows].argsort()]


def _distinct_rows(space: Space) -> tuple[Array, Array] | None:
    """One row for each distinct value and every row's code, if that saves much."""
    n, order = len(space.order), space.order
    if n <= 500:
        return None
    probe = evenly_spaced(n - 1, 2_000)
    if (space.values[order[probe]] == space.values[order[probe + 1]]).all(axis=1).mean() < 0.3:
        return None
    new = np.zeros(n, dtype=bool)
    new[0] = True
    for column in space.values.T:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    codes = np.empty(n, dtype=np.intp)
    codes[order] = np.cumsum(new) - 1
    return order[new], codes


@dataclass(frozen=True)
class Backend:
    """The embedded distinct rows, and the landmarks if K is of low rank.

    ``pool`` holds the candidate landmarks. ``attempt`` is None where no better
    approximation is to be sought. ``takes_shortcuts`` allows a grid, and a dense matrix's sketch.
    """

    kernel: Kernel
    points: Array
    codes: Array | None
    pool: Array
    landmarks: Landmarks | None = None
    attempt: Attempt | None = None
    takes_shortcuts: bool = False

    @classmethod
    def exact(cls, space: Space, kernel_map: KernelMap) -> Backend:
        distinct = _distinct_rows(space)
        values = space.values if distinct is None else space.values[distinct[0]]
        points = kernel_map.embed(values)
        rows = evenly_spaced(len(points), POOL_ROWS)
        pool = points[space.order[rows] if distinct is None else rows]
        return cls(kernel_map.kernel, points, None if distinct is None else distinct[1], pool)

    @classmethod
    def choose(
        cls, space: Space, kernel_map: KernelMap, approximation: str, rank: int | None = None
    ) -> Backend:
        """The back end for the ``approximation`` and ``rank`` options."""
        backend = replace(cls.exact(space, kernel_map), takes_shortcuts=approximation != "none")
        if approximation == "none" or (rank is None and len(backend.points) <= ALWAYS_DENSE_ROWS):
            return backend
        backend = backend._with_candidates(edge_rows(backend.points))
        if rank is None:
            n = len(backend.points)
            max_rank = min(affordable_rank(n), n // 12 if n <= EXACT_ROWS else n)
            return backend._trying(
                Attempt.of(backend.kernel, backend.pool, max_rank, gives_up=n <= EXACT_ROWS)
            )
        if min(rank, len(backend.points)) > MAX_RANK:
            raise OptionError(
                f"rank={rank:,} costs more than it can gain. Use at most {MAX_RANK:,}, or "
                "approximation='none' for the exact kernel."
            )
        if 4 * rank > POOL_ROWS:
            backend = backend._with_candidates(evenly_spaced(len(backend.points), 2 * rank))
        return replace(
            backend, landmarks=Landmarks.choose(backend.kernel, backend.pool, 0, rank)[0]
        )

    @classmethod
    def for_testing(cls, space: Space, kernel_map: KernelMap) -> Backend:
        """A cheap back end for a test's extra kernel, where any truncation is still valid."""
        small = len(space.order) <= ALWAYS_DENSE_ROWS
        backend = cls.exact(space, kernel_map)
        if small and space.values.shape[1] > 1:
            return backend
        return replace(
            backend, landmarks=Landmarks.choose(backend.kernel, backend.pool, 1e-5, 256)[0]
        )

    def _with_candidates(self, rows: Array) -> Backend:
        return replace(self, pool=np.concatenate([self.pool, self.points[rows]]))

    def _trying(self, attempt: Attempt | None) -> Backend:
        """The attempt's landmarks; the exact matrix if that is affordable and they will not do."""
        if attempt is None or (len(self.points) <= EXACT_ROWS and attempt.lost > HOPELESS):
            return replace(self, landmarks=None, attempt=None)
        return replace(self, landmarks=attempt.landmarks, attempt=attempt)

    def without_shortcuts(self) -> Backend | None:
        gram = self._on_distinct_rows
        is_sketched = self.takes_shortcuts and isinstance(gram, Dense) and gram.n >= SKETCH_ROWS
        return (
            replace(self, takes_shortcuts=False)
            if is_sketched or isinstance(gram, Spread)
            else None
        )

    def refined(self) -> Backend | None:
        """A closer approximation or the exact matrix; None if neither is sought or affordable."""
        omitted = self._on_distinct_rows.omitted()
        if self.attempt is None or omitted is None:
            return None
        closer = self.attempt.closer(self.points[worst_rows(omitted)])
        return self._trying(closer) if closer or len(self.points) <= EXACT_ROWS else None

    @cached_property
    def _on_distinct_rows(self) -> Gram:
        n = len(self.points)
        if self.landmarks is not None:
            return low_rank_gram(self.kernel, self.points, self.landmarks, self.takes_shortcuts)
        if n > DENSE_ROWS:
            return Tiled(self.kernel, self.points)
        return dense_gram(self.kernel, self.points, self.takes_shortcuts)

    @cached_property
    def gram(self) -> Gram:
        """K on all rows."""
        base = self._on_distinct_rows
        return base if self.codes is None else Spread.tied(base, self.codes)

    def on_rows(self, rows: Array) -> Gram:
        """The exact K on a few rows."""
        return dense_gram(
            self.kernel, self.points[rows if self.codes is None else self.codes[rows]]
        )

    @property
    def trace_share(self) -> float:
        """The share of the true K's trace that `gram` keeps."""
        if (omitted := self.gram.omitted()) is None:
            return 1.0
        return float(1 / (1 + omitted.sum() / self.gram.diagonal().sum()))


def dense_gram(kernel: Kernel, points: Array, may_sketch: bool = False) -> Dense:
    """Evaluate K on all pairs of ``points``."""
    n = len(points)
    if n <= 512:
        return Dense(kernel.evaluate(points, points))
    matrix = fill_rows(np.empty((n, n)), lambda rows: kernel.evaluate(points[rows], points), n)
    return Dense(matrix, kernel, points) if may_sketch else Dense(matrix)
