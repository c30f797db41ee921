"""The rows on which terms are chosen: all of them, or in large data enough for what matters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array, evenly_spaced, renumbered
from kmdstats.estimation.projection import independent_span
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.transform import Transform

#: Cells are taken whole if the subsample then has at least this many of them.
FEWEST_CELLS = 100


@dataclass(frozen=True)
class Subsample:
    """Some ``rows`` of n, and the ``transform`` that weights and partials on just those."""

    rows: Array
    transform: Transform
    n: int

    @classmethod
    def of(cls, whole: Transform, rows: Array) -> Subsample:
        n = len(whole.annihilator.leading)
        if len(rows) == n:
            return cls(rows, whole, n)
        effects = whole.annihilator.effects
        cells = [
            Cells(renumbered(e.codes[rows])[1], None if e.varying is None else e.varying[rows])
            for e in (effects.effects if effects else ())
        ]
        controls = whole.annihilator.basis[rows]
        weights = None
        if whole.root_weights is not None:
            controls = controls / whole.root_weights[rows, None]
            weights = whole.root_weights[rows] ** 2
        within = Transform.of(weights, cells, len(rows))
        return cls(rows, within.including(independent_span(controls, within)), n)

    def scattered(self, values: Array) -> Array:
        """(m, k) ``values`` in their places among the n rows, with zeros elsewhere."""
        if len(self.rows) == self.n:
            return values
        whole = np.zeros((self.n, values.shape[1]))
        whole[self.rows] = values
        return whole


def spread_rows(transform: Transform, size: int, key: Array | None = None) -> Array:
    """About ``size`` positions: whole cells of a fine absorbed effect, or else single rows.

    Single rows are spread evenly over the values of ``key``, so that the rows' order does not
    matter. Without one they are drawn with a fixed seed, which is quicker.
    """
    n = len(transform.annihilator.leading)
    if n <= size:
        return np.arange(n)
    effects = transform.annihilator.effects
    finest = max(effects.effects, key=lambda cells: cells.count) if effects else None
    if finest is not None and (count := finest.count * size // n) >= FEWEST_CELLS:
        is_taken = np.zeros(finest.count, dtype=bool)
        is_taken[evenly_spaced(finest.count, count)] = True
        return np.flatnonzero(is_taken[finest.codes])
    if key is None:
        return np.sort(np.random.default_rng(0).choice(n, size, replace=False))
    return np.sort(key.argsort()[evenly_spaced(n, size)])
