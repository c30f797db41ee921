"""A factor with controls and fixed effects partialled out of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array, Rows, column_dots, evenly_spaced, row_dots
from kmdstats._utils.sparse_products import by_cluster, cluster_adder
from kmdstats.gram.features import Features, scaled_columns
from kmdstats.partialling.annihilator import Annihilator

#: With few columns beside an effect that has many levels, those are found only on demand.
FEW_OTHERS, MANY_LEVELS = 60, 10_000
#: Up to this many rows come from their own cells, without the levels of all.
FEW_ROWS = 2_000


class PartialledFeatures(Features):
    """MF = F − UB − DL, for an annihilator with the basis U and the dummies D.

    ``slopes`` is B, if it is known from more rows than these.
    """

    def __init__(
        self, base: Features, annihilator: Annihilator, slopes: Array | None = None
    ) -> None:
        super().__init__(base.n, base.width, base.mix, base.complete)
        self.base, self.has_quick_sums = base, base.has_quick_sums
        self.basis, self.effects = annihilator.basis, annihilator.effects
        self.slopes = base.products(self.basis) if slopes is None else slopes

    @cached_property
    def levels(self) -> Array:
        """L."""
        assert self.effects is not None
        sample = self.base.raw(evenly_spaced(self.n, 500))
        sizes = self.n * np.full(self.width, column_dots(sample, sample).max() / len(sample))
        return self.effects.solve(self.base.sums(self.effects.dummies.T), sizes)

    @property
    def _can_wait(self) -> bool:
        """Whether sums that need few of the largest effect's levels should do without L."""
        return (
            self.effects is not None
            and self.has_quick_sums
            and "levels" not in vars(self)
            and self.effects.others.shape[1] <= FEW_OTHERS
            and self.effects.largest.shape[1] > MANY_LEVELS
        )

    @cached_property
    def _other_levels(self) -> Array:
        assert self.effects is not None
        return self.effects.other_levels(self.base.products, self.width)

    def raw(self, rows: Rows) -> Array:
        found = self.base.raw(rows) - self.basis[rows] @ self.slopes
        if (effects := self.effects) is None:
            return found
        if isinstance(rows, slice) or len(rows) > FEW_ROWS or not self._can_wait:
            return found - effects.dummies[rows] @ self.levels
        means = effects.cell_means(rows)
        within = effects.others[rows] - means @ effects.others
        return found - self.base.sums(means) - within @ self._other_levels

    def products(self, columns: Array) -> Array:
        if self.effects is not None:
            columns = self.effects.remove(columns)
        return self.base.products(columns) - (columns.T @ self.basis) @ self.slopes

    def combined(self, coefficients: Array) -> Array:
        found = self.base.combined(coefficients) - self.basis @ (self.slopes @ coefficients)
        return found if self.effects is None else self.effects.remove(found)

    def cluster_sums(self, codes: Array, columns: Array) -> Array:
        adder, effects = cluster_adder(codes, columns), self.effects
        found = self.base.cluster_sums(codes, columns) - (adder @ self.basis) @ self.slopes
        if effects is None:
            return found
        if self._can_wait and effects.largest_cancels(codes, columns):
            dummies, levels = effects.others, self._other_levels
        else:
            dummies, levels = effects.dummies, self.levels
        table = by_cluster(dummies, codes, columns)
        return found - (sparse.csr_array(adder) @ dummies if table is None else table) @ levels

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
            by_level, cross = scaled_columns(dummies.T, weights), dummies.T @ weighted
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
