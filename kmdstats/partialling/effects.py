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
from kmdstats.partialling import solvers

LEVERAGE_PROBES = 400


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
        return self.varying is None or bool((self.varying[:, 0] == 1).all())

    def inside(self, groups: Sequence[Array]) -> Array:
        """Which rows have their whole cell in one cluster of any of the ``groups``."""
        nested, some_row = np.zeros(self.count, dtype=bool), np.zeros(self.count, dtype=int)
        some_row[self.codes] = np.arange(len(self.codes))
        for clusters in groups:
            nested |= np.bincount(self.codes, clusters != clusters[some_row][self.codes]) == 0
        return nested[self.codes]

    def is_nested_in(self, clusters: Array) -> bool:
        return bool(self.inside([clusters]).all())

    def spread(self, values: Array) -> sparse.csr_array:
        """The (n, cells × s) matrix with each row's s ``values`` in its cell's columns."""
        return cluster_adder(self.codes, values).T

    def orthogonalised(self, root_weights: Array) -> tuple[Array, Array]:
        """(n, s) columns that are orthogonal in each cell, and (cells, s, s) their coefficients
        on √w ``varying``. One that adds nothing in a cell is zero there."""
        if self.varying is None:
            return root_weights[:, None], np.ones((self.count, 1, 1))
        columns, s = self.varying * root_weights[:, None], self.varying.shape[1]
        recipe, squares = np.tile(np.eye(s), (self.count, 1, 1)), np.ones((s, self.count))
        for j in range(s):
            before = np.bincount(self.codes, columns[:, j] ** 2)
            for i in [*range(j)] * 2:
                slope = np.bincount(self.codes, columns[:, i] * columns[:, j]) / squares[i]
                columns[:, j] -= slope[self.codes] * columns[:, i]
                recipe[:, :, j] -= slope[:, None] * recipe[:, :, i]
            after = np.bincount(self.codes, columns[:, j] ** 2)
            adds = after > 1e-26 * before
            columns[:, j] *= adds[self.codes]
            recipe[:, :, j] *= adds[:, None]
            squares[j] = np.where(adds, after, 1.0)
        return columns, recipe


def _joined(blocks: list[Any]) -> sparse.csr_array:
    return sparse.csr_array(sparse.hstack(blocks, format="csr"))


def _shared_levels(effects: Sequence[Cells]) -> int:
    """Redundant levels, as reghdfe counts them.

    Each effect after the first loses one for every connected group that it forms with an
    earlier effect, which is exact for two effects.
    """

    def groups(first: Cells, second: Cells) -> int:
        ends, size = (first.codes, second.codes + first.count), first.count + second.count
        graph = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), (size, size))
        return connected_components(graph, directed=False)[0]

    later = enumerate(effects[1:], start=1)
    return sum(max(groups(other, effect) for other in effects[:j]) for j, effect in later)


