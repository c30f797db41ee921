"""Ties, a grid, weights, controls and a dropped diagonal, each as a wrapper around any Gram."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, Rows, row_dots, side_by_side
from kmdstats._utils.parallel import fill_rows
from kmdstats._utils.sparse_products import times, transposed_times
from kmdstats.gram.base import Gram
from kmdstats.gram.features import Features, Mapped, Scaled
from kmdstats.gram.partialled import PartialledFeatures
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.transform import Transform

#: Absorbed effects are made into dense columns only under this many levels and numbers (400 MB).
DENSE_EFFECT_LEVELS = 300
DENSE_EFFECT_ENTRIES = 5e7
#: Partialling K's factor is the quicker way, unless it has over this many columns a level.
FEATURES_PER_LEVEL = 8


class Congruent(Gram):
    """AKA′ for a linear map A, given as `_spread` (A) and `_gather` (A′)."""

    def __init__(self, base: Gram, n: int) -> None:
        self.base = base
        self.n = n
        self.batch_entries = base.batch_entries

    @property
    def is_cheaply_factored(self) -> bool:
        return self.base.is_cheaply_factored

    @property
    def has_sketch(self) -> bool:
        return self.base.has_sketch

    def _gather(self, columns: Array) -> Array:
        """A′V. The default is for a symmetric A."""
        return self._spread(columns)

    def _spread(self, columns: Array) -> Array:
        raise NotImplementedError

    def _map_diagonal(self, diagonal: Array) -> Array:
        """The diagonal of AKA′, or an approximation of it, from the ``diagonal`` of K."""
        raise NotImplementedError

    def apply(self, columns: Array) -> Array:
        return self._spread(self.base.apply(self._gather(columns)))

    def inner(self, columns: Array) -> Array:
        return self.base.inner(self._gather(columns))

    def quadratic(self, columns: Array) -> Array:
        return self.base.quadratic(self._gather(columns))

    def diagonal(self) -> Array:
        return self._map_diagonal(self.base.diagonal())

    def omitted(self) -> Array | None:
        omitted = self.base.omitted()
        return None if omitted is None else self._map_diagonal(omitted)


class Spread(Congruent):
    """SKS′ for a sparse (n, m) ``spread`` S, which takes each row from a few points of K."""

    def __init__(self, base: Gram, spread: Any) -> None:
        super().__init__(base, spread.shape[0])
        self.spread = spread

    @classmethod
    def tied(cls, base: Gram, codes: Array) -> Spread:
        """K on all rows from K on the distinct ones: row i is distinct row ``codes[i]``."""
        n = len(codes)
        return cls(base, sparse.csr_array((np.ones(n), codes, np.arange(n + 1)), shape=(n, base.n)))

    def _gather(self, columns: Array) -> Array:
        return transposed_times(self.spread, columns)

    def _spread(self, columns: Array) -> Array:
        return times(self.spread, columns)

    def _map_diagonal(self, diagonal: Array) -> Array:
        return np.maximum(self.spread @ diagonal, 0.0)

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        return super().diagonal()

    def omitted(self) -> Array | None:
        return self._omitted

    @cached_property
    def _omitted(self) -> Array | None:
        return super().omitted()

    def features(self) -> Features:
        return Mapped(self.base.features(), self.spread)


class Weighted(Congruent):
    """√w K √w, for residuals that are multiplied by √w."""

    def __init__(self, base: Gram, root_weights: Array) -> None:
        super().__init__(base, base.n)
        self.roots = root_weights[:, None]

    def _spread(self, columns: Array) -> Array:
        return self.roots * columns

    def _map_diagonal(self, diagonal: Array) -> Array:
        return self.roots[:, 0] ** 2 * diagonal

    def features(self) -> Features:
        return Scaled(self.base.features(), self.roots)


class Partialled(Congruent):
    """MKM, where M annihilates controls and fixed effects."""

    def __init__(self, base: Gram, annihilator: Annihilator) -> None:
        super().__init__(base, base.n)
        self.annihilator = annihilator

    def _spread(self, columns: Array) -> Array:
        return self.annihilator(columns)

    def within(self, annihilator: Annihilator) -> Gram:
        return self.base if annihilator is self.annihilator else self

    def _map_diagonal(self, diagonal: Array) -> Array:
        # M is a contraction, so this is an upper bound on average.
        return diagonal

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        """diag(MKM): exact where M removes few columns, and else from the partialled factor of
        K.
        """
        basis = self.annihilator.basis
        effects = self.annihilator.effects
        if self._is_through_features:
            return self._features.diagonal() + self._beyond_features(slice(None))
        if effects is not None:
            return self._diagonal_without(side_by_side([basis, effects.basis]))
        # A factor that is there already has done half the work.
        factor = vars(self).get("_features")
        is_quicker = factor is not None and factor.has_quick_sums and factor.complete
        return self._features.diagonal() if is_quicker else self._diagonal_without(basis)

    @cached_property
    def _is_through_features(self) -> bool:
        """Whether that is far quicker, as with effects of too many levels to be made dense."""
        if (effects := self.annihilator.effects) is None:
            return self.has_sketch
        levels = effects.dummies.shape[1]
        if self.n * levels >= DENSE_EFFECT_ENTRIES or levels >= DENSE_EFFECT_LEVELS:
            return True
        return self.is_cheaply_factored and FEATURES_PER_LEVEL * levels >= self.base.features().rank

    def beyond_features(self) -> Array:
        if self._is_through_features:
            return np.broadcast_to(self._beyond_features(slice(None)), self.n)
        return super().beyond_features()

    def _diagonal_without(self, basis: Array) -> Array:
        """The diagonal of MKM for M = I − UU′, with the orthonormal (n, c) ``basis`` U.

        Entry i is Kᵢᵢ + uᵢ′(U′KU)uᵢ − 2uᵢ′(KU)ᵢ, which takes one product with K.
        """
        smoothed = self.base.apply(basis)
        cross = basis.T @ smoothed

        def correction(rows: slice) -> Array:
            return row_dots(basis[rows], basis[rows] @ cross - 2 * smoothed[rows])

        return self.base.diagonal() + fill_rows(np.empty(self.n), correction, basis.shape[1])

    def _beyond_features(self, rows: Rows) -> Array | float:
        """diag(MEM) for the part E = K − ΦΦ′ that the factor omits, approximated by EᵢᵢMᵢᵢ."""
        if self._features.complete:
            return 0.0
        return (self.base.beyond_features() * self.annihilator.diagonal)[rows]

    def diagonal_at(self, rows: Array) -> Array:
        if "_diagonal" in vars(self) or not self.is_cheaply_factored:
            return self._diagonal[rows]
        return self._features.squares(rows) + self._beyond_features(rows)

    @cached_property
    def _features(self) -> Features:
        factor = self.base.features()
        if self.annihilator.effects is not None:
            factor = factor.for_many_sums()
        return PartialledFeatures(factor, self.annihilator)

    def features(self) -> Features:
        return self._features


def transformed(gram: Gram, transform: Transform) -> Gram:
    """M√w K √w M."""
    if transform.root_weights is not None:
        gram = Weighted(gram, transform.root_weights)
    return Partialled(gram, transform.annihilator) if transform.partials else gram


class OffDiagonal(Gram):
    """M(K − diag K)M, the U-statistic's matrix. It is indefinite, so it has no factor."""

    def __init__(self, base: Gram, annihilator: Annihilator) -> None:
        self.base = base
        self.annihilator = annihilator
        self.n = base.n

    def apply(self, columns: Array) -> Array:
        columns = self.annihilator(columns)
        return self.annihilator(self.base.apply(columns) - self.base.diagonal()[:, None] * columns)

    def mean_diagonal(self) -> float:
        return self.base.mean_diagonal()

    def diagonal(self) -> Array:
        raise TypeError("Ask the full matrix for its diagonal.")

    def features(self) -> Features:
        raise TypeError("An indefinite matrix has no factor.")
