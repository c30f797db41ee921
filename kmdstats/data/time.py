"""Each row's place in time: its unit, and its period as a whole number."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import Column, holds_dates, is_numeric, missing_rows
from kmdstats.data.labels import levels_of
from kmdstats.data.scales import (
    WEEK_SCALES,
    has_year_and_part,
    ordinals,
    plain_times,
    scale_of_numbers,
)
from kmdstats.data.spacing import gaps_within, spacing_of
from kmdstats.errors import DataError, listing


def dated_levels(index: pd.Index) -> list[pd.Index]:
    """Return those levels of ``index`` that hold dates or periods."""
    levels = map(index.get_level_values, range(index.nlevels))
    kinds = pd.DatetimeIndex | pd.PeriodIndex
    return [level for level in levels if isinstance(level, kinds) or level.inferred_type == "date"]


def _count_irregular_units(units: Array, phases: Array) -> int:
    """How many units have dates at more than one point of the period."""
    if not np.ptp(phases):
        return 0
    known = units >= 0
    return int((pd.Series(phases[known]).groupby(units[known]).nunique() > 1).sum())


@dataclass(frozen=True)
class Clock:
    """How to find each row's unit and period, from the columns ``unit`` and ``time``.

    The other fields are those of `Spacing`. Without ``time``, the rows of a unit follow each
    other in their order.
    """

    time: str | None = None
    unit: str | tuple[str, ...] | None = None
    scale: str = "number"
    step: int = 1
    origin: int = 0
    is_exact: bool = True

    @classmethod
    def of(
        cls, time: str | None, unit: str | tuple[str, ...] | None, columns: Mapping[str, Column]
    ) -> Clock:
        """Return the clock whose period is read from the times in ``columns``."""
        clock = cls(time, unit)
        if time is None:
            return clock
        n = len(columns[time])
        known = ~missing_rows(columns[time])
        values = plain_times(columns[time][known])
        if holds_dates(values) and values.dtype.kind != "m":
            units = clock.unit_codes(columns, n)[known]
            spacing = spacing_of(pd.DatetimeIndex(values)[units >= 0], units[units >= 0], time)
            clock = replace(clock, **asdict(spacing))
        elif is_numeric(values):
            distinct = pd.unique(np.asarray(values, float))
            clock = replace(clock, scale=scale_of_numbers(distinct, time))
        clock.places(columns, n, repeats=unit is None)  # raises now if the times cannot be used
        return clock

    @property
    def units(self) -> tuple[str, ...]:
        """The columns whose combinations are the units."""
        return (self.unit,) if isinstance(self.unit, str) else self.unit or ()

    @property
    def names(self) -> list[str]:
        return [name for name in (self.time, *self.units) if name is not None]

    @property
    def is_dated(self) -> bool:
        return self.scale not in ("number", *WEEK_SCALES)

    @property
    def unit_label(self) -> str:
        return listing(self.units)

    @property
    def period_label(self) -> str:
        """What the clock counts, for a message: "periods of 3 months"."""
        if not self.is_dated:
            return "periods"
        if self.scale == "instant":
            return f"periods of {pd.Timedelta(self.step, 'ns')}"
        return f"{self.scale}s" if self.step == 1 else f"periods of {self.step} {self.scale}s"

    def unit_codes(self, columns: Mapping[str, Any], n: int) -> Array:
        """Each row's unit, counted from 0, or −1 if one of its columns is missing."""
        units = np.zeros(n, np.int64)
        for name in self.units:
            codes, levels = levels_of(columns[name])
            known = (units >= 0) & (codes >= 0)
            units[known] = pd.factorize(units[known] * len(levels) + codes[known], sort=True)[0]
            units[~known] = -1
        return units

    def places(
        self, columns: Mapping[str, Any], n: int, repeats: bool = False
    ) -> tuple[Array, Array]:
        """Return the (n,) units and periods, counted from 0. The unit is −1 if either is
        missing.

        All units share the periods, also where their dates are staggered. Two rows with the same
        unit and period are an error, unless ``repeats`` allows them.
        """
        units = self.unit_codes(columns, n)
        if self.time is None:
            return units, pd.Series(units).groupby(units).cumcount().to_numpy()
        periods = np.zeros(n, np.int64)
        known = ~missing_rows(columns[self.time])
        units[~known] = -1
        if known.any():
            counts = ordinals(columns[self.time][known], self.scale, self.time)
            whole, phases = np.divmod(counts - self.origin, self.step)
            periods[known] = whole - whole.min()
            if self.is_exact and _count_irregular_units(units[known], phases):
                raise DataError(
                    f"The dates in {self.time!r} are not spaced as they were at the fit, in "
                    f"{self.period_label}. Give each unit dates that lie whole periods apart."
                )
        if repeats:
            return units, periods
        twice = pd.MultiIndex.from_arrays([units, periods]).duplicated() & (units >= 0)
        if twice.any():
            row = int(twice.argmax())
            where = ", ".join(f"{name} = {columns[name][row]}" for name in self.names)
            remedy = "Remove the duplicates" if self.unit else "Name the panel's units with unit="
            raise DataError(
                f"{twice.sum():,} rows repeat another's place in time, such as {where}. {remedy}."
            )
        return units, periods

    def gaps(self, columns: Mapping[str, Any], n: int) -> Array:
        """The periods from each row to the next one of its unit."""
        units, periods = self.places(columns, n, repeats=True)
        return gaps_within(units[units >= 0], periods[units >= 0])

    def _usual_gap(self, columns: Mapping[str, Any]) -> int:
        """The median number of periods from a row to the next one of its unit."""
        units, periods = self.places(columns, len(columns[self.time or ""]), repeats=True)
        gaps = gaps_within(units[units >= 0], periods[units >= 0])
        return int(np.median(gaps[gaps > 0])) if gaps.any() else 1

    def period_doubts(self, columns: Mapping[str, Any]) -> list[str]:
        """Why the periods that were read from ``time`` may not be the ones meant."""
        if self.time is None:
            return []
        if not self.is_exact:
            return [
                f"The dates in {self.time!r} are read as {self.period_label}, although some lie "
                "nearer or further apart. Each counts for the period in which it falls. To decide "
                "that yourself, number the periods."
            ]
        if self.is_dated and (gap := self._usual_gap(columns)) > 1:
            return [
                f"The dates in {self.time!r} are read as {self.period_label}, the longest step "
                f"that fits every gap, but most rows of a unit lie {gap:,} of those apart. Lags "
                "count the short steps. If a few gaps are irregular, number the periods yourself."
            ]
        times = plain_times(columns[self.time][~missing_rows(columns[self.time])])
        is_number = self.scale == "number" and is_numeric(times)
        if is_number and has_year_and_part(np.asarray(times, float)):
            return [
                f"{self.time!r} looks like a year followed by two digits, but counts as it stands, "
                "so there is a gap after each year. Number the periods consecutively."
            ]
        return []

    def order_cautions(
        self, index: pd.Index, columns: Mapping[str, Any], is_panel: bool
    ) -> list[str]:
        """Return cautions if the order that lags go by may not be the one meant."""
        if self.time is not None:
            return self.period_doubts(columns)
        if self.unit is None and (is_panel or index.nlevels > 1):
            return [
                "The data look like a panel, but lag, lead and diff run down the rows, from one "
                "unit into the next. Give time= and unit=."
            ]
        units = self.places(columns, len(index))[0]
        return [
            "lag, lead and diff go by the order of the rows, but the dates in their index do not "
            "rise. Give time=."
            for level in dated_levels(index)
            if not pd.Series(level).groupby(units).is_monotonic_increasing.all()
        ]

    def earlier_rows(self, columns: Mapping[str, Any], n: int, k: int) -> Array:
        """The position of the row ``k`` periods before each in its unit; −1 if there is none."""
        units, periods = self.places(columns, n)
        known = np.flatnonzero(units >= 0)
        if abs(k) > int(periods.max(initial=0)):
            return np.full(n, -1)
        index = pd.MultiIndex.from_arrays([units[known], periods[known]])
        matches = index.get_indexer(pd.MultiIndex.from_arrays([units, periods - k]))
        step = np.gcd.reduce(periods[known])
        # Two rows have only one gap, which says nothing about the step.
        if n > 2 and step > 1 and k % step:
            raise DataError(
                f"{self.time!r} moves in steps of {step}, so no row has a value {abs(k)} away. "
                f"Include the periods between, write lag(x, {step}), or number them consecutively."
            )
        return np.append(known, -1)[matches]  # no match is −1, which picks the appended −1
