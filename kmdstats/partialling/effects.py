"""Least squares on high-dimensional fixed effects and varying slopes, for many columns at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kmdstats._utils.arrays import Array, column_dots, nonzero_or_one, renumbered, row_dots, spans
from kmdstats._utils.sparse_products import cluster_adder, times, transposed_times
from kmdstats._utils.tolerances import FITTED_EXACTLY
from kmdstats.partialling import solvers

#: With this many probes, the estimated part of a leverage is off by about √(2/400), or 7%.
LEVERAGE_PROBES = 400
#: Inflates the size against which the solver judges a probe, which needs six digits, not twelve.
PROBE_SLACK = 1e12
#: An estimated leverage takes at most this share of what is left, so that 1 − h stays positive.
MAX_PROBED_SHARE = 0.95
#: A batch of probes holds at most this many numbers (32 MB).
PROBE_BATCH_ENTRIES = 4_000_000
#: A row of the other effects, net of the largest, is rounding error under this size.
ZERO_ROW = 1e-12
#: A slope adds nothing in a cell if its sum of squares falls to this share: `SUM_ROUNDING` squared.
REDUNDANT_SLOPE = 1e-26
#: The reduced system is formed if it has at most this many entries for each link between levels.
MAX_FILL_IN = 8


@dataclass(frozen=True)
class Cells:
    """One effect. ``codes`` numbers each row's cell from 0.

    With slopes, each cell has its own coefficient on every column of the (n, s) ``varying``.
    """

    codes: Array
    varying: Array | None = None

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def has_level(self) -> bool:
        """Whether each cell has an intercept, and not only slopes."""
        return self.varying is None or bool((self.varying[:, 0] == 1).all())

    def inside(self, groups: Sequence[Array]) -> Array:
        """Which rows have their whole cell in one cluster of any of the ``groups``."""
        nested = np.zeros(self.count, dtype=bool)
        some_row = np.zeros(self.count, dtype=int)
        some_row[self.codes] = np.arange(len(self.codes))
        for clusters in groups:
            # A cell is nested if none of its rows differs in cluster from an arbitrary one of them.
            differs = clusters != clusters[some_row][self.codes]
            nested |= np.bincount(self.codes, differs) == 0
        return nested[self.codes]

    def is_nested_in(self, clusters: Array) -> bool:
        return bool(self.inside([clusters]).all())

    def spread(self, values: Array) -> sparse.csr_array:
        """The (n, cells × s) matrix with each row's s ``values`` in its cell's columns."""
        return cluster_adder(self.codes, values).T

    def orthogonalised(self, root_weights: Array) -> tuple[Array, Array]:
        """Orthogonalise the columns of √w ``varying`` within each cell, by Gram–Schmidt.

        Returns the (n, s) orthogonal columns, and the (cells, s, s) coefficients that make them
        from the original ones. A column that adds nothing in a cell is zero there.
        """
        if self.varying is None:
            return root_weights[:, None], np.ones((self.count, 1, 1))
        columns = self.varying * root_weights[:, None]
        s = self.varying.shape[1]
        coefficients = np.tile(np.eye(s), (self.count, 1, 1))
        squares = np.ones((s, self.count))
        for j in range(s):
            before = np.bincount(self.codes, columns[:, j] ** 2)
            # The second pass over the earlier columns removes what rounding left of the first.
            for i in [*range(j), *range(j)]:
                slope = np.bincount(self.codes, columns[:, i] * columns[:, j]) / squares[i]
                columns[:, j] -= slope[self.codes] * columns[:, i]
                coefficients[:, :, j] -= slope[:, None] * coefficients[:, :, i]
            after = np.bincount(self.codes, columns[:, j] ** 2)
            adds = after > REDUNDANT_SLOPE * before
            columns[:, j] *= adds[self.codes]
            coefficients[:, :, j] *= adds[:, None]
            squares[j] = np.where(adds, after, 1.0)
        return columns, coefficients


def _joined(blocks: list[Any]) -> sparse.csr_array:
    return sparse.csr_array(sparse.hstack(blocks, format="csr"))


def _shared_levels(effects: Sequence[Cells]) -> int:
    """Redundant levels, as reghdfe counts them.

    Each effect after the first loses one for every connected group that it forms with an
    earlier effect, which is exact for two effects.
    """

    def groups(first: Cells, second: Cells) -> int:
        ends = (first.codes, second.codes + first.count)
        size = first.count + second.count
        graph = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), (size, size))
        return connected_components(graph, directed=False)[0]

    redundant = 0
    for j in range(1, len(effects)):
        redundant += max(groups(earlier, effects[j]) for earlier in effects[:j])
    return redundant


class FixedEffects:
    """The (n, L) matrix D of √w-weighted dummies and their products with slopes.

    D is ``dummies``. It splits into D₁, the ``largest`` effect, and D₂, the ``others``. D₁′D₁ is
    diagonal, so its annihilator M₁ is exact and cheap. The other coefficients solve the reduced
    system D₂′M₁D₂ c₂ = D₂′M₁V, and then c₁ = (D₁′D₁)⁻¹D₁′(V − D₂c₂).
    """

    def __init__(self, effects: Sequence[Cells], root_weights: Array | None) -> None:
        self.effects = list(effects)
        self._last_parts: tuple[Array | None, list[Any]] = (None, [])
        self._roots = np.ones(len(effects[0].codes)) if root_weights is None else root_weights
        values, self._to_slopes = zip(*(effect.orthogonalised(self._roots) for effect in effects))
        blocks = [effect.spread(columns) for effect, columns in zip(effects, values)]
        sizes = [block.shape[1] for block in blocks]
        self._ends = np.cumsum(sizes)
        place = int(np.argmax(sizes))
        owner = np.repeat(np.arange(len(sizes)), sizes)
        # The positions of D₁ and D₂ among the columns of D.
        self._largest_columns = np.flatnonzero(owner == place)
        self._other_columns = np.flatnonzero(owner != place)
        self._largest_cells = effects[place]
        self.dummies = _joined(blocks)
        self.largest = blocks.pop(place)
        self.others = _joined(blocks) if blocks else sparse.csr_array((len(self._roots), 0))
        totals = np.bincount(self.dummies.indices, self.dummies.data**2, len(owner))
        self._is_used = totals > 0
        self._totals = nonzero_or_one(totals)[:, None]
        # The links are D₁′D₂, the means are (D₁′D₁)⁻¹D₁′D₂, and the cross-product is D₂′D₂.
        transposed = sparse.csr_array(self.others.T)
        self._links = sparse.csr_array((transposed @ self.largest).T)
        self._means = sparse.csr_array(
            self._links.multiply(1 / self._totals[self._largest_columns])
        )
        self._other_products = transposed @ self.others
        self._scale = 1 / np.sqrt(self._totals[self._other_columns])

    def restored(self, residuals: Array, clusters: Array, power: float) -> Array:
        """(I − Pᵍᵍ)^(−``power``) times the (n, m) ``residuals`` in each cluster g.

        P is the projection on one effect, or one of its slopes, and these are taken in turn. If a
        cluster holds the share s of a cell, its part of that cell's dummy is stretched by
        (1 − s)^(−power). With a power of 1, each cell's mean then comes from the other clusters.
        A cell that lies in one cluster stays as it is.
        """
        for parts, dummy, elsewhere, squares in self._cluster_parts(clusters):
            stretch = np.where(elsewhere > FITTED_EXACTLY, elsewhere, 1.0) ** -power
            sums = parts.spread(dummy[:, None]).T @ residuals
            moves = ((stretch - 1) / squares)[:, None] * sums
            residuals = residuals + dummy[:, None] * moves[parts.codes]
        return residuals

    def _cluster_parts(self, clusters: Array) -> list[tuple[Cells, Array, Array, Array]]:
        """For each dummy that crosses the clusters: its parts in them, its (n,) values, and each
        part's share of its cell that lies elsewhere and its sum of squares. The last are kept."""
        last, found = self._last_parts
        if last is clusters:
            return found
        found = []
        for cells in self.effects:
            if cells.is_nested_in(clusters):
                continue
            count = int(clusters.max()) + 1
            keys, codes = renumbered(cells.codes.astype(np.int64) * count + clusters)
            for dummy in cells.orthogonalised(self._roots)[0].T:
                squares = np.bincount(codes, dummy**2)
                of_cell = np.bincount(keys // count, squares)[keys // count]
                elsewhere = 1 - squares / nonzero_or_one(of_cell)
                found.append((Cells(codes), dummy, elsewhere, nonzero_or_one(squares)))
        self._last_parts = (clusters, found)
        return found

    @cached_property
    def n_parameters(self) -> int:
        """Degrees of freedom. With slopes they are exact if the reduced system is small."""
        if any(e.varying is not None for e in self.effects) and self._inverse_root is not None:
            return int(self._is_used[self._largest_columns].sum()) + self._inverse_root.shape[1]
        levels = [effect for effect in self.effects if effect.has_level]
        return int(self._is_used.sum()) - (_shared_levels(levels) if levels else 0)

    def n_parameters_outside(self, clusterings: Sequence[Array]) -> int:
        """`n_parameters` of the effects that are nested in no clustering; else 1 for a constant."""
        outside = [e for e in self.effects if not any(map(e.is_nested_in, clusterings))]
        if len(outside) == len(self.effects):
            return self.n_parameters
        return FixedEffects(outside, self._roots).n_parameters if outside else 1

    def _reduced(self) -> sparse.csr_array:
        """D₂′M₁D₂, with the columns of D₂ scaled to unit length."""
        reduced = self._other_products - self._links.T @ self._means
        return sparse.csr_array(reduced.multiply(self._scale).multiply(self._scale.T))

    @cached_property
    def _inverse_root(self) -> Array | None:
        """R with RR′ a generalised inverse of the reduced system, if that is small."""
        if len(self._other_columns) > solvers.DIRECT_LEVELS:
            return None
        return self._scale * solvers.pseudo_inverse_root(self._reduced().toarray())

    @cached_property
    def _solver(self) -> solvers.Solver:
        """For a large reduced system, which is formed only if it stays sparse."""
        # A level of the largest effect with j links adds up to j² entries.
        entries = np.sum(np.diff(self._links.indptr).astype(float) ** 2)
        if entries <= MAX_FILL_IN * self._links.nnz:
            return solvers.sparse_solver(self._reduced())
        cross = self._other_products
        links = self._links
        means = self._means
        scale = self._scale

        def product(columns: Array) -> Array:
            columns = scale * columns
            return scale * (cross @ columns - links.T @ (means @ columns))

        diagonal = cross.diagonal() - np.ravel(links.multiply(means).sum(axis=0))
        return solvers.conjugate_gradients(product, diagonal * scale[:, 0] ** 2)

    def solve(self, sums: Array, squares: Array) -> Array:
        """A solution of D′D c = D′V, from ``sums`` = D′V and the ``squares`` of V's columns."""
        levels = np.empty_like(sums)
        levels[self._largest_columns] = (
            sums[self._largest_columns] / self._totals[self._largest_columns]
        )
        if len(self._other_columns):
            target = sums[self._other_columns] - self._means.T @ sums[self._largest_columns]
            root = self._inverse_root
            if root is None:
                levels[self._other_columns] = self._scale * self._solver(
                    self._scale * target, squares
                )
            else:
                levels[self._other_columns] = root @ (root.T @ target)
            levels[self._largest_columns] -= self._means @ levels[self._other_columns]
        return levels

    def other_levels(self, products: Callable[[Array], Array], width: int) -> Array:
        """c₂ = (D₂′M₁D₂)⁻D₂′M₁V, the coefficients of V on the `others`, if those are few.

        V is (n, ``width``), and is known only through ``products(C)`` = C′V.
        """
        if not len(self._other_columns):
            return np.empty((0, width))
        assert self._inverse_root is not None
        within = times(self.largest, -self._means.toarray())
        entries = self.others.tocoo()
        within[entries.row, entries.col] += entries.data
        return self._inverse_root @ (self._inverse_root.T @ products(within))

    def cell_means(self, rows: Array) -> sparse.csr_array:
        """Some ``rows`` of the projection on the `largest` effect."""
        shares = sparse.csr_array(
            self.largest[rows].multiply(1 / self._totals[self._largest_columns].T)
        )
        return sparse.csr_array((self.largest @ shares.T).T)

    def largest_is_nested_in(self, clusters: Array) -> bool:
        return self._largest_cells.is_nested_in(clusters)

    def on_largest(self, columns: Array) -> tuple[Array, Array]:
        """The coefficients of the (n, m) ``columns`` V on the `largest` effect alone, and M₁V."""
        means = transposed_times(self.largest, columns) / self._totals[self._largest_columns]
        return means, columns - times(self.largest, means)

    def _fit(self, columns: Array) -> Array:
        """The (L, m) coefficients (D′D)⁻D′V of the (n, m) ``columns`` V."""
        if self._inverse_root is not None:
            return self.solve(transposed_times(self.dummies, columns), np.empty(0))
        # Without its means, a column that lies far from zero keeps its digits.
        means, columns = self.on_largest(columns)
        levels = self.solve(transposed_times(self.dummies, columns), column_dots(columns, columns))
        levels[self._largest_columns] += means
        return levels

    def remove(self, columns: Array) -> Array:
        """The residuals of ``columns`` on the dummies."""
        fitted = self.fitted(columns)
        return np.subtract(columns, fitted, out=fitted)

    @property
    def basis(self) -> Array:
        """An orthonormal basis of the dummies as an (n, levels) array, for few levels."""
        scale = 1 / np.sqrt(self._totals)
        cross = scale * (self.dummies.T @ self.dummies).toarray() * scale.T
        return self.dummies @ (scale * solvers.pseudo_inverse_root(cross))

    def fitted(self, columns: Array) -> Array:
        """D(D′D)⁻D′V, for the (n, m) ``columns`` V."""
        return times(self.dummies, self._fit(columns))

    def coefficients(self, columns: Array) -> list[Array]:
        """For each effect, the (cells, s, m) coefficients of the (n, m) weighted ``columns``.

        With several effects the coefficients are not unique, and these are one solution.
        """
        parts = np.split(self._fit(columns), self._ends[:-1])
        return [
            to_slopes @ part.reshape(len(to_slopes), -1, columns.shape[1])
            for to_slopes, part in zip(self._to_slopes, parts)
        ]

    @cached_property
    def leverage(self) -> Array:
        """The (n,) diagonal of D(D′D)⁻D′.

        That projection is P₁ + P₂, on D₁ and on M₁D₂. For a large reduced system, the diagonal
        of P₂ is estimated by the mean of (P₂v)² over vectors v of random signs, as in Kline,
        Saggio and Sølvsten (2020).
        """
        largest = self.largest
        others = self.others
        within = largest.power(2) @ (1 / self._totals[self._largest_columns, 0])
        root = self._inverse_root
        rng = np.random.default_rng(0)
        # Rows that the largest effect takes care of alone, such as a stayer's, need no more work.
        trial = rng.standard_normal(len(self._other_columns))
        rows = np.flatnonzero(np.abs(others @ trial - largest @ (self._means @ trial)) > ZERO_ROW)
        largest = largest[rows]
        others = others[rows]
        between = np.zeros(len(within))
        count = LEVERAGE_PROBES if root is None else root.shape[1]
        for batch in spans(
            count, PROBE_BATCH_ENTRIES // max(len(rows), len(self._largest_columns))
        ):
            if root is None:
                signs = 2.0 * rng.integers(2, size=(len(rows), batch.stop - batch.start)) - 1
                target = others.T @ signs - self._means.T @ (largest.T @ signs)
                size = np.array([PROBE_SLACK * len(rows)])
                levels = self._scale * self._solver(self._scale * target, size) / np.sqrt(count)
            else:
                levels = root[:, batch]
            part = others @ levels - largest @ (self._means @ levels)
            between[rows] += row_dots(part, part)
        max_share = MAX_PROBED_SHARE if root is None else 1.0
        return within + np.minimum(between, (1 - within) * max_share)
