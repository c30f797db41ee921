"""Choose how K is stored: dense, low rank or in tiles, on the distinct rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, evenly_spaced
from kmdstats._utils.caching import remember_last
from kmdstats.errors import OptionError
from kmdstats.gram.base import Gram
from kmdstats.gram.exact import Banded, Tiled, held_gram
from kmdstats.gram.grid import low_rank_gram
from kmdstats.gram.lowrank import Landmarks
from kmdstats.gram.refinement import Attempt
from kmdstats.gram.wrappers import Spread, transformed
from kmdstats.kernels.base import Kernel
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.partialling.transform import Transform

#: Up to this many distinct rows, the dense K is as quick as choosing landmarks.
ALWAYS_DENSE_ROWS = 2_000
#: Up to this many, the exact K is held in memory (64 MB). Beyond, it is recomputed in tiles.
DENSE_ROWS = 4_000
#: Up to this many, the exact K is an affordable fallback when a low rank will not do.
EXACT_ROWS = 30_000
#: Where that fallback exists, a low rank is worth having only with this many rows a landmark.
ROWS_PER_LANDMARK = 12
#: Landmarks are chosen among this many evenly spaced rows, so that the choice costs little.
POOL_ROWS = 4_000
#: Each coordinate adds up to this many candidates from outside the range of those rows.
EDGE_ROWS = 20
#: Each refinement adds this many of the worst represented rows as candidates.
WORST_ROWS = 1_000
#: A higher rank than this costs more than it can gain over the exact kernel.
MAX_RANK = 5_000
#: The multiplications, n × rank², that "auto" spends on a factor, and its range of rank limits.
FACTOR_BUDGET = 5e10
AUTO_RANK_LIMITS = (256, 1_000)
#: Any truncation of a test's extra kernel gives a valid test, so a rough factor is enough.
TEST_KERNEL_LOSS = 1e-5
TEST_KERNEL_RANK = 256
#: Up to this many rows, K is too cheap for merging tied rows to pay.
UNMERGED_ROWS = 500
#: Ties are merged if at least this share of some sampled rows equal the next in sorted order.
MIN_TIED_SHARE = 0.3
TIE_PROBES = 2_000
#: A factor that leaves out more than this will not pass the accuracy check.
HOPELESS = 1e-4


def affordable_rank(n: int) -> int:
    """The largest rank that ``"auto"`` will pay for, at a cost of n × rank²."""
    return int(np.clip(np.sqrt(FACTOR_BUDGET / n), *AUTO_RANK_LIMITS))


def edge_rows(points: Array) -> Array:
    """The rows at the ends of each coordinate, which an even sample would miss."""
    sample = points[evenly_spaced(len(points), POOL_ROWS)]
    edges = []
    for column, low, high in zip(points.T, sample.min(axis=0), sample.max(axis=0)):
        outside = np.flatnonzero((column < low) | (column > high))
        outside = outside[column[outside].argsort()]
        edges.append(outside[evenly_spaced(len(outside), EDGE_ROWS)])
    return np.unique(np.concatenate(edges))


def worst_rows(omitted: Array) -> Array:
    """The rows that a low-rank factor represents least well."""
    cut = max(len(omitted) - WORST_ROWS, 0)
    rows = np.argpartition(omitted, cut)[cut:]
    return rows[omitted[rows].argsort()]


def _distinct_rows(space: Space) -> tuple[Array, Array] | None:
    """One row for each distinct value and every row's code, if that saves much."""
    n = len(space.order)
    order = space.order
    if n <= UNMERGED_ROWS:
        return None
    probe = evenly_spaced(n - 1, TIE_PROBES)
    equals_next = (space.values[order[probe]] == space.values[order[probe + 1]]).all(axis=1)
    if equals_next.mean() < MIN_TIED_SHARE:
        return None
    starts_run = np.zeros(n, dtype=bool)
    starts_run[0] = True
    for column in space.values.T:
        ordered = column[order]
        starts_run[1:] |= ordered[1:] != ordered[:-1]
    codes = np.empty(n, dtype=np.intp)
    codes[order] = np.cumsum(starts_run) - 1
    return order[starts_run], codes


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
        """The back end that holds or tiles the exact K."""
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
            max_rank = min(affordable_rank(n), n // ROWS_PER_LANDMARK if n <= EXACT_ROWS else n)
            attempt = Attempt.of(backend.kernel, backend.pool, max_rank, gives_up=n <= EXACT_ROWS)
            return backend._with_attempt(attempt)
        if min(rank, len(backend.points)) > MAX_RANK:
            raise OptionError(
                f"rank={rank:,} costs more than it can gain. Use at most {MAX_RANK:,}, or "
                "approximation='none' for the exact kernel."
            )
        if 4 * rank > POOL_ROWS:
            # A high rank needs more candidates to choose from than the usual pool has.
            backend = backend._with_candidates(evenly_spaced(len(backend.points), 2 * rank))
        landmarks, _ = Landmarks.choose(backend.kernel, backend.pool, 0, rank)
        return replace(backend, landmarks=landmarks)

    @classmethod
    def for_testing(cls, space: Space, kernel_map: KernelMap) -> Backend:
        """A cheap back end for a test's extra kernel, where any truncation is still valid."""
        small = len(space.order) <= ALWAYS_DENSE_ROWS
        backend = cls.exact(space, kernel_map)
        if small and space.values.shape[1] > 1:
            return backend
        landmarks, _ = Landmarks.choose(
            backend.kernel, backend.pool, TEST_KERNEL_LOSS, TEST_KERNEL_RANK
        )
        return replace(backend, landmarks=landmarks)

    def _with_candidates(self, rows: Array) -> Backend:
        return replace(self, pool=np.concatenate([self.pool, self.points[rows]]))

    def _with_attempt(self, attempt: Attempt | None) -> Backend:
        """Use the attempt's landmarks, or the exact K if that is affordable and they are too
        poor.
        """
        if attempt is None or (len(self.points) <= EXACT_ROWS and attempt.lost > HOPELESS):
            return replace(self, landmarks=None, attempt=None)
        return replace(self, landmarks=attempt.landmarks, attempt=attempt)

    def without_shortcuts(self) -> Backend | None:
        """The same back end with no grid and no sketch; None if it uses neither."""
        gram = self._on_distinct_rows
        is_sketched = isinstance(gram, Banded) and gram.may_sketch
        is_on_grid = isinstance(gram, Spread)
        if is_sketched or is_on_grid:
            return replace(self, takes_shortcuts=False)
        return None

    def refined(self) -> Backend | None:
        """A closer approximation or the exact matrix; None if neither is sought or affordable."""
        omitted = self._on_distinct_rows.omitted()
        if self.attempt is None or omitted is None:
            return None
        closer = self.attempt.closer(self.points[worst_rows(omitted)])
        return self._with_attempt(closer) if closer or len(self.points) <= EXACT_ROWS else None

    @cached_property
    def _on_distinct_rows(self) -> Gram:
        """K on the distinct rows: of low rank if there are landmarks, else tiled or dense by
        size.
        """
        n = len(self.points)
        if self.landmarks is not None:
            return low_rank_gram(self.kernel, self.points, self.landmarks, self.takes_shortcuts)
        if n > DENSE_ROWS:
            return Tiled(self.kernel, self.points)
        return held_gram(self.kernel, self.points, self.takes_shortcuts)

    @cached_property
    def gram(self) -> Gram:
        """K on all rows."""
        base = self._on_distinct_rows
        return base if self.codes is None else Spread.tied(base, self.codes)

    @remember_last  # models with the same controls then share its diagonal and its factor
    def transformed(self, transform: Transform) -> Gram:
        """M√w K √w M."""
        return transformed(self.gram, transform)

    def on_rows(self, rows: Array) -> Gram:
        """The exact K on a few rows."""
        return held_gram(self.kernel, self.points[rows if self.codes is None else self.codes[rows]])

    @property
    def trace_share(self) -> float:
        """The share of the true K's trace that `gram` keeps."""
        if (omitted := self.gram.omitted()) is None:
            return 1.0
        return float(1 / (1 + omitted.sum() / self.gram.diagonal().sum()))
