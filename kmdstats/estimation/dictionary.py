"""Functions of the conditioning variables as one wide matrix that is never held whole."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, Rows, spans
from kmdstats._utils.parallel import fill_rows, sum_over_rows
from kmdstats.errors import DataError
from kmdstats.gram.lowrank import STORED_ENTRIES
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.effects import Cells

#: Dense columns are stored up to this many numbers (800 MB), and else recomputed in blocks.
HELD_ENTRIES = 100_000_000
#: The cross-products of this many dummies already take 800 MB.
MAX_DUMMIES = 10_000


@dataclass(frozen=True)
class LinearTerms:
    """The conditioning terms as 2SLS reads them: (n, d) ``numbers``, and labels as cells."""

    numbers: Array
    labels: list[Cells]


class Dictionary:
    """The (n, ``width``) matrix F = √w [dummies of ``labels``, ``dense(rows)``].

    The dummies stay sparse. ``dense(rows)`` computes the other columns on a block of rows.
    """

    def __init__(
        self,
        labels: Sequence[Cells],
        dense: Callable[[Rows], Array],
        root_weights: Array | None,
        n: int,
    ) -> None:
        roots = np.ones((n, 1)) if root_weights is None else root_weights[:, None]
        blocks = []
        for cells in labels:
            values = roots if cells.varying is None else roots * cells.varying
            blocks.append(cells.spread(values))
        self.n = n
        self.label_widths = [block.shape[1] for block in blocks]
        self._split = sum(self.label_widths)
        if self._split > MAX_DUMMIES:
            raise DataError(
                f"The instruments make {self._split:,} dummies, and this estimator takes at most "
                f"{MAX_DUMMIES:,}. Merge or drop rare levels, or use the default estimator."
            )
        self._dummies = sparse.csr_array(sparse.hstack(blocks)) if blocks else None
        self._dense_width = dense(slice(0, 1)).shape[1]
        self.width = self._split + self._dense_width
        self._dense = dense if root_weights is None else lambda rows: roots[rows] * dense(rows)
        if n * self._dense_width <= HELD_ENTRIES:
            held = fill_rows(np.empty((n, self._dense_width)), self._dense, self._dense_width)
            self._dense = held.__getitem__

    def _over_rows(self, work: Callable[[slice], Array]) -> Array:
        return sum_over_rows(work, self.n, self._dense_width)

    def project(self, columns: Array) -> Array:
        """F′V, (width, m), for the (n, m) ``columns`` V."""
        dense = self._over_rows(lambda rows: self._dense(rows).T @ columns[rows])
        return dense if self._dummies is None else np.vstack([self._dummies.T @ columns, dense])

    def expand(self, coefficients: Array) -> Array:
        """FC, (n, m), for the (width, m) ``coefficients`` C."""
        out = np.empty((self.n, coefficients.shape[1]))
        dense_coefficients = coefficients[self._split :]
        fill_rows(out, lambda rows: self._dense(rows) @ dense_coefficients, self._dense_width)
        return out if self._dummies is None else out + self._dummies @ coefficients[: self._split]

    def _dense_sums(self, matrix: sparse.csr_array) -> Array:
        """A sparse ``matrix``′ times the dense columns."""
        sums = np.zeros((matrix.shape[1], self._dense_width))
        for rows in spans(self.n, STORED_ENTRIES // max(self._dense_width, 1)):
            sums += matrix[rows].T @ self._dense(rows)
        return sums

    def products(self, annihilator: Annihilator) -> tuple[Array, Array]:
        """F′MF, (width, width), and the diagonal of F′F, which is the scale of its rounding
        error.

        With the annihilator's basis U and dummies D, F′MF = F′F − F′UU′F − F′D(D′D)⁻D′F.
        """

        def dense_products(rows: slice) -> Array:
            block = self._dense(rows)
            return block.T @ block

        products = self._over_rows(dense_products)
        dummies = self._dummies
        if dummies is not None:
            cross = self._dense_sums(dummies)
            products = np.block([[(dummies.T @ dummies).toarray(), cross], [cross.T, products]])
        squares = products.diagonal().copy()
        explained = self.project(annihilator.basis)
        products -= explained @ explained.T
        if (effects := annihilator.effects) is not None:
            sums = sparse.csc_array(self._dense_sums(effects.dummies))
            if dummies is not None:
                sums = sparse.csc_array(sparse.hstack([effects.dummies.T @ dummies, sums]))
            dense_part = sums[:, self._split :].toarray()
            for batch in spans(self.width, STORED_ENTRIES // sums.shape[0]):
                levels = effects.solve(sums[:, batch].toarray(), squares[batch])
                products[: self._split, batch] -= sums[:, : self._split].T @ levels
                products[self._split :, batch] -= dense_part.T @ levels
        return products, squares