class FixedEffects:
    """The (n, L) matrix D of √w-weighted dummies and their products with slopes.

    The effect with most columns is eliminated exactly, which leaves a reduced system for
    the others.
    """

    def __init__(self, effects: Sequence[Cells], root_weights: Array | None) -> None:
        self.effects = list(effects)
        self._roots = np.ones(len(effects[0].codes)) if root_weights is None else root_weights
        values, self._recipes = zip(*(effect.orthogonalised(self._roots) for effect in effects))
        blocks = [effect.spread(own) for effect, own in zip(effects, values)]
        sizes = [block.shape[1] for block in blocks]
        self._ends, place = np.cumsum(sizes), int(np.argmax(sizes))
        owner = np.repeat(np.arange(len(sizes)), sizes)
        self._first, self._rest = np.flatnonzero(owner == place), np.flatnonzero(owner != place)
        self._largest_cells, self.dummies = effects[place], _joined(blocks)
        self.largest = blocks.pop(place)
        self.others = _joined(blocks) if blocks else sparse.csr_array((len(self._roots), 0))
        totals = np.bincount(self.dummies.indices, self.dummies.data**2, len(owner))
        self._is_used, self._totals = totals > 0, nonzero_or_one(totals)[:, None]
        transposed = sparse.csr_array(self.others.T)
        self._links = sparse.csr_array((transposed @ self.largest).T)
        self._means = sparse.csr_array(self._links.multiply(1 / self._totals[self._first]))
        self._rest_cross = transposed @ self.others
        self._scale = 1 / np.sqrt(self._totals[self._rest])

    def restored(self, residuals: Array, clusters: Array, power: float) -> Array:
        """(I − Pᵍᵍ)^(−``power``) times the (n, m) ``residuals`` in each cluster g.

        P is the projection on one effect, or one of its slopes, and these are taken in turn. If a
        cluster holds the share s of a cell, its part of that cell's dummy is stretched by
        (1 − s)^(−power). With a power of 1, each cell's mean then comes from the other clusters.
        A cell that lies in one cluster stays as it is.
        """
        for cells in self.effects:
            if cells.is_nested_in(clusters):
                continue
            pairs = cells.codes.astype(np.int64) * (int(clusters.max()) + 1) + clusters
            parts = Cells(renumbered(pairs)[1])
            for dummy in cells.orthogonalised(self._roots)[0].T:
                own = np.bincount(parts.codes, dummy**2)[parts.codes]
                whole = np.bincount(cells.codes, dummy**2)[cells.codes]
                elsewhere = 1 - own / nonzero_or_one(whole)
                stretch = np.where(elsewhere > 1e-9, elsewhere, 1.0) ** -power
                sums = (parts.spread(dummy[:, None]).T @ residuals)[parts.codes]
                residuals = (
                    residuals + ((stretch - 1) * dummy / nonzero_or_one(own))[:, None] * sums
                )
        return residuals

    @cached_property
    def n_parameters(self) -> int:
        """Degrees of freedom. With slopes they are exact if the reduced system is small."""
        if any(e.varying is not None for e in self.effects) and self._inverse_root is not None:
            return int(self._is_used[self._first].sum()) + self._inverse_root.shape[1]
        levels = [effect for effect in self.effects if effect.has_level]
        return int(self._is_used.sum()) - (_shared_levels(levels) if levels else 0)

    def n_parameters_outside(self, clusterings: Sequence[Array]) -> int:
        """`n_parameters` of the effects that are nested in no clustering; else 1 for a constant."""
        outside = [e for e in self.effects if not any(map(e.is_nested_in, clusterings))]
        if len(outside) == len(self.effects):
            return self.n_parameters
        return FixedEffects(outside, self._roots).n_parameters if outside else 1

    def _reduced(self) -> sparse.csr_array:
        reduced = self._rest_cross - self._links.T @ self._means
        return sparse.csr_array(reduced.multiply(self._scale).multiply(self._scale.T))

    @cached_property
    def _inverse_root(self) -> Array | None:
        """R with RR′ a generalised inverse of the reduced system, if that is small."""
        if len(self._rest) > solvers.DIRECT_LEVELS:
            return None
        return self._scale * solvers.pseudo_inverse_root(self._reduced().toarray())

    @cached_property
    def _solver(self) -> solvers.Solver:
        """For a large reduced system, which is formed only if it stays sparse."""
        if np.sum(np.diff(self._links.indptr).astype(float) ** 2) <= 8 * self._links.nnz:
            return solvers.sparse_solver(self._reduced())
        cross, links, means, scale = self._rest_cross, self._links, self._means, self._scale

        def product(columns: Array) -> Array:
            columns = scale * columns
            return scale * (cross @ columns - links.T @ (means @ columns))

        diagonal = cross.diagonal() - np.ravel(links.multiply(means).sum(axis=0))
        return solvers.conjugate_gradients(product, diagonal * scale[:, 0] ** 2)

    def solve(self, sums: Array, squares: Array) -> Array:
        """A solution of D′D c = D′V, from ``sums`` = D′V and the ``squares`` of V's columns."""
        levels = np.empty_like(sums)
        levels[self._first] = sums[self._first] / self._totals[self._first]
        if len(self._rest):
            target, root = sums[self._rest] - self._means.T @ sums[self._first], self._inverse_root
            if root is None:
                levels[self._rest] = self._scale * self._solver(self._scale * target, squares)
            else:
                levels[self._rest] = root @ (root.T @ target)
            levels[self._first] -= self._means @ levels[self._rest]
        return levels

    def other_levels(self, products: Callable[[Array], Array], width: int) -> Array:
        """V's coefficients on a few `others`, where ``products(C)`` is C′V with that ``width``."""
        if not len(self._rest):
            return np.empty((0, width))
        assert self._inverse_root is not None
        within = times(self.largest, -self._means.toarray())
        own = self.others.tocoo()
        within[own.row, own.col] += own.data
        return self._inverse_root @ (self._inverse_root.T @ products(within))

    def cell_means(self, rows: Array) -> sparse.csr_array:
        """Some ``rows`` of the projection on the `largest` effect."""
        shares = sparse.csr_array(self.largest[rows].multiply(1 / self._totals[self._first].T))
        return sparse.csr_array((self.largest @ shares.T).T)

    def largest_cancels(self, clusters: Array, columns: Array) -> bool:
        """Whether within each cluster, the ``columns`` are orthogonal to the `largest` effect."""
        sums = transposed_times(self.largest, columns) / np.sqrt(self._totals[self._first])
        is_free = (column_dots(sums, sums) <= 1e-16 * column_dots(columns, columns)).all()
        return bool(is_free) and self._largest_cells.is_nested_in(clusters)

    def _fit(self, columns: Array) -> Array:
        if self._inverse_root is not None:
            return self.solve(transposed_times(self.dummies, columns), np.empty(0))
        # Without its means, a column that lies far from zero keeps its digits.
        means = transposed_times(self.largest, columns) / self._totals[self._first]
        columns = columns - times(self.largest, means)
        levels = self.solve(transposed_times(self.dummies, columns), column_dots(columns, columns))
        levels[self._first] += means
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
        return times(self.dummies, self._fit(columns))

    def coefficients(self, columns: Array) -> list[Array]:
        """For each effect, (cells, s, m) coefficients of the weighted ``columns``, in some
        normalisation."""
        parts = np.split(self._fit(columns), self._ends[:-1])
        return [
            recipe @ part.reshape(len(recipe), -1, columns.shape[1])
            for recipe, part in zip(self._recipes, parts)
        ]

    @cached_property
    def leverage(self) -> Array:
        """diag(D(D′D)⁻D′). For a large reduced system, its share is estimated by random probes."""
        first, rest = self.largest, self.others
        within = first.power(2) @ (1 / self._totals[self._first, 0])
        root, rng = self._inverse_root, np.random.default_rng(0)
        # Rows that the first effect takes care of alone, such as a stayer's, need no more work.
        trial = rng.standard_normal(len(self._rest))
        rows = np.flatnonzero(np.abs(rest @ trial - first @ (self._means @ trial)) > 1e-12)
        first, rest, between = first[rows], rest[rows], np.zeros(len(within))
        count = LEVERAGE_PROBES if root is None else root.shape[1]
        for batch in spans(count, 4_000_000 // max(len(rows), len(self._first))):
            if root is None:
                signs = 2.0 * rng.integers(2, size=(len(rows), batch.stop - batch.start)) - 1
                target = rest.T @ signs - self._means.T @ (first.T @ signs)
                roughly = np.array([1e12 * len(rows)])  # six digits are plenty for a probe
                levels = self._scale * self._solver(self._scale * target, roughly) / np.sqrt(count)
            else:
                levels = root[:, batch]
            part = rest @ levels - first @ (self._means @ levels)
            between[rows] += row_dots(part, part)
        return within + np.minimum(between, (1 - within) * (0.95 if root is None else 1.0))
