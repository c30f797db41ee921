"""Functions of the conditioning variables as one wide matrix that is never held whole."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, Rows, spans
from kmdstats._utils.caching import remember_last
from kmdstats._utils.parallel import fill_rows, sum_over_rows
from kmdstats._utils.sparse_products import order_for_products, rows_of, times, transposed_times
from kmdstats._utils.split import by_rows, is_split, per_block, rows_at_once, summed, summed_linear
from kmdstats.errors import DataError
from kmdstats.gram.lowrank import STORED_ENTRIES
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.dummies import EffectDummies

#: Dense columns are stored up to this many numbers (800 MB), and else recomputed in blocks.
HELD_ENTRIES = 100_000_000
#: The cross-products of this many dummies already take 800 MB.
MAX_DUMMIES = 10_000
#: Takes some rows' numeric variables and level codes to their features.
FeatureMap = Callable[[Array, Array], Array]


def require_few_dummies(count: int) -> None:
    if count > MAX_DUMMIES:
        raise DataError(
            f"The instruments make {count:,} dummies, and linear first stages take at most "
            f"{MAX_DUMMIES:,}. Merge or drop rare levels, or use the default estimator."
        )


@dataclass(frozen=True)
class Tabulated:
    """Columns with few distinct rows: row i is row ``codes[i]`` of the ``table``."""

    codes: Array
    table: Array


@dataclass(frozen=True)
class Curves:
    """The ``width`` columns that ``features`` makes of some rows' ``numbers`` and ``codes``."""

    features: FeatureMap
    numbers: Array
    codes: Array
    width: int


def _are_held(linear: Array, curves: Curves) -> bool:
    return rows_at_once(linear) * (linear.shape[1] + curves.width) <= HELD_ENTRIES


