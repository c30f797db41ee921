"""NumPy's and pandas' values as tagged built-in values, which no version of either can break."""

from __future__ import annotations

import datetime
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.data.frames import UNLABELLED


def _zone(zone: Any) -> Any:
    """The zone's name if that brings it back, and else the object itself."""
    try:
        if zone is None or zone is datetime.UTC or isinstance(zone, zoneinfo.ZoneInfo):
            named = zone and pd.DatetimeTZDtype(tz=str(zone)).tz
            if type(named) is type(zone):  # pandas 2 would read the name as a pytz zone
                return zone and str(named)
    except Exception:
        pass
    return zone


def _index_parts(index: pd.Index) -> tuple[Any, ...]:
    """`parts_of` for a pandas index."""
    if isinstance(index, pd.MultiIndex):
        return "levels", list(index.levels), list(map(np.asarray, index.codes)), list(index.names)
    if isinstance(index, pd.RangeIndex):
        return "range_index", index.name, index.start, index.stop, index.step
    values = index.to_numpy() if isinstance(index.dtype, np.dtype) else index.array
    return "typed_index", index.name, values, getattr(index, "freq", None) is not None


def _array_parts(values: Any) -> tuple[Any, ...]:
    """`parts_of` for a pandas extension array."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", values.codes, values.categories, bool(values.ordered)
    if isinstance(values, pd.arrays.DatetimeArray):
        instants = values if values.tz is None else values.tz_convert(None)
        return "dates", instants.to_numpy(), _zone(values.tz)
    if isinstance(values, pd.arrays.TimedeltaArray):
        return "durations", values.to_numpy()
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", values.asi8, str(dtype)
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", values.left, values.right, values.closed
    if isinstance(dtype, pd.SparseDtype):
        return "dense", values.to_dense()
    if dtype.kind in "biuf":
        gaps = np.asarray(values.isna())
        plain = dtype.numpy_dtype
        return "nullable", values.to_numpy(plain, na_value=plain.type(0)), gaps
    return "labels", values.to_numpy(object, na_value=None)


def parts_of(value: Any) -> tuple[Any, ...] | None:
    """A tag and the simpler values that `BUILDERS` makes ``value`` from; None for other types."""
    if type(value) is np.ndarray and value.dtype.kind == "O":
        items = value.ravel().tolist()
        return "objects", list(value.shape), [None if item is pd.NA else item for item in items]
    if type(value) is np.ndarray:
        return "array", list(value.shape), value.dtype.str, value.tobytes()
    if isinstance(value, pd.Index):
        return _index_parts(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _array_parts(value)
    if type(value) is pd.DataFrame:
        columns = [
            c.to_numpy() if isinstance(c.dtype, np.dtype) else c.array for _, c in value.items()
        ]
        return "frame", value.columns, columns, value.index, UNLABELLED in value.attrs
    if type(value) is pd.Interval:
        return "interval", value.left, value.right, value.closed
    return ("date", value.isoformat()) if type(value) is datetime.date else None


def _dates(instants: Any, zone: Any) -> Any:
    dates = pd.DatetimeIndex(instants)
    return (dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)).array


def _typed_index(name: Any, values: Any, is_regular: bool) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    is_timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return type(index)(index, freq="infer") if is_timed and is_regular else index


def _nullable(values: Any, gaps: Any) -> Any:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, gaps)


def _frame(names: pd.Index, columns: list[Any], index: pd.Index, is_unlabelled: bool) -> Any:
    series = {j: pd.Series(column, dtype=column.dtype) for j, column in enumerate(columns)}
    frame = pd.DataFrame(series, pd.RangeIndex(len(index))).set_axis(names, axis=1).set_axis(index)
    if is_unlabelled:
        frame.attrs[UNLABELLED] = True
    return frame


def _labels(values: Any) -> Any:
    """Text gets the type that this pandas gives it."""
    labels = pd.Series(values)
    return values if labels.dtype == object else labels.array


BUILDERS: dict[str, Callable[..., Any]] = {
    "array": lambda shape, dtype, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "objects": lambda shape, items: np.fromiter(items, object, len(items)).reshape(shape),
    "categorical": pd.Categorical.from_codes,
    "dense": np.asarray,
    "dates": _dates,
    "durations": pd.array,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=dtype),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "nullable": _nullable,
    "labels": _labels,
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range_index": lambda name, *span: pd.RangeIndex(*span, name=name),
    "typed_index": _typed_index,
    "frame": _frame,
    "interval": pd.Interval,
    "date": datetime.date.fromisoformat,
}
