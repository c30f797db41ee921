"""Learn column types, levels and stateful transforms from all partitions, so that all agree."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from kmdstats._utils.arrays import Array
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.data.columns import is_category, is_numeric, missing_rows, read_column
from kmdstats.data.frames import find_column, unknown_column
from kmdstats.data.labels import levels_of
from kmdstats.data.sample import Columns, Sample
from kmdstats.errors import DataError, KMDError, UnsupportedError, listing
from kmdstats.fitting.partitioned.keys import cell_keys
from kmdstats.fitting.partitioned.passes import reduce_partitions
from kmdstats.formula.absorbed import Effect
from kmdstats.formula.expressions.expression import parse
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.expressions.learning import complete_rows, missing_values
from kmdstats.formula.expressions.limits import MAX_COLUMNS
from kmdstats.formula.expressions.reach import with_reach
from kmdstats.formula.from_formula import FormulaPlan
from kmdstats.formula.specification import Specification

#: The number of ordinary rows that each partition adds to those that show its levels.
WITNESSES = 20


def refuse(what: str, remedy: str = "") -> UnsupportedError:
    """The error for something that works only in memory."""
    return UnsupportedError(
        f"{what} is not supported on a Dask DataFrame. {remedy}To fit in memory, pass "
        "data.compute()."
    )


def _refuse_shared(codes: list[str]) -> None:
    if codes:
        raise refuse(f"{listing(codes)}, which depends on other rows,", "Make it a column. ")


@dataclass(frozen=True)
class Reader:
    """Reads a partition as the whole data would be read; ``types`` are those of the whole.

    ``singletons`` has the keys of the cells whose rows are dropped, for each absorbed effect.
    """

    factors: tuple[Factor, ...]
    weights: str | None
    missing: str
    types: dict[str, Any] = field(default_factory=dict)
    singletons: dict[Effect, Array] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        used = [name for factor in self.factors for name in factor.columns]
        if self.weights:
            used.append(self.weights)
        return list(dict.fromkeys(used))

    def narrow(self, frame: Any, *others: str) -> Any:
        """``frame`` with only the columns in use, so that Parquet reads no others."""
        names = list(dict.fromkeys([*self.names, *others]))
        for name in set(names) - {*frame.columns, frame.index.name}:
            raise unknown_column(frame._meta, name)
        return frame[[name for name in names if name in frame.columns]]

    def columns(self, part: pd.DataFrame) -> Columns:
        values = {name: read_column(find_column(part, name), name) for name in self.names}
        for name, dtype in self.types.items():
            if isinstance(dtype, pd.CategoricalDtype):  # astype would keep the partition's order
                values[name] = pd.Categorical(
                    np.asarray(values[name]), dtype.categories, dtype.ordered
                )
            elif values[name].dtype != dtype:
                cast = pd.Series(values[name], dtype=values[name].dtype).astype(dtype)
                values[name] = cast.to_numpy() if isinstance(dtype, np.dtype) else cast.array
        return Columns(values, part.index)

    def __call__(self, part: pd.DataFrame) -> Sample:
        return self.sample(self.columns(part))

    def sample(self, columns: Columns) -> Sample:
        every = np.ones(len(columns), dtype=bool)
        weights = None if self.weights is None else columns.values[self.weights]
        sample = Sample(columns, every, every)
        if not len(columns):
            return sample
        sample, factors = complete_rows(self.factors, sample, weights, {}, self.missing)
        for effect, keys in self.singletons.items():
            if len(keys) and len(sample):
                is_alone = pd.Index(cell_keys(effect, factors, sample)).isin(keys)
                sample = sample.without(is_alone, "singleton")
        return sample


@dataclass(frozen=True)
class PartitionSurvey:
    """What one partition shows: an example of each column, and ``witnesses``, a few rows with
    every level in them. An error waits until the types of the whole are known."""

    examples: dict[str, pd.Series]
    size: int
    witnesses: pd.DataFrame
    states: dict[str, ColumnSummary] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    error: KMDError | None = None


def _example(column: Any) -> pd.Series:
    """The column's type, with a value and a gap if it has them."""
    gaps = missing_rows(column)
    rows = np.concatenate([np.flatnonzero(~gaps)[:1], np.flatnonzero(gaps)[:1]])
    return pd.Series(column[rows], dtype=column.dtype)


def _first_of_levels(column: Any) -> Array:
    """The first row of each level, for one level more than a term may have."""
    codes = levels_of(column)[0]
    rows = np.flatnonzero(codes <= MAX_COLUMNS)
    return rows[np.unique(codes[rows], return_index=True)[1]]


