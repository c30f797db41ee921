"""Trace each name in an expression to a column, a parameter or the calling code."""

from __future__ import annotations

import re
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
#: Absorbed effects and other packages' syntax are rewritten in terms of these.
REWRITING = ("C", "I", "center", "Treatment", "Sum")


def visible_names(frame: FrameType) -> Mapping[str, Any]:
    """The names that code in ``frame`` sees. A comprehension has a frame of its own."""
    scopes = [dict(frame.f_locals)]
    outer = frame.f_back
    while outer is not None and frame.f_code.co_name in COMPREHENSIONS:
        if frame.f_code in outer.f_code.co_consts:
            scopes.append(dict(outer.f_locals))
            frame = outer
        outer = outer.f_back
    return ChainMap(*scopes, frame.f_globals)


def protecting_ours(
    caller: Mapping[str, Any], written: str, frame: pd.DataFrame
) -> Mapping[str, Any]:
    """The ``caller``'s names, without functions that would hide those which rewriting adds.

    A function stays if the text as ``written`` names it, other than as a column of the ``frame``.
    """
    unquoted = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", written)

    def is_written(name: str) -> bool:
        ending = r"\s*\(" if name in frame.columns else r"\b"
        return bool(re.search(rf"\b{name}{ending}", unquoted))

    hidden = [name for name in REWRITING if callable(caller.get(name)) and not is_written(name)]
    return ChainMap({name: FUNCTIONS[name] for name in hidden}, caller)  # type: ignore[arg-type]


def hidden_function(name: str) -> FormulaError:
    return FormulaError(
        f"Your own {name!r} hides the built-in function that this model needs. Rename yours."
    )


def trace(
    code: str, frame: pd.DataFrame, parameters: Parameters, caller: Mapping[str, Any], clock: Clock
) -> tuple[Factor, dict[str, Any]]:
    """Return the factor ``code``, and the columns that it uses as they stand in ``frame``.

    A name is looked up among the columns, then the parameters, then the ``caller``'s variables.
    A caller's array with a value for each row counts as a column.
    """
    code = quote_dotted_columns(code, frame.columns)
    expression = parse(code)
    raw = {}
    parameter_names = []
    caller_values = {}
    for name in expression.values:
        column = find_column(frame, name)
        from_caller = caller.get(name)
        if column is not None and name in parameters.start:
            raise OptionError(f"{name!r} is both in start and a column. Rename the parameter.")
        if column is not None:
            raw[name] = column
        elif name in parameters.start or name in parameters.fixed:
            parameter_names.append(name)
        elif _is_per_row(from_caller, len(frame), expression.column == name):
            raw[name] = _aligned_with_rows(from_caller, frame, name)
        elif name in caller and name != "np" and expression.column != name:
            caller_values[name] = from_caller
        elif name not in FUNCTIONS or (
            name.islower() and name not in ("np", "int", "float", "str", "bool")
        ):
            raise _unknown_name(frame, name, code)
    uses_clock = False
    for name in expression.functions:
        from_caller = caller.get(name)
        # The caller's own lag keeps working, unless time= or unit= shows that ours is meant.
        if name in SHIFTS and (clock.names or not callable(from_caller)):
            uses_clock = True
            raw.update({clock_name: find_column(frame, clock_name) for clock_name in clock.names})
        elif callable(from_caller) and not _prefers_ours(from_caller, FUNCTIONS.get(name)):
            caller_values[name] = from_caller
        elif name not in FUNCTIONS:
            hint = f" Write np.{name}." if hasattr(np, name) else " Define or import it."
            raise FormulaError(f"{code!r} calls the unknown function {name!r}.{hint}")
    return Factor(
        code, tuple(raw), tuple(parameter_names), caller_values, clock=clock if uses_clock else None
    ), raw


def _is_per_row(value: Any, n: int, stands_alone: bool) -> bool:
    """Whether the caller's ``value`` is data for ``n`` rows. A list is so only as a whole term."""
    if isinstance(value, list):
        return stands_alone and len(value) == n
    is_array = isinstance(value, np.ndarray | pd.Series | pd.Categorical | pd.DataFrame)
    return is_array and np.shape(value)[:1] == (n,) and (n > 0 or stands_alone)


def _aligned_with_rows(value: Any, frame: pd.DataFrame, name: str) -> Any:
    """Return the caller's ``value`` in the order of the rows of ``frame``."""
    if not isinstance(value, pd.DataFrame):
        return np.asarray(value) if np.ndim(value) > 1 else row_values(value, frame, repr(name))
    order = row_values(pd.Series(np.arange(len(value)), value.index), frame, repr(name))
    return value.iloc[order.to_numpy()]


def _prefers_ours(function: Any, ours: Any) -> bool:
    """Whether ``ours`` is used in place of the caller's ``function`` of the same name.

    ``from math import exp`` must not displace the version for arrays, nor patsy's C ours.
    """
    unfit = getattr(function, "__module__", None) in ("math", "patsy.categorical")
    return function is ours or (ours is not None and unfit)


def _unknown_name(frame: pd.DataFrame, name: str, code: str) -> DataError:
    advice = "" if parse(code).column == name else " If it is a parameter, name it in start=."
    return unknown_column(frame, name, advice)


def read_clock(time: Any, unit: Any, frame: pd.DataFrame) -> tuple[Clock, dict[str, Any]]:
    """The clock of the ``time`` and ``unit`` options, and its columns as ``frame`` has them."""
    if not (time is None or isinstance(time, str)):
        raise OptionError("time must be the name of a column or of an index level.")
    if unit is None:
        units = []
    elif isinstance(unit, list | tuple) and unit:
        units = list(unit)
    else:
        units = [unit]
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
