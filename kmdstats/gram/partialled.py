"""A factor with controls and fixed effects partialled out of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import (
    Array,
    Rows,
    column_dots,
    combined,
    evenly_spaced,
    row_dots,
)
from kmdstats._utils.parallel import fill_rows
from kmdstats._utils.sparse_products import (
    by_cluster,
    cluster_adder,
    scaled_columns,
    times,
    transposed_times,
)
from kmdstats.gram.features import Features
from kmdstats.partialling.annihilator import Annihilator
from kmdstats.partialling.dummies import EffectDummies

#: With at most this few columns beside an effect that has over this many levels, it is cheaper to
#: solve for the few than to compute the coefficients of all levels.
FEW_OTHERS = 60
MANY_LEVELS = 10_000
#: In that case, up to this many rows of MF are computed from the means of their cells alone.
FEW_ROWS = 2_000
#: The solver needs only the order of magnitude of F's columns, which this many rows give.
SIZE_SAMPLE_ROWS = 500


def _fitted_sums(dummies: sparse.csr_array, levels: Array, codes: Array, columns: Array) -> Array:
    """`Features.cluster_sums` of the ``dummies`` times their ``levels``."""
    table = by_cluster(dummies, codes, columns)
    if table is None:
        table = sparse.csr_array(cluster_adder(codes, columns)) @ dummies
    return table @ levels


def other_sums(features: Features, effects: EffectDummies) -> Array:
    """D₂′M₁F, for the effects D₂ beside the largest, and the annihilator M₁ of that one."""
    if features.has_quick_sums and effects.others.shape[1] <= FEW_OTHERS:
        return effects.other_products(features.products, features.width)
    return effects.other_sums(features.sums(effects.dummies.T))


class PartialledFeatures(Features):
    """MF = F − UB − DL, for an annihilator with the (n, c) basis U and the dummies D.

    F is the (n, width) factor of ``base``. B = U′F and L = (D′D)⁻D′F are its regression
    coefficients. If these rows are only a part of the sample, give B as ``slopes``, and as
    ``other_levels`` the rows L₂ of L that belong to the effects beside the largest.
    """

    def __init__(
        self,
        base: Features,
        annihilator: Annihilator,
        slopes: Array | None = None,
        other_levels: Array | None = None,
    ) -> None:
        super().__init__(base.n, base.width, base.mix, base.complete)
        self.base = base
        self.has_quick_sums = base.has_quick_sums
        self.basis = annihilator.basis
        self.effects = annihilator.effects
        self.slopes = base.products(self.basis) if slopes is None else slopes
        self._given_levels = other_levels

    @cached_property
    def levels(self) -> Array:
        """L, with a row for each dummy and a column for each feature."""
        assert self.effects is not None
        sums = self.base.sums(self.effects.dummies.T)
        if self._given_levels is not None:
            return self.effects.levels_given(sums, self._given_levels)
        sample = self.base.raw(evenly_spaced(self.n, SIZE_SAMPLE_ROWS))
        sizes = self.n * np.full(self.width, column_dots(sample, sample).max() / len(sample))
        return self.effects.solve(sums, sizes)

    @property
    def _has_levels(self) -> bool:
        return "levels" in vars(self)

    @property
    def _avoids_levels(self) -> bool:
        """Whether to avoid computing L, which is large, where a sum needs few of its rows."""
        if (effects := self.effects) is None or not self.has_quick_sums or self._has_levels:
            return False
        is_lopsided = (
            effects.others.shape[1] <= FEW_OTHERS and effects.largest.shape[1] > MANY_LEVELS
        )
        return is_lopsided or self._given_levels is not None

    @cached_property
    def _other_levels(self) -> Array:
        assert self.effects is not None
        if self._given_levels is not None:
            return self._given_levels
        return self.effects.solve_others(other_sums(self.base, self.effects), np.empty(0))

    def raw(self, rows: Rows) -> Array:
        residuals = self.base.raw(rows) - self.basis[rows] @ self.slopes
        if (effects := self.effects) is None:
            return residuals
        if isinstance(rows, slice) or len(rows) > FEW_ROWS or not self._avoids_levels:
            return residuals - effects.dummies[rows] @ self.levels
        # DL = P₁F + M₁D₂L₂, where P₁ takes means in the cells of the largest effect, M₁ = I − P₁,
        # and D₂ holds the other effects.
        means = effects.cell_means(rows)
        within = effects.others[rows] - means @ effects.others
        return residuals - self.base.sums(means) - within @ self._other_levels

    def products(self, columns: Array) -> Array:
        if self.effects is not None:
            columns = self.effects.remove(columns)
        return self.base.products(columns) - (columns.T @ self.basis) @ self.slopes

    def combined(self, coefficients: Array) -> Array:
        residuals = self.base.combined(coefficients) - self.basis @ (self.slopes @ coefficients)
        if self.effects is None:
            return residuals
        if self._given_levels is not None:
            return self.effects.remove_given(residuals, self._given_levels @ coefficients)
        if self._has_levels:
            return residuals - times(self.effects.dummies, self.levels @ coefficients)
        return self.effects.remove(residuals)

    def cluster_sums(self, codes: Array, columns: Array) -> Array:
        if (effects := self.effects) is None:
            return self._sums_after_controls(codes, columns)
        if self._avoids_levels and effects.largest_is_nested_in(codes):
            # Within a cluster MΦ is orthogonal to a nested effect, so taking that out of the
            # columns changes no sum. It then adds nothing to any, and its levels are not needed.
            columns = effects.on_largest(columns)[1]
            fitted = _fitted_sums(effects.others, self._other_levels, codes, columns)
        else:
            fitted = _fitted_sums(effects.dummies, self.levels, codes, columns)
        return self._sums_after_controls(codes, columns) - fitted

    def _sums_after_controls(self, codes: Array, columns: Array) -> Array:
        of_controls = transposed_times(cluster_adder(codes, columns).T, self.basis) @ self.slopes
        return self.base.cluster_sums(codes, columns) - of_controls

    def moments(self, weights: Array) -> Array:
        if not self.has_quick_sums:
            return super().moments(weights)
        # With E = UB + DL, the moments are F′wF − E′wF − (MF)′wE.
        basis_by_base = self.base.weighted_products(self.basis, weights)
        basis_by_residual = basis_by_base - Features.of(self.basis).moments(weights) @ self.slopes
        moments = self.base.moments(weights) - self.slopes.T @ basis_by_base
        if self.effects is not None:
            dummies = self.effects.dummies
            by_level = scaled_columns(dummies.T, weights)
            cross = transposed_times(dummies, self.basis, weights)
            basis_by_residual -= cross.T @ self.levels
            sums = self.base.sums(by_level)
            residual_sums = sums - cross @ self.slopes - (by_level @ dummies) @ self.levels
            moments -= self.levels.T @ sums + residual_sums.T @ self.levels
        return moments - basis_by_residual.T @ self.slopes

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        if not self.has_quick_sums or self.effects is not None:
            return super().diagonal()
        # Row i is |φᵢ − B′uᵢ|² = |φᵢ|² + uᵢ′(BB′uᵢ − 2Bφᵢ), with B mixed like Φ.
        slopes = self.mixed(self.slopes)
        inner = slopes @ slopes.T
        cross = self.base.combined_rows(slopes.T if self.mix is None else self.mix @ slopes.T)

        def correction(rows: slice) -> Array:
            basis = self.basis[rows]
            return row_dots(basis, combined(basis, inner)) - 2 * row_dots(basis, cross(rows))

        return self.base.diagonal() + fill_rows(np.empty(self.n), correction, len(slopes))
