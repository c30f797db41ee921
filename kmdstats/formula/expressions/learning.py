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


def _gaps(factor: Factor, columns: Columns, used: Array, theta: Mapping[str, float]) -> Array:
    """Rows whose value is missing; an undefined number is not, and is refused later."""
    for patch in (False, True):
        operations = Operations(len(columns), patch)
        column = factor.run(columns, theta, positions(used), operations).column
        if not operations.undefined:
            break
    gaps = missing_rows(column) | operations.guessed
    return gaps | columns.incomplete(factor.columns) if parse(factor.code).loops else gaps


def missing_values(
    factor: Factor, columns: Columns, used: Array, theta: Mapping[str, float]
) -> tuple[Array, Factor]:
    """The rows in which ``factor`` is missing, and the factor marked with the rows it must see.

    An expression that cannot cope with gaps, such as ``np.median(w)`` or ``w.astype(int)``,
    gets only complete rows, provided that their neighbours do not matter to it.
    """
    gaps = columns.incomplete(factor.columns)
    if factor.is_simple:
        return gaps, factor
    complete = used & ~gaps
    try:
        found = _gaps(factor, columns, used, theta)
        if complete.all() or not complete.any() or not found[complete].all():
            return found, replace(factor, sees_dropped_rows=True)
    except KMDError:
        if complete.all() or parse(factor.code).reads_neighbours:
            raise
    if parse(factor.code).reads_neighbours:
        return found, replace(factor, sees_dropped_rows=True)
    if complete.any():
        part = columns.take(np.flatnonzero(complete), factor.columns)
        gaps[complete] = _gaps(factor, part, np.ones(len(part), dtype=bool), theta)
    return gaps, replace(factor, sees_dropped_rows=False)


def _lagless(
    factor: Factor, columns: Columns, gaps: Array, used: Array, theta: Mapping[str, float]
) -> Array:
    """Those of a lagged factor's ``gaps`` that would remain if no value were missing."""
    placing = factor.clock.names if factor.clock else []
    filled = {}
    for name in (name for name in factor.columns if name not in placing):
        absent = columns.incomplete([name])
        if absent.any() and not absent.all():
            rows = np.where(absent, absent.argmin(), np.arange(len(columns)))
            filled[name] = take_rows(columns.values[name], rows)
        elif absent.any():
            return np.zeros_like(gaps)
    if filled:
        with suppress(KMDError):
            gaps = gaps & _gaps(
                factor, Columns(columns.values | filled, columns.index), used, theta
            )
    return gaps & ~columns.incomplete(placing)


def complete_rows(
    factors: Iterable[Factor],
    sample: Sample,
    weights: Column | None,
    theta: Mapping[str, float],
    missing: str,
) -> tuple[Sample, dict[str, Factor]]:
    """The sample less each row in which a factor or the weight is missing."""
    gaps = {} if weights is None else {"(weights)": missing_rows(weights)}
    used, marked = sample.used & ~gaps.get("(weights)", np.False_), {}
    lagless = np.zeros(len(used), dtype=bool)
    for factor in sorted(factors, key=lambda factor: not factor.is_simple):
        rows, marked[factor.code] = missing_values(factor, sample.columns, used, theta)
        if rows.any() and is_lagged(factor):
            lagless |= _lagless(factor, sample.columns, rows, used, theta)
        if rows.any():
            gaps[parse(factor.code).column or factor.code], used = rows, used & ~rows
    sample = sample.without_missing(gaps, missing, lagless)
    return sample if weights is None else sample.weighted(weights), marked


def _levels(found: Value, code: str) -> tuple[Any, ...] | None:
    """The levels that occur in a categorical value, in order; None if it is numeric."""
    column, coding = found.column, found.coding or Levels(None)
    if found.coding is None and (column.dtype.kind in "iuf" or column.ndim > 1):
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


def _references(found: Value, levels: tuple[Any, ...] | None, code: str) -> tuple[int, ...] | None:
    """The positions in ``levels`` of those that ``ref=`` names."""
    if found.coding is None or found.coding.references is None or levels is None:
        return None
    named = found.coding.references
    places = [positions_among(read_column(pd.Series([each]), code), levels)[0] for each in named]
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
    rows = ~sample.used & ~sample.columns.incomplete(factor.columns)
    if factor.levels is None or not rows.any():
        return ()
    try:
        column = factor.on_rows(sample.columns, np.flatnonzero(rows), theta).column
        return tuple(levels_of(column[positions_among(column, factor.levels) < 0])[1])
    except KMDError:
        return ()


def learn(factor: Factor, sample: Sample, theta: Mapping[str, float]) -> tuple[Factor, Value]:
    """The factor as fitted to ``sample``, and its value there."""
    expression, columns = parse(factor.code), sample.columns.values
    if not expression.treats_labels and all(
        np.isscalar(v) and np.isreal(v) for v in factor.names.values()
    ):
        for name in factor.columns:
            if not holds_dates(columns[name]):
                refuse_misread(columns[name], name)
    factor, found = with_reach(factor, sample, theta)
    if found.states and factor.parameters:
        raise UnsupportedError(
            f"{factor.code!r} has a parameter inside a transform that learns from the data. "
            "Apply the transform to the data columns alone."
        )
    if found.coding is None and holds_dates(found.column):
        refuse_misread(found.column, factor.code)
    is_number = factor.parameters and not expression.is_categorical
    levels = None if is_number else _levels(found, factor.code)
    if levels is not None and factor.parameters:
        raise UnsupportedError(f"The levels of {factor.code!r} must not depend on a parameter.")
    types = {name: type_to_remember(columns[name]) for name in factor.columns}
    factor = replace(
        factor,
        levels=levels,
        references=_references(found, levels, factor.code),
        dtypes={name: kind for name, kind in types.items() if kind is not None},
    )
    if levels is None:
        factor.require_finite(values := factor.numbers(found.column))
        is_single = any(is_single_precision(columns[name]) for name in factor.columns)
        factor = replace(factor, width=values.shape[1], is_single=is_single)
    elif missing_rows(found.column).any():
        factor.require_finite(np.where(missing_rows(found.column), np.nan, 0.0)[:, None])
    return replace(factor, dropped_levels=_dropped_levels(factor, sample, theta)), found
