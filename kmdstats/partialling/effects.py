"""Least squares on high-dimensional fixed effects and varying slopes, for many columns at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kmdstats._utils.arrays import Array, column_dots, nonzero_or_one
from kmdstats._utils.sparse_products import scaled_both, times, transposed_times
from kmdstats.partialling import solvers
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.dummies import EffectDummies

#: With this many probes, the estimated part of a leverage is off by about √(2/400), or 7%.
LEVERAGE_PROBES = 400
#: Inflates the size against which the solver judges a probe, which needs six digits, not twelve.
PROBE_SLACK = 1e12
#: An estimated leverage takes at most this share of what is left, so that 1 − h stays positive.
MAX_PROBED_SHARE = 0.95
#: The reduced system is formed if it has at most this many entries for each link between levels.
MAX_FILL_IN = 8


def links_between(first: Array, second: Array, size: int) -> sparse.csr_array:
    """The graph on ``size`` nodes with an edge from each of ``first`` to each row's ``second``."""
    return sparse.csr_array((np.ones(len(first), dtype=bool), (first, second)), (size, size))


def shared_levels(effects: Sequence[Any], n_groups: Callable[[Any, Any], int]) -> int:
    """Redundant levels, as reghdfe counts them.

    Each effect after the first loses one for each of the ``n_groups`` connected groups that it
    forms with an earlier effect, which is exact for two effects.
    """
    return sum(
        max(n_groups(earlier, effects[j]) for earlier in effects[:j])
        for j in range(1, len(effects))
    )


def _n_groups(first: Cells, second: Cells) -> int:
    graph = links_between(first.codes, second.codes + first.count, first.count + second.count)
    return connected_components(graph, directed=False)[0]