def _witnesses(read: Reader, sample: Sample) -> tuple[Any, dict[str, ColumnSummary]]:
    """Rows that show every level, dropped ones included, and the summaries that transforms need."""
    used = np.flatnonzero(sample.used)
    states = {}
    rows = [used[:WITNESSES]]
    for factor in read.factors if len(used) else ():
        marked = missing_values(factor, sample.columns, sample.used, {})[1]
        learned, evaluated = with_reach(marked, sample, {})
        has_levels = evaluated.coding is not None or evaluated.column.dtype.kind not in "iuf"
        if evaluated.states:
            if (
                has_levels
                or len(evaluated.states) > 1
                or not isinstance(evaluated.states[0], ColumnSummary)
            ):
                raise refuse(repr(factor.code), "Only one center() or standardize() a term is. ")
            states[factor.code] = evaluated.states[0]
        if learned.reach != "row":
            _refuse_shared([factor.code])
        if has_levels and evaluated.column.ndim == 1:
            rows.append(used[_first_of_levels(evaluated.column)])
        elif (
            evaluated.column.ndim == 1
        ):  # infinite values and codes for missing ones lie at the ends
            rows.append(used[[np.argmin(evaluated.column), np.argmax(evaluated.column)]])
    for factor in read.factors if not sample.used.all() else ():
        column = sample.columns.values.get(parse(factor.code).column or "")
        if column is not None and (parse(factor.code).is_categorical or not is_numeric(column)):
            rows.append(_first_of_levels(column))
    return np.unique(np.concatenate(rows)), states


def _survey_partition(read: Reader, part: pd.DataFrame) -> tuple[list[PartitionSurvey]]:
    columns = read.columns(part)
    examples = {name: _example(column) for name, column in columns.values.items()}
    try:
        sample = read.sample(columns)
        rows, states = _witnesses(read, sample)
    except KMDError as error:
        return ([PartitionSurvey(examples, len(part), part[:0], error=error)],)
    return ([PartitionSurvey(examples, len(part), part.iloc[rows], states, sample.dropped)],)


def _types_of_the_whole(surveys: list[PartitionSurvey], names: list[str]) -> dict[str, Any]:
    """The type that a column has after ``compute()``, where some partition has another."""
    types = {}
    for name in names:
        pieces = [surveyed.examples[name] for surveyed in surveys]
        pieces = [piece for piece in pieces if len(piece) or is_category(piece)]
        if len({(str(p.dtype), *(p.cat.categories if is_category(p) else ())) for p in pieces}) > 1:
            if all(map(is_category, pieces)):
                typed = [p for p in pieces if len(p.cat.categories)]
                if (
                    len({(p.cat.categories.dtype, p.cat.ordered) for p in typed}) > 1
                    or typed[0].cat.ordered
                ):
                    raise refuse(
                        f"{name!r}, whose categories differ between partitions,",
                        "Give it one CategoricalDtype. ",
                    )
                types[name] = concat(typed).dtype
                continue
            values = pd.concat([p.astype(object) for p in pieces], ignore_index=True)
            types[name] = read_column(values, name).dtype
    return types


def survey(
    plan: FormulaPlan, frame: Any, read: Reader
) -> tuple[Specification, Reader, dict[str, int], int]:
    """The specification and the reader for all of ``frame``, and its dropped and used rows."""
    syntax = {code: parse(code) for code in plan.factors}
    _refuse_shared(
        [code for code, parsed in syntax.items() if parsed.reads_neighbours or parsed.pools]
    )
    (surveys,) = reduce_partitions(frame, lambda part: _survey_partition(read, part))
    if types := _types_of_the_whole(surveys, read.names):
        read = replace(read, types=types)
        (surveys,) = reduce_partitions(frame, lambda part: _survey_partition(read, part))
    states: dict[str, ColumnSummary] = {}
    for surveyed in surveys:
        if surveyed.error is not None:
            raise surveyed.error
        states |= {
            code: states[code] + m if code in states else m for code, m in surveyed.states.items()
        }
    factors = {
        code: replace(factor, states=(states[code],) if code in states else ())
        for code, factor in plan.factors.items()
    }
    read = replace(read, factors=tuple(factors.values()))
    pieces = [read.columns(surveyed.witnesses) for surveyed in surveys if len(surveyed.witnesses)]
    if not pieces or not len(sample := read.sample(_joined(pieces))):
        raise DataError("No usable rows: every partition is empty or lacks a value in each row.")
    specification = plan.specify(sample, factors, max(surveyed.size for surveyed in surveys))
    _refuse_shared([code for code, f in specification.factors.items() if f.reach != "row"])
    dropped = dict(sum((Counter(surveyed.dropped) for surveyed in surveys), Counter()))
    n = sum(surveyed.size for surveyed in surveys) - sum(dropped.values())
    return specification, read, dropped, n


def _joined(pieces: list[Columns]) -> Columns:
    def join(name: str) -> Any:
        parts = [pd.Series(piece.values[name], dtype=piece.values[name].dtype) for piece in pieces]
        is_mixed = len({column.dtype for column in parts}) > 1
        return pd.concat([c.astype(object) if is_mixed else c for c in parts], ignore_index=True)

    raw: Mapping[str, Any] = {name: join(name) for name in pieces[0].values}
    return Columns.read(raw, pd.RangeIndex(sum(map(len, pieces))))
