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

#: The functions in the module ``operator``, by the names of their nodes in ``ast``.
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
#: Methods that give a category other labels, so that the result is a category too.
RELABELLINGS = {"where", "mask", "fillna", "replace"}
#: Two ways to compute one value agree to this relative error, which is far above rounding and far
#: below what an overflow or another set of rows does.
SAME_VALUE = 1e-9


def _kind(value: Any) -> str:
    """The dtype's kind for an array with rows; empty for anything else."""
    has_rows = isinstance(value, pd.Series | pd.api.extensions.ExtensionArray | pd.Index)
    return value.dtype.kind if has_rows or (isinstance(value, np.ndarray) and value.ndim) else ""


def _is_float(value: Any) -> bool:
    return isinstance(value, float) or _kind(value) == "f"


def _as_double(value: Any) -> Any:
    return value.astype(float) if _kind(value) == "f" and value.dtype != float else value


def _as_floats(value: Any) -> Any:
    return value.astype(float) if _kind(value) in ("b", "i", "u") else value


def _as_integers(value: Any) -> Any:
    """Return floats that are all whole as integers. A column with missing values is often such."""
    return value.astype(np.int64) if _kind(value) == "f" and np.all(value % 1 == 0) else value


def _as_pandas_times(value: Any) -> Any:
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
        return pd.Timestamp(value) if type(value) is datetime.date else _as_pandas_times(value)

    return [stamped(value) for value in operands]


def _ignores_missing(function: Any, takes_labels: bool = False) -> bool:
    """Whether this is Python code with no word of missing values or of other rows.

    A check of types says nothing about missing values, unless the function ``takes_labels`` one
    at a time: a missing label is a float among strings, and ``isinstance`` is how to ask for it.
    """
    code = getattr(function, "__code__", None)
    if not isinstance(code, CodeType):
        return False
    words = {*code.co_names, *(item for item in code.co_consts if isinstance(item, str))}
    if takes_labels and "isinstance" in words:
        return False
    return words.isdisjoint({*MISSING_TESTS, *MISSING_FILLS, *NEIGHBOUR_CALLS})


def same_numbers(first: Any, second: Any) -> bool:
    """Whether two numeric columns or matrices are equal up to rounding, with NaN equal to NaN."""
    first = pd.DataFrame(first).to_numpy(float, na_value=np.nan)
    second = pd.DataFrame(second).to_numpy(float, na_value=np.nan)
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=SAME_VALUE, atol=0, equal_nan=True)


