"""Readings of a formula that are valid but probably not what the user meant."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral, Real

import pandas as pd

from kmdstats.data.columns import read_column
from kmdstats.data.labels import doubts, positions_among
from kmdstats.formula.expressions.expression import parse
from kmdstats.formula.expressions.factors import Factor, Value


def _reference_cautions(factor: Factor, value: Value) -> Iterator[str]:
    """Warn if the reference level is not the one that ``C(…)`` seems to ask for."""
    levels = factor.levels or ()
    coding = value.coding
    if coding is None:
        return
    asked = getattr(coding.contrast, "reference", getattr(coding.contrast, "omit", None))
    # patsy reads an integer that is no level as a position.
    is_position = isinstance(asked, Integral) and asked not in levels
    if is_position and all(isinstance(level, Real) for level in levels):
        if int(asked) in range(-len(levels), len(levels)):  # type: ignore[arg-type]
            yield (
                f"In {factor.code!r}, no row used has the level {asked}, so the reference is the "
                f"level in that position, {levels[asked]!r}. Name a level that occurs."  # type: ignore[index]
            )
    elif coding.contrast is None and coding.levels is not None and len(coding.levels):
        first = next(iter(coding.levels))
        if positions_among(read_column(pd.Series([first]), factor.code), levels)[0] < 0:
            yield (
                f"In {factor.code!r}, no row used has the first level {first!r}, so the reference "
                f"is {levels[0]!r}. Put a level first that occurs."
            )


def factor_cautions(factor: Factor, value: Value) -> Iterator[str]:
    """Doubtful labels, and a reference level with no rows."""
    if factor.levels:
        yield from doubts(value.column, parse(factor.code).column or factor.code)
        yield from _reference_cautions(factor, value)
