"""K ≈ ΦΦ′ from a few landmark rows, streamed so that Φ is never held for large n."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmdstats._utils.arrays import Array, Rows, column_dots, row_dots, spans
from kmdstats._utils.parallel import fill_rows, sum_over_rows
from kmdstats._utils.tolerances import SUM_ROUNDING
from kmdstats.gram.base import Gram
from kmdstats.gram.cholesky import pivoted_cholesky
from kmdstats.gram.features import Computed, Features
from kmdstats.kernels.base import Kernel

#: A factor of up to this many numbers (64 MB) is stored. A larger one is recomputed in blocks.
STORED_ENTRIES = 8_000_000
#: Each sweep then evaluates the kernel anew, so it takes larger batches of columns.
STREAMED_BATCH_ENTRIES = 16_000_000
#: Mixing after a sum magnifies its rounding by Σ mix². Under this, eight digits are left.
MAX_MAGNIFICATION = 1e8


@dataclass(frozen=True)
class Landmarks:
    """The feature map φ(x) = k(x, points) @ mix, for r embedded ``points``.

    ``mix`` is the (r, r) upper triangle L′⁻¹, where LL′ = k(points, points).
    """

    points: Array
    mix: Array

    @classmethod
    def choose(
        cls, kernel: Kernel, pool: Array, tolerance: float, max_rank: int, gives_up: bool = False
    ) -> tuple[Landmarks, float]:
        """Landmarks among ``pool``, and the share of the pool's trace that they leave out."""
        pivoted = pivoted_cholesky(kernel, pool, tolerance, max_rank, gives_up)
        # NumPy, not SciPy: waking SciPy's BLAS threads leaves them spinning against NumPy's.
        mix = np.linalg.inv(np.triu(pivoted.factor[pivoted.pivots].T))
        return cls(pool[pivoted.pivots], mix), pivoted.lost

    @property
    def rank(self) -> int:
        return len(self.points)

    def whiten(self, sections: Array) -> Array:
        """The (n, r) features ``sections @ mix``, from the kernel values k(x, points).

        It multiplies in about six bands of columns, which skips most of the zero triangle.
        """
        out = np.empty((self.rank, len(sections)))
        for band in spans(self.rank, max(self.rank // 6 + 1, 32)):
            np.matmul(self.mix[: band.stop, band].T, sections[:, : band.stop].T, out=out[band])
        return out.T


class LowRank(Gram):
    """The Nyström matrix ΦΦ′ = k(X, S) k(S, S)⁻¹ k(S, X), for the rows X and landmarks S.

    It is itself the Gram matrix of a kernel. See Williams and Seeger (2001).
    """

    def __init__(self, kernel: Kernel, points: Array, landmarks: Landmarks) -> None:
        self.kernel = kernel
        self.points = points
        self.landmarks = landmarks
        self.n = len(points)
        self._captured: Array | None = None
        self._stored: Features | None = None

        # No closure holds self, so that the arrays are freed without the cycle collector.
        def sections(rows: Rows) -> Array:
            return kernel.evaluate(points[rows], landmarks.points)

        self._features = lambda rows: landmarks.whiten(sections(rows))
        self._streamed = Computed(self.n, sections, landmarks.rank, landmarks.mix)
        if self.n * landmarks.rank <= STORED_ENTRIES:
            features = fill_rows(np.empty((self.n, landmarks.rank)), self._features, landmarks.rank)
            self._stored = Features.of(features)
            self._captured = row_dots(features, features)
        else:
            self.batch_entries = STREAMED_BATCH_ENTRIES

    def project(self, columns: Array) -> Array:
        """Φ′V. The first sweep also records how much of each row's diagonal Φ captures."""
        if self._stored is not None:
            return self._stored.project(columns)
        if self._captured is not None:
            return self._streamed.project(columns)
        captured = np.empty(self.n)

        def block_sum(rows: slice) -> Array:
            features = self._features(rows)
            captured[rows] = row_dots(features, features)
            return features.T @ columns[rows]

        projected = sum_over_rows(block_sum, self.n, self.landmarks.rank)
        self._captured = captured
        return projected

    def apply(self, columns: Array) -> Array:
        return (self._stored or self._streamed).expand(self.project(columns))

    def inner(self, columns: Array) -> Array:
        projected = self.project(columns)
        return projected.T @ projected

    def quadratic(self, columns: Array) -> Array:
        projected = self.project(columns)
        return column_dots(projected, projected)

    def diagonal(self) -> Array:
        if self._captured is None:
            # A sweep with no columns records the diagonal and does nothing else.
            self.project(np.empty((self.n, 0)))
        assert self._captured is not None
        return self._captured

    @cached_property
    def _omitted(self) -> Array:
        full = self.kernel.evaluate_diagonal(self.points)
        omitted = full - self.diagonal()
        return np.where(omitted > SUM_ROUNDING * full, omitted, 0.0)

    def omitted(self) -> Array:
        return self._omitted

    def features(self) -> Features:
        if self._stored is not None:
            return self._stored
        # Second moments of unmixed sections lose the digits that mix² would magnify.
        if np.sum(self.landmarks.mix**2) < MAX_MAGNIFICATION:
            return self._streamed
        return Computed(self.n, self._features, self.landmarks.rank)
