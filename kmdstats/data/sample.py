"""The columns that a model sees, and the rows of them that it uses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import Column, is_numeric, missing_rows, read_column, take_rows
from kmdstats.data.frames import UNLABELLED, misaligned, only_column, row_values, subset_mask
from kmdstats.errors import DataError, listing

#: The reason under which the summary counts rows that lack an earlier or later period.
LOST_TO_LAGS = "lost to lags"


@dataclass(frozen=True)
class Columns:
    """Columns by name, with the labels of their rows."""

    values: dict[str, Column]
    index: pd.Index

    @classmethod
    def read(cls, raw: Mapping[str, Any], index: pd.Index) -> Columns:
        return cls({name: read_column(values, name) for name, values in raw.items()}, index)

    def __len__(self) -> int:
        return len(self.index)

    def series(self, name: str) -> Any:
        """A copy of a column as the user's frame would give it."""
        column = self.values[name]
        if isinstance(column, pd.DataFrame):
            return column.set_axis(self.index)
        if column.ndim > 1:
            return column.copy()
        return pd.Series(column, self.index, column.dtype, name, copy=True)

    def take(self, rows: Array | None, names: Iterable[str] | None = None) -> Columns:
        """The rows at the given positions, or all for None, of the given columns."""
        if rows is None:
            return self
        names = self.values if names is None else names
        return Columns(
            {name: take_rows(self.values[name], rows) for name in names}, self.index[rows]
        )

    def incomplete(self, names: Iterable[str]) -> Array:
        """Which rows lack a value in one of the columns ``names``."""
        is_missing = np.zeros(len(self), dtype=bool)
        for column in (self.values[name] for name in names):
            if not isinstance(column, pd.DataFrame):
                is_missing |= missing_rows(column)
        return is_missing


def positions(mask: Array) -> Array | None:
    """Return the positions that ``mask`` marks, or None for all, as `Columns.take` expects."""
    return None if mask.all() else np.flatnonzero(mask)


@dataclass(frozen=True)
class Sample:
    """The rows that a model uses, among the user's rows.

    Attributes
    ----------
    columns : the data on the rows in the subset
    in_subset : for each of the user's rows, whether it is in ``columns``
    used : for each row of ``columns``, whether the model uses it
    weights : a weight for each row used, or None
    dropped : the numbers of rows left out, by reason
    """

    columns: Columns
    in_subset: Array
    used: Array
    weights: Array | None = None
    dropped: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, raw: Mapping[str, Any], frame: pd.DataFrame, subset: Any = None) -> Sample:
        """Every row of the subset, from ``raw`` columns with a value for each row of ``frame``."""
        mask = subset_mask(subset, frame)
        if not mask.all():
            raw = {name: values[mask] for name, values in raw.items()}
        columns = Columns.read(raw, frame.index if mask.all() else frame.index[mask])
        return cls(columns, mask, np.ones(len(columns), dtype=bool))

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def rows(self) -> Array | None:
        """The positions in ``columns`` of the rows used; None for all."""
        return positions(self.used)

    @cached_property
    def index(self) -> pd.Index:
        return self.columns.index if self.rows is None else self.columns.index[self.used]

    @cached_property
    def kept(self) -> Array:
        """Which of the user's rows are used."""
        kept = self.in_subset.copy()
        kept[self.in_subset] = self.used
        return kept

    def column(self, name: str) -> Column:
        """A column on the rows used."""
        column = self.columns.values[name]
        return column if self.rows is None else take_rows(column, self.rows)

    def without(self, rows: Array, reason: str) -> Sample:
        """The sample less the marked ``rows`` among those used."""
        if not rows.any():
            return self
        used = self.used.copy()
        used[self.used] = ~rows
        weights = None if self.weights is None else self.weights[~rows]
        dropped = {**self.dropped, reason: self.dropped.get(reason, 0) + int(rows.sum())}
        return replace(self, used=used, weights=weights, dropped=dropped)

    def without_missing(
        self, missing_by_name: Mapping[str, Array], missing: str, lost_to_lags: Array | None = None
    ) -> Sample:
        """Return the sample less the rows with missing values, or raise if ``missing`` says so.

        ``missing_by_name`` marks rows of ``columns`` for each term. Those that are also
        ``lost_to_lags`` lack another period, and are counted apart.
        """
        in_use = {
            name: rows[self.used]
            for name, rows in missing_by_name.items()
            if (rows & self.used).any()
        }
        if not in_use:
            return self
        if missing == "raise":
            where = ", ".join(f"{name!r} ({rows.sum():,})" for name, rows in in_use.items())
            raise DataError(
                f"Values are missing in {where}. Pass missing='drop' to drop those rows."
            )
        incomplete = np.any(list(in_use.values()), axis=0)
        lost = np.zeros_like(incomplete)
        if lost_to_lags is not None:
            lost = incomplete & lost_to_lags[self.used]
        return self.without(lost, LOST_TO_LAGS).without(incomplete[~lost], "missing")

    def weighted(self, weights: Column) -> Sample:
        """The sample with ``weights`` for the rows of ``columns``, less rows of weight zero."""
        values = weights[self.used]
        if not is_numeric(values):
            values = read_column(values, "weights")  # the text may be in dropped rows only
        if not is_numeric(values):
            raise DataError(
                f"weights must be numbers, but hold values such as {listing(values[:3])}."
            )
        values = np.asarray(values, dtype=float)
        if bad := np.count_nonzero(~np.isfinite(values) | (values < 0)):
            raise DataError(
                f"weights are negative or infinite in {bad:,} rows. Correct or drop them."
            )
        return replace(self, weights=values).without(values == 0, "zero weight")

    def require_rows(self) -> Sample:
        """This sample, unless it is empty."""
        if len(self):
            return self
        columns = self.columns
        empty = [
            name for name in columns.values if len(columns) and columns.incomplete([name]).all()
        ]
        counts = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        cause = f"{listing(empty)} has no value at all" if empty else f"dropped: {counts or 'none'}"
        raise DataError(f"No usable rows ({cause}). Check the data, the subset and the weights.")

    def aligned(self, values: Any, frame: pd.DataFrame, what: str) -> Column:
        """Return ``values`` as a column on the rows used.

        They may be a column's name, values for all rows of ``frame``, or values for just the
        rows used. ``what`` names the input in messages.
        """
        if isinstance(values, str) and values in self.columns.values:
            return self.column(values)
        return read_column(self._on_rows_used(only_column(values), frame, what), what)

    def _on_rows_used(self, values: Any, frame: pd.DataFrame, what: str) -> pd.Series:
        if isinstance(values, pd.Series) and values.index.equals(self.index):
            return values
        if isinstance(values, pd.Series) and UNLABELLED in frame.attrs:
            # A loaded result knows the labels of its own rows, and no others.
            if len(values) != len(frame) or not values.index[self.kept].equals(self.index):
                raise misaligned(what)
            return values[self.kept]
        if not isinstance(values, str | pd.Series) and np.shape(values)[:1] == (len(self),):
            return row_values(values, pd.DataFrame(index=self.index), what)
        return row_values(values, frame, what)[self.kept]
