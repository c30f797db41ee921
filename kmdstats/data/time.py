"""Each row's place in time: its unit, and its period as a whole number."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.data.columns import Column, holds_dates, is_category, is_numeric, missing_rows
from kmdstats.data.labels import levels_of
from kmdstats.errors import DataError


def _ordinals(column: Column, scale: str, name: str) -> Array:
    """Complete values as counts of numbers, periods, months, business days or nanoseconds."""
    if is_category(column):
        column = pd.Index(np.asarray(column)).array
    if isinstance(column.dtype, pd.PeriodDtype):
        return np.asarray(column.asi8)
    if is_numeric(column) and scale == "number" and not (np.asarray(column, float) % 1).any():
        return np.asarray(column, dtype=np.int64)
    if not holds_dates(column) or column.dtype.kind == "m" or scale == "number":
        raise DataError(
            f"time={name!r} must hold integers, periods or regularly spaced dates. Convert it, "
            "for instance with pd.to_datetime or .dt.to_period('Q')."
        )
    dates = pd.DatetimeIndex(column)
    if scale == "instant":
        return np.asarray(dates.as_unit("ns").asi8)
    local = dates.tz_localize(None).to_numpy()
    if scale == "business day":
        return np.busday_count("1970-01-01", local.astype("M8[D]"))
    return local.astype("M8[M]" if scale == "month" else "M8[D]").astype(np.int64)


def _spacing(dates: Column, name: str) -> tuple[str, int]:
    """The scale on which distinct ``dates`` are regular, and their step on it."""

    def step(scale: str) -> int:
        gaps = np.diff(np.sort(_ordinals(dates, scale, name)))
        is_regular = len(gaps) and gaps.min() > 0 and np.gcd.reduce(gaps) == gaps.min()
        return int(gaps.min()) if is_regular else 0

    is_weekdays = len(dates) > 5 and pd.DatetimeIndex(dates).day_of_week.max() < 5
    if is_weekdays and step("day") == 1:
        return "business day", 1
    scales = ["day", "month"] if step("day") in (7, 14, 28) else ["month", "day"]
    for scale in [*scales, "instant"]:
        if found := step(scale) or len(dates) < 2:
            return scale, int(found)
    raise DataError(
        f"The dates in time={name!r} are not regularly spaced, so a lag has no length. Convert "
        "them to periods with .dt.to_period(…), or number them."
    )


def dated_levels(index: pd.Index) -> list[pd.Index]:
    levels = map(index.get_level_values, range(index.nlevels))
    kinds = pd.DatetimeIndex | pd.PeriodIndex
    return [each for each in levels if isinstance(each, kinds) or each.inferred_type == "date"]


def _refuse_coded_dates(values: Array, name: str) -> None:
    """Numbers such as 199912 and 200001 are neighbours in time, but far apart as numbers."""
    for form, size, last in [("yyyyq", 10, 4), ("yyyymm", 100, 12), ("yyyymmdd", 10_000, 1231)]:
        years, parts = np.divmod(values, size)
        is_coded = (years >= 1500) & (years < 2500) & (parts >= 1) & (parts <= last)
        if is_coded.all() and len(np.unique(values // min(size, 100))) > 1:
            raise DataError(
                f"time={name!r} looks like dates written as {form}, which do not count periods. "
                "Convert it to dates or periods, or number the periods consecutively."
            )


@dataclass(frozen=True)
class Clock:
    """The columns ``time`` and ``unit``. One period is ``step`` on the ``scale`` of `_ordinals`.

    Without ``time``, the rows of a unit follow each other in their order.
    """

    time: str | None = None
    unit: str | None = None
    scale: str = "number"
    step: int = 1

    @classmethod
    def of(cls, time: str | None, unit: str | None, columns: Mapping[str, Column]) -> Clock:
        clock = cls(time, unit)
        if time is not None:
            values = pd.Series(columns[time]).dropna().unique()
            values = pd.Index(np.asarray(values)).array if is_category(values) else values
            if holds_dates(values) and values.dtype.kind != "m":
                clock = cls(time, unit, *_spacing(values, time))
            elif is_numeric(values):
                _refuse_coded_dates(np.asarray(values, float), time)
            clock.places(columns, len(columns[time]), repeats=unit is None)
        return clock

    @property
    def names(self) -> list[str]:
        return [name for name in (self.time, self.unit) if name is not None]

    def places(
        self, columns: Mapping[str, Any], n: int, repeats: bool = False
    ) -> tuple[Array, Array]:
        """Each row's unit and period, both counted from 0; the unit is −1 if either is missing."""
        units = (
            np.zeros(n, np.int64)
            if self.unit is None
            else levels_of(columns[self.unit])[0].astype(np.int64)
        )
        if self.time is None:
            return units, pd.Series(units).groupby(units).cumcount().to_numpy()
        periods, known = np.zeros(n, np.int64), ~missing_rows(columns[self.time])
        if known.any():
            ordinals = _ordinals(columns[self.time][known], self.scale, self.time)
            periods[known], rest = np.divmod(ordinals - ordinals.min(), self.step)
            if rest.any():
                raise DataError(
                    f"The dates in {self.time!r} are not spaced as they were at the fit."
                )
        units[~known] = -1
        if (
            not repeats
            and (
                twice := pd.MultiIndex.from_arrays([units, periods]).duplicated() & (units >= 0)
            ).any()
        ):
            row = int(twice.argmax())
            where = ", ".join(f"{name} = {columns[name][row]}" for name in self.names)
            remedy = "Remove the duplicates" if self.unit else "Name the panel's units with unit="
            raise DataError(
                f"{twice.sum():,} rows repeat another's place in time, such as {where}. {remedy}."
            )
        return units, periods

    def doubts(self, index: pd.Index, columns: Mapping[str, Any], is_panel: bool) -> list[str]:
        """Why lags that go by the order of the rows may not be the ones meant."""
        if self.time is not None:
            return []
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
        index = pd.MultiIndex.from_arrays([units[known], periods[known]])
        found = np.append(known, -1)[
            index.get_indexer(pd.MultiIndex.from_arrays([units, periods - k]))
        ]
        if n > 2 and (step := np.gcd.reduce(periods[known])) > 1 and k % step:
            raise DataError(
                f"{self.time!r} moves in steps of {step}, so no row has a value {abs(k)} away. "
                f"Include the periods between, write lag(x, {step}), or number them consecutively."
            )
        return found
