"""The length of a period, read from the gaps between the dates of each unit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.scales import FIRST_MONDAY, ordinals
from kmdstats.errors import DataError

#: Years, quarters and weeks: the periods in which a date may move, as for a holiday.
CALENDAR_PERIODS = [("month", 12), ("closing month", 12), ("month", 3), ("day", 7)]
#: The share of gaps that must be one such period. A year of 52 or 53 weeks moves the closing
#: month in up to a third of the years.
NEARLY_REGULAR = 0.6
#: An exact period is taken at once if this share of the gaps, a majority, is one period long.
MOSTLY_CONSECUTIVE = 0.5
#: Five dates or fewer can all be weekdays by chance.
WORKING_WEEK = 5


def gaps_within(units: Array, times: Array) -> Array:
    """The distance from each row to the next one of its unit."""
    order = np.lexsort([times, units])
    return np.diff(times[order])[np.diff(units[order]) == 0]


def usual_gap(gaps: Array) -> int:
    """The most frequent of ``gaps``, or 0 if there are none."""
    sizes, counts = np.unique(gaps, return_counts=True)
    return int(sizes[counts.argmax()]) if len(gaps) else 0


@dataclass(frozen=True)
class Spacing:
    """Periods are ``step`` long on ``scale``, and one of them begins at ``origin``.

    If it ``is_exact``, the dates of a unit lie whole periods apart.
    """

    scale: str
    step: int
    origin: int = 0
    is_exact: bool = True


class _Dates:
    """The distinct dates of each unit, in order."""

    def __init__(self, dates: pd.DatetimeIndex, units: Array) -> None:
        instants = dates.asi8
        order = np.lexsort([instants, units])
        is_new = np.ones(len(order), dtype=bool)
        is_new[1:] = (np.diff(units[order]) != 0) | (np.diff(instants[order]) != 0)
        self.positions, self.distinct = pd.factorize(dates[order[is_new]])
        self.is_same_unit = np.diff(units[order[is_new]]) == 0

    def counts(self, scale: str) -> Array:
        """Return each distinct date as an integer on ``scale``."""
        return ordinals(self.distinct.array, scale, "")

    def changes(self, values: Array) -> Array:
        """The changes within units in ``values``, which has one entry for each distinct date."""
        return np.diff(np.asarray(values)[self.positions])[self.is_same_unit]

    def gaps(self, scale: str) -> Array:
        """Return the distances on ``scale`` between the consecutive dates of each unit."""
        return self.changes(self.counts(scale))

    def step(self, scale: str) -> int:
        """The least gap if all the others are multiples of it, and else 0."""
        gaps = self.gaps(scale)
        is_regular = len(gaps) and gaps.min() > 0 and np.gcd.reduce(gaps) == gaps.min()
        return int(gaps.min()) if is_regular else 0

    def share(self, scale: str, step: int) -> float:
        """The share of the gaps that are ``step`` long."""
        gaps = self.gaps(scale)
        return float(np.mean(gaps == step)) if len(gaps) else 0.0

    def origin(self, scale: str, step: int) -> int:
        """Where periods begin: in the longest stretch of the cycle on which no date falls.

        So a year that closes in January goes with those that closed in December. Ties go to
        the calendar's years, quarters and weeks.
        """
        start = FIRST_MONDAY if scale == "day" else 0
        phases = np.unique((self.counts(scale) - start) % step)
        stretches = np.diff(phases, prepend=phases[-1] - step)
        longest = int(stretches.argmax())
        return start + int(phases[longest] - (stretches[longest] - 1) // 2)

    def _keeps_day_of_month(self) -> bool:
        """Whether each unit's dates fall on one day of the month, or on the month's end."""
        is_same_day = self.changes(self.distinct.day) == 0
        is_end = np.asarray(self.distinct.is_month_end)[self.positions]
        return bool((is_same_day | (is_end[1:] & is_end[:-1])[self.is_same_unit]).all())

    def _scales(self) -> list[str]:
        """The scales in the order to try them.

        A coarse scale can look regular by rounding: eight weeks are one calendar month or two.
        """
        days = self.step("day")
        instants = self.step("instant")
        if self._keeps_day_of_month() and self.step("month"):
            return ["month"]
        # Whole days mislead where they give other numbers of periods than the exact times do.
        if (
            days
            and instants
            and (self.gaps("day") // days != self.gaps("instant") // instants).any()
        ):
            return ["instant"]
        if len(self.distinct) > WORKING_WEEK and self.distinct.day_of_week.max() < WORKING_WEEK:
            working = self.share("business day", self.step("business day"))
            if days == 1 or (days and working > self.share("day", days)):
                return ["business day", "day"]
            return ["day", "month", "business day", "instant"]
        return ["day", "month", "instant"]

    def exact(self) -> Spacing | None:
        """The spacing under which every gap is a whole number of periods, if there is one."""
        for scale in self._scales():
            if step := self.step(scale):
                return Spacing(scale, step, self.origin(scale, step))
        return None

    def approximate(self) -> Spacing | None:
        """Years, quarters or weeks, if most gaps are one, and no unit has two rows in one."""
        for scale, step in CALENDAR_PERIODS:
            gaps = self.gaps(scale)
            if self.share(scale, step) >= NEARLY_REGULAR and (
                (gaps % step).any() or scale == "closing month"
            ):
                origin = self.origin(scale, step)
                if self.changes((self.counts(scale) - origin) // step).min() > 0:
                    return Spacing(scale, step, origin, is_exact=False)
        return None


def pooled_spacing(dates: pd.DatetimeIndex) -> Spacing | None:
    """The spacing of all units' ``dates`` taken as one series, if that is regular."""
    distinct = dates.unique()
    if len(distinct) < 2:
        return Spacing("month", 1)
    return _Dates(distinct, np.zeros(len(distinct), dtype=np.int64)).exact()


def spacing_of(dates: pd.DatetimeIndex, units: Array, name: str) -> Spacing:
    """The period of ``dates`` within their ``units``; failing that, of the pooled dates."""
    unit_dates = _Dates(dates, units)
    exact = unit_dates.exact()
    if exact is not None and unit_dates.share(exact.scale, exact.step) >= MOSTLY_CONSECUTIVE:
        return exact
    if (approximate := unit_dates.approximate()) is not None:
        return approximate
    pooled = pooled_spacing(dates)
    if exact is not None and (pooled is None or pooled.scale == exact.scale):
        return exact
    if pooled is None:
        raise DataError(
            f"The dates in time={name!r} are not regularly spaced, so a lag has no length. Convert "
            "them to periods with .dt.to_period(…), or number them."
        )
    return pooled
