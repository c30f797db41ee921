"""Factors Φ with K ≈ ΦΦ′, and the sums over rows that inference takes of them.

A factor that is built from another one passes each sum on to it, and so forms no row of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from kmdstats.arrays import Array, Rows, column_dots, evenly_spaced, row_dots, spans
from kmdstats.parallel import fill_rows, map_jobs, sparse_product, sum_over_rows
from kmdstats.partialling.annihilator import Annihilator


class Features:
    """Φ = F ``mix`` for the (n, ``width``) matrix F whose rows ``raw`` gives; None mixes nothing.

    Sums over rows use F and apply ``mix`` once at the end. ``complete`` says that ΦΦ′ is the
    operator itself.
    """

    #: Whether sums cost far less than forming the rows would.
    has_quick_sums = False

    def __init__(
        self,
        n: int,
        raw: Callable[[Rows], Array],
        width: int,
        mix: Array | None = None,
        complete: bool = True,
    ) -> None:
        self.n, self.raw, self.width, self.mix, self.complete = n, raw, width, mix, complete
        self.rank = width if mix is None else mix.shape[1]

    @staticmethod
    def of(matrix: Array, complete: bool = True) -> Features:
        """A factor that is held in memory."""
        return _Held(matrix, complete)

    def mixed(self, rows: Array) -> Array:
        """Rows of F, or sums of them, as those of Φ."""
        return rows if self.mix is None else rows @ self.mix

    def leading(self, rank: int) -> Features:
        """The first ``rank`` columns."""
        return Features(
            self.n, lambda rows: self.mixed(self.raw(rows))[:, :rank], rank, None, False
        )

    def products(self, columns: Array) -> Array:
        """V′F."""
        return sum_over_rows(lambda rows: columns[rows].T @ self.raw(rows), self.n, self.width)

    def combined(self, coefficients: Array) -> Array:
        """FC."""
        out = np.empty((self.n, coefficients.shape[1]), order="F")
        return fill_rows(out, lambda rows: self.raw(rows) @ coefficients, self.width)

    def sums(self, matrix: Any) -> Array:
        """SF for a sparse ``matrix`` S with n columns."""
        matrix, blocks = sparse.csc_array(matrix), spans(self.n, 2_000_000 // max(self.width, 1))
        return reduce(np.add, map_jobs(lambda rows: matrix[:, rows] @ self.raw(rows), blocks))

    def moments(self, weights: Array) -> Array:
        """F′ diag(``weights``) F."""

        def block(rows: slice) -> Array:
            own = self.raw(rows)
            return (own.T * weights[rows]) @ own

        return sum_over_rows(block, self.n, self.width)

    def project(self, columns: Array) -> Array:
        """Φ′V."""
        return self.mixed(self.products(columns)).T

    def expand(self, coefficients: Array) -> Array:
        """ΦC."""
        return self.combined(coefficients if self.mix is None else self.mix @ coefficients)

    def diagonal(self) -> Array:
        """diag(ΦΦ′)."""
        return fill_rows(np.empty(self.n), self.squares, self.width)

    def squares(self, rows: Rows) -> Array:
        """`diagonal` on some ``rows``."""
        block = self.mixed(self.raw(rows))
        return row_dots(block, block)


class _Held(Features):
    def __init__(self, matrix: Array, complete: bool) -> None:
        super().__init__(len(matrix), matrix.__getitem__, matrix.shape[1], None, complete)
        self.matrix = matrix

    def products(self, columns: Array) -> Array:
        return columns.T @ self.matrix

    def combined(self, coefficients: Array) -> Array:
        return (coefficients.T @ self.matrix.T).T

    @cached_property
    def _by_rows(self) -> Array:
        return np.ascontiguousarray(self.matrix)

    def sums(self, matrix: Any) -> Array:
        return sparse_product(matrix, self._by_rows)


class Mapped(Features):
    """Each row as a weighted mean of a few rows of ``base``, by the sparse (n, m) ``spread``.

    That holds for products of features too: exactly for tied rows, and between the nodes of a
    grid as closely as for the features themselves.
    """

    has_quick_sums = True

    def __init__(self, base: Features, spread: Any) -> None:
        super().__init__(spread.shape[0], self._rows, base.width, base.mix, base.complete)
        self.base, self.spread = base, spread

    def _rows(self, rows: Rows) -> Array:
        own = self.spread[rows]
        if isinstance(self.base, _Held):
            return self.base.sums(own)
        nodes, places = np.unique(own.indices, return_inverse=True)
        return sparse.csr_array((own.data, places, own.indptr)) @ self.base.raw(nodes)

    def products(self, columns: Array) -> Array:
        return self.base.products(sparse_product(self.spread.T, columns))

    def combined(self, coefficients: Array) -> Array:
        return sparse_product(self.spread, self.base.combined(coefficients))

    def sums(self, matrix: Any) -> Array:
        matrix = sparse.csr_array(matrix)
        if not isinstance(self.base, _Held) or matrix.nnz < 200_000:
            return self.base.sums(matrix @ self.spread)
        parts = spans(matrix.shape[0], -(-matrix.shape[0] // 8))
        return np.vstack(
            [*map_jobs(lambda rows: self.base.sums(matrix[rows] @ self.spread), parts)]
        )

    def moments(self, weights: Array) -> Array:
        return self.base.moments(self.spread.T @ weights)

    def diagonal(self) -> Array:
        return self.spread @ self.base.diagonal()


class Scaled(Features):
    """The rows of ``base`` times the (n, 1) ``roots``."""

    def __init__(self, base: Features, roots: Array) -> None:
        super().__init__(
            base.n, lambda rows: roots[rows] * base.raw(rows), base.width, base.mix, base.complete
        )
        self.base, self.roots, self.has_quick_sums = base, roots, base.has_quick_sums

    def products(self, columns: Array) -> Array:
        return self.base.products(self.roots * columns)

    def combined(self, coefficients: Array) -> Array:
        return self.roots * self.base.combined(coefficients)

    def sums(self, matrix: Any) -> Array:
        return self.base.sums(_scaled_columns(matrix, self.roots[:, 0]))

    def moments(self, weights: Array) -> Array:
        return self.base.moments(weights * self.roots[:, 0] ** 2)

    def diagonal(self) -> Array:
        return self.roots[:, 0] ** 2 * self.base.diagonal()


class Net(Features):
    """MF = F − UB − DL, for an annihilator with the basis U and the dummies D.

    ``slopes`` is B, if it is known from more rows than these.
    """

    def __init__(
        self, base: Features, annihilator: Annihilator, slopes: Array | None = None
    ) -> None:
        super().__init__(base.n, self._rows, base.width, base.mix, base.complete)
        self.base, self.has_quick_sums = base, base.has_quick_sums
        self.basis, self.effects = annihilator.basis, annihilator.effects
        self.slopes = base.products(self.basis) if slopes is None else slopes
        if self.effects is not None:
            sample = base.raw(evenly_spaced(self.n, 500))
            sizes = self.n * np.full(self.width, column_dots(sample, sample).max() / len(sample))
            self.levels = self.effects.solve(base.sums(self.effects.dummies.T), sizes)

    def _rows(self, rows: Rows) -> Array:
        found = self.base.raw(rows) - self.basis[rows] @ self.slopes
        if self.effects is not None:
            found -= self.effects.dummies[rows] @ self.levels
        return found

    def products(self, columns: Array) -> Array:
        found = self.base.products(columns) - (columns.T @ self.basis) @ self.slopes
        return (
            found
            if self.effects is None
            else found - (self.effects.dummies.T @ columns).T @ self.levels
        )

    def combined(self, coefficients: Array) -> Array:
        found = self.base.combined(coefficients) - self.basis @ (self.slopes @ coefficients)
        return (
            found
            if self.effects is None
            else found - self.effects.dummies @ (self.levels @ coefficients)
        )

    def sums(self, matrix: Any) -> Array:
        found = self.base.sums(matrix) - sparse_product(matrix, self.basis) @ self.slopes
        return (
            found if self.effects is None else found - (matrix @ self.effects.dummies) @ self.levels
        )

    def moments(self, weights: Array) -> Array:
        if not self.has_quick_sums:
            return super().moments(weights)
        # With E = UB + DL, the moments are F′wF − E′wF − (MF)′wE.
        weighted = self.basis * weights[:, None]
        of_base = self.base.products(weighted)
        of_net = of_base - (weighted.T @ self.basis) @ self.slopes
        found = self.base.moments(weights) - self.slopes.T @ of_base
        if self.effects is not None:
            dummies = self.effects.dummies
            by_level, cross = _scaled_columns(dummies.T, weights), dummies.T @ weighted
            of_net -= cross.T @ self.levels
            sums = self.base.sums(by_level)
            net = sums - cross @ self.slopes - (by_level @ dummies) @ self.levels
            found -= self.levels.T @ sums + net.T @ self.levels
        return found - of_net.T @ self.slopes

    def diagonal(self) -> Array:
        if not self.has_quick_sums or self.effects is not None:
            return super().diagonal()
        slopes = self.mixed(self.slopes)
        cross = self.base.expand(slopes.T)
        return self.base.diagonal() + row_dots(
            self.basis, self.basis @ (slopes @ slopes.T) - 2 * cross
        )


def _scaled_columns(matrix: Any, factors: Array) -> Any:
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array(
        (matrix.data * factors[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
    )
