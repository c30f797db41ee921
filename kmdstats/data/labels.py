"""One rule for labels, in controls, conditioning variables, absorbed effects and clusters.

Spellings that mean the same by definition are one level: two Unicode forms of a text, and
1 beside "1". Labels that are blank, or only look alike, stay as they are and are reported.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import (
    DOUBLE_EXACT_INTEGERS,
    SINGLE_EXACT_INTEGERS,
    Column,
    is_category,
    is_numeric,
)
from kmdstats.errors import DataError, listing

BLANK = re.compile(r"|\.[a-z]?|nan|<na>")  # Stata's missing values, and pandas' turned into text
#: Characters of no width, as a table with which ``str.translate`` deletes them.
INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff\x00"))


def spelling(label: Any) -> str:
    """The text that is equal for equal labels, whatever their type."""
    if isinstance(label, str):
        return label if label.isascii() else unicodedata.normalize("NFC", label)
    if isinstance(label, Real) and not isinstance(label, bool) and label % 1 == 0:
        return str(int(label))  # type: ignore[call-overload]
    return str(label)


def _distinct(column: Column) -> tuple[Array, pd.Index]:
    """Codes, with −1 for a missing value, and the values that occur."""
    if is_category(column):
        category = pd.Categorical(column).remove_unused_categories()
        return category.codes, category.categories
    try:
        codes, values = pd.factorize(column, sort=column.dtype != object)
    except TypeError:
        raise DataError("Labels must be single values, such as numbers or text.") from None
    return codes, pd.Index(values, dtype=values.dtype, tupleize_cols=False)


def _recoded(codes: Array, new_codes: Array) -> Array:
    """Return ``new_codes[codes]``, in which the code −1 for a missing value stays −1."""
    return np.append(new_codes, -1)[codes]


def levels_of(column: Column) -> tuple[Array, list[Any]]:
    """Return each row's (n,) level code, −1 where missing, and the levels as numbers or text."""
    codes, values = _distinct(column)
    if is_numeric(values):
        return codes, values.tolist()
    if is_category(column) and values.inferred_type in ("string", "mixed-integer"):
        shown = values.tolist()
    elif values.dtype == object:
        shown = [value if isinstance(value, str) else spelling(value) for value in values]
    else:
        shown = values.astype(str).tolist()
    keys = np.array([spelling(level) for level in shown], dtype=object)
    merged, distinct = pd.factorize(keys, sort=column.dtype == object)
    levels = dict(zip(keys, shown))
    if len(distinct) < len(keys):
        # Of several spellings of one level, show the standard one if it occurs.
        levels.update({key: key for key, level in zip(keys, shown) if level == key})
    return _recoded(codes, merged), [levels[key] for key in distinct]


def positions_among(column: Column, levels: Sequence[Any]) -> Array:
    """Each row's position in ``levels``, which came from `levels_of`; −1 if it has none."""
    codes, values = _distinct(column)
    known = pd.Index(list(levels), tupleize_cols=False)
    if is_numeric(values) and is_numeric(known):
        if bool in (values.dtype, known.dtype):  # pandas does not match True with 1
            values = values.astype(float)
            known = known.astype(float)
    elif values.dtype.kind == "m":
        known = pd.to_timedelta(known.astype(str), errors="coerce")
    elif values.dtype.kind == "M":
        has_zone = pd.DatetimeIndex(values).tz is not None
        known = pd.to_datetime(known.astype(str), errors="coerce", format="ISO8601", utc=has_zone)
    else:
        values = pd.Index([spelling(value) for value in values], dtype=object)
        known = pd.Index([spelling(level) for level in known], dtype=object)
    # get_indexer needs distinct levels, and those that could not be read as dates are all NaT.
    first = np.flatnonzero(~known.duplicated())
    value_positions = _recoded(known[first].get_indexer(values), first)
    return _recoded(codes, value_positions)


def _loose_spelling(label: str) -> str:
    """What is left of a label without case, spacing and a number's trailing ".0"."""
    if not label.isascii() or "\x00" in label:
        label = unicodedata.normalize("NFKC", label).translate(INVISIBLE)
    return " ".join(label.casefold().split()).removesuffix(".0")


def doubts(column: Column, name: str) -> Iterable[str]:
    """Yield a caution for each sign that the labels in ``column`` are not the intended groups."""
    if column.dtype.kind == "f":
        largest = np.nanmax(np.abs(column), initial=0.0)
        if largest > DOUBLE_EXACT_INTEGERS:
            raise DataError(
                f"The labels in {name!r} are floats too large to tell apart, or hold a code for "
                "missing values. Read them as text or as Int64, and make such codes missing."
            )
        if column.dtype == np.float32 and largest > SINGLE_EXACT_INTEGERS:
            yield (
                f"The labels in {name!r} are too large for their single precision, so groups may "
                "have merged. Store them as integers or text."
            )
    if column.dtype != object and not is_category(column):
        return
    labels = pd.Series([spelling(level) for level in levels_of(column)[1]], dtype=object)
    loose_labels = labels.map(_loose_spelling)
    if blank := [label for label, loose in zip(labels, loose_labels) if BLANK.fullmatch(loose)]:
        yield (
            f"{name!r} has the blank label {listing(blank)}, which counts as a group of its own. "
            "If it stands for a missing value, replace it by one or drop those rows."
        )
    alike = loose_labels.duplicated(keep=False)
    if alike.any():
        yield (
            f"{name!r} has labels that differ only in case, spaces or form and count as separate "
            f"groups: {listing(labels[loose_labels[alike].sort_values(kind='stable').index])}. If "
            "they are the same, recode them, as with .str.strip().str.lower()."
        )