def _attempt(operation: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Return the result of ``operation``, or None if it fails."""
    try:
        return operation(*operands)
    except Exception:
        return None


def _without_overflow(operation: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Apply ``operation``, and use floats in place of integer operands if those overflow.

    NumPy's integers wrap around silently, so the operation is repeated on floats. If the two
    differ, Python's unbounded integers decide, since it may be the floats that lost digits.
    """
    kinds = [_kind(operand) for operand in operands]
    if not {"i", "u"}.intersection(kinds):
        result = operation(*operands)
        is_half = _kind(result) == "f" and result.dtype == np.float16  # NumPy's exp of a boolean
        return operation(*map(_as_floats, operands)) if is_half else result
    floats = [_as_floats(v) if kind in ("i", "u") else v for v, kind in zip(operands, kinds)]
    try:
        result = operation(*operands)
    except (OverflowError, ValueError, TypeError):
        on_floats = _attempt(operation, floats)
        if on_floats is None:
            raise
        return on_floats
    if not (_kind(result) and is_numeric(result)):
        return result
    on_floats = _attempt(operation, floats)
    if not (_kind(on_floats) and is_numeric(on_floats)) or same_numbers(result, on_floats):
        return result
    unbounded = [v.astype(object) if kind in ("i", "u") else v for v, kind in zip(operands, kinds)]
    confirmed = _attempt(lambda *exact: same_numbers(result, operation(*exact)), unbounded)
    return result if confirmed else on_floats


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
    result = _without_overflow(operation, plain)
    return (
        result.astype("category") if name in RELABELLINGS and is_category(operands[0]) else result
    )


def _method(name: str, column: Any, /, *args: Any, **keywords: Any) -> Any:
    return getattr(column, name)(*args, **keywords)


class Operations:
    """Carries out each operator and call of one evaluation.

    Given the number of rows ``n``, it also keeps account of missing values. ``guessed``
    marks rows in which one was read as something else. ``undefined`` says that a number
    such as log(−1) arose, which ``patch`` replaces by 1 to tell it from a missing one.
    """

    def __init__(self, n: int | None = None, patch: bool = False) -> None:
        self.n = n
        self.patch = patch
        self.guessed = np.zeros(n or 0, dtype=bool)
        self.undefined = False

    def operator(self, strict: bool, name: str, *operands: Any) -> Any:
        """Apply the function ``name`` of the module ``operator``; see `_track_missing` for
        ``strict``.
        """
        operation = getattr(operator, name)
        if name in BITWISE.values():
            result = operation(*map(_as_integers, operands))
        elif name in PREDICATES:
            if any(map(is_category, operands)):
                result = _apply(operation, name, operands)
            else:
                result = operation(*_comparable(operands))
        elif any(map(_is_float, operands)) and not any(map(is_category, operands)):
            result = operation(*map(_as_double, operands))
        else:
            counts = [_as_floats(v) if _kind(v) == "b" else _as_double(v) for v in operands]
            result = _apply(operation, name, _comparable(counts))
        return self._track_missing(result, operands, strict, computes=True)

    def call(self, strict: bool, name: str, function: Any, /, *args: Any, **keywords: Any) -> Any:
        """``function(*args)``; a method comes with its owner as the first argument."""
        if name in ("I", "C") or isinstance(function, WithState):
            return function(*args, **keywords)
        operands = (
            _comparable(args) if name in PREDICATES else [_as_double(value) for value in args]
        )
        invalid: list[Any] = []
        with np.errstate(invalid="call", call=lambda *flag: invalid.append(flag)):
            result = _apply(partial(function, **keywords), name, operands)
        is_mathematical = (
            bool(invalid) or isinstance(function, np.ufunc) or name in ("boxcox", "pow")
        )
        may_hide_missing = is_mathematical or name in CONVERSIONS or _kind(result) == "b"
        if name in ("apply", "map"):
            may_hide_missing |= any(
                _ignores_missing(argument, _kind(args[0]) == "O") for argument in args[1:]
            )
        may_hide_missing |= isinstance(function, FunctionType) and _ignores_missing(function)
        return self._track_missing(result, args, strict and may_hide_missing, is_mathematical)

    def method(self, strict: bool, name: str, owner: Any, /, *args: Any, **keywords: Any) -> Any:
        """Call ``owner.name(*args)``, with an ``owner`` that is a column as one of the operands."""
        if not _kind(owner):
            return self.call(strict, name, getattr(owner, name), *args, **keywords)

        return self.call(strict, name, partial(_method, name), owner, *args, **keywords)

    def lookup(self, table: Any, key: Any) -> Any:
        """``table[key]``; what a column of keys looks up belongs to that column's rows."""
        result = table[_as_integers(key)]
        is_keyed = (
            isinstance(key, pd.Series) and _kind(key) != "b" and np.shape(result) == key.shape
        )
        return result.set_axis(key.index) if is_keyed and isinstance(result, pd.Series) else result

    def accessed(self, strict: bool, accessor: str, column: Any, use: Callable[[Any], Any]) -> Any:
        """What ``use`` makes of an accessor such as ``column.str`` or ``column.dt``."""
        owner = _as_pandas_times(column) if accessor == "dt" else column
        if accessor == "str" and (holds_dates(column) or isinstance(column.dtype, pd.PeriodDtype)):
            owner = column.astype(str).mask(column.isna())
        return self._track_missing(use(getattr(owner, accessor)), [column], strict, computes=False)

    def _track_missing(
        self, result: Any, operands: Sequence[Any], strict: bool, computes: bool
    ) -> Any:
        """Record what one step did with missing values, and return its ``result``.

        If the step is ``strict``, rows with a missing operand that still got a value are marked
        as ``guessed``. If it ``computes`` numbers, a NaN from complete operands is
        ``undefined``.
        """
        if self.n is None or not (strict or computes) or np.shape(result)[:1] != (self.n,):
            return result
        missing_input = np.zeros(self.n, dtype=bool)
        for operand in operands:
            if isinstance(operand, float) or (_kind(operand) and len(operand) == self.n):
                missing_input |= missing_rows(operand)
        missing_result = missing_rows(result)
        if strict:
            self.guessed |= missing_input & ~missing_result
        if (
            computes
            and _kind(result) == "f"
            and result.ndim == 1
            and (missing_result & ~missing_input).any()
        ):
            self.undefined = True
            if self.patch:
                result = result.copy()
                result[missing_result & ~missing_input] = 1.0
        return result
