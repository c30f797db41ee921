"""What a factor takes from the data: its missing rows, its levels and its types."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import (
    Column,
    holds_dates,
    is_category,
    is_single_precision,
    missing_rows,
    read_column,
    refuse_misread,
    take_rows,
)
from kmdstats.data.dtypes import type_to_remember
from kmdstats.data.labels import levels_of, positions_among
from kmdstats.data.sample import Columns, Sample, positions
from kmdstats.errors import FormulaError, KMDError, UnsupportedError, listing
from kmdstats.formula.expressions.expression import parse
from kmdstats.formula.expressions.factors import Factor, Value
from kmdstats.formula.expressions.functions import Levels
from kmdstats.formula.expressions.lags import is_lagged
from kmdstats.formula.expressions.operations import Operations
from kmdstats.formula.expressions.reach import with_reach


def _missing_results(
    factor: Factor, columns: Columns, used: Array, theta: Mapping[str, float]
) -> Array:
    """Run ``factor`` and mark the (n,) rows in which it lacks a value for want of data.

    An undefined number such as log(−1) is NaN too, but is not missing, and is refused later.
    """
    # If undefined numbers arise, a second run replaces them, so that any NaN left is missing.
    for patch in (False, True):
        operations = Operations(len(columns), patch)
        column = factor.run(columns, theta, positions(used), operations).column
        if not operations.undefined:
            break
    is_missing = missing_rows(column) | operations.guessed
    if parse(factor.code).loops:
        is_missing |= columns.incomplete(factor.columns)
    return is_missing


def missing_values(
    factor: Factor, columns: Columns, used: Array, theta: Mapping[str, float]
) -> tuple[Array, Factor]:
    """Return the (n,) rows in which ``factor`` is missing, and it with `sees_dropped_rows` set.

    An expression that cannot cope with missing values, such as ``np.median(w)`` or
    ``w.astype(int)``, gets only complete rows, provided that their neighbours do not matter to
    it.
    """
    is_missing = columns.incomplete(factor.columns)
    if factor.is_simple:
        return is_missing, factor
    complete = used & ~is_missing
    try:
        missing_results = _missing_results(factor, columns, used, theta)
        if complete.all() or not complete.any() or not missing_results[complete].all():
            return missing_results, replace(factor, sees_dropped_rows=True)
    except KMDError:
        if complete.all() or parse(factor.code).reads_neighbours:
            raise
    if parse(factor.code).reads_neighbours:
        return missing_results, replace(factor, sees_dropped_rows=True)
    if complete.any():
        part = columns.take(np.flatnonzero(complete), factor.columns)
        is_missing[complete] = _missing_results(factor, part, np.ones(len(part), dtype=bool), theta)
    return is_missing, replace(factor, sees_dropped_rows=False)


def _lost_to_lags(
    factor: Factor, columns: Columns, is_missing: Array, used: Array, theta: Mapping[str, float]
) -> Array:
    """Mark those rows in ``is_missing`` that lack another period, and not just a value.

    They are the ones that stay missing when every missing input is filled with a value that
    occurs.
    """
    clock_names = factor.clock.names if factor.clock else []
    filled = {}
    for name in (name for name in factor.columns if name not in clock_names):
        absent = columns.incomplete([name])
        if absent.any() and not absent.all():
            rows = np.where(absent, absent.argmin(), np.arange(len(columns)))
            filled[name] = take_rows(columns.values[name], rows)
        elif absent.any():
            return np.zeros_like(is_missing)
    if filled:
        with suppress(KMDError):
            completed = Columns(columns.values | filled, columns.index)
            is_missing = is_missing & _missing_results(factor, completed, used, theta)
    return is_missing & ~columns.incomplete(clock_names)


def complete_rows(
    factors: Iterable[Factor],
    sample: Sample,
    weights: Column | None,
    theta: Mapping[str, float],
    missing: str,
) -> tuple[Sample, dict[str, Factor]]:
    """Return the sample less each row in which a factor or the weight is missing.

    The factors come back too, by code, with `sees_dropped_rows` set.
    """
    missing_by_name = {}
    used = sample.used.copy()
    if weights is not None:
        missing_by_name["(weights)"] = missing_rows(weights)
        used &= ~missing_by_name["(weights)"]
    marked = {}
    lost_to_lags = np.zeros(len(used), dtype=bool)
    # Simple factors go first, so that the others do not learn from rows that those drop.
    for factor in sorted(factors, key=lambda factor: not factor.is_simple):
        rows, marked[factor.code] = missing_values(factor, sample.columns, used, theta)
        if not rows.any():
            continue
        if is_lagged(factor):
            lost_to_lags |= _lost_to_lags(factor, sample.columns, rows, used, theta)
        missing_by_name[parse(factor.code).column or factor.code] = rows
        used = used & ~rows
    sample = sample.without_missing(missing_by_name, missing, lost_to_lags)
    if weights is not None:
        sample = sample.weighted(weights)
    return sample, marked


def _levels(value: Value, code: str) -> tuple[Any, ...] | None:
    """The levels that occur in a categorical value, in order; None if it is numeric."""
    column = value.column
    coding = value.coding or Levels(None)
    if value.coding is None and (column.dtype.kind in "iuf" or column.ndim > 1):
        return None
    if column.ndim > 1 or np.shape(coding.contrast) == column.shape:
        raise FormulaError(
            f"{code!r}: C(…) takes one column, and then a contrast. Write C(a) + C(b) for two "
            "variables, or C(a):C(b) for their combinations."
        )
    present = levels_of(column)[1]
    if (
        is_category(column)
        and parse(code).column is None
        and column.categories.inferred_type == "interval"
    ):
        present = column.remove_unused_categories().categories.tolist()  # named as patsy names them
    if coding.levels is None:
        return tuple(present)
    if not np.iterable(coding.levels):
        raise FormulaError(f"C(…, levels={coding.levels!r}) needs a list of the levels in order.")
    places = positions_among(read_column(pd.Series(list(coding.levels)), code), present)
    # As given where possible, since 1 and 1.0 name their columns differently.
    given = (level.item() if isinstance(level, np.generic) else level for level in coding.levels)
    return tuple(
        level if isinstance(level, str | int | float) else present[place]
        for level, place in zip(given, places)
        if place >= 0
    )


def _references(value: Value, levels: tuple[Any, ...] | None, code: str) -> tuple[int, ...] | None:
    """The positions in ``levels`` of those that ``ref=`` names."""
    if value.coding is None or value.coding.references is None or levels is None:
        return None
    named = value.coding.references
    places = [positions_among(read_column(pd.Series([level]), code), levels)[0] for level in named]
    # True equals 1, but in fixest ref=TRUE means the first level unless the levels are logical.
    is_logical = isinstance(levels[0], bool)
    absent = [v for v, j in zip(named, places) if j < 0 or (isinstance(v, bool) and not is_logical)]
    if absent:
        raise FormulaError(
            f"In {code!r}, no row used has the reference level {listing(absent)}. Name one of "
            f"{listing(levels)}."
        )
    if len(set(places)) == len(levels):
        raise FormulaError(f"In {code!r}, every level is a reference. Remove the term.")
    return tuple(map(int, places))


def _dropped_levels(factor: Factor, sample: Sample, theta: Mapping[str, float]) -> tuple[Any, ...]:
    """Return the levels of ``factor`` that occur only in rows that the sample dropped."""
    rows = ~sample.used & ~sample.columns.incomplete(factor.columns)
    if factor.levels is None or not rows.any():
        return ()
    try:
        column = factor.on_rows(sample.columns, np.flatnonzero(rows), theta).column
        return tuple(levels_of(column[positions_among(column, factor.levels) < 0])[1])
    except KMDError:
        return ()


def learn(factor: Factor, sample: Sample, theta: Mapping[str, float]) -> tuple[Factor, Value]:
    """Return ``factor`` with its states, levels and types from ``sample``, and its value there."""
    expression = parse(factor.code)
    columns = sample.columns.values
    # Plain arithmetic has no use for text, so text that looks like numbers is a mistake.
    is_arithmetic = not expression.treats_labels and all(
        np.isscalar(constant) and np.isreal(constant) for constant in factor.names.values()
    )
    if is_arithmetic:
        for name in factor.columns:
            if not holds_dates(columns[name]):
                refuse_misread(columns[name], name)
    factor, value = with_reach(factor, sample, theta)
    if value.states and factor.parameters:
        raise UnsupportedError(
            f"{factor.code!r} has a parameter inside a transform that learns from the data. "
            "Apply the transform to the data columns alone."
        )
    if value.coding is None and holds_dates(value.column):
        refuse_misread(value.column, factor.code)
    is_number = factor.parameters and not expression.is_categorical
    levels = None if is_number else _levels(value, factor.code)
    if levels is not None and factor.parameters:
        raise UnsupportedError(f"The levels of {factor.code!r} must not depend on a parameter.")
    types = {name: type_to_remember(columns[name]) for name in factor.columns}
    factor = replace(
        factor,
        levels=levels,
        references=_references(value, levels, factor.code),
        dtypes={name: kind for name, kind in types.items() if kind is not None},
    )
    if levels is None:
        numbers = factor.numbers(value.column)
        factor.require_finite(numbers)
        is_single = any(is_single_precision(columns[name]) for name in factor.columns)
        factor = replace(factor, width=numbers.shape[1], is_single=is_single)
    elif missing_rows(value.column).any():
        factor.require_finite(np.where(missing_rows(value.column), np.nan, 0.0)[:, None])
    return replace(factor, dropped_levels=_dropped_levels(factor, sample, theta)), value
