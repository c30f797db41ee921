"""The user's frame: finding its columns, and lining other values up with its rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.errors import DataError, OptionError, suggestion

#: The key in a frame's ``attrs`` that `unlabelled` sets.
UNLABELLED = "kmdstats.unlabelled"
#: Title rows are few, so a header that was read as data lies within this many rows.
HEADER_ROWS = 5


def unlabelled(frame: pd.DataFrame) -> pd.DataFrame:
    """Mark a frame whose index only numbers the rows, so that nothing is aligned on it."""
    frame.attrs[UNLABELLED] = True
    return frame


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a data frame of any library, a dict of arrays or a record array."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        data = {c.name: c.to_numpy() if c.dtype.is_float() else c.to_list() for c in data}
    elif hasattr(data, "to_pandas"):
        return unlabelled(data.to_pandas())
    if not (isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None)):
        raise DataError(
            f"data must be a data frame or a dict of columns, not {type(data).__name__}."
        )
    index = require_same_index(*data.values()) if isinstance(data, Mapping) else None
    try:
        return pd.DataFrame(data) if index is not None else unlabelled(pd.DataFrame(data))
    except ValueError as error:
        raise DataError(f"data must hold one-dimensional columns of one length: {error}") from None


def require_same_index(*inputs: Any) -> pd.Index | None:
    """The index that the pandas objects among ``inputs`` share, if there are any."""
    indexes = [item.index for item in inputs if isinstance(item, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes[1:]):
        raise DataError(
            "The pandas inputs have different indexes, so their rows may not belong together. "
            "Align them first, for instance by joining them into one data frame."
        )
    return indexes[0] if indexes else None


def find_column(frame: pd.DataFrame, name: str) -> pd.Series | None:
    """The column or index level called ``name``."""
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"Several columns are called {name!r}. Rename or drop all but one.")
        return column
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    return None


def _has_late_header(frame: pd.DataFrame, name: str) -> bool:
    """Whether the columns have no names of their own, or ``name`` is among the first values."""
    if any(re.match(r"Unnamed: [1-9]|sep=", str(label)) for label in frame.columns):
        return True
    if name in frame.head(HEADER_ROWS).astype(str).to_numpy():
        return True
    return name in map(str, np.ravel(list(frame.index[:HEADER_ROWS])))


def unknown_column(frame: pd.DataFrame, name: str, advice: str = "") -> DataError:
    """The error for a name that is not in ``frame``, with the likely cause."""
    labels = [str(label) for label in frame.columns]
    if len(labels) <= 2 and any(re.search(r"[;,\t|].*[;,\t|]|;|\t", label) for label in labels):
        cause = "The file seems to have been read with the wrong separator: pass sep= when reading."
    elif _has_late_header(frame, name):
        cause = "The header seems to lie under title rows: pass skiprows= or header= when reading."
    elif any(re.search("\x00|ï»¿|ÿþ|Ã", label) for label in labels):
        cause = "The file seems to have been read in the wrong encoding: pass encoding=."
    elif name.rstrip("_") in ("offset", "exposure") and not advice:
        cause = f"If the model got an array as {name.rstrip('_')}=, new rows need that column."
    else:
        cause = suggestion(name, labels) + advice
    return DataError(f"The data have no column {name!r}. {cause}")


def misaligned(what: str) -> DataError:
    return DataError(
        f"The index of {what} does not match the data's, or the data have none. Align them, or "
        "pass a plain array (.to_numpy()) in the data's row order."
    )


def only_column(values: Any) -> Any:
    """Return a frame with one column as a Series, and anything else as it is."""
    is_single = isinstance(values, pd.DataFrame) and values.shape[1] == 1
    return values.iloc[:, 0] if is_single else values


def row_values(values: Any, frame: pd.DataFrame, what: str) -> pd.Series:
    """Return a column name or an array as one value for each row of ``frame``.

    A Series is aligned by its index, and an array goes by position. ``what`` names the input in
    messages.
    """
    if isinstance(values, str):
        column = find_column(frame, values)
        if column is None:
            raise unknown_column(frame, values, f" It was given as {what}.")
        return column
    values = only_column(values)
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        is_alike = values.index.is_unique and values.index.nlevels == frame.index.nlevels
        covers = is_alike and frame.index.isin(values.index).all()
        if covers and UNLABELLED not in frame.attrs:
            return values.reindex(frame.index)
        raise misaligned(what)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise DataError(
            f"{what} must be a column name or have one value for each of the {len(frame):,} rows; "
            f"its shape is {np.shape(values)}."
        )
    return pd.Series(values)


def _is_dummy(subset: Any, n: int) -> bool:
    """Whether ``subset`` has a 0 or 1 for each row, which as labels would only repeat two."""
    if isinstance(subset, pd.Index) or len(subset) != n or n <= 2:
        return False
    values = pd.Series(subset).dropna()
    return values.dtype.kind in "iuf" and bool(values.isin([0, 1]).all())


def subset_mask(subset: Any, frame: pd.DataFrame) -> Array:
    """Which rows of ``frame`` the ``subset`` option selects."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, str) or not (isinstance(subset, slice) or np.ndim(subset) == 1):
        raise OptionError("subset must be a boolean mask, such as data.age > 25, or index labels.")
    if not isinstance(subset, slice) and pd.api.types.infer_dtype(subset) == "boolean":
        return row_values(subset, frame, "subset").to_numpy(dtype=bool, na_value=False)
    if not isinstance(subset, slice) and _is_dummy(subset, len(frame)):
        return row_values(subset, frame, "subset").to_numpy(dtype=float, na_value=0.0) == 1
    try:
        positions = pd.Series(np.arange(len(frame)), index=frame.index).loc[subset]
    except (KeyError, TypeError):
        raise OptionError("subset holds labels that are not in the data's index.") from None
    if frame.index.is_unique and positions.duplicated().any():
        raise OptionError("subset repeats labels. To repeat rows, pass data.loc[labels] as data.")
    return np.isin(np.arange(len(frame)), positions)
