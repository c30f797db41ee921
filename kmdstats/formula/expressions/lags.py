"""Terms that read earlier or later rows: the rows that they cost, and cautions about them."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from kmdstats.data.sample import LOST_TO_LAGS, Columns, Sample
from kmdstats.data.scales import plain_times
from kmdstats.data.spacing import pooled_spacing, usual_gap
from kmdstats.data.time import Clock
from kmdstats.errors import DataError, listing
from kmdstats.formula.expressions.expression import NEIGHBOUR_CALLS, called, parse
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.expressions.functions import SHIFTS

#: Calls that go by the order of the rows.
ORDERED_CALLS = NEIGHBOUR_CALLS - {"groupby"}
#: Those of them that also take each row to be one period after the last.
COUNTING_CALLS = {*SHIFTS, "shift", "pct_change", "roll", "rolling"}
#: A gap is the rule in the data if more than this share of all gaps, a majority, has its length.
USUAL_SHARE = 0.5


def _foreign_calls(factor: Factor) -> set[str]:
    """What the factor and the user's functions in it call, other than our lag, lead and diff."""
    calls = (node for node in ast.walk(parse(factor.code).tree) if isinstance(node, ast.Call))
    names = {
        called(call) or ""
        for call in calls
        if isinstance(call.func, ast.Attribute) or called(call) in factor.names
    }
    if factor.reach != "row":
        for function in factor.names.values():
            bytecode = getattr(function, "__code__", None)
            names.update(getattr(bytecode, "co_names", ()))
    return names


def is_lagged(factor: Factor) -> bool:
    """Whether the factor needs a row some periods away, as ``lag(x)`` and ``x.shift()`` do."""
    return factor.clock is not None or bool(_foreign_calls(factor) & COUNTING_CALLS)


def _written_distances(factors: Iterable[Factor]) -> dict[str, int]:
    """Each call of lag, lead or diff whose number of periods is written out, with that number."""
    distances = {}
    trees = [parse(factor.code).tree for factor in factors if factor.clock]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    for node in nodes:
        match node:
            case ast.Call(ast.Name(name), [_, *rest], keywords) if name in SHIFTS:
                given = [*rest, *(keyword.value for keyword in keywords)]
                periods = ast.unparse(given[0]).lstrip("-") if given else "1"
                if periods.isdigit() and int(periods):
                    distances[ast.unparse(node)] = int(periods)
    return distances


def require_lagged_rows(factors: Iterable[Factor], clock: Clock, sample: Sample) -> None:
    """Say why, if lags have left no row."""
    if len(sample) or sample.dropped.get(LOST_TO_LAGS, 0) <= sample.dropped.get("missing", 0):
        return
    lagged = listing(factor.code for factor in factors if is_lagged(factor))
    gaps = clock.gaps(sample.columns.values, len(sample.columns))
    if not len(gaps):
        cause = "No unit has two rows. Check unit=, or leave it out for a single series."
    elif usual_gap(gaps) > 1:
        cause = (
            f"The usual gap in {clock.time!r} is {usual_gap(gaps):,} {clock.period_label}. Number "
            "the periods consecutively, or convert dates with .dt.to_period(…)."
        )
    else:
        units = clock.unit_codes(sample.columns.values, len(sample.columns))
        longest = np.bincount(units[units >= 0]).max()
        cause = f"The longest series has {longest:,} rows. Use shorter lags."
    raise DataError(f"No usable rows: none has the other periods that {lagged} needs. {cause}")


def _row_order_cautions(factor: Factor, clock: Clock, columns: Columns) -> Iterator[str]:
    """Warn where a method of pandas goes by an order of rows that time= and unit= contradict."""
    calls = _foreign_calls(factor)
    if not calls & ORDERED_CALLS:
        return
    units, periods = clock.places(columns.values, len(columns), repeats=True)
    steps = pd.Series(periods)[units >= 0].groupby(units[units >= 0]).diff().dropna()
    known = {*factor.columns, *columns.index.names}
    is_grouped = "groupby" in calls and known.issuperset(clock.units)
    if units.max() > 0 and not is_grouped:
        fault = f"runs from one unit of {clock.unit_label} into the next"
    elif is_grouped and clock.unit is None and (steps == 0).any():
        return  # a panel whose units only the term names
    elif (steps <= 0).any():
        fault = f"they are not sorted by {clock.time!r}"
    elif calls & COUNTING_CALLS and steps.nunique() > 1:
        fault = f"reaches across the gaps in {clock.time!r}"
    else:
        return
    yield (
        f"{factor.code!r} ignores time= and unit=: it goes by the order of the rows, and {fault}. "
        "Write lag(x), lead(x) or diff(x), which follow them, or make the term a column."
    )


def _distance_cautions(distances: dict[str, int], clock: Clock, columns: Columns) -> Iterator[str]:
    """Lags that most rows lack, and lags that seem to count the periods of the pooled dates."""
    gaps = clock.gaps(columns.values, len(columns))
    usual = usual_gap(gaps)
    if usual > 1 and np.mean(gaps == usual) > USUAL_SHARE:
        for call in (call for call, periods in distances.items() if periods % usual):
            yield (
                f"The usual gap in {clock.time!r} is {usual:,} {clock.period_label}, so few rows "
                f"have {call!r}. Number the periods consecutively, or convert dates with "
                ".dt.to_period(…)."
            )
    if not clock.is_dated or not distances:
        return
    times = columns.values[clock.time or ""]
    pooled = pooled_spacing(pd.DatetimeIndex(plain_times(times)).dropna())
    if pooled is None:
        return
    is_weekly = (pooled.scale, clock.scale) == ("business day", "day")
    length = clock.step * 5 // 7 if is_weekly else clock.step  # five business days in seven
    ratio = length // pooled.step if is_weekly or pooled.scale == clock.scale else 1
    if ratio > 1 and not any(periods % ratio for periods in distances.values()):
        yield (
            f"{listing(distances)} counts {clock.period_label}, the gap within a unit, although "
            f"the dates of different units in {clock.time!r} lie closer. A unit's previous row "
            "is lag(x, 1). If you mean what you wrote, number the periods to end this warning."
        )


def lag_cautions(
    factors: list[Factor], clock: Clock, columns: Columns, is_panel: bool
) -> Iterator[str]:
    """Why the lags among the learned ``factors`` may not be the ones meant."""
    if any(factor.clock for factor in factors):
        yield from clock.order_cautions(columns.index, columns.values, is_panel)
        yield from _distance_cautions(_written_distances(factors), clock, columns)
    if clock.names:
        for factor in factors:
            yield from _row_order_cautions(factor, clock, columns)
