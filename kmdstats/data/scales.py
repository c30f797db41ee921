"""Times as whole numbers on a scale: as they stand, or in weeks, months, days or nanoseconds."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import Column, holds_dates, is_category, is_numeric
from kmdstats.errors import DataError

#: Codes such as 200152, in ISO's calendar or in one whose years all have 52 weeks, like Stata's.
WEEK_SCALES = ("ISO week", "week of 52")
#: Day 0 is 1 January 1970, a Thursday.
FIRST_MONDAY = 4
#: The leading digits of a coded date lie in this range.
FIRST_YEAR = 1500
LAST_YEAR = 2499
#: Date codes that jump at the end of a year or month: the form, the multiplier of its year, its
#: largest remainder, and the multiplier of the part at whose end it jumps.
DATE_CODES = [
    ("yyyyq", 10, 4, 10),
    ("yyyymm", 100, 12, 100),
    ("yyyyddd", 1000, 366, 1000),
    ("yyyymmdd", 10_000, 1231, 100),
]


def plain_times(column: Column) -> Column:
    """The values of a category, or any other column as it is."""
    return pd.Index(np.asarray(column)).array if is_category(column) else column


def ordinals(column: Column, scale: str, name: str) -> Array:
    """Return the (n,) times in ``column``, of which none is missing, as integers on ``scale``.

    Consecutive days, months or weeks differ by one. ``name`` is the column's, for messages.
    """
    column = plain_times(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        return np.asarray(column.asi8)
    is_numbered = scale in ("number", *WEEK_SCALES)
    if is_numbered and is_numeric(column) and not (np.asarray(column, float) % 1).any():
        numbers = np.asarray(column, dtype=np.int64)
        return numbers if scale == "number" else _count_weeks(numbers, scale, name)
    if is_numbered or not holds_dates(column) or column.dtype.kind == "m":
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
    if scale == "closing month":  # a year of 52 or 53 weeks may end in the next month's first days
        return (local - np.timedelta64(7, "D")).astype("M8[M]").astype(np.int64)
    return local.astype("M8[M]" if scale == "month" else "M8[D]").astype(np.int64)


def _weeks_before(years: Array, scale: str) -> Array:
    """Return the number of weeks from a fixed origin to the start of each of ``years``."""
    if scale == "week of 52":
        return 52 * years
    # ISO's first week is the one that holds 4 January.
    fourth = (years - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + 3
    return (fourth - FIRST_MONDAY) // 7


def _count_weeks(codes: Array, scale: str, name: str) -> Array:
    """Return weeks that are written as yyyyww as consecutive numbers."""
    years, weeks = np.divmod(codes, 100)
    before = _weeks_before(years, scale)
    is_impossible = (weeks < 1) | (before + weeks > _weeks_before(years + 1, scale))
    if is_impossible.any():
        raise DataError(
            f"time={name!r} looks like weeks written as yyyyww, but the calendar of its other "
            f"values has no week {codes[is_impossible][0]}. Convert it to dates, or number the "
            "weeks consecutively."
        )
    return before + weeks


def _is_year_code(values: Array, size: int, first: int, last: int) -> bool:
    """Whether each value is ``size`` times a year, plus a part from ``first`` to ``last``."""
    years, parts = np.divmod(values, size)
    is_year = (years >= FIRST_YEAR) & (years <= LAST_YEAR)
    return bool((is_year & (parts >= first) & (parts <= last)).all())


def has_year_and_part(values: Array) -> bool:
    """Whether ``values`` span several years, written as yyyy and two digits up to 53."""
    return _is_year_code(values, 100, 0, 53) and len(np.unique(values // 100)) > 1


def scale_of_numbers(values: Array, name: str) -> str:
    """Return the scale on which the numeric times ``values`` count: "number" or a week scale.

    Weeks written as yyyyww are recognised, so that 200201 follows 200152. Other coded dates are
    refused.
    """
    for form, size, last, jump in DATE_CODES:
        if _is_year_code(values, size, 1, last) and len(np.unique(values // jump)) > 1:
            raise DataError(
                f"time={name!r} looks like dates written as {form}, which do not count periods. "
                "Convert it to dates or periods, or number the periods consecutively."
            )
    if not has_year_and_part(values) or (values % 100).max() < 52:
        return "number"
    years, weeks = np.divmod(values.astype(np.int64), 100)
    ended = np.arange(years.min(), years.max())
    lengths = _weeks_before(ended + 1, "ISO week") - _weeks_before(ended, "ISO week")
    # If ISO gives some year a week 53 and the data have none, their years all have 52 weeks.
    return "week of 52" if weeks.max() == 52 and (lengths == 53).any() else "ISO week"
