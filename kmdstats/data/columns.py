"""Columns with the meaning of their dtype kept, and the quirks of its storage removed."""

from __future__ import annotations

import re
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from kmdstats._utils.arrays import Array
from kmdstats.errors import DataError, listing

#: A NumPy or pandas array with a value for each row; a caller's matrix or frame stays as it is.
Column: TypeAlias = Any
NUMBER_LIKE = re.compile(r"[\s(]*[-+−]?[$€£]?\s*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
MISSING_CODE = re.compile(r"\s*([-–—?]|\.{1,2}|na|n/a|n\.a\.|nan|null|none|#n/a)?\s*", re.I)
PANDAS_TYPES = (pd.CategoricalDtype, pd.PeriodDtype, pd.IntervalDtype)
INFERRED_KINDS = {"boolean": "b", "integer": "i", "datetime": "M", "timedelta": "m", "empty": "f"}


def is_numeric(column: Column) -> bool:
    """Whether ``column`` holds numbers or booleans."""
    return getattr(getattr(column, "dtype", None), "kind", "O") in "biuf"


def is_category(column: Column) -> bool:
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def holds_dates(column: Column) -> bool:
    """Whether ``column`` holds dates or durations, in NumPy's types or as Python's."""
    kind = getattr(getattr(column, "dtype", None), "kind", "")
    return kind in ("m", "M") or (
        kind == "O" and not is_category(column) and pd.api.types.infer_dtype(column) == "date"
    )


def missing_rows(values: Any) -> Array:
    """Which rows of a column or matrix hold a missing value."""
    dtype = getattr(values, "dtype", None)
    if dtype is None or dtype.kind != "f":
        missing = np.asarray(pd.isna(values))
    elif isinstance(dtype, np.dtype):
        missing = np.isnan(np.asarray(values))
    else:  # nullable floats can hold NaN beside NA
        missing = np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return missing if missing.ndim <= 1 else np.asarray(missing.any(axis=1))


def _numbers(values: pd.Series, kind: str) -> Column:
    """NumPy's types, unless integers or booleans have gaps."""
    if kind == "f":
        is_single = getattr(values.dtype, "itemsize", 8) <= 4
        return values.to_numpy(np.float32 if is_single else float, copy=True, na_value=np.nan)
    gaps = missing_rows(values)
    present = values[~gaps] if gaps.any() else values
    is_huge = kind == "u" and len(present) and present.max() >= 2**63
    filled = np.zeros(len(values), bool if kind == "b" else np.uint64 if is_huge else np.int64)
    filled[~gaps] = np.array(present, dtype=filled.dtype)
    masked = pd.arrays.BooleanArray if kind == "b" else pd.arrays.IntegerArray
    return masked(filled, gaps) if gaps.any() else filled


def _objects(values: pd.Series) -> Column:
    """Objects that are all numbers, booleans or dates get that type."""
    if pd.api.types.infer_dtype(values) == "string":
        return values.to_numpy(copy=True)
    is_code = np.array([type(value) is StataMissingValue for value in values], dtype=bool)
    values = values.mask(values.isna().to_numpy() | is_code)
    present = values.dropna()
    kind = INFERRED_KINDS.get(pd.api.types.infer_dtype(present))
    if kind is None and all(isinstance(value, Real | Decimal) for value in present):
        kind = "f"
    try:
        if kind in ("M", "m"):
            return (pd.to_datetime if kind == "M" else pd.to_timedelta)(values).array
        if kind is not None:
            return _numbers(values, kind)
    except (OverflowError, ValueError):
        pass  # identifiers beyond 64 bits, or dates in several zones, stay as they are
    return values.to_numpy(copy=True)


def read_column(values: Any, name: str) -> Column:
    """A private copy of ``values``, the same for every way of storing one kind of value."""
    if isinstance(values, pd.DataFrame):
        return values.copy()
    if values.dtype.kind == "c" or (values.ndim > 1 and not is_numeric(values)):
        raise DataError(f"{name!r} must hold real numbers, but its type is {values.dtype}.")
    if isinstance(values.dtype, pd.SparseDtype):
        values = pd.Series(values).sparse.to_dense()
    if isinstance(values.dtype, np.dtype) and is_numeric(values):
        kind, size = values.dtype.kind, values.dtype.itemsize
        wide = {"b": bool, "f": np.float32 if size <= 4 else float}.get(kind, np.int64)
        is_huge = kind == "u" and np.asarray(values).max(initial=0) >= 2**63
        return np.array(values, dtype=np.uint64 if is_huge else wide)
    values = pd.Series(values, dtype=object if values.dtype == object else None)
    if is_numeric(values):
        return _numbers(values, values.dtype.kind)
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pd.Series(values.array.__arrow_array__().to_pandas().array)
    if values.dtype.kind in "mM" or isinstance(values.dtype, PANDAS_TYPES):
        return values.array.copy()
    return _objects(values.astype(object))


def take_rows(column: Column, rows: Array) -> Column:
    """Some rows of ``column``; integers and booleans that lose their gaps return to NumPy."""
    part = column.iloc[rows] if isinstance(column, pd.DataFrame) else column[rows]
    if is_numeric(part) and not isinstance(part, np.ndarray) and not part.isna().any():
        return part.to_numpy(part.dtype.numpy_dtype)
    return part


def is_single_precision(column: Column) -> bool:
    """Whether the numbers were rounded to float32, whatever they are stored as now."""
    if not (isinstance(column, np.ndarray) and column.dtype.kind == "f"):
        return False
    with np.errstate(all="ignore"):
        for values in (column[:100], column):
            if not np.array_equal(values.astype(np.float32), values, equal_nan=True):
                return False
        # Counts, halves and quarters are exact in any precision.
        return bool(((column * 256 % 1 > 0) | (np.abs(column) > 2**24)).any())


def refuse_misread(column: Column, name: str) -> None:
    """Stop dates, and numbers that were read as text, from becoming dummies."""
    if is_numeric(column) or np.ndim(column) != 1:
        return
    if holds_dates(column):
        raise DataError(
            f"{name!r} holds dates or durations. Convert it to a number, as with .dt.year or "
            f".dt.days, or write C({name}) for one level a value."
        )
    levels = list(dict.fromkeys(map(str, pd.Series(column).dropna().unique())))
    codes = [level for level in levels if MISSING_CODE.fullmatch(level)]
    numbers = [level for level in levels if NUMBER_LIKE.fullmatch(level)]
    if not numbers or 2 * len(numbers) < len(levels) - len(codes):
        return
    unread = np.isnan(pd.to_numeric(np.array(levels, object), errors="coerce").astype(float))
    # A category is taken as meant, unless it looks like a partly labelled Stata variable.
    if not is_category(column) or (unread.any() and len(levels) > 10):
        raise DataError(
            f"{name!r} looks like numbers that were read as text, with values such as "
            f"{listing(sorted(np.array(levels)[unread]) or levels, 5)}. Read the file with "
            "decimal=, thousands=, na_values= or convert_categoricals=False, or use "
            f"pd.to_numeric. If they really are labels, write C({name})."
        )
