"""The rows of a series or a panel laid on one line, where lags are distances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from kmdstats._utils.arrays import Array


def added_at(values: Array, places: Array, length: int) -> Array:
    """(length, m) sums of the rows of ``values`` at each of their ``places``."""
    n = len(places)
    return sparse.csc_array((np.ones(n), places, np.arange(n + 1)), shape=(length, n)) @ values


@dataclass(frozen=True)
class Timeline:
    """n rows, each with its unit and period in ``times``; without those, one series in order.

    Units follow each other with a gap that no window of ``maxlags`` + 1 places can bridge, and
    longer gaps within a unit are cut to that. Several rows may share a place.
    """

    n: int
    maxlags: int
    times: tuple[Array, Array] | None

    @cached_property
    def in_order(self) -> tuple[Array, Array]:
        """The rows from first to last, and their places."""
        if self.times is None:
            return np.arange(self.n), np.arange(self.n)
        units, periods = self.times
        far = 2 * self.maxlags + 2
        order = np.lexsort([periods, units])
        gaps = np.where(np.diff(units[order]) == 0, np.minimum(np.diff(periods[order]), far), far)
        return order, np.append(0, np.cumsum(gaps))

    @cached_property
    def places(self) -> Array:
        """Each row's place."""
        order, sorted_places = self.in_order
        places = np.empty(self.n, dtype=np.int64)
        places[order] = sorted_places
        return places

    @property
    def length(self) -> int:
        return int(self.in_order[1][-1]) + 1

    @cached_property
    def occupied(self) -> Array:
        """Which places hold a row."""
        return np.bincount(self.places) > 0

    @cached_property
    def periods_a_unit(self) -> float:
        n_units = 1 if self.times is None else len(np.unique(self.times[0]))
        return float(self.occupied.sum()) / n_units

    def totals(self, values: Array) -> Array:
        """(length, m) sums of the (n, m) ``values`` at each place."""
        return added_at(values, self.places, self.length)
