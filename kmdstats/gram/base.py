"""What estimation and inference may ask of a Gram matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kmdstats.arrays import Array, Rows, column_dots, row_dots
from kmdstats.parallel import fill_rows, sum_over_rows


@dataclass(frozen=True)
class Features:
    """An (n, r) matrix Φ with K ≈ ΦΦ′, produced a block of rows at a time.

    Φ = ``raw(rows) @ mix``. Sums over rows use ``raw`` and apply ``mix`` once at the
    end. ``complete`` says that ΦΦ′ is the operator itself.
    """

    n: int
    raw: Callable[[Rows], Array]
    mix: Array
    complete: bool = True

    @classmethod
    def of(cls, matrix: Array, complete: bool = True) -> Features:
        """A factor that is held in memory."""
        return cls(len(matrix), matrix.__getitem__, np.eye(matrix.shape[1]), complete)

    @property
    def rank(self) -> int:
        return self.mix.shape[1]

    def project(self, columns: Array) -> Array:
        """Φ′V."""
        sums = sum_over_rows(lambda rows: self.raw(rows).T @ columns[rows], self.n, self.rank)
        return self.mix.T @ sums

    def expand(self, coefficients: Array) -> Array:
        """ΦC."""
        mixed = self.mix @ coefficients
        out = np.empty((self.n, mixed.shape[1]), order="F")
        return fill_rows(out, lambda rows: self.raw(rows) @ mixed, self.rank)

    def diagonal(self) -> Array:
        """diag(ΦΦ′)."""

        def squares(rows: slice) -> Array:
            block = self.raw(rows) @ self.mix
            return row_dots(block, block)

        return fill_rows(np.empty(self.n), squares, self.rank)


class Gram(ABC):
    """A symmetric (n, n) operator. Arguments called ``columns`` are (n, m) arrays V."""

    n: int
    #: How many numbers a batch of columns should hold to be worth one sweep over K.
    batch_entries: int = 1_000_000
    #: Whether K is a least-squares projection, which is itself estimated from the rows.
    is_projection: bool = False

    @abstractmethod
    def apply(self, columns: Array) -> Array:
        """KV."""

    @abstractmethod
    def diagonal(self) -> Array:
        """diag(K)."""

    @abstractmethod
    def features(self) -> Features:
        """Φ with ΦΦ′ equal or close to K."""

    def mean_diagonal(self) -> float:
        """The mean of ρ′Kρ / ρ′ρ for pure noise, with any dropped diagonal counted in."""
        return float(self.diagonal().mean())

    def inner(self, columns: Array) -> Array:
        """V′KV."""
        return columns.T @ self.apply(columns)

    def quadratic(self, columns: Array) -> Array:
        """diag(V′KV)."""
        return column_dots(columns, self.apply(columns))

    def omitted(self) -> Array | None:
        """The diagonal of the true Gram matrix minus this one; None if this one is exact."""
        return None
