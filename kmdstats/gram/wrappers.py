"""Ties, weights, controls and a dropped diagonal, each as a wrapper around any Gram."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from kmdstats.arrays import Array, Rows, row_dots
from kmdstats.gram.base import Features, Gram
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.transform import Transform


class Congruent(Gram):
    """AKA′ for a linear map A, given as `_spread` (A) and `_gather` (A′)."""

    def __init__(self, base: Gram, n: int) -> None:
        self.base, self.n, self.batch_entries = base, n, base.batch_entries

    def _gather(self, columns: Array) -> Array:
        return self._spread(columns)

    def _spread(self, columns: Array) -> Array:
        raise NotImplementedError

    def _carry(self, diagonal: Array) -> Array:
        """What A makes of a diagonal."""
        raise NotImplementedError

    def apply(self, columns: Array) -> Array:
        return self._spread(self.base.apply(self._gather(columns)))

    def inner(self, columns: Array) -> Array:
        return self.base.inner(self._gather(columns))

    def quadratic(self, columns: Array) -> Array:
        return self.base.quadratic(self._gather(columns))

    def diagonal(self) -> Array:
        return self._carry(self.base.diagonal())

    def omitted(self) -> Array | None:
        omitted = self.base.omitted()
        return None if omitted is None else self._carry(omitted)


class Tied(Congruent):
    """K on all rows from K on the distinct ones: row i is distinct row ``codes[i]``."""

    def __init__(self, base: Gram, codes: Array) -> None:
        n = len(codes)
        super().__init__(base, n)
        self.codes = codes
        self._sums = sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), shape=(base.n, n))

    def _gather(self, columns: Array) -> Array:
        return self._sums @ columns

    def _spread(self, columns: Array) -> Array:
        return columns.take(self.codes, axis=0)

    def _carry(self, diagonal: Array) -> Array:
        return diagonal.take(self.codes)

    def features(self) -> Features:
        features = self.base.features()
        return replace(features, n=self.n, raw=lambda rows: features.raw(self.codes[rows]))


class Weighted(Congruent):
    """√w K √w, for residuals that are multiplied by √w."""

    def __init__(self, base: Gram, root_weights: Array) -> None:
        super().__init__(base, base.n)
        self.roots = root_weights[:, None]

    def _spread(self, columns: Array) -> Array:
        return self.roots * columns

    def _carry(self, diagonal: Array) -> Array:
        return self.roots[:, 0] ** 2 * diagonal

    def features(self) -> Features:
        features = self.base.features()
        return replace(features, raw=lambda rows: self.roots[rows] * features.raw(rows))


class Partialled(Congruent):
    """MKM, where M annihilates controls and fixed effects."""

    def __init__(self, base: Gram, annihilator: Annihilator) -> None:
        super().__init__(base, base.n)
        self.annihilator = annihilator

    def _spread(self, columns: Array) -> Array:
        return self.annihilator(columns)

    def _carry(self, diagonal: Array) -> Array:
        # M is a contraction, so this is an upper bound on average.
        return diagonal

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        if self.annihilator.effects is None:
            basis = self.annihilator.basis
            smoothed = self.base.apply(basis)
            correction = basis @ (basis.T @ smoothed) - 2 * smoothed
            return self.base.diagonal() + row_dots(basis, correction)
        diagonal = self._features.diagonal()
        if not self._features.complete:
            left_out = self.base.diagonal() - self.base.features().diagonal()
            diagonal += left_out * self.annihilator.diagonal
        return diagonal

    @cached_property
    def _features(self) -> Features:
        features = self.base.features()
        explained = self.annihilator.explain(features.raw, features.rank)

        def raw(rows: Rows) -> Array:
            return features.raw(rows) - explained(rows)

        return replace(features, raw=raw)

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
        self.base, self.annihilator, self.n = base, annihilator, base.n

    def apply(self, columns: Array) -> Array:
        columns = self.annihilator(columns)
        return self.annihilator(self.base.apply(columns) - self.base.diagonal()[:, None] * columns)

    def mean_diagonal(self) -> float:
        return self.base.mean_diagonal()

    def diagonal(self) -> Array:
        raise TypeError("Ask the full matrix for its diagonal.")

    def features(self) -> Features:
        raise TypeError("An indefinite matrix has no factor.")
