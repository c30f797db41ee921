"""The rows that a model uses: one joint mask over every column and the weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.errors import DataError, OptionError, listing
from kmdstats.formula.columns import (
    UNLABELLED,
    Column,
    clean,
    find_column,
    missing_rows,
    unknown_column,
    without_empty_levels,
)


@dataclass(frozen=True)
class Sample:
    """Clean columns of the rows used. ``kept`` marks them among the user's rows, and
    ``dropped`` counts the others by reason."""

    columns: dict[str, Column]
    kinds: dict[str, str]
    index: pd.Index
    kept: Array
    weights: Array | None
    dropped: dict[str, int]

    def __len__(self) -> int:
        return len(self.index)

    def require_rows(self, raw: Mapping[str, Any]) -> Sample:
        """This sample, unless it is empty."""
        if len(self):
            return self
        empty = [name for name, values in raw.items() if len(values) and missing_rows(values).all()]
        counts = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        cause = f"{listing(empty)} has no value at all" if empty else f"dropped: {counts or 'none'}"
        raise DataError(f"No usable rows ({cause}). Check the data, the subset and the weights.")

    def without(self, rows: Array, reason: str) -> Sample:
        """The sample less the marked ``rows``."""
        if not rows.any():
            return self
        kept = self.kept.copy()
        kept[self.kept] = ~rows
        columns = {name: without_empty_levels(c[~rows]) for name, c in self.columns.items()}
        weights = None if self.weights is None else self.weights[~rows]
        dropped = {**self.dropped, reason: int(rows.sum())}
        return replace(
            self,
            columns=columns,
            index=self.index[~rows],
            kept=kept,
            weights=weights,
            dropped=dropped,
        )


def _misaligned(what: str) -> DataError:
    return DataError(
        f"The index of {what} does not match the data's, or the data have none. Align them, or "
        "pass a plain array (.to_numpy()) in the data's row order."
    )


def _only_column(values: Any) -> Any:
    is_single = isinstance(values, pd.DataFrame) and values.shape[1] == 1
    return values.iloc[:, 0] if is_single else values


def row_values(values: Any, frame: pd.DataFrame, what: str) -> pd.Series:
    """A column name or an array as one value for each row of ``frame``."""
    if isinstance(values, str):
        if (found := find_column(frame, values)) is None:
            raise unknown_column(frame, values, f" It was given as {what}.")
        return found
    values = _only_column(values)
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        covers = values.index.is_unique and frame.index.isin(values.index).all()
        if covers and UNLABELLED not in frame.attrs:
            return values.reindex(frame.index)
        raise _misaligned(what)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise DataError(
            f"{what} must be a column name or have one value for each of the {len(frame):,} rows; "
            f"its shape is {np.shape(values)}."
        )
    return pd.Series(values)


def _subset_mask(subset: Any, frame: pd.DataFrame) -> Array:
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, str) or not (isinstance(subset, slice) or np.ndim(subset) == 1):
        raise OptionError("subset must be a boolean mask, such as data.age > 25, or index labels.")
    if not isinstance(subset, slice) and pd.api.types.infer_dtype(subset) == "boolean":
        return row_values(subset, frame, "subset").to_numpy(dtype=bool, na_value=False)
    try:
        positions = pd.Series(np.arange(len(frame)), index=frame.index).loc[subset]
    except (KeyError, TypeError):
        raise OptionError("subset holds labels that are not in the data's index.") from None
    if frame.index.is_unique and positions.duplicated().any():
        raise OptionError("subset repeats labels. To repeat rows, pass data.loc[labels] as data.")
    return np.isin(np.arange(len(frame)), positions)


def _clean_weights(values: pd.Series) -> Array:
    weights, kind = clean(values, "weights")
    if kind != "number":
        raise DataError(f"weights must be numbers, but hold values such as {listing(weights[:3])}.")
    weights = weights.astype(float)
    if bad := np.count_nonzero(~np.isfinite(weights) | (weights < 0)):
        raise DataError(f"weights are negative or infinite in {bad:,} rows. Correct or drop them.")
    return weights


def build_sample(
    raw: Mapping[str, Any], frame: pd.DataFrame, weights: Any, subset: Any, missing: str
) -> Sample:
    """Mask and clean the ``raw`` columns, which have a value for each row of ``frame``."""
    kept = _subset_mask(subset, frame)
    checked = dict(raw)
    if weights is not None:
        weights = checked["(weights)"] = row_values(weights, frame, "weights")
    gaps = {name: missing_rows(values) & kept for name, values in checked.items()}
    counts = {name: int(rows.sum()) for name, rows in gaps.items() if rows.any()}
    dropped = {}
    if counts:
        where = ", ".join(f"{name!r} ({count:,})" for name, count in counts.items())
        if missing == "raise":
            raise DataError(
                f"Values are missing in {where}. Pass missing='drop' to drop those rows."
            )
        incomplete = np.any(list(gaps.values()), axis=0)
        kept, dropped = kept & ~incomplete, {"missing": int(incomplete.sum())}
    rows = slice(None) if (whole := kept.all()) else kept
    cleaned = {name: clean(values if whole else values[rows], name) for name, values in raw.items()}
    sample = Sample(
        {name: column for name, (column, _) in cleaned.items()},
        {name: kind for name, (_, kind) in cleaned.items()},
        frame.index[rows],
        kept,
        None if weights is None else _clean_weights(weights[rows]),
        dropped,
    )
    return sample if sample.weights is None else sample.without(sample.weights == 0, "zero weight")


def used_rows(values: Any, frame: pd.DataFrame, sample: Sample, what: str) -> pd.Series:
    """A column name, or an array over all rows or just those used, as values of the rows used."""
    if isinstance(values, str) and values in sample.columns:
        return pd.Series(sample.columns[values])
    values = _only_column(values)
    if isinstance(values, pd.Series) and values.index.equals(sample.index):
        return values
    if isinstance(values, pd.Series) and UNLABELLED in frame.attrs:
        # A loaded model knows the labels of the rows used, and no others.
        if len(values) != len(frame) or not values.index[sample.kept].equals(sample.index):
            raise _misaligned(what)
        return values[sample.kept]
    if not isinstance(values, str | pd.Series) and np.shape(values)[:1] == (len(sample),):
        return row_values(values, pd.DataFrame(index=sample.index), what)
    return row_values(values, frame, what)[sample.kept]


def cluster_codes(values: pd.Series) -> Array:
    """Number the clusters from 0."""
    if gaps := int(missing_rows(values).sum()):
        raise DataError(
            f"The cluster identifier is missing in {gaps:,} of the rows used. Drop those rows "
            "from the data, or give them an identifier."
        )
    if values.dtype.kind == "f" and values.abs().max() > 2**53:
        raise DataError(
            "The cluster identifiers are floats too large to tell apart, so clusters may have "
            "merged. Read them as text or as Int64."
        )
    return pd.factorize(values)[0]
