"""Functions of the conditioning variables as one wide matrix that is never held whole."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, Rows, spans
from kmdstats._utils.parallel import fill_rows, sum_over_rows
from kmdstats._utils.sparse_products import times, transposed_times
from kmdstats.errors import DataError
from kmdstats.gram.lowrank import STORED_ENTRIES
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.effects import Cells

#: Dense columns are stored up to this many numbers (800 MB), and else recomputed in blocks.
HELD_ENTRIES = 100_000_000
#: The cross-products of this many dummies already take 800 MB.
MAX_DUMMIES = 10_000


def require_few_dummies(count: int) -> None:
    if count > MAX_DUMMIES:
        raise DataError(
            f"The instruments make {count:,} dummies, and linear first stages take at most "
            f"{MAX_DUMMIES:,}. Merge or drop rare levels, or use the default estimator."
        )


@dataclass(frozen=True)
class LinearTerms:
    """The conditioning terms as 2SLS reads them: (n, d) ``numbers``, and labels as cells."""

    numbers: Array
    labels: list[Cells]


@dataclass(frozen=True)
class Tabulated:
    """Columns with few distinct rows: row i is row ``codes[i]`` of the ``table``."""

    codes: Array
    table: Array


class Dictionary:
    """The (n, ``width``) matrix F = √w [dummies of ``labels``, ``dense(rows)``, ``tabulated``].

    The dummies stay sparse. ``dense(rows)`` computes its columns on a block of rows. The tabulated
    columns are ST, for the sparse dummies S of their codes and the table T.
    """

    def __init__(
        self,
        labels: Sequence[Cells],
        dense: Callable[[Rows], Array],
        root_weights: Array | None,
        n: int,
        tabulated: Tabulated | None = None,
    ) -> None:
        roots = np.ones((n, 1)) if root_weights is None else root_weights[:, None]
        blocks = []
        for cells in labels:
            values = roots if cells.varying is None else roots * cells.varying
            blocks.append(cells.spread(values))
        self.n = n
        self.label_widths = [block.shape[1] for block in blocks]
        self._split = sum(self.label_widths)
        require_few_dummies(self._split)
        self._dummies = sparse.csr_array(sparse.hstack(blocks)) if blocks else None
        self._dense_width = dense(slice(0, 1)).shape[1]
        self._dense = dense if root_weights is None else lambda rows: roots[rows] * dense(rows)
        if n * self._dense_width <= HELD_ENTRIES:
            held = fill_rows(np.empty((n, self._dense_width)), self._dense, self._dense_width)
            self._dense = held.__getitem__
        self._points = None if tabulated is None else Cells(tabulated.codes).spread(roots)
        self._table = np.empty((0, 0)) if tabulated is None else tabulated.table
        self._before_table = self._split + self._dense_width
        self.width = self._before_table + self._table.shape[1]

    def _over_rows(self, work: Callable[[slice], Array]) -> Array:
        return sum_over_rows(work, self.n, self._dense_width)

    def project(self, columns: Array) -> Array:
        """F′V, (width, m), for the (n, m) ``columns`` V."""
        parts = [self._over_rows(lambda rows: self._dense(rows).T @ columns[rows])]
        if self._dummies is not None:
            parts.insert(0, transposed_times(self._dummies, columns))
        if self._points is not None:
            parts.append(self._table.T @ transposed_times(self._points, columns))
        return np.vstack(parts)

    def expand(self, coefficients: Array) -> Array:
        """FC, (n, m), for the (width, m) ``coefficients`` C."""
        of_dummies, of_dense, of_table = np.split(coefficients, [self._split, self._before_table])
        out = np.empty((self.n, coefficients.shape[1]))
        fill_rows(out, lambda rows: self._dense(rows) @ of_dense, self._dense_width)
        if self._dummies is not None:
            out += self._dummies @ of_dummies
        if self._points is not None and of_table.any():
            out += self._points @ (self._table @ of_table)
        return out

    def _dense_sums(self, matrix: sparse.csr_array) -> Array:
        """A sparse ``matrix``′ times the dense columns."""
        sums = np.zeros((matrix.shape[1], self._dense_width))
        for rows in spans(self.n, STORED_ENTRIES // max(self._dense_width, 1)):
            sums += matrix[rows].T @ self._dense(rows)
        return sums

    def _other_sums(self, matrix: sparse.csr_array) -> Array:
        """A sparse ``matrix``′ times all columns but the dummies."""
        if self._points is None:
            return self._dense_sums(matrix)
        links = sparse.csr_array(matrix.T @ self._points)
        return np.hstack([self._dense_sums(matrix), times(links, self._table)])

    def _plain_products(self) -> Array:
        """F′F."""

        def dense_products(rows: slice) -> Array:
            block = self._dense(rows)
            return block.T @ block

        products = self._over_rows(dense_products)
        if (points := self._points) is not None:
            cross = self._table.T @ self._dense_sums(points)
            scaled = self._table * np.sqrt(np.bincount(points.indices, points.data**2))[:, None]
            products = np.block([[products, cross.T], [cross, scaled.T @ scaled]])
        if (dummies := self._dummies) is not None:
            cross = self._other_sums(dummies)
            products = np.block([[(dummies.T @ dummies).toarray(), cross], [cross.T, products]])
        return products

    def products(self, annihilator: Annihilator) -> tuple[Array, Array]:
        """F′MF, (width, width), and the diagonal of F′F, which is the scale of its rounding.

        With the annihilator's basis U and dummies D, F′MF = F′F − F′UU′F − F′D(D′D)⁻D′F.
        """
        products = self._plain_products()
        squares = products.diagonal().copy()
        explained = self.project(annihilator.basis)
        products -= explained @ explained.T
        if (effects := annihilator.effects) is None:
            return products, squares
        split = self._split
        others = self._other_sums(effects.dummies)
        levels = effects.solve(others, squares[split:]) if others.size else others
        products[split:, split:] -= others.T @ levels
        if self._dummies is not None:
            links = sparse.csc_array(effects.dummies.T @ self._dummies)
            products[:split, split:] -= links.T @ levels
            products[split:, :split] = products[:split, split:].T
            for batch in spans(split, STORED_ENTRIES // links.shape[0]):
                levels = effects.solve(links[:, batch].toarray(), squares[batch])
                products[:split, batch] -= links.T @ levels
        return products, squares
