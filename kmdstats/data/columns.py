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
#: A number as a spreadsheet may show it: 1,234.5, $12, (3) or 45%.
NUMBER_LIKE = re.compile(r"[\s(]*[-+−]?[$€£]?\s*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
#: What files write for a missing value.
MISSING_CODE = re.compile(r"\s*([-–—?]|\.{1,2}|na|n/a|n\.a\.|nan|null|none|#n/a)?\s*", re.I)
PANDAS_TYPES = (pd.CategoricalDtype, pd.PeriodDtype, pd.IntervalDtype)
#: NumPy's kind for what pandas infers from a column of objects.
INFERRED_KINDS = {"boolean": "b", "integer": "i", "datetime": "M", "timedelta": "m", "empty": "f"}
#: Unsigned integers from here on do not fit into int64.
INT64_LIMIT = 2**63
#: Single and double precision hold every integer up to these, and skip some beyond.
SINGLE_EXACT_INTEGERS = 2**24
DOUBLE_EXACT_INTEGERS = 2**53
#: Multiples of one in this many, such as counts, halves and quarters, are exact in any precision.
EXACT_DENOMINATOR = 256
#: Data in double precision nearly always show it in this many rows, which saves a full pass.
FIRST_ROWS = 100
#: A category with more levels, of which some are numbers and some text, is hardly meant as labels.
MAX_MIXED_LEVELS = 10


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


def _read_numbers(values: pd.Series, kind: str) -> Column:
    """Return ``values`` of NumPy's ``kind`` as an array, masked if integers or booleans are NA."""
    if kind == "f":
        is_single = getattr(values.dtype, "itemsize", 8) <= 4
        return values.to_numpy(np.float32 if is_single else float, copy=True, na_value=np.nan)
    is_missing = missing_rows(values)
    present = values[~is_missing] if is_missing.any() else values
    dtype: type = np.int64
    if kind == "b":
        dtype = bool
    elif kind == "u" and len(present) and present.max() >= INT64_LIMIT:
        dtype = np.uint64
    filled: Array = np.zeros(len(values), dtype)
    filled[~is_missing] = np.array(present, dtype=filled.dtype)
    masked = pd.arrays.BooleanArray if kind == "b" else pd.arrays.IntegerArray
    return masked(filled, is_missing) if is_missing.any() else filled


def _read_objects(values: pd.Series) -> Column:
    """Give objects that are all numbers, booleans or dates that type, and copy any others."""
    if pd.api.types.infer_dtype(values) == "string":
        return values.to_numpy(copy=True)
    is_code = np.array([type(value) is StataMissingValue for value in values], dtype=bool)
    values = values.mask(values.isna().to_numpy() | is_code)
    present = values.dropna()
    kind = INFERRED_KINDS.get(pd.api.types.infer_dtype(present))
    if kind is None and all(isinstance(value, Real | Decimal) for value in present):
        kind = "f"
    try:
        if kind == "M":
            return pd.to_datetime(values).array
        if kind == "m":
            return pd.to_timedelta(values).array
        if kind is not None:
            return _read_numbers(values, kind)
    except (OverflowError, ValueError):
        pass  # identifiers beyond 64 bits, or dates in several zones, stay as they are
    return values.to_numpy(copy=True)


def _standard_type(values: Any) -> type:
    """Return the type in which to keep a NumPy array of numbers or booleans.

    Single precision stays single, so that w == 0.1 compares as it does in the user's frame.
    """
    kind = values.dtype.kind
    if kind == "b":
        return bool
    if kind == "f":
        return np.float32 if values.dtype.itemsize <= 4 else float
    if kind == "u" and np.asarray(values).max(initial=0) >= INT64_LIMIT:
        return np.uint64
    return np.int64


def read_column(values: Any, name: str) -> Column:
    """A private copy of ``values``, the same for every way of storing one kind of value."""
    if isinstance(values, pd.DataFrame):
        return values.copy()
    if values.dtype.kind == "c" or (values.ndim > 1 and not is_numeric(values)):
        raise DataError(f"{name!r} must hold real numbers, but its type is {values.dtype}.")
    if isinstance(values.dtype, pd.SparseDtype):
        values = pd.Series(values).sparse.to_dense()
    if isinstance(values.dtype, np.dtype) and is_numeric(values):
        return np.array(values, dtype=_standard_type(values))
    values = pd.Series(values, dtype=object if values.dtype == object else None)
    if is_numeric(values):
        return _read_numbers(values, values.dtype.kind)
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pd.Series(values.array.__arrow_array__().to_pandas().array)
    if values.dtype.kind in "mM" or isinstance(values.dtype, PANDAS_TYPES):
        return values.array.copy()
    return _read_objects(values.astype(object))


def take_rows(column: Column, rows: Array) -> Column:
    """Return some ``rows`` of ``column``, as a NumPy array if they are numbers with none
    missing.
    """
    part = column.iloc[rows] if isinstance(column, pd.DataFrame) else column[rows]
    if is_numeric(part) and not isinstance(part, np.ndarray) and not part.isna().any():
        return part.to_numpy(part.dtype.numpy_dtype)
    return part


def is_single_precision(column: Column) -> bool:
    """Whether the numbers were rounded to float32, whatever they are stored as now."""
    if not (isinstance(column, np.ndarray) and column.dtype.kind == "f"):
        return False
    with np.errstate(all="ignore"):
        for values in (column[:FIRST_ROWS], column):
            if not np.array_equal(values.astype(np.float32), values, equal_nan=True):
                return False
        has_fine_fraction = column * EXACT_DENOMINATOR % 1 > 0
        is_large = np.abs(column) > SINGLE_EXACT_INTEGERS
        return bool((has_fine_fraction | is_large).any())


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
    # It is text in earnest if under half of the levels that are not missing look like numbers.
    if not numbers or 2 * len(numbers) < len(levels) - len(codes):
        return
    unread = np.isnan(pd.to_numeric(np.array(levels, object), errors="coerce").astype(float))
    # A category is taken as meant, unless it looks like a partly labelled Stata variable.
    if not is_category(column) or (unread.any() and len(levels) > MAX_MIXED_LEVELS):
        raise DataError(
            f"{name!r} looks like numbers that were read as text, with values such as "
            f"{listing(sorted(np.array(levels)[unread]) or levels, 5)}. Read the file with "
            "decimal=, thousands=, na_values= or convert_categoricals=False, or use "
            f"pd.to_numeric. If they really are labels, write C({name})."
        )
