"""Least squares on high-dimensional fixed effects, for many columns at once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kmdstats.arrays import Array, column_dots, nonzero_or_one, row_dots, spans
from kmdstats.errors import DataError

DIRECT_LEVELS = 1_500
LEVERAGE_PROBES = 400


def _dummies(codes: Array, values: Array) -> sparse.csr_array:
    return sparse.csr_array((values, codes, np.arange(len(codes) + 1)))


def absorbed_parameters(codes: Sequence[Array]) -> int:
    """Degrees of freedom of fixed effects, as reghdfe counts them; 1 for none but a constant.

    Each effect after the first loses one level for every connected group that it
    forms with an earlier effect, which is exact for two effects.
    """
    if not codes:
        return 1
    ones = np.ones(len(codes[0]))
    count = sum(int(effect.max()) + 1 for effect in codes)
    for position, effect in enumerate(codes[1:], start=1):
        links = [_dummies(other, ones).T @ _dummies(effect, ones) for other in codes[:position]]
        graphs = (sparse.bmat([[None, link], [link.T, None]]) for link in links)
        count -= max(connected_components(graph, directed=False)[0] for graph in graphs)
    return count


class FixedEffects:
    """The (n, L) matrix D of √w-weighted dummies; ``codes`` numbers each effect's levels.

    The effect with most levels is eliminated exactly. The system that is left for
    the others is inverted when small and solved by conjugate gradients otherwise.
    """

    def __init__(self, codes: Sequence[Array], root_weights: Array | None) -> None:
        self.codes = list(codes)
        values = np.ones(len(codes[0])) if root_weights is None else root_weights
        blocks = [_dummies(effect, values) for effect in codes]
        self.dummies = sparse.csr_array(sparse.hstack(blocks, format="csr"))
        sizes = [block.shape[1] for block in blocks]
        self.ends = np.cumsum(sizes)
        owner = np.repeat(np.arange(len(sizes)), sizes)
        self._first = np.flatnonzero(owner == np.argmax(sizes))
        self._rest = np.flatnonzero(owner != np.argmax(sizes))
        cross = sparse.csr_array(self.dummies.T @ self.dummies)
        self._totals = cross.diagonal()[:, None]
        self._links = cross[self._first][:, self._rest]
        self._means = sparse.csr_array(self._links.multiply(1 / self._totals[self._first]))
        self._rest_cross = cross[self._rest][:, self._rest]

    @cached_property
    def n_parameters(self) -> int:
        return absorbed_parameters(self.codes)

    @cached_property
    def _inverse_root(self) -> Array | None:
        """R with RR′ a generalised inverse of the reduced system, if that is small."""
        if len(self._rest) > DIRECT_LEVELS:
            return None
        scale = 1 / np.sqrt(self._totals[self._rest])
        reduced = (self._rest_cross - self._links.T @ self._means).toarray()
        values, vectors = np.linalg.eigh(scale * reduced * scale.T)
        kept = values > 1e-11
        return scale * vectors[:, kept] / np.sqrt(values[kept])

    def _solve_reduced(self, target: Array, size: Array) -> Array:
        if self._inverse_root is not None:
            return self._inverse_root @ (self._inverse_root.T @ target)
        totals = self._totals[self._rest]
        solution, gap, direction = np.zeros_like(target), target.copy(), target / totals
        error = column_dots(gap, direction)
        for _ in range(20_000):
            unsolved = error > 1e-26 * size
            if not unsolved.any():
                return solution
            image = self._rest_cross @ direction - self._links.T @ (self._means @ direction)
            step = unsolved * error / nonzero_or_one(column_dots(direction, image))
            solution += step * direction
            gap -= step * image
            error, previous = column_dots(gap, gap / totals), error
            direction = gap / totals + error / nonzero_or_one(previous) * direction
        raise DataError(
            "The fixed effects could not be removed: their levels are too weakly connected. "
            "Absorb fewer effects, or keep the best-connected part of the data."
        )

    def solve(self, sums: Array) -> Array:
        """A solution of D′D c = ``sums``, for sums of the form D′V."""
        levels = np.empty_like(sums)
        levels[self._first] = sums[self._first] / self._totals[self._first]
        if len(self._rest):
            target = sums[self._rest] - self._means.T @ sums[self._first]
            levels[self._rest] = self._solve_reduced(target, column_dots(sums, sums / self._totals))
            levels[self._first] -= self._means @ levels[self._rest]
        return levels

    def remove(self, columns: Array) -> Array:
        """The residuals of ``columns`` on the dummies."""
        return columns - self.dummies @ self.solve(self.dummies.T @ columns)

    @cached_property
    def leverage(self) -> Array:
        """diag(D(D′D)⁻D′). For a large reduced system, its share is estimated by random probes."""
        first, rest = self.dummies[:, self._first], self.dummies[:, self._rest]
        within = first.power(2) @ (1 / self._totals[self._first, 0])
        n, root = len(within), self._inverse_root
        rng = np.random.default_rng(0)
        between = np.zeros(n)
        for batch in spans(LEVERAGE_PROBES if root is None else root.shape[1], 4_000_000 // n):
            if root is None:
                signs = rng.choice([-1.0, 1.0], (n, batch.stop - batch.start))
                levels = self.solve(self.dummies.T @ signs)[self._rest] / np.sqrt(LEVERAGE_PROBES)
            else:
                levels = root[:, batch]
            part = rest @ levels - first @ (self._means @ levels)
            between += row_dots(part, part)
        return within + np.minimum(between, (1 - within) * (0.95 if root is None else 1.0))
