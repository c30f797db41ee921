"""Run an expression as pandas would, but for three of its silent faults.

Integers do not overflow, booleans add up as 0 and 1, and a missing value does not turn
into False unless the expression asks about it.
"""

from __future__ import annotations

import datetime
import operator
from collections.abc import Callable, Sequence
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.data.columns import holds_dates, is_category, is_numeric, missing_rows
from kmdstats.formula.expressions.expression import MISSING_FILLS, MISSING_TESTS, NEIGHBOUR_CALLS
from kmdstats.formula.expressions.functions import WithState

ARITHMETIC = {
    **{"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "FloorDiv": "floordiv"},
    **{"Mod": "mod", "Pow": "pow", "USub": "neg"},
}
BITWISE = {"BitOr": "or_", "BitAnd": "and_", "Invert": "invert"}
COMPARISONS = {"Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge", "Eq": "eq", "NotEq": "ne"}
#: Calls that test a value, and so must see float32 as it is stored.
PREDICATES = {"between", "isin", *COMPARISONS.values()}
#: Calls that give a missing value a level or a number without saying so.
CONVERSIONS = {"astype", "digitize", "get_dummies", "searchsorted"}
RELABELLINGS = {"where", "mask", "fillna", "replace"}


def _kind(value: Any) -> str:
    """The dtype's kind for an array with rows; empty for anything else."""
    has_rows = isinstance(value, pd.Series | pd.api.extensions.ExtensionArray | pd.Index)
    return value.dtype.kind if has_rows or (isinstance(value, np.ndarray) and value.ndim) else ""


def _is_float(value: Any) -> bool:
    return isinstance(value, float) or _kind(value) == "f"


def _double(value: Any) -> Any:
    return value.astype(float) if _kind(value) == "f" and value.dtype != float else value


def _as_floats(value: Any) -> Any:
    return value.astype(float) if _kind(value) in ("b", "i", "u") else value


def _whole(value: Any) -> Any:
    """Floats that hold whole numbers, as a column with gaps does, as integers."""
    return value.astype(np.int64) if _kind(value) == "f" and np.all(value % 1 == 0) else value


def _timed(value: Any) -> Any:
    """Python's dates and durations in the types that pandas computes with."""
    if not (isinstance(value, pd.Series) and value.dtype == object):
        return value
    return pd.to_datetime(value) if holds_dates(value) else value.infer_objects()


def _comparable(operands: Sequence[Any]) -> Sequence[Any]:
    """Dates as one type, since Python's never equal pandas' or their own text."""
    if not any(_kind(v) in ("O", "M") and holds_dates(v) for v in operands):
        return operands

    def stamped(value: Any) -> Any:
        if isinstance(value, list | tuple | set):
            zone = getattr(operands[0].dtype, "tz", None) if _kind(operands[0]) else None
            return [pd.Timestamp(v, tz=zone) if isinstance(v, str) else stamped(v) for v in value]
        return pd.Timestamp(value) if type(value) is datetime.date else _timed(value)

    return [stamped(value) for value in operands]


def _is_oblivious(function: Any, takes_labels: bool = False) -> bool:
    """Whether this is Python code with no word of missing values or of other rows.

    A check of types says nothing about missing values, unless the function ``takes_labels`` one
    at a time: a missing label is a float among strings, and ``isinstance`` is how to ask for it.
    """
    if not isinstance(code := getattr(function, "__code__", None), CodeType):
        return False
    words = {*code.co_names, *(item for item in code.co_consts if isinstance(item, str))}
    if takes_labels and "isinstance" in words:
        return False
    return words.isdisjoint({*MISSING_TESTS, *MISSING_FILLS, *NEIGHBOUR_CALLS})


def _agree(first: Any, second: Any) -> bool:
    first, second = (pd.DataFrame(v).to_numpy(float, na_value=np.nan) for v in (first, second))
    return first.shape == second.shape and np.allclose(first, second, 1e-9, 0, equal_nan=True)


def _attempt(operation: Callable[..., Any], operands: Sequence[Any]) -> Any:
    try:
        return operation(*operands)
    except Exception:
        return None


def _without_overflow(operation: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """The result on integers, unless floats give another that unbounded integers do not refute."""
    kinds = [_kind(operand) for operand in operands]
    if not {"i", "u"}.intersection(kinds):
        found = operation(*operands)
        is_half = _kind(found) == "f" and found.dtype == np.float16  # NumPy's exp of a boolean
        return operation(*map(_as_floats, operands)) if is_half else found
    floats = [_as_floats(v) if kind in ("i", "u") else v for v, kind in zip(operands, kinds)]
    try:
        found = operation(*operands)
    except (OverflowError, ValueError, TypeError):
        if (wide := _attempt(operation, floats)) is None:
            raise
        return wide
    if not (_kind(found) and is_numeric(found)):
        return found
    wide = _attempt(operation, floats)
    if not (_kind(wide) and is_numeric(wide)) or _agree(found, wide):
        return found
    unbounded = [v.astype(object) if kind in ("i", "u") else v for v, kind in zip(operands, kinds)]
    confirmed = _attempt(lambda *exact: _agree(found, operation(*exact)), unbounded)
    return found if confirmed else wide


def _apply(operation: Callable[..., Any], name: str, operands: Sequence[Any]) -> Any:
    """The operation; where pandas refuses it for a category, the same on the category's values."""
    try:
        return _without_overflow(operation, operands)
    except TypeError:
        categories = [operand for operand in operands if is_category(operand)]
        ranks_text = any(c.dtype.ordered and not is_numeric(c.dtype.categories) for c in categories)
        if not categories or (ranks_text and name in PREDICATES):
            raise
    plain = [
        pd.Series(np.asarray(v), getattr(v, "index", None)) if is_category(v) else v
        for v in operands
    ]
    found = _without_overflow(operation, plain)
    return found.astype("category") if name in RELABELLINGS and is_category(operands[0]) else found


def _method(name: str, column: Any, /, *args: Any, **keywords: Any) -> Any:
    return getattr(column, name)(*args, **keywords)


class Operations:
    """Carries out each operator and call of one evaluation.

    Given the number of rows ``n``, it also keeps account of missing values. ``guessed``
    marks rows in which one was read as something else. ``undefined`` says that a number
    such as log(−1) arose, which ``patch`` replaces by 1 to tell it from a missing one.
    """

    def __init__(self, n: int | None = None, patch: bool = False) -> None:
        self.n, self.patch = n, patch
        self.guessed, self.undefined = np.zeros(n or 0, dtype=bool), False

    def operator(self, strict: bool, name: str, *operands: Any) -> Any:
        operation = getattr(operator, name)
        if name in BITWISE.values():
            found = operation(*map(_whole, operands))
        elif name in PREDICATES:
            has_category = any(map(is_category, operands))
            found = (
                _apply(operation, name, operands)
                if has_category
                else operation(*_comparable(operands))
            )
        elif any(map(_is_float, operands)) and not any(map(is_category, operands)):
            found = operation(*map(_double, operands))
        else:
            counts = [_as_floats(v) if _kind(v) == "b" else _double(v) for v in operands]
            found = _apply(operation, name, _comparable(counts))
        return self._account(found, operands, strict, True)

    def call(self, strict: bool, name: str, function: Any, /, *args: Any, **keywords: Any) -> Any:
        """``function(*args)``; a method comes with its owner as the first argument."""
        if name in ("I", "C") or isinstance(function, WithState):
            return function(*args, **keywords)
        operands = _comparable(args) if name in PREDICATES else [_double(value) for value in args]
        invalid: list[Any] = []
        with np.errstate(invalid="call", call=lambda *flag: invalid.append(flag)):
            found = _apply(partial(function, **keywords), name, operands)
        is_mathematical = (
            bool(invalid) or isinstance(function, np.ufunc) or name in ("boxcox", "pow")
        )
        guesses = is_mathematical or name in CONVERSIONS or _kind(found) == "b"
        if name in ("apply", "map"):
            guesses |= any(_is_oblivious(each, _kind(args[0]) == "O") for each in args[1:])
        guesses |= isinstance(function, FunctionType) and _is_oblivious(function)
        return self._account(found, args, strict and guesses, is_mathematical)

    def method(self, strict: bool, name: str, owner: Any, /, *args: Any, **keywords: Any) -> Any:
        if not _kind(owner):
            return self.call(strict, name, getattr(owner, name), *args, **keywords)

        return self.call(strict, name, partial(_method, name), owner, *args, **keywords)

    def lookup(self, table: Any, key: Any) -> Any:
        """``table[key]``; what a column of keys looks up belongs to that column's rows."""
        found = table[_whole(key)]
        is_keyed = isinstance(key, pd.Series) and _kind(key) != "b" and np.shape(found) == key.shape
        return found.set_axis(key.index) if is_keyed and isinstance(found, pd.Series) else found

    def accessed(self, strict: bool, accessor: str, column: Any, use: Callable[[Any], Any]) -> Any:
        """What ``use`` makes of an accessor such as ``column.str`` or ``column.dt``."""
        owner = _timed(column) if accessor == "dt" else column
        if accessor == "str" and (holds_dates(column) or isinstance(column.dtype, pd.PeriodDtype)):
            owner = column.astype(str).mask(column.isna())
        return self._account(use(getattr(owner, accessor)), [column], strict, False)

    def _account(self, found: Any, operands: Sequence[Any], strict: bool, computes: bool) -> Any:
        if self.n is None or not (strict or computes) or np.shape(found)[:1] != (self.n,):
            return found
        gaps = np.zeros(self.n, dtype=bool)
        for operand in operands:
            if isinstance(operand, float) or (_kind(operand) and len(operand) == self.n):
                gaps |= missing_rows(operand)
        lost = missing_rows(found)
        if strict:
            self.guessed |= gaps & ~lost
        if computes and _kind(found) == "f" and found.ndim == 1 and (lost & ~gaps).any():
            self.undefined = True
            if self.patch:
                found = found.copy()
                found[lost & ~gaps] = 1.0
        return found
