"""Columns as users store them, turned into NumPy numbers or pandas categoricals."""

from __future__ import annotations

import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.errors import DataError, listing, suggestion

#: An array of float, int or bool, or a pandas Categorical.
Column: TypeAlias = Any
NUMBER_LIKE = re.compile(r"[\s(]*[-+−]?[$€£]?\s*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
MISSING_CODES = {
    "",
    ".",
    "-",
    "–",
    "—",
    "..",
    "?",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "#n/a",
}


UNLABELLED = "kmdstats.unlabelled"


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
        found = frame[name]
        if isinstance(found, pd.DataFrame):
            raise DataError(f"Several columns are called {name!r}. Rename or drop all but one.")
        return found
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    return None


def unknown_column(frame: pd.DataFrame, name: str, advice: str = "") -> DataError:
    """The error for a name that is not in ``frame``, with the likely cause."""
    labels = [str(label) for label in frame.columns]
    if len(labels) <= 2 and any(re.search(r"[;,\t|].*[;,\t|]|;|\t", label) for label in labels):
        cause = "The file seems to have been read with the wrong separator: pass sep= when reading."
    elif any(re.match(r"Unnamed: [1-9]|sep=", label) for label in labels) or (
        name in frame.head(5).astype(str).to_numpy()
        or name in map(str, np.ravel(list(frame.index[:5])))
    ):
        cause = "The header seems to lie under title rows: pass skiprows= or header= when reading."
    elif any(re.search("\x00|ï»¿|ÿþ|Ã", label) for label in labels):
        cause = "The file seems to have been read in the wrong encoding: pass encoding=."
    else:
        cause = suggestion(name, labels) + advice
    return DataError(f"The data have no column {name!r}. {cause}")


def missing_rows(values: Any) -> Array:
    """Which rows of a Series or matrix hold a missing value."""
    # Nullable floats can hold NaN beside NA; NumPy's view shows both as NaN.
    if values.dtype.kind != "f":
        missing = np.asarray(pd.isna(values))
    elif isinstance(values.dtype, np.dtype):
        missing = np.isnan(np.asarray(values))
    else:
        missing = np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def without_empty_levels(column: Column) -> Column:
    """Ordered levels all stay, since a comparison may name one that no row has."""
    is_unordered = isinstance(column, pd.Categorical) and not column.ordered
    return column.remove_unused_categories() if is_unordered else column


def clean(values: Any, name: str) -> tuple[Column, str]:
    """A private copy of complete ``values``, and its kind: number, category, text or date."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        category = without_empty_levels(pd.Categorical(values).copy())
        labels = category.categories
        plain = labels.dtype.kind in "biuf" or labels.inferred_type in ("string", "mixed-integer")
        return category if plain else category.rename_categories(labels.astype(str)), "category"
    kind = values.dtype.kind
    if kind == "O" and isinstance(values, pd.Series):
        inferred = pd.api.types.infer_dtype(values.astype(object) if len(values) < 9 else values)
        if inferred == "unknown-array":
            inferred = pd.api.types.infer_dtype(values.astype(object))
        kind = {"boolean": "b", "integer": "i", "date": "M", "datetime": "M"}.get(inferred, "O")
        if kind == "O" and all(isinstance(value, Real | Decimal) for value in values):
            kind = "f"
    if kind in "biuf":
        try:
            is_huge = kind == "u" and len(values) and values.max() >= 2**63
            target = {"b": bool, "f": float}.get(kind, np.uint64 if is_huge else np.int64)
            return np.array(values, dtype=target), "number"
        except OverflowError:
            pass  # identifiers beyond 64 bits are kept as text
    if kind == "c" or values.ndim > 1:
        raise DataError(f"{name!r} must hold real numbers, but its type is {values.dtype}.")
    return pd.Categorical(pd.Series(values).astype(str)), "date" if kind in "mM" else "text"


def refuse_misread(column: Column, kind: str, name: str) -> None:
    """Stop dates, and numbers that were read as text, from becoming dummies."""
    if kind == "date":
        raise DataError(
            f"{name!r} holds dates. Convert it to a number, such as its year, or write "
            f"C({name}) for one level a date."
        )
    if kind == "number":
        return
    levels = [str(level) for level in column.remove_unused_categories().categories]
    codes = [level for level in levels if level.strip().lower() in MISSING_CODES]
    numbers = [level for level in levels if NUMBER_LIKE.fullmatch(level)]
    if numbers and 2 * len(numbers) >= len(levels) - len(codes):
        unread = np.isnan(pd.to_numeric(np.array(levels, object), errors="coerce").astype(float))
        # A category is taken as meant, unless it looks like a partly labelled Stata variable.
        if kind == "text" or (unread.any() and len(levels) > 10):
            raise DataError(
                f"{name!r} looks like numbers that were read as text, with values such as "
                f"{listing(np.array(levels)[unread] if unread.any() else levels, 5)}. Read the "
                "file with decimal=, thousands=, na_values= or convert_categoricals=False, or use "
                f"pd.to_numeric. If they really are labels, write C({name})."
            )
    if kind == "category":
        return
    trimmed = pd.Index([level.strip().lower() for level in levels])
    blank = [level for level in codes if level.strip() in ("", ".")]
    if suspects := blank or list(np.array(levels)[trimmed.duplicated(keep=False)]):
        raise DataError(
            f"{name!r} has levels that are blank or differ only in case or spaces: "
            f"{listing(suspects)}. Recode them, or write C({name}) to keep them as they are."
        )
