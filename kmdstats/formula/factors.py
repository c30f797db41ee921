"""Factors: expressions with all that they learned from the data, as plain values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.errors import DataError, FormulaError, KMDError, UnsupportedError, listing
from kmdstats.formula.columns import Column, refuse_misread
from kmdstats.formula.expression import STORED, VARIABLES, WHOLE, compiled, parse
from kmdstats.formula.functions import FUNCTIONS, Levels, is_stateful, whole, with_state
from kmdstats.formula.sample import Sample

AFFIRMATIVE = {"yes", "y", "true"}


@dataclass(frozen=True)
class Factor:
    """An expression in data ``columns``, model ``parameters`` and the caller's ``names``.

    ``levels`` is None for a numeric factor, which has ``width`` columns. ``states``
    holds what stateful transforms learned, in the order of their calls. ``rowwise``
    says that a row's value does not depend on which other rows are present.
    ``orders`` ranks the labels of each column that it compares; None stands for dates.
    """

    code: str
    columns: tuple[str, ...]
    parameters: tuple[str, ...] = ()
    names: dict[str, Any] = field(default_factory=dict)
    states: tuple[Any, ...] = ()
    levels: tuple[Any, ...] | None = None
    width: int = 1
    rowwise: bool = True
    orders: dict[str, tuple[Any, ...] | None] = field(default_factory=dict)

    def _comparable(self, name: str, column: pd.Categorical) -> pd.Series:
        if (order := self.orders[name]) is None:
            return pd.Series(pd.to_datetime(column.categories, format="ISO8601")[column.codes])
        labels = column.remove_unused_categories()
        if unseen := [label for label in labels.categories if label not in order]:
            raise DataError(f"{name!r} has levels that the fit did not see: {listing(unseen)}.")
        return pd.Series(labels.set_categories(order, ordered=True))

    def _argument(self, name: str, column: Column) -> Any:
        expression = parse(self.code)
        if expression.column is not None:
            return column
        if isinstance(column, pd.Categorical):
            is_ranked = name in self.orders
            return self._comparable(name, column) if is_ranked else pd.Series(np.asarray(column))
        # Integers overflow in powers, and booleans add up to True.
        if not expression.is_categorical:
            column = column.astype(float, copy=False)
        wants_pandas = expression.has_attribute or any(map(callable, self.names.values()))
        return pd.Series(column) if wants_pandas and column.ndim == 1 else column

    def _scope(self, columns: Mapping[str, Column], theta: Mapping[str, float]) -> dict[str, Any]:
        variables = {name: self._argument(name, columns[name]) for name in self.columns}
        variables.update({name: np.float64(theta[name]) for name in self.parameters})
        stored = {name: c for name in self.columns if isinstance(c := columns[name], np.ndarray)}
        own = {VARIABLES: variables, STORED: variables | stored, WHOLE: whole}
        return {"__builtins__": FUNCTIONS, **own, **self.names}

    def _run(
        self, columns: Mapping[str, Column], theta: Mapping[str, float]
    ) -> tuple[Any, list[Any]]:
        known, learned, code = iter(self.states), list[Any](), self.code
        try:
            scope = self._scope(columns, theta)
            for name in parse(code).functions:
                if is_stateful(function := scope.get(name, FUNCTIONS.get(name))):
                    scope[name] = with_state(function, known, learned)
            with np.errstate(all="ignore"):
                return eval(compiled(code, tuple(scope[VARIABLES])), scope), learned
        except KMDError:
            raise
        except Exception as error:
            text = [name for name in self.columns if isinstance(columns[name], pd.Categorical)]
            hint = f" Note that {listing(text)} holds labels, not numbers." if text else ""
            raise FormulaError(
                f"Cannot evaluate {self.code!r}: {type(error).__name__}: {error}.{hint}"
            ) from error

    def _numbers(self, value: Any, n: int) -> Array:
        try:
            array = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise DataError(
                f"{self.code!r} must be numeric here, but holds values such as "
                f"{listing(np.ravel(np.asarray(value, dtype=object))[:3])}. Convert it to numbers."
            ) from None
        array = np.full(n, array) if array.ndim == 0 else array
        if len(array) != n or array.ndim > 2:
            raise FormulaError(
                f"{self.code!r} has shape {array.shape}, but {n:,} rows are in use. Make it a "
                "column of the data, so that rows are dropped from it too."
            )
        return array.reshape(n, -1) if array.ndim == 1 else array

    def _codes(self, value: Any) -> Array:
        category = pd.Categorical(value.values if isinstance(value, Levels) else value)
        positions = {level: position for position, level in enumerate(self.levels or ())}
        lookup = np.array([*(positions.get(level, -1) for level in category.categories), -1])
        codes = lookup[category.codes]
        if (codes < 0).any():
            raise DataError(
                f"{self.code!r} has levels that the fit did not see: "
                f"{listing(pd.unique(np.asarray(category)[codes < 0]))}. Its levels are "
                f"{listing(self.levels or ())}; drop or recode the other rows."
            )
        return codes

    def evaluate(self, columns: Mapping[str, Column], theta: Mapping[str, float], n: int) -> Array:
        """(n, width) numbers, or (n,) positions in ``levels``."""
        value = self._run(columns, theta)[0]
        return self._numbers(value, n) if self.levels is None else self._codes(value)

    def require_finite(self, values: Array) -> None:
        """Refuse infinite or undefined values by the term's name."""
        if np.isfinite(values).all():
            return
        count = np.count_nonzero(~np.isfinite(values).all(axis=1))
        remedy = "Drop those rows or change the term; the log of zero or less is a common cause."
        if self.parameters:
            remedy = (
                f"Choose other start values for {listing(self.parameters)}, or drop those rows."
            )
        when = " at the start values" if self.parameters else ""
        raise DataError(f"{self.code!r} is not finite in {count:,} rows{when}. {remedy}")

    def learn(self, sample: Sample, start: Mapping[str, float]) -> tuple[Factor, Any]:
        """The factor as fitted to ``sample``, and the patsy contrast that it asks for."""
        expression = parse(self.code)
        if not (expression.is_categorical or expression.compares or expression.has_attribute):
            for name in self.columns:
                refuse_misread(sample.columns[name], sample.kinds[name], name)
        factor = replace(self, orders=_orders(sample, self.columns if expression.compares else ()))
        value, states = factor._run(sample.columns, start)
        if states and self.parameters:
            raise UnsupportedError(
                f"{self.code!r} has a parameter inside a transform that learns from the data. "
                "Apply the transform to the data columns alone."
            )
        levels = None if self.parameters and not expression.is_categorical else _levels_of(value)
        if levels is not None and self.parameters:
            raise UnsupportedError(f"The levels of {self.code!r} must not depend on a parameter.")
        factor = replace(factor, states=tuple(states), levels=levels)
        values = self._numbers(value, len(sample)) if levels is None else factor._codes(value)
        if levels is None:
            self.require_finite(values)
            factor = replace(factor, width=values.shape[1])
        elif len(values) != len(sample):
            self._numbers(values, len(sample))
        if expression.column is None and (self.names or not expression.is_elementwise):
            factor = replace(factor, rowwise=factor._is_rowwise(sample, start, values))
        return factor, getattr(value, "contrast", None)

    def _is_rowwise(self, sample: Sample, start: Mapping[str, float], values: Array) -> bool:
        probes = [np.array([len(sample) - 1]), np.arange(len(sample))[::-3][:20]]
        # Rows from the middle can share a median or a mean with the whole; those at an end cannot.
        count = min(max(len(sample) // 3, 1), 20)
        for column in (sample.columns[name] for name in self.columns):
            if np.ndim(keys := getattr(column, "codes", column)) == 1:
                ends = keys.argpartition([count - 1, -count])
                probes += [ends[:count], ends[-count:]]
        for rows in probes:
            try:
                part = {name: sample.columns[name][rows] for name in self.columns}
                if not np.allclose(self.evaluate(part, start, len(rows)), values[rows], 1e-9, 0):
                    return False
            except KMDError:
                return False
        return True

    def as_numbers(self, values: Array) -> Array:
        """(n, width) numbers from `evaluate`; two levels become 0 and 1."""
        if self.levels is None:
            return values
        ones = np.array([level == self.level_coded_one for level in self.levels], dtype=float)
        return ones[values][:, None]

    @property
    def is_plain_number(self) -> bool:
        """Whether this is a numeric column as it stands."""
        return self.levels is None and parse(self.code).column is not None

    @property
    def level_coded_one(self) -> Any:
        """Of two levels, the one that counts as 1: a yes, or else the last."""
        levels = self.levels or (None,)
        return next((v for v in levels if str(v).strip().lower() in AFFIRMATIVE), levels[-1])


def _orders(sample: Sample, names: tuple[str, ...]) -> dict[str, tuple[Any, ...] | None]:
    """`Factor.orders`; without them, dates and ordered labels would compare alphabetically."""
    orders: dict[str, tuple[Any, ...] | None] = {}
    for name in names:
        column = sample.columns[name]
        if sample.kinds[name] == "date":
            orders[name] = None
        elif getattr(column, "ordered", False) and column.categories.dtype.kind not in "biuf":
            orders[name] = tuple(column.categories)
    return orders


def _levels_of(value: Any) -> tuple[Any, ...] | None:
    """The levels that occur in a categorical ``value``, in order; None if it is numeric."""
    if not isinstance(value, Levels):
        dtype = getattr(value, "dtype", None)
        if dtype is None or dtype.kind in "iufc" or np.ndim(value) != 1:
            return None
        value = Levels(value)
    if np.ndim(value.values) != 1:
        raise FormulaError("C(…) takes one column.")
    present = pd.Categorical(value.values).remove_unused_categories().categories.tolist()
    if value.levels is None:
        return tuple(present)
    if not np.iterable(value.levels):
        raise FormulaError(f"C(…, levels={value.levels!r}) needs a list of the levels in order.")
    return tuple(np.asarray(level).item() for level in value.levels if level in set(present))
