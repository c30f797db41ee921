"""Which rows a factor's value depends on, from its syntax and from trials on a few rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import Column, is_numeric, take_rows
from kmdstats.data.labels import levels_of
from kmdstats.data.sample import Columns, Sample
from kmdstats.errors import FormulaError, KMDError
from kmdstats.formula.expressions.expression import parse
from kmdstats.formula.expressions.factors import Factor, Value
from kmdstats.formula.expressions.operations import same_numbers

#: The most rows, or groups, in a trial. A term that reads other rows shows it on so few.
TRIAL_ROWS = 20


def _same_values(first: Column, second: Column) -> bool:
    if first.shape != second.shape:
        return False
    if is_numeric(first) and is_numeric(second):
        return same_numbers(first, second)
    return list(map(str, first)) == list(map(str, second))


def _trial_rows(factor: Factor, part: Columns) -> Iterator[Array]:
    """Sets of rows on which a term that looks at other rows is likely to change."""
    n = len(part)
    yield np.array([n - 1])  # one row alone
    yield np.arange(n)[::-3][:TRIAL_ROWS]  # every third row, backwards
    # Rows from the middle can share a median or a mean with the whole; those at an end cannot.
    count = min(max(n // 3, 1), TRIAL_ROWS)
    for column in (part.values[name] for name in factor.columns):
        if np.ndim(column) == 1:
            is_array = isinstance(column, np.ndarray) and is_numeric(column)
            sortable = column if is_array else levels_of(column)[0]
            order = sortable.argpartition([count - 1, -count])
            yield order[:count]
            yield order[-count:]


def _with_mixed_rows(part: Columns, rows: Array) -> Columns:
    """``rows``, followed by rows that pair their values in other ways."""
    values = {
        name: take_rows(column, np.concatenate([rows, np.roll(rows, shift)]))
        for shift, (name, column) in enumerate(part.values.items())
    }
    return Columns(values, part.index[np.tile(rows, 2)])


def _is_rowwise(factor: Factor, part: Columns, theta: Mapping[str, float], column: Column) -> bool:
    """Whether ``factor``, which gave ``column`` on ``part``, gives a row the same in any
    company.
    """
    if not all(
        _same_on_rows(factor, part, theta, column, rows) for rows in _trial_rows(factor, part)
    ):
        return False
    try:  # each group may have had one row so far
        rows = np.arange(min(len(part), TRIAL_ROWS))
        return _same_values(
            factor.run(_with_mixed_rows(part, rows), theta).column[rows], column[rows]
        )
    except KMDError:
        return True


def _follows_order(factor: Factor, part: Columns, theta: Mapping[str, float]) -> bool:
    """Whether the values of ``factor`` change when the rows are reversed."""
    try:
        backward = factor.run(part.take(np.arange(len(part))[::-1]), theta).column
        return not _same_values(backward[::-1], factor.run(part, theta).column)
    except KMDError:
        return False


def _same_on_rows(
    factor: Factor,
    part: Columns,
    theta: Mapping[str, float],
    column: Column,
    rows: Array,
    skip: int = 0,
) -> bool:
    """Whether ``rows`` alone give ``column``'s values, apart from ``skip`` at each end."""
    inner = slice(skip, len(rows) - skip)
    try:
        return _same_values(factor.run(part.take(rows), theta).column[inner], column[rows][inner])
    except KMDError:
        return False


def _is_local(factor: Factor, part: Columns, theta: Mapping[str, float], column: Column) -> bool:
    """Whether a stretch of rows, or a group by one of the inputs, gives ``column``'s values."""
    n = len(part)
    if _follows_order(factor, part, theta):
        # Rows near the ends of the second half may lack their neighbours, and are not compared.
        second_half = np.arange(n // 2, n)
        if _same_on_rows(factor, part, theta, column, second_half, skip=n // 8):
            return True
    if len(factor.columns) < 2:
        return False
    for name in factor.columns:
        labels = part.values[name]
        if np.ndim(labels) != 1:
            continue
        codes, levels = levels_of(labels)
        groups = (np.flatnonzero(codes == code) for code in range(min(len(levels), TRIAL_ROWS)))
        if len(levels) > 1 and all(
            _same_on_rows(factor, part, theta, column, rows) for rows in groups
        ):
            return True
    return False


def with_reach(factor: Factor, sample: Sample, theta: Mapping[str, float]) -> tuple[Factor, Value]:
    """Return ``factor`` with its states and its `Factor.reach`, and its value on the rows used.

    The reach says whether a row's value depends on that "row", on its "neighbours" or on the
    whole "sample". Where the syntax does not show it, the expression is tried on parts of the
    data.
    """
    expression = parse(factor.code)
    if not (factor.is_simple or expression.reads_neighbours):
        part = sample.columns.take(np.flatnonzero(sample.used), factor.columns)
        with suppress(KMDError):
            alone = factor.run(part, theta)
            learned = replace(factor, states=tuple(alone.states), sees_dropped_rows=False)
            if _is_rowwise(learned, part, theta, alone.column):
                return learned, alone
    value = factor.on_rows(sample.columns, sample.rows, theta)
    factor = replace(factor, states=tuple(value.states))
    if factor.is_simple:
        return factor, value
    if expression.reads_neighbours:
        return replace(factor, reach="sample" if expression.pools else "neighbours"), value
    seen = sample.columns if factor.sees_dropped_rows else part
    is_local = not expression.pools and _is_local(
        factor, seen, theta, factor.run(seen, theta).column
    )
    skips_incomplete_rows = (
        not factor.sees_dropped_rows and sample.columns.incomplete(factor.columns).any()
    )
    if skips_incomplete_rows and _follows_order(factor, part, theta):
        raise FormulaError(
            f"{factor.code!r} depends on the order of the rows but fails on those with missing "
            "values. Make it handle them, or make it a column."
        )
    return replace(factor, reach="neighbours" if is_local else "sample"), value
