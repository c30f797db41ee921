"""What estimation and inference may ask of a Gram matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod

from kmdstats._utils.arrays import Array, column_dots
from kmdstats.gram.features import Features
from kmdstats.partialling.annihilator import Annihilator


class Gram(ABC):
    """A symmetric (n, n) operator. Arguments called ``columns`` are (n, m) arrays V."""

    n: int
    #: How many numbers a batch of columns should hold to be worth one sweep over K.
    batch_entries: int = 1_000_000
    #: Whether K is a least-squares projection, which is itself estimated from the rows.
    is_projection: bool = False

    @abstractmethod
    def apply(self, columns: Array) -> Array:
        """KV, (n, m)."""

    @abstractmethod
    def diagonal(self) -> Array:
        """diag(K), (n,)."""

    @abstractmethod
    def features(self) -> Features:
        """An (n, r) factor Φ with ΦΦ′ equal or close to K."""

    @property
    def is_cheaply_factored(self) -> bool:
        """Whether `features` costs less than some hundreds of products would."""
        return True

    @property
    def has_sketch(self) -> bool:
        """Whether K is exact and slow to multiply by, while its `features` are few and close."""
        return False

    def beyond_features(self) -> Array:
        """diag(K − ΦΦ′)."""
        return self.diagonal() - self.features().diagonal()

    def diagonal_at(self, rows: Array) -> Array:
        """diag(K) on a few ``rows``."""
        return self.diagonal()[rows]

    def mean_diagonal(self) -> float:
        """The mean of ρ′Kρ / ρ′ρ for pure noise, with any dropped diagonal counted in."""
        return float(self.diagonal().mean())

    def project(self, columns: Array) -> Array:
        """Φ′V, (r, m)."""
        return self.features().project(columns)

    def inner(self, columns: Array) -> Array:
        """V′KV, (m, m)."""
        return columns.T @ self.apply(columns)

    def quadratic(self, columns: Array) -> Array:
        """The (m,) quadratic forms v′Kv, one for each column v."""
        return column_dots(columns, self.apply(columns))

    def within(self, annihilator: Annihilator) -> Gram:
        """A matrix with the same `quadratic` forms in columns that the ``annihilator`` keeps."""
        return self

    def omitted(self) -> Array | None:
        """The diagonal of the true Gram matrix minus this one; None if this one is exact."""
        return None
