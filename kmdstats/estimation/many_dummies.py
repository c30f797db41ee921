"""Regressions on thousands of dummies D, after the effects and controls N, without a dense matrix.

T = D′MD is dense, but A = X′X for X = [D, N] is sparse. With a penalty p added to the dummies'
diagonal, the dummies' block of A⁻¹ is (T + pI)⁻¹, and det A = det N′N · det(T + pI). The hat matrix
of MD is that of X less that of N.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lu

from kmdstats._utils.arrays import Array
from kmdstats._utils.sparse_cholesky import SparseCholesky, spanned_columns
from kmdstats.estimation.hat import HatPart
from kmdstats.partialling.annihilator import Annihilator

#: With fewer independent dummies than this, their dense cross-products are as quick.
FEWEST_DUMMIES = 1_000
#: Beside the largest effect, the levels may be this many times the dummies, and that effect this
#: many. Beyond that, even finding out whether the factor stays sparse could take too long.
MOST_OTHER_LEVELS = 2
MOST_LEVELS = 100_000
#: A fit factorises some tens of times, where the dense route decomposes L dummies once. So a
#: factorisation may take this share of L³ multiplications.
DENSE_WORK_SHARE = 1 / 100
#: A batch of the hat matrix's columns has at most about this many nonzeros (100 MB).
BATCH_NONZEROS = 8_000_000


def _joined(*parts: object) -> sparse.csc_array:
    return sparse.csc_array(sparse.hstack([sparse.csc_array(part) for part in parts], format="csc"))


@dataclass(frozen=True)
class ManyDummies:
    """The (n, ``count`` + K) ``columns`` X, of which the first ``count`` are the dummies.

    The others have full rank. The columns are eliminated in the order of their ``turns``.
    """

    columns: sparse.csc_array
    count: int
    turns: Array

    @classmethod
    def of(cls, dummies: sparse.csr_array | None, annihilator: Annihilator) -> ManyDummies | None:
        """None where dense cross-products are the quicker way."""
        if dummies is None or (count := dummies.shape[1]) < FEWEST_DUMMIES:
            return None
        columns = _joined(dummies)
        if (effects := annihilator.effects) is not None:
            has_many = effects.others.shape[1] > MOST_OTHER_LEVELS * count
            if has_many or effects.largest.shape[1] > MOST_LEVELS:
                return None
            columns = _joined(dummies, effects.dummies)
        trial = SparseCholesky(columns.T @ columns + sparse.identity(columns.shape[1]), True)
        # The controls are dense, and each adds a row to the whole factor.
        of_controls = annihilator.n_columns**2 * (columns.shape[0] + columns.shape[1])
        if trial.multiplications + of_controls > DENSE_WORK_SHARE * count**3:
            return None
        whole = cls(columns, count, trial.places)
        found = whole._only(np.append(np.ones(count, bool), ~whole._nuisance._spanned))
        found = found.without(annihilator.basis)
        return found if count - found._spanned.sum() >= FEWEST_DUMMIES else None

    def _only(self, kept: Array) -> ManyDummies:
        count = int(kept[: self.count].sum())
        return ManyDummies(self.columns[:, np.flatnonzero(kept)], count, self.turns[kept])

    def without(self, basis: Array) -> ManyDummies:
        """With the orthonormal ``basis``, which M keeps, among the controls."""
        if not basis.shape[1]:
            return self
        turns = np.append(self.turns, self.turns.max() + 1 + np.arange(basis.shape[1]))
        return ManyDummies(_joined(self.columns, basis), self.count, turns)

    def weighted(self, weights: Array) -> ManyDummies:
        """With each row's weight multiplied by these."""
        columns = self.columns.multiply(np.sqrt(weights)[:, None])
        return replace(self, columns=sparse.csc_array(columns))

    @cached_property
    def _nuisance(self) -> ManyDummies:
        return self._only(np.arange(len(self.turns)) >= self.count)

    @cached_property
    def _order(self) -> Array:
        return self.turns.argsort()

    @cached_property
    def _products(self) -> sparse.csc_array:
        """X′X in the order of elimination."""
        ordered = self.columns[:, self._order]
        return sparse.csc_array(ordered.T @ ordered)

    @cached_property
    def _spanned(self) -> Array:
        """Which columns are spanned by those that are eliminated earlier."""
        spanned = np.zeros(len(self.turns), dtype=bool)
        if len(spanned):
            spanned[self._order] = spanned_columns(self._products)
        return spanned

    def independent(self) -> tuple[ManyDummies, Array]:
        """Without the dummies that the other columns span, and which dummies are kept."""
        kept = ~self._spanned
        # An effect or a control that came out as spanned gives that place to one of its dummies.
        if len(spanned := self.count + np.flatnonzero(~kept[self.count :])):
            basis = self._only(kept)
            sums = (basis.columns.T @ self.columns[:, spanned]).toarray()
            slopes = basis.penalised(0.0).solve(sums)[: basis.count]
            places = lu(slopes, p_indices=True, check_finite=False)[0]
            kept[np.flatnonzero(kept[: self.count])[places < len(spanned)]] = False
            kept[spanned] = True
        return self._only(kept), kept[: self.count]

    def penalised(self, penalty: float) -> DummyRidge:
        penalties = sparse.diags(penalty * (self._order < self.count))
        return DummyRidge(self, SparseCholesky(self._products + penalties), self._order)

    @cached_property
    def of_nuisance(self) -> DummyRidge | None:
        """The regression on N alone; None if it has no columns."""
        return self._nuisance.penalised(0.0) if len(self.turns) > self.count else None


@dataclass(frozen=True)
class DummyRidge:
    """The ``factor`` of A for one penalty, whose columns are those of X in this ``order``."""

    dummies: ManyDummies
    factor: SparseCholesky
    order: Array

    @property
    def log_determinant(self) -> float:
        """log det(T + pI)."""
        nuisance = self.dummies.of_nuisance
        return self.factor.log_determinant - (nuisance.factor.log_determinant if nuisance else 0.0)

    def solve(self, sums: Array) -> Array:
        """(T + pI)⁻¹ times (L, m) ``sums``; or A⁻¹ times sums with a row for each column of X."""
        targets = np.zeros((len(self.order), sums.shape[1]))
        targets[: len(sums)] = sums
        solution = np.empty_like(targets)
        solution[self.order] = self.factor.solve(targets[self.order])
        return solution[: len(sums)]

    def inverse_diagonal(self) -> Array:
        """The diagonal of (T + pI)⁻¹."""
        return HatPart(self.factor.root).diagonal()[self.order.argsort()][: self.dummies.count]

    def _hat_columns(self) -> Iterator[sparse.csr_array]:
        """XR in batches, where RR′ = A⁻¹."""
        columns = self.dummies.columns[:, self.order]
        root = sparse.csc_array(self.factor.root)
        nonzeros = np.minimum(np.diff(columns.indptr) @ (root != 0), columns.shape[0])
        batch_of_column = np.cumsum(nonzeros) // BATCH_NONZEROS
        by_row = sparse.csr_array(columns)
        for batch in np.unique(batch_of_column):
            yield sparse.csr_array(by_row @ root[:, np.flatnonzero(batch_of_column == batch)])

    def hat(self) -> Iterator[HatPart]:
        """MD(T + pI)⁻¹D′M."""
        yield from map(HatPart, self._hat_columns())
        if nuisance := self.dummies.of_nuisance:
            yield from (HatPart(columns, -1) for columns in nuisance._hat_columns())
