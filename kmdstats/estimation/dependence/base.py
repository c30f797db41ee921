"""How rows depend on each other: one object drives covariances and multipliers alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, Rows, renumbered, spans
from kmdstats._utils.parallel import map_jobs, sum_over_rows
from kmdstats.errors import UnsupportedError
from kmdstats.partialling.annihilator import Annihilator

Blocks = Callable[[Rows], Array]
Products = Callable[[Array], Array]
MULTIPLIERS = ("mammen", "rademacher", "normal")
NO_TWO_WAY_TEST = (
    "No valid version of this test is known under two-way clustering. Refit with one-way "
    "clusters that are coarse enough to hold all the dependence."
)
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
class Meat:
    """One term of Var(Σᵢ sᵢ): ``sign`` times ``matrix``, summed over ``clusters`` if it has any."""

    matrix: Array
    clusters: int | None = None
    sign: int = 1


@dataclass(frozen=True)
class Dependence(ABC):
    """What n rows are independent of each other."""

    n: int

    @property
    def clusters(self) -> list[int]:
        """The number of clusters in each way of clustering."""
        return []

    @abstractmethod
    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        """Σ ``products(S)`` over batches S of those sums of rows whose squares make `meat`."""

    def meat(self, blocks: Blocks, width: int) -> Array:
        """The estimated covariance of Σᵢ sᵢ, where ``blocks(rows)`` gives rows of s."""
        return self.summed(lambda sums: sums.T @ sums, blocks, width)

    def covariance(self, scores: Array) -> Array:
        """`meat` for (n, m) ``scores`` that are held in memory."""
        return np.sum([term.sign * term.matrix for term in self.meats(scores)], axis=0)

    def meats(self, scores: Array) -> list[Meat]:
        """`meat` in the terms that each take a small-sample factor of their own."""
        return [Meat(self.meat(scores.__getitem__, scores.shape[1]))]

    @abstractmethod
    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        """(n, draws) multipliers whose covariance is the weighting in `meat`."""

    @abstractmethod
    def neighbourhood_sums(self, values: Array) -> Array:
        """For each row, the sum of the (n, m) ``values`` over the rows that it may depend on."""

    def restore(self, residuals: Array, annihilator: Annihilator) -> Array:
        """Undo the shrinkage that ``annihilator`` causes in (n, m) residuals: r / √h."""
        return residuals * inverse_root(annihilator.diagonal)[:, None]

    def unpartial(self, residuals: Array, annihilator: Annihilator) -> Array:
        """The residuals of a partialling that had not seen each row's own neighbourhood: r / h."""
        return self.restore(self.restore(residuals, annihilator), annihilator)

    def require_testable(self) -> None:  # noqa: B027 (most kinds have nothing to refuse)
        """Refuse where no valid multiplier test is known."""


@dataclass(frozen=True)
class Independent(Dependence):
    """Independent rows."""

    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        return sum_over_rows(lambda rows: products(blocks(rows)), self.n, width)

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        return draw_multipliers(rng, kind, self.n, draws)

    def neighbourhood_sums(self, values: Array) -> Array:
        return values


def inverse_root(values: Array) -> Array:
    """1 / √values, with 0 for rows that are fitted perfectly."""
    return np.where(values > 1e-9, 1 / np.sqrt(np.maximum(values, 1e-9)), 0.0)


def _large_cluster_gain(basis: Array, residuals: Array) -> Array:
    """((I − UU′)^(−1/2) − I) r for (clusters, size, c) blocks U, from the small matrices U′U."""
    transposed = basis.transpose(0, 2, 1)
    squares, vectors = np.linalg.eigh(transposed @ basis)
    gains = np.where(
        squares > 1e-7, (inverse_root(1 - squares) - 1) / np.maximum(squares, 1e-7), 0.5
    )
    return basis @ (
        vectors @ (gains[:, :, None] * (vectors.transpose(0, 2, 1) @ (transposed @ residuals)))
    )


