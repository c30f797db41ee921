"""Trace each name in an expression to a column, a parameter or the calling code."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.data.frames import find_column, row_values, unknown_column
from kmdstats.data.sample import Columns
from kmdstats.data.time import Clock
from kmdstats.errors import DataError, FormulaError, OptionError
from kmdstats.formula.calls import quote_dotted_columns
from kmdstats.formula.expressions.expression import parse
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.expressions.functions import FUNCTIONS, SHIFTS
from kmdstats.formula.specification import Parameters

COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


def visible_names(frame: FrameType) -> Mapping[str, Any]:
    """The names that code in ``frame`` sees. A comprehension has a frame of its own."""
    scopes, outer = [dict(frame.f_locals)], frame.f_back
    while outer is not None and frame.f_code.co_name in COMPREHENSIONS:
        if frame.f_code in outer.f_code.co_consts:
            scopes.append(dict(outer.f_locals))
            frame = outer
        outer = outer.f_back
    return ChainMap(*scopes, frame.f_globals)


def trace(
    code: str, frame: pd.DataFrame, parameters: Parameters, caller: Mapping[str, Any], clock: Clock
) -> tuple[Factor, dict[str, Any]]:
    """The factor ``code``, and the columns that it uses as they stand in ``frame``."""
    code = quote_dotted_columns(code, frame.columns)
    expression, raw, moving, names = parse(code), {}, [], {}
    for name in expression.values:
        column, outer = find_column(frame, name), caller.get(name)
        if column is not None and name in parameters.start:
            raise OptionError(f"{name!r} is both in start and a column. Rename the parameter.")
        if column is not None:
            raw[name] = column
        elif name in parameters.start or name in parameters.fixed:
            moving.append(name)
        elif _is_per_row(outer, len(frame), expression.column == name):
            raw[name] = _per_row(outer, frame, name)
        elif name in caller and name != "np" and expression.column != name:
            names[name] = outer
        elif name not in FUNCTIONS or (
            name.islower() and name not in ("np", "int", "float", "str", "bool")
        ):
            raise _unknown_name(frame, name, code)
    shifts = False
    for name in expression.functions:
        outer = caller.get(name)
        # The caller's own lag keeps working, unless time= or unit= shows that ours is meant.
        if name in SHIFTS and (clock.names or not callable(outer)):
            shifts = True
            raw.update({each: find_column(frame, each) for each in clock.names})
        elif callable(outer) and not _gives_way(outer, FUNCTIONS.get(name)):
            names[name] = outer
        elif name not in FUNCTIONS:
            hint = f" Write np.{name}." if hasattr(np, name) else " Define or import it."
            raise FormulaError(f"{code!r} calls the unknown function {name!r}.{hint}")
    return Factor(code, tuple(raw), tuple(moving), names, clock=clock if shifts else None), raw


def _is_per_row(value: Any, n: int, stands_alone: bool) -> bool:
    if isinstance(value, list):
        return stands_alone and len(value) == n
    is_array = isinstance(value, np.ndarray | pd.Series | pd.Categorical | pd.DataFrame)
    return is_array and np.shape(value)[:1] == (n,) and (n > 0 or stands_alone)


def _per_row(value: Any, frame: pd.DataFrame, name: str) -> Any:
    if not isinstance(value, pd.DataFrame):
        return np.asarray(value) if np.ndim(value) > 1 else row_values(value, frame, repr(name))
    order = row_values(pd.Series(np.arange(len(value)), value.index), frame, repr(name))
    return value.iloc[order.to_numpy()]


def _gives_way(function: Any, ours: Any) -> bool:
    """``from math import exp`` must not displace the version for arrays, nor patsy's C ours."""
    unfit = getattr(function, "__module__", None) in ("math", "patsy.categorical")
    return function is ours or (ours is not None and unfit)


def _unknown_name(frame: pd.DataFrame, name: str, code: str) -> DataError:
    advice = "" if parse(code).column == name else " If it is a parameter, name it in start=."
    return unknown_column(frame, name, advice)


def read_clock(time: Any, unit: Any, frame: pd.DataFrame) -> tuple[Clock, dict[str, Any]]:
    """The clock of the ``time`` and ``unit`` options, and its columns as ``frame`` has them."""
    if not (time is None or isinstance(time, str)):
        raise OptionError("time must be the name of a column or of an index level.")
    units = [] if unit is None else unit if isinstance(unit, list | tuple) and unit else [unit]
    if not all(isinstance(name, str) for name in units):
        raise OptionError(
            "unit must be the name of a column or of an index level, or a list of them."
        )
    if time in units:
        raise OptionError(f"{time!r} is both time= and part of unit=. Remove it from unit=.")
    raw = {} if time is None else {time: row_values(time, frame, "time=")}
    raw.update({name: row_values(name, frame, "unit=") for name in units})
    unit = tuple(units) if len(units) > 1 else next(iter(units), None)
    return Clock.of(time, unit, Columns.read(raw, frame.index).values), raw