class FixedEffects(EffectDummies):
    """The dummies D of all rows, with the solution of D′Dc = D′V.

    The coefficients of the other effects solve the reduced system D₂′M₁D₂ c₂ = D₂′M₁V.
    """

    def __init__(self, effects: Sequence[Cells], root_weights: Array | None) -> None:
        super().__init__(effects, root_weights, int(np.argmax([cells.width for cells in effects])))
        self._scale = 1 / np.sqrt(nonzero_or_one(self.other_squares))[:, None]

    def reweighted(self, root_weights: Array) -> FixedEffects:
        return FixedEffects(self.effects, root_weights)

    @cached_property
    def n_parameters(self) -> int:
        """Degrees of freedom. With slopes they are exact if the reduced system is small."""
        is_used = self._squares > 0
        if any(e.varying is not None for e in self.effects) and self._inverse_root is not None:
            return int(is_used[self._largest_columns].sum()) + self._inverse_root.shape[1]
        levels = [effect for effect in self.effects if effect.has_level]
        return int(is_used.sum()) - shared_levels(levels, _n_groups)

    def n_parameters_outside(self, clusterings: Sequence[Array]) -> int:
        """`n_parameters` of the effects that are nested in no clustering; else 1 for a constant."""
        outside = [e for e in self.effects if not any(map(e.is_nested_in, clusterings))]
        if len(outside) == len(self.effects):
            return self.n_parameters
        if len(outside) == 1 and outside[0].varying is None:
            return outside[0].count
        return FixedEffects(outside, self._roots).n_parameters if outside else 1

    @cached_property
    def _inverse_root(self) -> Array | None:
        """R with RR′ a generalised inverse of the reduced system, if that is small."""
        if len(self._other_columns) > solvers.DIRECT_LEVELS:
            return None
        reduced = scaled_both(self.reduced(), self._scale).toarray()
        return self._scale * solvers.pseudo_inverse_root(reduced)

    @cached_property
    def _solver(self) -> solvers.Solver:
        """For a large reduced system, which is formed only if it stays sparse."""
        links = self.links
        means = self.means
        scale = self._scale
        # A level of the largest effect with j links adds up to j² entries.
        if np.sum(np.diff(links.indptr).astype(float) ** 2) <= MAX_FILL_IN * links.nnz:
            return solvers.sparse_solver(scaled_both(self.reduced(), scale))
        cross = sparse.csr_array(self.others.T @ self.others)

        def product(columns: Array) -> Array:
            columns = scale * columns
            return scale * (cross @ columns - links.T @ (means @ columns))

        diagonal = cross.diagonal() - np.ravel(links.multiply(means).sum(axis=0))
        return solvers.conjugate_gradients(product, diagonal * scale[:, 0] ** 2)

    def solve_others(self, sums: Array, squares: Array) -> Array:
        """c₂, from ``sums`` = D₂′M₁V and the ``squares`` of V's columns."""
        if (root := self._inverse_root) is not None:
            return root @ (root.T @ sums)
        return self._scale * self._solver(self._scale * sums, squares)

    def solve(self, sums: Array, squares: Array) -> Array:
        """A solution of D′D c = D′V, from ``sums`` = D′V and the ``squares`` of V's columns."""
        return self.levels_given(sums, self.solve_others(self.other_sums(sums), squares))

    def levels(self, columns: Array) -> Array:
        """The (L, m) coefficients (D′D)⁻D′V of the (n, m) ``columns`` V."""
        if self._inverse_root is not None:
            return self.solve(transposed_times(self.dummies, columns), np.empty(0))
        # Without its means, a column that lies far from zero keeps its digits.
        means, columns = self.on_largest(columns)
        levels = self.solve(transposed_times(self.dummies, columns), column_dots(columns, columns))
        levels[self._largest_columns] += means
        return levels

    def remove(self, columns: Array) -> Array:
        """The residuals of ``columns`` on the dummies."""
        fitted = self.fitted(columns)
        return np.subtract(columns, fitted, out=fitted)

    @property
    def basis(self) -> Array:
        """An orthonormal basis of the dummies as an (n, levels) array, for few levels."""
        scale = 1 / np.sqrt(nonzero_or_one(self._squares))[:, None]
        cross = scale * (self.dummies.T @ self.dummies).toarray() * scale.T
        return self.dummies @ (scale * solvers.pseudo_inverse_root(cross))

    def cell_means(self, rows: Array) -> sparse.csr_array:
        """Some ``rows`` of the projection on the `largest` effect."""
        shares = sparse.csr_array(self.largest[rows].multiply(1 / self.largest_squares.T))
        return sparse.csr_array((self.largest @ shares.T).T)

    def fitted(self, columns: Array) -> Array:
        """D(D′D)⁻D′V, for the (n, m) ``columns`` V."""
        return times(self.dummies, self.levels(columns))

    def coefficients(self, columns: Array) -> list[Array]:
        """For each effect, the (cells, s, m) coefficients of the (n, m) weighted ``columns``.

        With several effects the coefficients are not unique, and these are one solution.
        """
        parts = np.split(self.levels(columns), np.cumsum([e.width for e in self.effects])[:-1])
        return [
            to_slopes @ part.reshape(len(to_slopes), -1, columns.shape[1])
            for to_slopes, part in zip(self._to_slopes, parts)
        ]

    @cached_property
    def leverage(self) -> Array:
        """The (n,) diagonal of D(D′D)⁻D′.

        That projection is P₁ + P₂, on D₁ and on M₁D₂. For a large reduced system, the diagonal
        of P₂ is estimated by the mean of (P₂v)² over vectors v of random signs, as in Kline,
        Saggio and Sølvsten (2020).
        """
        if self._inverse_root is not None:
            return self.exact_leverage(self._inverse_root)
        rng = np.random.default_rng(0)
        rng.standard_normal(len(self._other_columns))  # `other_leverage` has used these draws

        def probed(batch: slice, largest: Any, others: Any) -> Array:
            n = largest.shape[0]
            signs = 2.0 * rng.integers(2, size=(n, batch.stop - batch.start)) - 1
            sums = others.T @ signs - self.means.T @ (largest.T @ signs)
            return self.solve_others(sums, np.array([PROBE_SLACK * n])) / np.sqrt(LEVERAGE_PROBES)

        within = self.largest_leverage
        between = self.other_leverage(probed, LEVERAGE_PROBES)
        return within + np.minimum(between, (1 - within) * MAX_PROBED_SHARE)