def _chunk_rows(width: int) -> int:
    return max(1_000_000 // max(width, 1), 512)


@dataclass(frozen=True)
class Clustered(Dependence):
    """Independent clusters, numbered from 0 by ``codes``."""

    codes: Array

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def _order(self) -> Array:
        # Small integers are sorted by radix, several times faster.
        return self.codes.astype(np.min_scalar_type(self.count)).argsort(kind="stable")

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

    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        return reduce(np.add, map(products, self._sums(blocks, width)))

    @property
    def clusters(self) -> list[int]:
        return [self.count]

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        return draw_multipliers(rng, kind, self.count, draws).T.take(self.codes, axis=1).T

    def neighbourhood_sums(self, values: Array) -> Array:
        return self.totals(values)[self.codes]

    def totals(self, values: Array) -> Array:
        """(clusters, m) sums of (n, m) ``values``."""
        if values.ndim == 1 or not values.flags.f_contiguous:
            return sparse.csc_array((np.ones(self.n), self.codes, np.arange(self.n + 1))) @ values
        sums = [np.bincount(self.codes, column, self.count) for column in values.T]
        return np.reshape(sums, (-1, self.count)).T

    def meats(self, scores: Array) -> list[Meat]:
        sums = self.totals(scores)
        return [Meat(sums.T @ sums, self.count)]

    def by_size(self) -> Iterator[Array]:
        """The rows of the clusters of each size, as (clusters, size)."""
        sizes = np.bincount(self.codes)
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes):
            yield self._order[starts[sizes == size, None] + np.arange(size)]

    def restore(self, residuals: Array, annihilator: Annihilator) -> Array:
        """(I − Pᵍᵍ)^(−1/2) rᵍ in each cluster g, as in Bell and McCaffrey's CR2.

        The controls and each absorbed effect are undone in turn. An effect that is nested in
        the clusters shrinks nothing that a whole cluster's multiplier can see.
        """
        restored = self._restore_controls(residuals, annihilator)
        effects = annihilator.effects
        return restored if effects is None else effects.restored(restored, self.codes, 0.5)

    def _restore_controls(self, residuals: Array, annihilator: Annihilator) -> Array:
        restored = residuals.copy()
        if not annihilator.basis.shape[1]:
            return restored
        basis = np.ascontiguousarray(annihilator.basis)  # whole rows are gathered
        for rows in self.by_size():
            if rows.shape[1] > 20 * basis.shape[1]:
                restored[rows] += _large_cluster_gain(basis[rows], residuals[rows])
                continue
            vectors, values, _ = np.linalg.svd(basis[rows], full_matrices=False)
            gains = inverse_root(1 - values**2)[:, :, None] - 1
            restored[rows] += vectors @ (gains * (vectors.transpose(0, 2, 1) @ residuals[rows]))
        return restored

    def unpartial(self, residuals: Array, annihilator: Annihilator) -> Array:
        once = self._restore_controls(residuals, annihilator)
        twice = self._restore_controls(once, annihilator)
        effects = annihilator.effects
        return twice if effects is None else effects.restored(twice, self.codes, 1.0)


@dataclass(frozen=True)
class TwoWayClustered(Dependence):
    """Two crossed clusterings: each one's covariance, less that of their intersection."""

    first: Clustered
    second: Clustered

    @cached_property
    def _signed_parts(self) -> list[tuple[int, Clustered]]:
        pairs = self.first.codes.astype(np.int64) * self.second.count + self.second.codes
        both = Clustered(self.n, renumbered(pairs)[1])
        return [(1, self.first), (1, self.second), (-1, both)]

    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        parts = [sign * part.summed(products, blocks, width) for sign, part in self._signed_parts]
        return np.sum(parts, axis=0)

    @property
    def clusters(self) -> list[int]:
        return [self.first.count, self.second.count]

    def meats(self, scores: Array) -> list[Meat]:
        return [replace(part.meats(scores)[0], sign=sign) for sign, part in self._signed_parts]

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        raise UnsupportedError(NO_TWO_WAY_TEST)

    def neighbourhood_sums(self, values: Array) -> Array:
        first, second, both = (part.neighbourhood_sums(values) for _, part in self._signed_parts)
        return first + second - both

    def unpartial(self, residuals: Array, annihilator: Annihilator) -> Array:
        first, second, both = (p.unpartial(residuals, annihilator) for _, p in self._signed_parts)
        return first + second - both

    def require_testable(self) -> None:
        raise UnsupportedError(NO_TWO_WAY_TEST)
