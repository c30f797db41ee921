"""The dummies of fixed effects on some rows, and what follows from those rows alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, nonzero_or_one, renumbered, row_dots, spans
from kmdstats._utils.caching import remember_last
from kmdstats._utils.sparse_products import (
    cross_products,
    of_slots,
    scaled_rows,
    times,
    transposed_times,
)
from kmdstats._utils.tolerances import FITTED_EXACTLY
from kmdstats.partialling.cells import Cells

#: A batch of columns of M₁D₂ holds at most this many numbers (32 MB).
BATCH_ENTRIES = 4_000_000
#: Columns of M₁D₂ are formed this many at a time, which is narrow enough for memory to be reused
#: and wide enough for quick sparse products.
OTHERS_BATCH = 10
#: A row of the other effects, net of the largest, is rounding error under this size.
ZERO_ROW = 1e-12


def _joined(effects: Sequence[Cells], values: Sequence[Array], n: int) -> sparse.csr_array:
    """The ``effects`` side by side, each with its (n, s) ``values`` in its cell's columns."""
    slots = sum(columns.shape[1] for columns in values)
    places = np.empty((n, slots), dtype=np.int64)
    entries = np.empty((n, slots))
    slot = 0
    width = 0
    for cells, columns in zip(effects, values):
        for j, column in enumerate(columns.T):
            places[:, slot] = columns.shape[1] * cells.codes + (width + j)
            entries[:, slot] = column
            slot += 1
        width += cells.width
    return of_slots(places, entries, width)


