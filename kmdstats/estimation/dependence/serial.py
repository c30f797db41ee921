"""Rows that depend on their neighbours in time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from kmdstats._utils.arrays import Array, renumbered
from kmdstats._utils.parallel import sum_over_rows
from kmdstats._utils.validation import whole_number
from kmdstats.errors import OptionError
from kmdstats.estimation.dependence import persistence
from kmdstats.estimation.dependence.base import (
    Blocks,
    Dependence,
    Independent,
    Meat,
    Partition,
    Products,
    RowLookup,
)
from kmdstats.estimation.dependence.clustered import Clustered
from kmdstats.estimation.dependence.multipliers import draw_multipliers
from kmdstats.estimation.dependence.timeline import Timeline, added_at


@dataclass(frozen=True)
class Serial(Dependence):
    """Newey and West's (1987) weights wᵢⱼ = 1 − |tᵢ − tⱼ| / (``maxlags`` + 1), within units.

    Sums over a moving window of maxlags + 1 places on the `Timeline` have exactly these weights.
    ``times`` holds each row's unit and period, and ``is_chosen`` says that the data set the lags.
    """

    maxlags: int
    times: tuple[Array, Array] | None = None
    is_chosen: bool = False
    tag = "serial"
    pools_units: ClassVar[bool] = False

    @classmethod
    def of(cls, rows: RowLookup, keywords: Mapping[str, Any]) -> Dependence:
        given = keywords.get("maxlags")
        maxlags = None if given is None else whole_number(given, "maxlags", 0)
        times = rows.times(cls.pools_units, maxlags)
        if maxlags is None:
            return cls(rows.n, 0, times, is_chosen=True)
        if maxlags >= rows.n:
            raise OptionError(f"maxlags={maxlags} must be less than the {rows.n:,} rows used.")
        return cls(rows.n, maxlags, times) if maxlags or times else Independent(rows.n)

    @classmethod
    def of_panel(cls, rows: RowLookup, keywords: Mapping[str, Any]) -> Dependence:
        """statsmodels' units: by ``groups``, or a new one wherever ``time`` falls.

        The periods are the model's if it has any, and otherwise the rows' order in each unit.
        """
        maxlags = whole_number(keywords["maxlags"], "maxlags", 0)
        time = keywords.get("time")
        periods = None if time is None else rows.numbers(time, "time")
        if keywords.get("groups") is not None:
            units = rows.clusterings([keywords["groups"]])[0]
        elif rows.has_time:
            return cls.of(rows, keywords)
        elif periods is not None:
            units = np.cumsum(np.diff(periods, prepend=periods[0]) < 0)
        else:
            raise OptionError(
                "cov_type='hac-panel' needs cov_kwds={'groups': …, 'maxlags': …}, or a model with "
                "time= and unit=."
            )
        if periods is not None:
            periods = renumbered(periods)[1]
        elif rows.has_time and (times := rows.times(True, 0)) is not None:
            periods = times[1]
        else:
            periods = units.argsort(kind="stable").argsort()
        return cls(rows.n, min(maxlags, rows.n), (units, periods))

    @cached_property
    def line(self) -> Timeline:
        return Timeline(self.n, self.maxlags, self.times)

    def describe(self, cov_type: str) -> str:
        lags = "1 lag" if self.maxlags == 1 else f"{self.maxlags} lags"
        return f"{cov_type}, {lags} (chosen)" if self.is_chosen else f"{cov_type}, {lags}"

    @property
    def degrees_of_freedom(self) -> int | None:
        """The number of separate windows. This t law stands in for the fixed-bandwidth limit."""
        if not (self.is_chosen or self.pools_units):
            return None
        window = min(self.maxlags + 1, self.line.periods_a_unit)
        return max(int(self.line.occupied.sum() / window), 1)

    @property
    def units(self) -> tuple[str, int]:
        periods = int(self.line.occupied.sum())
        return ("periods", periods) if periods < self.n else ("rows", self.n)

    @property
    def groupings(self) -> list[Array]:
        return [] if self.times is None else [renumbered(self.times[0])[1]]

    @property
    def partitions(self) -> list[Partition]:
        """The rows that share a place in time are a cluster."""
        return [Clustered(self.n, renumbered(self.line.places)[1])]

    def _window_sums(self, values: Array) -> Array:
        """Sums of maxlags + 1 consecutive rows of ``values``, scaled to keep the variance."""
        running = np.cumsum(values, axis=0)
        sums = running[self.maxlags :].copy(order="K")
        sums[1:] -= running[: -self.maxlags - 1]
        return sums / np.sqrt(self.maxlags + 1)

    def summed(self, products: Products, blocks: Blocks, width: int) -> Array:
        order, places = self.line.in_order

        def windows_that_end_in(ends: slice) -> Array:
            first = ends.start - self.maxlags
            inside = slice(*np.searchsorted(places, [first, ends.stop]))
            if inside.start == inside.stop:
                return products(np.zeros((1, width)))
            stretch = added_at(blocks(order[inside]), places[inside] - first, ends.stop - first)
            return products(self._window_sums(stretch))

        return sum_over_rows(windows_that_end_in, self.line.length + self.maxlags, width)

    def meats(self, scores: Array) -> list[Meat]:
        """Periods that hold several rows count as clusters, as in statsmodels."""
        name, count = self.units
        (meat,) = super().meats(scores)
        return [replace(meat, clusters=count if name == "periods" else None)]

    def correction(self, scores: Array, leading: int) -> Array | None:
        return persistence.correction(scores, leading, self.line) if self.is_chosen else None

    def shortfall(self, scores: Callable[[], Array], to_params: Array) -> Array:
        """The variance with the correction for persistence over that without."""
        if self.is_chosen:
            return np.ones(len(to_params))
        own = scores()
        meat = self.covariance(own)
        to_corrected = to_params @ persistence.correction(own, len(meat), self.line).T
        plain = np.diag(to_params @ meat @ to_params.T)
        corrected = np.diag(to_corrected @ meat @ to_corrected.T)
        return corrected / np.where(plain > 0, plain, np.inf)

    def multipliers(self, rng: np.random.Generator, kind: str, draws: int) -> Array:
        """Moving averages, as in Shao's (2010) dependent wild bootstrap."""
        independent = draw_multipliers(rng, kind, self.line.length + self.maxlags, draws)
        sums = self._window_sums(independent)
        return sums if self.times is None else sums[self.line.places]

    def neighbourhood_sums(self, values: Array) -> Array:
        """Over twice ``maxlags`` on each side, since Bartlett's weights taper a longer memory.

        That stops at an eighth of the line, so that a short series has rows left to learn from.
        """
        line = self.line
        running = np.cumsum(np.pad(line.totals(values), ((1, 0), (0, 0))), axis=0)
        radius = min(2 * self.maxlags, max(self.maxlags, line.length // 8))
        last = np.minimum(line.places + radius + 1, line.length)
        first = np.maximum(line.places - radius, 0)
        return running[last] - running[first]

    @property
    def is_tuned_by_data(self) -> bool:
        return self.is_chosen

    def tuned(self, scores: Array) -> Dependence:
        maxlags = persistence.chosen_lags(scores, Timeline(self.n, 0, self.times))
        return replace(self, maxlags=maxlags)


@dataclass(frozen=True)
class DriscollKraay(Serial):
    """The same weights across all units, which so may depend on each other (1998)."""

    tag = "driscoll_kraay"
    pools_units = True

    @property
    def groupings(self) -> list[Array]:
        assert self.times is not None
        return [renumbered(self.times[1])[1]]

    @property
    def advice_for_few(self) -> str:
        return "This covariance needs a long series; if the units are independent, cluster by them."
