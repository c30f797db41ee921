"""Rows that depend on their neighbours in time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array
from kmdstats._utils.parallel import sum_over_rows
from kmdstats.estimation.dependence.base import Blocks, Dependence, Meat, Products, draw_multipliers


@dataclass(frozen=True)
class Serial(Dependence):
    """Rows weighted by Bartlett's kernel up to ``maxlags`` (Newey–West, or Driscoll–Kraay).

    ``times`` holds each row's unit and period, which may repeat; without it the rows are one
    series. They are laid on one line with room between the units, where sums over a moving
    window of maxlags + 1 places have exactly Bartlett's weights. ``is_chosen`` says that
    the data set ``maxlags``.
    """

    maxlags: int
    times: tuple[Array, Array] | None = None
    is_chosen: bool = False

    @cached_property
    def _layout(self) -> tuple[Array, Array]:
        """The rows in order, and their places on the line in that order."""
        if self.times is None:
            return np.arange(self.n), np.arange(self.n)
        (units, periods), far = self.times, 2 * self.maxlags + 2
        order = np.lexsort([periods, units])
        gaps = np.where(np.diff(units[order]) == 0, np.minimum(np.diff(periods[order]), far), far)
        return order, np.append(0, np.cumsum(gaps))

    @cached_property
    def places(self) -> Array:
        """Each row's place on the line."""
        places = np.empty(self.n, dtype=np.int64)
        places[self._layout[0]] = self._layout[1]
        return places

    @property
    def length(self) -> int:
        return int(self._layout[1][-1]) + 1

    @cached_property
    def occupied(self) -> Array:
        """Which places hold a row."""
        return np.bincount(self.places) > 0

    @property
    def periods_a_unit(self) -> float:
        return float(self.occupied.sum()) / (
            1 if self.times is None else len(np.unique(self.times[0]))
        )

    def on_line(self, values: Array) -> Array:
        """(length, m) sums of the (n, m) ``values`` at each place."""
        return _added(values, self.places, self.length)

    def _window_sums(self, values: Array) -> Array:
        running = np.cumsum(values, axis=0)
        sums = running[self.maxlags :].copy(order="K")
        sums[1:] -= running[: -self.maxlags - 1]
        return sums / np.sqrt(self.maxlags + 1)

    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        order, places = self._layout

        def windows(ends: slice) -> Array:
            first = ends.start - self.maxlags
            own = slice(*np.searchsorted(places, [first, ends.stop]))
            if own.start == own.stop:
                return products(np.zeros((1, width)))
            sums = self._window_sums(
                _added(blocks(order[own]), places[own] - first, ends.stop - first)
            )
            return products(sums)

        return sum_over_rows(windows, self.length + self.maxlags, width)

    def meats(self, scores: Array) -> list[Meat]:
        """Periods that hold several rows count as clusters, as in statsmodels."""
        periods = int(self.occupied.sum())
        return [
            Meat(
                self.meat(scores.__getitem__, scores.shape[1]),
                periods if periods < self.n else None,
            )
        ]

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        sums = self._window_sums(draw_multipliers(rng, kind, self.length + self.maxlags, draws))
        return sums if self.times is None else sums[self.places]

    def neighbourhood_sums(self, values: Array) -> Array:
        """Over twice ``maxlags`` on each side, since Bartlett's weights taper a longer memory."""
        running = np.cumsum(np.pad(self.on_line(values), ((1, 0), (0, 0))), axis=0)
        reach = min(2 * self.maxlags, max(self.maxlags, self.length // 8))
        ends = np.minimum(self.places + reach + 1, self.length), np.maximum(self.places - reach, 0)
        return running[ends[0]] - running[ends[1]]


def _added(values: Array, places: Array, length: int) -> Array:
    n = len(places)
    return sparse.csc_array((np.ones(n), places, np.arange(n + 1)), shape=(length, n)) @ values