class _Columns:
    """A `Dictionary` on rows in memory: its dummies, its dense columns, and for tabulated
    ``curves`` the dummies S of their cells, without the table."""

    def __init__(
        self,
        labels: Sequence[Cells],
        linear: Array,
        root_weights: Array | None,
        curves: Curves | Cells | None,
    ) -> None:
        self.n = len(linear)
        roots = np.ones((self.n, 1)) if root_weights is None else root_weights[:, None]
        blocks = [
            cells.spread(roots if cells.varying is None else roots * cells.varying)
            for cells in labels
        ]
        self.dummies = sparse.csr_array(sparse.hstack(blocks) if blocks else (self.n, 0))
        self._split = self.dummies.shape[1]
        self._dense_width = linear.shape[1] + (curves.width if isinstance(curves, Curves) else 0)

        def dense(rows: Rows) -> Array:
            columns = linear[rows]
            if isinstance(curves, Curves):
                curved = curves.features(curves.numbers[rows], curves.codes[rows])
                columns = np.hstack([columns, curved])
            return columns if root_weights is None else roots[rows] * columns

        self._dense: Callable[[Rows], Array] = dense
        if isinstance(curves, Curves) and _are_held(linear, curves):
            held = fill_rows(np.empty((self.n, self._dense_width)), dense, self._dense_width)
            self._dense = held.__getitem__
        self._points = curves.spread(roots) if isinstance(curves, Cells) else None

    def _over_rows(self, work: Callable[[slice], Array]) -> Array:
        return sum_over_rows(work, self.n, self._dense_width)

    def project(self, columns: Array) -> Array:
        """F′V, with S in place of the tabulated curves."""
        parts = [self._over_rows(lambda rows: self._dense(rows).T @ columns[rows])]
        if self._split:
            parts.insert(0, transposed_times(self.dummies, columns))
        if self._points is not None:
            parts.append(transposed_times(self._points, columns))
        return np.vstack(parts)

    def expand(self, coefficients: Array, at_points: Array | None) -> Array:
        """FC, where the tabulated curves have no ``coefficients`` and add S ``at_points``."""
        of_dummies, of_dense = np.split(coefficients, [self._split])

        def on_rows(rows: slice) -> Array:
            if self._split and not self._dense_width and at_points is None:
                return rows_of(self.dummies, rows) @ of_dummies
            block = self._dense(rows) @ of_dense
            if self._split:
                block += rows_of(self.dummies, rows) @ of_dummies
            if at_points is not None:
                block += rows_of(self._points, rows) @ at_points
            return block

        m = coefficients.shape[1]
        out = np.empty((self.n, m), order=order_for_products(m))
        return fill_rows(out, on_rows, max(self._dense_width, m))

    def _dense_sums(self, matrix: sparse.csr_array) -> Array:
        """A sparse ``matrix``′ times the dense columns."""
        sums = np.zeros((matrix.shape[1], self._dense_width))
        for rows in spans(self.n, STORED_ENTRIES // max(self._dense_width, 1)):
            sums += matrix[rows].T @ self._dense(rows)
        return sums

    def _other_sums(self, matrix: sparse.csr_array, table: Array) -> Array:
        """A sparse ``matrix``′ times all columns but the dummies."""
        if self._points is None:
            return self._dense_sums(matrix)
        # Each entry moves from its row to that row's point, which SciPy's product is slow to do.
        by_column = matrix.tocsc()
        rows = by_column.indices
        entries = (by_column.data * self._points.data[rows], self._points.indices[rows])
        links = sparse.csr_array((*entries, by_column.indptr), (matrix.shape[1], len(table)))
        return np.hstack([self._dense_sums(matrix), times(links, table)])

    def _plain_products(self, skipped: int, table: Array) -> Array:
        """F′F without its first ``skipped`` columns, which are dummies."""

        def dense_products(rows: slice) -> Array:
            block = self._dense(rows)
            return block.T @ block

        products = self._over_rows(dense_products)
        if (points := self._points) is not None:
            cross = table.T @ self._dense_sums(points)
            sizes = np.bincount(points.indices, points.data**2, len(table))
            scaled = table[sizes > 0] * np.sqrt(sizes[sizes > 0])[:, None]
            products = np.block([[products, cross.T], [cross, scaled.T @ scaled]])
        if not self._split:
            return products
        cross = self._other_sums(self.dummies, table)
        among = (self.dummies.T @ self.dummies[:, skipped:]).toarray()
        return np.block([[among, cross], [cross[skipped:].T, products]])

    def products(
        self, effects: EffectDummies | None, skipped: int, table: Array
    ) -> tuple[Any, ...]:
        """F′M₁F and the diagonal of F′F, both without the ``skipped`` columns; then, if there are
        ``effects``, D₂′M₁ times the dummies and times the other columns."""
        products = self._plain_products(skipped, table)
        squares = products[skipped:].diagonal().copy()
        if effects is None:
            return products, squares
        split = self._split
        kept = split - skipped
        sums = self._other_sums(effects.dummies, table)
        means = effects.largest_sums(sums) / effects.largest_squares
        products[split:, kept:] -= effects.largest_sums(sums).T @ means
        of_dummies = sparse.csr_array(effects.dummies.T @ self.dummies)
        links = effects.largest_sums(of_dummies)
        products[:split, kept:] -= links.T @ means
        products[split:, :kept] = products[skipped:split, kept:].T
        shares = sparse.csr_array(links[:, skipped:].multiply(1 / effects.largest_squares))
        products[:split, :kept] -= (links.T @ shares).toarray()
        return products, squares, effects.other_sums(of_dummies), effects.other_sums(sums)


def _partialled(
    annihilator: Annihilator, others: Array, coordinates: Array, columns: _Columns, *parts: Any
) -> Array:
    return annihilator.in_place_given(columns.expand(*parts), others, coordinates)


class Dictionary:
    """The (n, ``width``) matrix F = √w [dummies of ``labels``, ``linear``, ``curves``].

    The dummies stay sparse. Tabulated curves are ST, for the sparse dummies S of their codes and
    the table T.
    """

    def __init__(
        self,
        labels: Sequence[Cells],
        linear: Array,
        root_weights: Array | None,
        curves: Curves | Tabulated | None = None,
    ) -> None:
        self.n = len(linear)
        self.label_widths = [cells.width for cells in labels]
        require_few_dummies(sum(self.label_widths))
        # The table is large, so it is applied once and not for each block of split rows.
        self._table = np.empty((0, 0))
        own: Curves | Cells | None
        if isinstance(curves, Tabulated):
            self._table = curves.table
            own = Cells(curves.codes, count=len(curves.table))
        else:
            own = curves
        #: Whether each sweep over the rows computes the curves anew.
        self.is_recomputed = isinstance(own, Curves) and not _are_held(linear, own)
        self._columns = per_block(_Columns, labels, linear, root_weights, own)

    @property
    def first_dummies(self) -> sparse.csr_array | None:
        """The columns of the first label; None if there is none, or its rows are split."""
        if not self.label_widths or is_split(self._columns):
            return None
        return self._columns.dummies[:, : self.label_widths[0]]

    def project(self, columns: Array) -> Array:
        """F′V, (width, m), for the (n, m) ``columns`` V."""
        sums = summed_linear(_Columns.project, self._columns, columns)
        own, at_points = np.split(sums, [len(sums) - len(self._table)])
        return np.vstack([own, self._table.T @ at_points])

    def _parts(self, coefficients: Array) -> tuple[Array, Array | None]:
        """The ``coefficients`` as `_Columns.expand` takes them."""
        own, of_table = np.split(coefficients, [len(coefficients) - self._table.shape[1]])
        return own, self._table @ of_table if of_table.any() else None

    def partialled(self, coefficients: Array, annihilator: Annihilator) -> Array:
        """MFC, (n, m), for the (width, m) ``coefficients`` C.

        Split rows take the regression of FC from that of F, which saves two passes.
        """
        if not is_split(self._columns):
            return annihilator.in_place(self._columns.expand(*self._parts(coefficients)))
        m = coefficients.shape[1]
        others = np.empty((0, m))
        if (effects := annihilator.effects) is not None:
            _, squares, of_dummies, of_others = self._sums(effects, 0)
            split = of_dummies.shape[1]
            sums = of_dummies @ coefficients[:split] + of_others @ coefficients[split:]
            others = effects.solve_others(sums, squares @ coefficients**2)
        coordinates = self.project(annihilator.basis).T @ coefficients
        arguments = (annihilator, others, coordinates, self._columns, *self._parts(coefficients))
        return by_rows(_partialled, *arguments, width=m, is_costly=m == 1)

    def _sums(self, effects: EffectDummies | None, skipped: int) -> tuple[Any, ...]:
        """`_Columns.products` of all rows. In memory they are needed once, and can be large."""
        if is_split(self._columns):
            products, *rest = self._remembered_sums(effects, skipped)
            return products.copy(), *rest
        return self._columns.products(effects, skipped, self._table)

    @remember_last
    def _remembered_sums(self, effects: EffectDummies | None, skipped: int) -> tuple[Any, ...]:
        return summed(_Columns.products, self._columns, effects, skipped, self._table)

    def products(self, annihilator: Annihilator, skipped: int = 0) -> tuple[Array, Array]:
        """F′MF, and the diagonal of F′F, which is the scale of its rounding.

        Both lack the first ``skipped`` columns, which must be dummies. With the annihilator's
        basis U, and B = D₂′M₁F for its effects, F′MF = F′M₁F − B′(D₂′M₁D₂)⁻B − F′UU′F.
        """
        effects = annihilator.effects
        products, squares, *sums = self._sums(effects, skipped)
        basis = annihilator.basis
        if effects is not None and self.label_widths and basis.shape[1]:
            # A control far from zero keeps a trace of the effects, which would pass for a dummy.
            basis = effects.remove(basis)
        explained = self.project(basis)
        products -= explained @ explained[skipped:].T
        if effects is None or not len(sums[1]):
            return products, squares
        of_dummies = sparse.csc_array(sums[0])
        of_kept = of_dummies[:, skipped:]
        of_others = sums[1]
        kept = of_kept.shape[1]

        def subtract(columns: slice, targets: Array) -> None:
            levels = effects.solve_others(targets, squares[columns])
            products[:, columns] -= np.vstack([of_dummies.T @ levels, of_others.T @ levels])

        for batch in spans(kept, STORED_ENTRIES // len(of_others)):
            subtract(batch, of_kept[:, batch].toarray())
        if of_others.size:
            subtract(slice(kept, None), of_others)
        return products, squares
