"""Factors: expressions with all that they learned from the data, as plain values."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import Column, is_numeric, read_column, refuse_misread, take_rows
from kmdstats.data.dtypes import as_at_the_fit
from kmdstats.data.labels import positions_among
from kmdstats.data.sample import Columns
from kmdstats.data.time import Clock
from kmdstats.errors import DataError, FormulaError, KMDError, listing
from kmdstats.formula.expressions.compiling import OPERATIONS, VARIABLES, compiled
from kmdstats.formula.expressions.expression import called, name_of, parse
from kmdstats.formula.expressions.functions import (
    FUNCTIONS,
    SHIFTS,
    Levels,
    WithState,
    is_stateful,
    shift,
)
from kmdstats.formula.expressions.operations import Operations

#: Of two levels, one that is spelled like this is coded as 1.
AFFIRMATIVE = {"yes", "y", "true"}
#: Stata's code for a missing value in single precision.
STATA_MISSING = 2.0**127
#: Squares of larger values come near to overflow. Stata's code in double precision lies beyond.
MAX_MAGNITUDE = 1e150


@dataclass(frozen=True)
class Value:
    """What an expression gave: a ``column``, what ``C(…)`` said about it, and learned states."""

    column: Column
    coding: Levels | None
    states: list[Any]


@dataclass(frozen=True)
class Factor:
    """An expression in data ``columns``, model ``parameters`` and the caller's ``names``.

    Attributes
    ----------
    states : what stateful transforms learned, in the order of their calls
    levels : None for a numeric factor, which has ``width`` columns
    dropped_levels : levels that occur only in rows that the fit dropped
    reach : what a row's value depends on: its own "row", its "neighbours" in order or in a
        group, or a statistic of the whole "sample"
    sees_dropped_rows : whether the expression runs on all rows, and not just those used
    dtypes : the types that columns had at the fit, where new data may lack them
    is_single : whether an input was rounded to single precision
    clock : what ``lag``, ``lead`` and ``diff`` go by, if the expression calls them
    references : for ``C(f, ref=…)``, the positions of the levels that get no dummy
    """

    code: str
    columns: tuple[str, ...]
    parameters: tuple[str, ...] = ()
    names: dict[str, Any] = field(default_factory=dict)
    states: tuple[Any, ...] = ()
    levels: tuple[Any, ...] | None = None
    width: int = 1
    dropped_levels: tuple[Any, ...] = ()
    reach: Literal["row", "neighbours", "sample"] = "row"
    sees_dropped_rows: bool = False
    dtypes: dict[str, Any] = field(default_factory=dict)
    is_single: bool = False
    clock: Clock | None = None
    references: tuple[int, ...] | None = None

    @property
    def is_simple(self) -> bool:
        """Whether each row's value comes from that row, and needs all its inputs."""
        expression = parse(self.code)
        return expression.is_simple and not any(name in self.names for name in expression.functions)

    def _argument(self, columns: Columns, name: str) -> Any:
        """Return the column ``name`` as the expression sees it: a Series, unless an array will
        do.
        """
        column = columns.values[name]
        if name in self.dtypes:
            return as_at_the_fit(columns.series(name), self.dtypes[name])
        is_array = isinstance(column, np.ndarray) and is_numeric(column)
        return column if is_array and self.is_simple else columns.series(name)

    def run(
        self,
        columns: Columns,
        theta: Mapping[str, float],
        used: Array | None = None,
        operations: Operations | None = None,
    ) -> Value:
        """Evaluate the expression on every row of ``columns``, at the parameters ``theta``.

        A transform without a state learns one from the positions ``used``, or for None from all.
        ``operations`` is for a caller that wants its account of missing values.
        """
        expression = parse(self.code)
        if expression.column == self.code and self.columns and not self.dtypes:
            return Value(columns.values[self.code], None, [])
        known_states = iter(self.states)
        learned_states: list[Any] = []
        try:
            variables = {name: self._argument(columns, name) for name in self.columns}
            variables.update({name: np.float64(theta[name]) for name in self.parameters})
            scope = {
                "__builtins__": FUNCTIONS,
                VARIABLES: variables,
                OPERATIONS: operations or Operations(),
                **self.names,
            }
            if self.clock is not None:
                clock_values = {name: variables[name] for name in self.clock.names}
                clock_columns = Columns.read(clock_values, columns.index)
                for name in SHIFTS:
                    scope.setdefault(name, partial(shift, name, self.clock, clock_columns))
            for name in expression.functions:
                function = scope.get(name, FUNCTIONS.get(name))
                if is_stateful(function):
                    mask = np.zeros(len(columns), dtype=bool)
                    mask[slice(None) if used is None else used] = True
                    scope[name] = WithState(function, known_states, learned_states, mask)
            with np.errstate(all="ignore"):
                result = eval(compiled(self.code, tuple(variables)), scope)
        except KMDError:
            raise
        except Exception as error:
            raise self._failure(error, columns) from error
        if isinstance(result, Levels):
            return Value(self._column(result.values, columns), result, learned_states)
        return Value(self._column(result, columns), None, learned_states)

    def _failure(self, error: Exception, columns: Columns) -> FormulaError:
        """Return the error for an expression that failed, or raise if a misread column explains
        it.
        """
        labelled = [name for name in self.columns if not is_numeric(columns.values[name])]
        if isinstance(error, TypeError | ValueError):
            for name in labelled:
                if getattr(columns.values[name], "dtype", None) == np.dtype(object):
                    refuse_misread(columns.values[name], name)
        hint = f" Note that {listing(labelled)} does not hold numbers." if labelled else ""
        if any(called(n) == "Q" and not name_of(n) for n in ast.walk(parse(self.code).tree)):
            hint = ' Q("…") quotes the name of a column, so a function of yours needs another name.'
        return FormulaError(
            f"Cannot evaluate {self.code!r}: {type(error).__name__}: {error}.{hint}"
        )

    def _column(self, value: Any, columns: Columns) -> Column:
        """What the expression returned, as a column in the order of the rows."""
        n = len(columns)
        if type(value) is np.ndarray and value.dtype == float and value.shape[:1] == (n,):
            return value
        if isinstance(value, pd.Series | pd.DataFrame):
            value = _in_row_order(value, columns.index, self.code)
        if isinstance(value, pd.DataFrame) and all(is_numeric(v) for _, v in value.items()):
            value = value.to_numpy(float, na_value=np.nan)
        if not (
            np.isscalar(value) or hasattr(value, "__array__") or isinstance(value, list | range)
        ):
            raise FormulaError(
                f"{self.code!r} gives a {type(value).__name__}, not a value for each row. Join "
                "terms with '+', and give each method its brackets."
            )
        if not np.ndim(value):
            value = np.full(n, value)
        elif not hasattr(value, "dtype"):
            value = np.asarray(value)
        if len(value) != n or value.ndim > 2:
            raise FormulaError(
                f"{self.code!r} has shape {value.shape}, but the data have {n:,} rows. Make it a "
                "column of the data."
            )
        return read_column(value, self.code)

    def on_rows(self, columns: Columns, rows: Array | None, theta: Mapping[str, float]) -> Value:
        """Return the expression's value at the positions ``rows``, or for None at all."""
        if rows is None or not self.sees_dropped_rows:
            return self.run(columns.take(rows, self.columns), theta)
        value = self.run(columns, theta, rows)
        return Value(take_rows(value.column, rows), value.coding, value.states)

    def evaluate(self, columns: Columns, rows: Array | None, theta: Mapping[str, float]) -> Array:
        """(n, width) numbers, or (n,) positions in ``levels``, for the given ``rows``."""
        column = self.on_rows(columns, rows, theta).column
        if self.levels is None:
            values = self.numbers(column)
            if values.shape[1] != self.width:
                raise DataError(
                    f"{self.code!r} has {values.shape[1]} columns here and had {self.width} at "
                    "the fit. For labels write C(…), which remembers their levels."
                )
            return values
        codes = positions_among(column, self.levels)
        if (codes < 0).any():
            raise DataError(
                f"{self.code!r} has levels that the fit did not see: "
                f"{listing(pd.unique(column[codes < 0]))}. Its levels are "
                f"{listing(self.levels)}; drop or recode the other rows."
            )
        return codes

    def numbers(self, column: Column) -> Array:
        """``column`` as an (n, width) array."""
        try:
            if column.dtype.kind in "mM":
                raise TypeError
            array = np.asarray(column, dtype=float)
        except (TypeError, ValueError):
            raise DataError(
                f"{self.code!r} must be numeric here, but holds values such as "
                f"{listing(column[:3])}. Convert it to numbers."
            ) from None
        return array[:, None] if array.ndim == 1 else array

    def require_finite(self, values: Array) -> None:
        """Refuse infinite or undefined values, and codes for missing ones, by the term's name."""
        sizes = np.abs([values.min(initial=0.0), values.max(initial=0.0)])
        if np.isfinite(sizes).all():
            if not self.parameters and (sizes.max() > MAX_MAGNITUDE or STATA_MISSING in sizes):
                raise DataError(
                    f"{self.code!r} has values as large as {sizes.max():.3g}, which look like a "
                    "code for missing values. Replace them by NaN, or rescale the variable."
                )
            return
        count = np.count_nonzero(~np.isfinite(values).all(axis=1))
        remedy = "Drop those rows or change the term; the log of zero or less is a common cause."
        if self.parameters:
            remedy = (
                f"Choose other start values for {listing(self.parameters)}, or drop those rows."
            )
        when = " at the start values" if self.parameters else ""
        raise DataError(f"{self.code!r} is not finite in {count:,} rows{when}. {remedy}")

    def as_numbers(self, values: Array) -> Array:
        """(n, width) numbers from `evaluate`; two levels become 0 and 1."""
        if self.levels is None:
            return values
        ones = np.array([level == self.level_coded_one for level in self.levels], dtype=float)
        return ones[values][:, None]

    @property
    def is_boolean(self) -> bool:
        """Whether the values are True and False, and were not declared to be labels."""
        are_truths = all(isinstance(level, bool) for level in self.levels or [None])
        return are_truths and not parse(self.code).is_categorical

    @property
    def dummies(self) -> tuple[list[str], Array]:
        """The labels and the (levels, columns) coding of all levels but the ``references``.

        A boolean has one dummy, for True.
        """
        levels = self.levels or ()
        if self.is_boolean:
            return [""], np.array(levels, dtype=float)[:, None]
        kept = [j for j in range(len(levels)) if j not in (self.references or ())]
        return [f"[{levels[j]}]" for j in kept], np.eye(len(levels))[:, kept]

    @property
    def is_plain_number(self) -> bool:
        """Whether this is a numeric column as it stands."""
        return self.levels is None and parse(self.code).column is not None

    @property
    def level_coded_one(self) -> Any:
        """Of two levels, the one that counts as 1: a yes, or else the last."""
        levels = self.levels or (None,)
        return next((v for v in levels if str(v).strip().lower() in AFFIRMATIVE), levels[-1])


def _in_row_order(value: Any, index: pd.Index, code: str) -> Any:
    """A pandas result by its labels, as after ``groupby(…).rolling(…)``, which sorts by group."""
    is_unlabelled = isinstance(value.index, pd.RangeIndex) and value.index.step == 1
    if is_unlabelled or value.index.equals(index):
        return value
    extra = value.index.nlevels - index.nlevels  # the levels that groupby put in front
    if extra > 0:
        value = value.droplevel(list(range(extra)))
    if len(value) != len(index) or not (index.is_unique and index.isin(value.index).all()):
        raise FormulaError(
            f"The rows of {code!r} cannot be matched with the data's. Use a method that keeps the "
            "rows, such as transform, give the data a unique index, or make the term a column."
        )
    return value.reindex(index)
