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
from kmdstats.data.columns import Column, is_category, is_numeric
from kmdstats.errors import DataError, listing

BLANK = re.compile(r"|\.[a-z]?|nan|<na>")  # Stata's missing values, and pandas' turned into text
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


def levels_of(column: Column) -> tuple[Array, list[Any]]:
    """Each row's level, −1 where missing, and the levels in order: numbers or text."""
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
        levels.update({key: key for key, level in zip(keys, shown) if level == key})
    return np.append(merged, -1)[codes], [levels[key] for key in distinct]


def positions_among(column: Column, levels: Sequence[Any]) -> Array:
    """Each row's position in ``levels``, which came from `levels_of`; −1 if it has none."""
    codes, values = _distinct(column)
    known = pd.Index(list(levels), tupleize_cols=False)
    if is_numeric(values) and is_numeric(known):
        is_boolean = bool in (values.dtype, known.dtype)
        values, known = (each.astype(float) if is_boolean else each for each in (values, known))
    elif values.dtype.kind == "m":
        known = pd.to_timedelta(known.astype(str), errors="coerce")
    elif values.dtype.kind == "M":
        has_zone = pd.DatetimeIndex(values).tz is not None
        known = pd.to_datetime(known.astype(str), errors="coerce", format="ISO8601", utc=has_zone)
    else:
        values, known = (pd.Index([*map(spelling, each)], dtype=object) for each in (values, known))
    first = np.flatnonzero(~known.duplicated())
    return np.append(np.append(first, -1)[known[first].get_indexer(values)], -1)[codes]


def _outline(label: str) -> str:
    """What is left of a label without case, spacing and a number's trailing ".0"."""
    if not label.isascii() or "\x00" in label:
        label = unicodedata.normalize("NFKC", label).translate(INVISIBLE)
    return " ".join(label.casefold().split()).removesuffix(".0")


def doubts(column: Column, name: str) -> Iterable[str]:
    """Why the labels in ``column`` may not be the groups that the user has in mind."""
    if column.dtype.kind == "f":
        largest = np.nanmax(np.abs(column), initial=0.0)
        if largest > 2**53:
            raise DataError(
                f"The labels in {name!r} are floats too large to tell apart, or hold a code for "
                "missing values. Read them as text or as Int64, and make such codes missing."
            )
        if column.dtype == np.float32 and largest > 2**24:
            yield (
                f"The labels in {name!r} are too large for their single precision, so groups may "
                "have merged. Store them as integers or text."
            )
    if column.dtype != object and not is_category(column):
        return
    labels = pd.Series([spelling(level) for level in levels_of(column)[1]], dtype=object)
    outlines = labels.map(_outline)
    if blank := [label for label, outline in zip(labels, outlines) if BLANK.fullmatch(outline)]:
        yield (
            f"{name!r} has the blank label {listing(blank)}, which counts as a group of its own. "
            "If it stands for a missing value, replace it by one or drop those rows."
        )
    if (alike := outlines.duplicated(keep=False)).any():
        yield (
            f"{name!r} has labels that differ only in case, spaces or form and count as separate "
            f"groups: {listing(labels[outlines[alike].sort_values(kind='stable').index])}. If "
            "they are the same, recode them, as with .str.strip().str.lower()."
        )