class EffectDummies:
    """The (n, L) matrix D of √w-weighted dummies and their products with slopes.

    D is ``dummies``. It splits into D₁, the ``largest`` effect, which is the one at ``place``, and
    D₂, the ``others``. D₁′D₁ is diagonal, so its annihilator M₁ is exact and cheap. ``links`` is
    D₁′D₂, and ``means`` is (D₁′D₁)⁻¹D₁′D₂.

    The rows may be a block of a sample, if they hold whole cells of the largest effect.
    ``other_squares``, the diagonal of D₂′D₂, must then be that of the sample.
    """

    def __init__(
        self,
        effects: Sequence[Cells],
        root_weights: Array | None,
        place: int,
        other_squares: Array | None = None,
    ) -> None:
        self.effects = list(effects)
        self._roots = np.ones(len(effects[0].codes)) if root_weights is None else root_weights
        values, self._to_slopes = zip(*(effect.orthogonalised(self._roots) for effect in effects))
        self._owner = np.repeat(np.arange(len(effects)), [effect.width for effect in effects])
        # The positions of D₁ and D₂ among the columns of D.
        self._largest_columns = np.flatnonzero(self._owner == place)
        self._other_columns = np.flatnonzero(self._owner != place)
        self._largest_cells = effects[place]
        n = len(self._roots)
        rest = [j for j in range(len(effects)) if j != place]
        self.dummies = _joined(effects, values, n)
        self.largest = effects[place].spread(values[place])
        self.others = _joined([effects[j] for j in rest], [values[j] for j in rest], n)
        self._squares = np.bincount(self.dummies.indices, self.dummies.data**2, len(self._owner))
        if other_squares is not None:
            self._squares[self._other_columns] = other_squares
        self.other_squares = self._squares[self._other_columns]
        self.largest_squares = nonzero_or_one(self._squares[self._largest_columns])[:, None]

    @cached_property
    def links(self) -> sparse.csr_array:
        return cross_products(self.largest, self.others)

    @cached_property
    def means(self) -> sparse.csr_array:
        return scaled_rows(self.links, 1 / self.largest_squares[:, 0])

    def reduced(self) -> sparse.csr_array:
        """D₂′M₁D₂."""
        return cross_products(self.others, self.others) - cross_products(self.links, self.means)

    def largest_sums(self, sums: Any) -> Any:
        """D₁′V, from ``sums`` = D′V, which may be sparse."""
        return sums[self._largest_columns[0] : self._largest_columns[-1] + 1]

    def other_sums(self, sums: Any) -> Any:
        """D₂′M₁V, from the same."""
        return sums[self._other_columns] - self.means.T @ self.largest_sums(sums)

    def other_products(self, products: Callable[[Array], Array], width: int) -> Array:
        """`other_sums` for few ``others``, and an (n, ``width``) V with ``products(C)`` = C′V."""
        units = np.eye(len(self._other_columns))
        sums = np.empty((len(units), width))
        for batch in spans(len(units), OTHERS_BATCH):
            # With c₂ = I and no sums, Dc is D₂ − D₁(D₁′D₁)⁻¹D₁′D₂ = M₁D₂.
            no_sums = np.zeros((self.dummies.shape[1], batch.stop - batch.start))
            levels = self.levels_given(no_sums, units[:, batch])
            sums[batch] = products(times(self.dummies, levels))
        return sums

    def levels_given(self, sums: Array, others: Array) -> Array:
        """The coefficients of V on D, from ``sums`` = D′V and those on the ``others``, c₂.

        The rest are c₁ = (D₁′D₁)⁻¹D₁′(V − D₂c₂).
        """
        levels = np.empty_like(sums)
        levels[self._other_columns] = others
        levels[self._largest_columns] = self.largest_sums(sums) / self.largest_squares
        if len(others):
            levels[self._largest_columns] -= self.means @ others
        return levels

    def levels_beside(self, columns: Array, others: Array) -> Array:
        """`levels_given` for the ``columns`` V themselves."""
        return self.levels_given(transposed_times(self.dummies, columns), others)

    def remove_given(self, columns: Array, others: Array) -> Array:
        """M₁(V − D₂c₂), the residuals of the ``columns`` V given c₂ of the ``others``."""
        fitted = times(self.dummies, self.levels_beside(columns, others))
        return np.subtract(columns, fitted, out=fitted)

    def on_largest(self, columns: Array) -> tuple[Array, Array]:
        """The coefficients of the (n, m) ``columns`` V on the `largest` effect alone, and M₁V."""
        means = transposed_times(self.largest, columns) / self.largest_squares
        return means, columns - times(self.largest, means)

    def largest_is_nested_in(self, clusters: Array) -> bool:
        return self._largest_cells.is_nested_in(clusters)

    def restored(self, residuals: Array, clusters: Array, power: float) -> Array:
        """(I − Pᵍᵍ)^(−``power``) times the (n, m) ``residuals`` in each cluster g.

        P is the projection on one effect, or one of its slopes, and these are taken in turn. If a
        cluster holds the share s of a cell, its part of that cell's dummy is stretched by
        (1 − s)^(−power). With a power of 1, each cell's mean then comes from the other clusters.
        A cell that lies in one cluster stays as it is.
        """
        for parts, dummy, elsewhere, squares in self._cluster_parts(clusters):
            stretch = np.where(elsewhere > FITTED_EXACTLY, elsewhere, 1.0) ** -power
            sums = np.transpose([np.bincount(parts, dummy * column) for column in residuals.T])
            moves = ((stretch - 1) / squares)[:, None] * sums
            residuals = residuals + dummy[:, None] * moves.take(parts, axis=0)
        return residuals

    @remember_last
    def _cluster_parts(self, clusters: Array) -> list[tuple[Array, Array, Array, Array]]:
        """For each dummy that crosses the clusters: its parts in them, its (n,) values, and each
        part's share of its cell that lies elsewhere and its sum of squares."""
        found = []
        count = int(clusters.max()) + 1
        for place, cells in enumerate(self.effects):
            if cells is self._largest_cells and cells.is_nested_in(clusters):
                continue
            keys, parts = renumbered(cells.codes.astype(np.int64) * count + clusters)
            by_slope = self._squares[self._owner == place].reshape(cells.count, -1).T
            for dummy, of_cells in zip(cells.orthogonalised(self._roots)[0].T, by_slope):
                squares = np.bincount(parts, dummy**2)
                elsewhere = 1 - squares / nonzero_or_one(of_cells[keys // count])
                found.append((parts, dummy, elsewhere, nonzero_or_one(squares)))
        return found

    @property
    def largest_leverage(self) -> Array:
        """The (n,) diagonal of the projection on the `largest` effect."""
        return self.largest.power(2) @ (1 / self.largest_squares[:, 0])

    def other_leverage(self, levels: Callable[[slice, Any, Any], Array], count: int) -> Array:
        """The (n,) diagonal of M₁D₂RR′D₂′M₁, for an R with ``count`` columns.

        ``levels(batch, largest, others)`` gives a batch of those, and is told the rows of D₁ and
        D₂ that matter.
        """
        # Rows that the largest effect takes care of alone, such as a stayer's, need no work.
        trial = np.random.default_rng(0).standard_normal(self.others.shape[1])
        moved = self.others @ trial - self.largest @ (self.means @ trial)
        rows = np.flatnonzero(np.abs(moved) > ZERO_ROW)
        largest = self.largest[rows]
        others = self.others[rows]
        leverage = np.zeros(len(moved))
        for batch in spans(count, BATCH_ENTRIES // max(len(rows), largest.shape[1])):
            root = levels(batch, largest, others)
            part = others @ root - largest @ (self.means @ root)
            leverage[rows] += row_dots(part, part)
        return leverage

    def exact_leverage(self, root: Array) -> Array:
        """The (n,) diagonal of D(D′D)⁻D′, given R with RR′ a generalised inverse of `reduced`."""
        within = self.largest_leverage
        between = self.other_leverage(lambda batch, *_: root[:, batch], root.shape[1])
        return within + np.minimum(between, 1 - within)
