"""How rows depend on each other: one object drives covariances and multipliers alike."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from kmdstats.arrays import Array, Rows, spans
from kmdstats.errors import UnsupportedError
from kmdstats.parallel import map_jobs, sum_over_rows
from kmdstats.partialling.annihilator import Annihilator

Blocks = Callable[[Rows], Array]
MULTIPLIERS = ("mammen", "rademacher", "normal")
GOLDEN = (1 + np.sqrt(5)) / 2


def draw_multipliers(rng: np.random.Generator, kind: str, n: int, draws: int) -> Array:
    """(n, draws) values of mean 0 and variance 1; batching does not change the sequence."""
    if kind == "normal":
        return rng.standard_normal((draws, n)).T
    per_word = 64 if kind == "rademacher" else 4
    words = rng.integers(2**64, size=(draws, -(-n // per_word)), dtype=np.uint64)
    if kind == "rademacher":
        bits = np.unpackbits(words.view(np.uint8), axis=1, count=n).view(np.int8)
        return (2 * bits - 1).astype(float).T
    values = (words.view(np.uint16)[:, :n] >= round(2**16 * GOLDEN / np.sqrt(5))).astype(float)
    values *= np.sqrt(5)
    values += 1 - GOLDEN
    return values.T


@dataclass(frozen=True)
class Independent:
    """Independent rows; the base of the other kinds."""

    n: int
    is_independent: ClassVar[bool] = True

    def meat(self, blocks: Blocks, width: int) -> Array:
        """The estimated covariance of Σᵢ sᵢ, where ``blocks(rows)`` gives rows of s."""

        def products(rows: slice) -> Array:
            block = blocks(rows)
            return block.T @ block

        return sum_over_rows(products, self.n, width)

    def corrected_meat(self, scores: Array, k: int) -> Array:
        """`meat` with statsmodels' small-sample factor for ``k`` parameters."""
        return self.meat(scores.__getitem__, scores.shape[1]) * self.correction(k)

    def correction(self, k: int) -> float:
        return self.n / (self.n - k)

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        """(n, draws) multipliers whose covariance is the weighting in `meat`."""
        return draw_multipliers(rng, kind, self.n, draws)

    def restore(self, residuals: Array, annihilator: Annihilator) -> Array:
        """Undo the shrinkage that ``annihilator`` causes in (n, m) residuals: r / √h."""
        return residuals * inverse_root(annihilator.diagonal)[:, None]

    def require_testable(self) -> None:
        """Refuse where no valid multiplier test is known."""


def inverse_root(values: Array) -> Array:
    """1 / √values, with 0 for rows that are fitted perfectly."""
    return np.where(values > 1e-9, 1 / np.sqrt(np.maximum(values, 1e-9)), 0.0)


def _chunk_rows(width: int) -> int:
    return max(1_000_000 // max(width, 1), 512)


@dataclass(frozen=True)
class Clustered(Independent):
    """Independent clusters, numbered from 0 by ``codes``."""

    codes: Array
    is_independent: ClassVar[bool] = False

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def _order(self) -> Array:
        return self.codes.argsort(kind="stable")

    def _sums(self, blocks: Blocks, width: int) -> Iterator[Array]:
        """Cluster totals in order; one that spans two blocks of rows is carried over."""

        def totals(span: slice) -> tuple[int, Array]:
            rows = self._order[span]
            codes = self.codes[rows] - self.codes[rows[0]]
            adder = sparse.csc_array((np.ones(len(rows)), codes, np.arange(len(rows) + 1)))
            return int(self.codes[rows[0]]), adder @ blocks(rows)

        open_code, open_total = 0, np.zeros((1, width))
        for first, sums in map_jobs(totals, spans(self.n, _chunk_rows(width))):
            if first == open_code:
                sums[:1] += open_total
            else:
                yield open_total
            yield sums[:-1]
            open_code, open_total = first + len(sums) - 1, sums[-1:]
        yield open_total

    def meat(self, blocks: Blocks, width: int) -> Array:
        return sum((sums.T @ sums for sums in self._sums(blocks, width)), np.zeros((width, width)))

    def correction(self, k: int) -> float:
        return cluster_correction(self.count, self.n, k)

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        return draw_multipliers(rng, kind, self.count, draws).T.take(self.codes, axis=1).T

    def restore(self, residuals: Array, annihilator: Annihilator) -> Array:
        """(I − Pᵍᵍ)^(−1/2) rᵍ in each cluster g, as in Bell and McCaffrey's CR2.

        Absorbed effects are left out of P: those nested in a cluster shrink nothing
        that a whole cluster's multiplier can see.
        """
        restored, sizes = residuals.copy(), np.bincount(self.codes)
        if not annihilator.basis.shape[1]:
            return restored
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes):
            rows = self._order[starts[sizes == size, None] + np.arange(size)]
            vectors, values, _ = np.linalg.svd(annihilator.basis[rows], full_matrices=False)
            gains = inverse_root(1 - values**2)[:, :, None] - 1
            restored[rows] += vectors @ (gains * (vectors.transpose(0, 2, 1) @ residuals[rows]))
        return restored


def cluster_correction(clusters: int, n: int, k: int) -> float:
    """statsmodels' and Stata's small-sample factor for clustered errors."""
    return clusters / (clusters - 1) * (n - 1) / (n - k)


@dataclass(frozen=True)
class TwoWayClustered(Independent):
    """Two crossed clusterings: each one's covariance, less that of their intersection."""

    first: Clustered
    second: Clustered
    is_independent: ClassVar[bool] = False

    @cached_property
    def _signed_parts(self) -> list[tuple[int, Clustered]]:
        pairs = self.first.codes.astype(np.int64) * self.second.count + self.second.codes
        both = Clustered(self.n, np.unique(pairs, return_inverse=True)[1])
        return [(1, self.first), (1, self.second), (-1, both)]

    def meat(self, blocks: Blocks, width: int) -> Array:
        return np.sum([sign * part.meat(blocks, width) for sign, part in self._signed_parts], 0)

    def corrected_meat(self, scores: Array, k: int) -> Array:
        return np.sum([s * part.corrected_meat(scores, k) for s, part in self._signed_parts], 0)

    def require_testable(self) -> None:
        raise UnsupportedError(
            "No valid version of this test is known under two-way clustering. Refit with "
            "one-way clusters that are coarse enough to hold all the dependence."
        )


@dataclass(frozen=True)
class Serial(Independent):
    """Rows in time order, weighted by Bartlett's kernel up to ``maxlags`` (Newey–West).

    Sums over a moving window of maxlags + 1 rows have exactly those weights.
    """

    maxlags: int
    is_independent: ClassVar[bool] = False

    def _window_sums(self, values: Array) -> Array:
        running = np.cumsum(values, axis=0)
        sums = running[self.maxlags :].copy(order="K")
        sums[1:] -= running[: -self.maxlags - 1]
        return sums / np.sqrt(self.maxlags + 1)

    def meat(self, blocks: Blocks, width: int) -> Array:
        def products(ends: slice) -> Array:
            first, last = ends.start - self.maxlags, ends.stop
            padded = np.zeros((last - first, width))
            rows = slice(max(first, 0), min(last, self.n))
            padded[rows.start - first : rows.stop - first] = blocks(rows)
            sums = self._window_sums(padded)
            return sums.T @ sums

        return sum_over_rows(products, self.n + self.maxlags, width)

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        return self._window_sums(draw_multipliers(rng, kind, self.n + self.maxlags, draws))
