"""Values that a user names after the fit: a column, an expression or an array."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import Column, missing_rows
from kmdstats.data.frames import find_column
from kmdstats.data.sample import Columns
from kmdstats.errors import DataError
from kmdstats.fitting.dataset import Dataset
from kmdstats.formula.expressions.expression import column_code, names_outside, parse
from kmdstats.formula.expressions.learning import missing_values
from kmdstats.formula.names import trace
from kmdstats.formula.specification import Parameters
from kmdstats.formula.split import normalise


@dataclass(frozen=True)
class Values:
    """A ``column`` on the rows used. ``is_label`` if ``C(…)`` declared it to hold labels.

    ``sources`` are the data columns that it reads in the same row.
    """

    name: str
    column: Column
    is_missing: Array
    is_label: bool = False
    sources: frozenset[str] = frozenset()


@dataclass(frozen=True)
class UserData:
    """The user's ``frame``, and the names that the calling code sees."""

    frame: pd.DataFrame
    caller: Mapping[str, Any]

    def expression(self, text: str, dataset: Dataset) -> Values:
        """Evaluate ``text`` on the rows used. It may name columns that the model does not use."""
        sample = dataset.sample
        model_columns = sample.columns.values
        is_column = text in model_columns or find_column(self.frame, text) is not None
        code = column_code(text) if is_column else normalise(text)
        absent = {name: 0 for name in model_columns if find_column(self.frame, name) is None}
        known = self.frame.assign(**absent) if absent else self.frame
        factor, raw = trace(code, known, Parameters(), self.caller, dataset.specification.clock)
        others = {name: v[sample.in_subset] for name, v in raw.items() if name not in model_columns}
        index = sample.columns.index
        columns = Columns(model_columns | Columns.read(others, index).values, index)
        gaps, factor = missing_values(factor, columns, sample.used, {})
        value = factor.on_rows(columns, sample.rows, {})
        names = names_outside(parse(factor.code).tree, (), {"lag", "lead", "shift"})
        sources = frozenset(name for name, is_moved in names if not is_moved)
        return Values(text, value.column, gaps[sample.used], value.coding is not None, sources)

    def one_column(self, given: Any, dataset: Dataset, what: str) -> Values:
        """The argument ``what``, as a name, an expression, or a value for each row."""
        if isinstance(given, str):
            values = self.expression(given, dataset)
        else:
            column = dataset.sample.aligned(given, self.frame, what)
            name = str(getattr(given, "name", None) or what)
            values = Values(name, column, missing_rows(column), sources=frozenset([name]))
        if np.ndim(values.column) != 1:
            raise DataError(f"{values.name!r} has several columns, and {what} takes one. Pick one.")
        is_missing = values.is_missing | missing_rows(values.column)
        if is_missing.all():
            raise DataError(f"{values.name!r} is missing in every row used. Check the column.")
        return replace(values, is_missing=is_missing)
