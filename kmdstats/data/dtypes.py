"""Give new data the types that the fit's columns had, so that terms mean the same."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from kmdstats.data.columns import Column, is_category, is_numeric
from kmdstats.errors import DataError, listing

#: Files of format 1 showed terms only floats and text, and their levels are named accordingly.
FLOAT_OR_TEXT = "float or text"


def type_to_remember(column: Column) -> Any:
    """An empty copy of a category, date or period column; None for the other types."""
    dtype = getattr(column, "dtype", None)
    if dtype is None or not (
        is_category(column) or dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype)
    ):
        return None
    return column[:0].copy()


def _as_category(values: pd.Series, dtype: pd.CategoricalDtype) -> pd.Series:
    """Return ``values`` with the fit's categories first, followed by any new ones."""
    present = pd.Index(np.asarray(values.dropna().unique()))
    unseen = present[~present.isin(dtype.categories)]
    if len(unseen) and dtype.ordered:
        raise DataError(f"{values.name!r} has levels that the fit did not see: {listing(unseen)}.")
    levels = dtype.categories.append(unseen) if len(unseen) else dtype.categories
    codes = levels.get_indexer(np.asarray(values))
    return pd.Series(pd.Categorical.from_codes(codes, levels, dtype.ordered), values.index)


def as_at_the_fit(values: pd.Series, remembered: Any) -> pd.Series:
    """Return ``values`` with the type that their column had at the fit.

    ``remembered`` is the empty column from `type_to_remember`, or `FLOAT_OR_TEXT`.
    """
    if isinstance(remembered, str):
        if is_numeric(values):
            return values.astype(float)
        is_text = values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype)
        return values.astype(str) if is_text else pd.Series(np.asarray(values), values.index)
    dtype = remembered.dtype
    if is_category(remembered):
        is_same = is_category(values) and values.dtype.categories.equals(dtype.categories)
        return values if is_same and values.dtype == dtype else _as_category(values, dtype)
    if values.dtype == dtype:
        return values
    if is_numeric(values):
        raise DataError(
            f"{values.name!r} held dates at the fit, and now holds numbers. Pass dates."
        )
    if dtype.kind != "M":
        return values.astype(dtype)
    dates = pd.to_datetime(
        values.astype(object) if is_category(values) else values, format="ISO8601"
    )
    zone = getattr(dtype, "tz", None)
    if zone is None:
        return dates
    return dates.dt.tz_localize(zone) if dates.dt.tz is None else dates.dt.tz_convert(zone)
