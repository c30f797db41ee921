"""Rows that depend on each other within clusters, in one way or in two."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, renumbered, spans
from kmdstats._utils.caching import remember_last
from kmdstats._utils.parallel import BLOCK_ENTRIES, map_columns, map_jobs
from kmdstats._utils.sparse_products import cluster_adder
from kmdstats.estimation.dependence.base import (
    Blocks,
    Dependence,
    Meat,
    Partition,
    Products,
    RowLookup,
    inverse_root,
)
from kmdstats.estimation.dependence.multipliers import are_by_row, draw_multipliers
from kmdstats.partialling.annihilator import Annihilator

#: Scores are summed in chunks of about this many numbers, and never of fewer rows than this.
CHUNK_ENTRIES = 1_000_000
FEWEST_CHUNK_ROWS = 512
#: Up to this many totals are held at once (12 MB), and a block adds this many rows for each.
FEW_TOTALS = 1_500_000
ROWS_A_TOTAL = 2
#: Under this eigenvalue λ, ((1 − λ)^(−p) − 1) / λ is replaced by its limit p.
SMALL_LEVERAGE = 1e-7


@remember_last
def _leverages(annihilator: Annihilator, clusters: Clustered) -> list[tuple[Array, Array]]:
    """Each cluster's block of UU′ as A′A, where the rows of A are orthogonal.

    For the clusters of each size it gives the (clusters, r, size) A, and the (clusters, r) squared
    lengths λ of its rows, which are the block's eigenvalues.
    """
    groups = clusters.by_size()
    order = np.concatenate([rows.ravel() for rows in groups])
    ordered = np.empty((annihilator.n_columns, clusters.n))
    basis = [column for part in annihilator.parts for column in part.T]

    def gather(j: int) -> None:  # one column at a time stays within the processor's cache
        basis[j].take(order, out=ordered[j], mode="clip")

    map_columns(gather, len(basis), clusters.n)
    ends = np.cumsum([rows.size for rows in groups])
    found = []
    for rows, columns in zip(groups, np.hsplit(ordered, ends[:-1])):
        blocks = columns.reshape(len(columns), *rows.shape).swapaxes(0, 1)
        if rows.shape[1] > len(columns):
            leverages, vectors = np.linalg.eigh(blocks @ blocks.swapaxes(1, 2))
            blocks[:] = vectors.swapaxes(1, 2) @ blocks
        else:
            leverages, vectors = np.linalg.eigh(blocks.swapaxes(1, 2) @ blocks)
            blocks = np.sqrt(np.abs(leverages))[:, :, None] * vectors.swapaxes(1, 2)
        found.append((blocks, leverages))
    return found


def _gain(directions: Array, leverages: Array, residuals: Array, power: float) -> Array:
    """((I − A′A)^(−p) − I) r = A′ diag(((1 − λ)^(−p) − 1) / λ) A r, for the `_leverages`."""
    stretch = inverse_root(1 - leverages) ** (2 * power)
    ratios = (stretch - 1) / np.maximum(leverages, SMALL_LEVERAGE)
    gains = np.where(leverages > SMALL_LEVERAGE, ratios, power)
    return directions.swapaxes(1, 2) @ (gains[:, :, None] * (directions @ residuals))


@dataclass(frozen=True)
class Clustered(Dependence):
    """Independent clusters, numbered from 0 by ``codes``: wᵢⱼ is 1 within a cluster."""

    codes: Array
    tag = "clustered"
    remedy = "wild_test() or cov_type='cluster-crv3' with use_t=True"

    @classmethod
    def of(cls, rows: RowLookup, keywords: Mapping[str, Any]) -> Dependence:
        """One-way clusters, or two-way ones if ``groups`` names two."""
        ways = [Clustered(rows.n, codes) for codes in rows.clusterings(keywords["groups"])]
        return ways[0] if len(ways) == 1 else TwoWayClustered(rows.n, *ways)

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def describe(self, cov_type: str) -> str:
        return f"{cov_type} ({self.count:,})"

    @property
    def clusters(self) -> list[int]:
        return [self.count]

    @property
    def units(self) -> tuple[str, int]:
        return "clusters", self.count

    @property
    def groupings(self) -> list[Array]:
        return [self.codes]

    @property
    def one_way(self) -> Partition:
        return self

    @property
    def partitions(self) -> list[Partition]:
        return [self]

    @cached_property
    def _order(self) -> Array:
        """The rows sorted by cluster. Small integers sort by radix, several times faster."""
        return self.codes.astype(np.min_scalar_type(self.count)).argsort(kind="stable")

    def by_size(self) -> list[Array]:
        return self._by_size

    @cached_property
    def _by_size(self) -> list[Array]:
        sizes = np.bincount(self.codes)
        starts = np.cumsum(sizes) - sizes
        return [self._order[starts[sizes == m, None] + np.arange(m)] for m in np.unique(sizes)]

    def totals(self, values: Array) -> Array:
        adder = cluster_adder(self.codes, np.ones((self.n, 1)), self.count)
        if values.ndim == 1 or not values.flags.f_contiguous:
            return adder @ values
        sums = map_columns(lambda j: adder @ values[:, j], values.shape[1], self.n)
        return np.reshape(sums, (-1, self.count)).T

    def _totals_in_batches(self, blocks: Blocks, width: int) -> Iterator[Array]:
        """The clusters' totals in order. One that spans two chunks of rows is carried over."""

        def chunk_totals(chunk: slice) -> tuple[int, Array]:
            rows = self._order[chunk]
            first = self.codes[rows[0]]
            pointers = np.arange(len(rows) + 1)
            adder = sparse.csc_array((np.ones(len(rows)), self.codes[rows] - first, pointers))
            return int(first), adder @ blocks(rows)

        chunks = spans(self.n, max(CHUNK_ENTRIES // max(width, 1), FEWEST_CHUNK_ROWS))
        open_cluster = 0
        open_total = np.zeros((1, width))
        for first, sums in map_jobs(chunk_totals, chunks):
            if first == open_cluster:
                sums[:1] += open_total
            else:
                yield open_total
            yield sums[:-1]
            open_cluster = first + len(sums) - 1
            open_total = sums[-1:]
        yield open_total

    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        if self.count * width > FEW_TOTALS:
            return reduce(np.add, map(products, self._totals_in_batches(blocks, width)))

        # Few totals can be added up over the rows as they lie, which is quicker than in order.
        def totals(rows: slice) -> Array:
            codes = self.codes[rows]
            return cluster_adder(codes, np.ones((len(codes), 1)), self.count) @ blocks(rows)

        size = max(BLOCK_ENTRIES // max(width, 1), ROWS_A_TOTAL * self.count, FEWEST_CHUNK_ROWS)
        return products(reduce(np.add, map_jobs(totals, spans(self.n, size))))

    def meats(self, scores: Array) -> list[Meat]:
        sums = self.totals(scores)
        return [Meat(sums.T @ sums, self.count)]

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        of_clusters = draw_multipliers(rng, kind, self.count, draws)
        if are_by_row(self.n, draws):
            return of_clusters.take(self.codes, axis=0)
        return of_clusters.T.take(self.codes, axis=1).T

    def neighbourhood_sums(self, values: Array) -> Array:
        return self.totals(values)[self.codes]

    def _restored(self, residuals: Array, annihilator: Annihilator, power: float) -> Array:
        """(I − Pᵍᵍ)^(−``power``) rᵍ in each cluster g.

        The controls and each absorbed effect are undone in turn. An effect that is nested in
        the clusters shrinks nothing that a whole cluster's multiplier can see.
        """
        restored = residuals.copy()
        if annihilator.n_columns:
            for rows, blocks in zip(self.by_size(), _leverages(annihilator, self)):
                own = residuals.take(rows, axis=0)
                restored[rows] = own + _gain(*blocks, own, power)
        effects = annihilator.effects
        return restored if effects is None else effects.restored(restored, self.codes, power)

    def restore(self, residuals: Array, annihilator: Annihilator) -> Array:
        """With the power of one half, as in Bell and McCaffrey's (2002) CR2."""
        return self._restored(residuals, annihilator, 0.5)

    def unpartial(self, residuals: Array, annihilator: Annihilator) -> Array:
        """With the power of one, which gives the error of a prediction from the other clusters."""
        return self._restored(residuals, annihilator, 1.0)


@dataclass(frozen=True)
class TwoWayClustered(Dependence):
    """Two crossed clusterings, as in Cameron, Gelbach and Miller (2011).

    Every sum is that of the first clustering, plus that of the second, less that of their
    intersection. The result need not be positive.
    """

    first: Clustered
    second: Clustered
    tag = "two_way"
    remedy = Clustered.remedy
    precondition = "Cluster one way, by the coarser of the two"
    has_multipliers = False
    indefinite = "Two-way clustering does that with few clusters; consider one-way clusters."

    @classmethod
    def of(cls, rows: RowLookup, keywords: Mapping[str, Any]) -> Dependence:
        return Clustered.of(rows, keywords)

    def describe(self, cov_type: str) -> str:
        return f"{cov_type} ({self.first.count:,} x {self.second.count:,})"

    @property
    def clusters(self) -> list[int]:
        return [self.first.count, self.second.count]

    @property
    def units(self) -> tuple[str, int]:
        return "clusters", min(self.clusters)

    @property
    def groupings(self) -> list[Array]:
        return [self.first.codes, self.second.codes]

    @property
    def partitions(self) -> list[Partition]:
        return [self.first, self.second]

    @cached_property
    def signed_parts(self) -> list[tuple[int, Clustered]]:
        pairs = self.first.codes.astype(np.int64) * self.second.count + self.second.codes
        intersection = Clustered(self.n, renumbered(pairs)[1])
        return [(1, self.first), (1, self.second), (-1, intersection)]

    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        parts = [sign * part.summed(products, blocks, width) for sign, part in self.signed_parts]
        return np.sum(parts, axis=0)

    def meats(self, scores: Array) -> list[Meat]:
        return [replace(part.meats(scores)[0], sign=sign) for sign, part in self.signed_parts]

    def neighbourhood_sums(self, values: Array) -> Array:
        first, second, both = (part.neighbourhood_sums(values) for _, part in self.signed_parts)
        return first + second - both

    def unpartial(self, residuals: Array, annihilator: Annihilator) -> Array:
        first, second, both = (p.unpartial(residuals, annihilator) for _, p in self.signed_parts)
        return first + second - both
