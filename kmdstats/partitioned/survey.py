"""Learn levels and stateful transforms from all partitions, so that all agree on them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.errors import DataError, UnsupportedError, listing
from kmdstats.formula.columns import find_column, unknown_column
from kmdstats.formula.design import MAX_COLUMNS
from kmdstats.formula.factors import Factor
from kmdstats.formula.from_formula import FormulaPlan
from kmdstats.formula.sample import Sample, build_sample
from kmdstats.formula.specification import Specification
from kmdstats.moments import Moments
from kmdstats.partitioned.passes import reduce_partitions


def refuse(what: str, remedy: str = "") -> UnsupportedError:
    """The error for something that works only in memory."""
    return UnsupportedError(
        f"{what} is not supported on a Dask DataFrame. {remedy}To fit in memory, pass "
        "data.compute()."
    )


@dataclass(frozen=True)
class Reader:
    """Cleans a partition as the whole data would be cleaned."""

    columns: tuple[str, ...]
    weights: str | None
    missing: str

    def __call__(self, part: pd.DataFrame) -> Sample:
        raw = {name: find_column(part, name) for name in self.columns}
        return build_sample(raw, part, self.weights, None, self.missing)

    def narrow(self, frame: Any, groups: str | None = None) -> Any:
        """``frame`` with only the columns in use, so that Parquet reads no others."""
        names = list(dict.fromkeys(filter(None, [*self.columns, self.weights, groups])))
        for name in set(names) - {*frame.columns, frame.index.name}:
            raise unknown_column(frame._meta, name)
        return frame[[name for name in names if name in frame.columns]]


def _witnesses(factors: Sequence[Factor], sample: Sample) -> tuple[list[int], dict[str, Moments]]:
    """A few rows that show every level, and the moments that transforms need."""
    rows, states = set(range(min(len(sample), 20))), {}
    for factor in (factor.learn(sample, {})[0] for factor in factors):
        if factor.states:
            if factor.levels or len(factor.states) > 1 or not isinstance(factor.states[0], Moments):
                raise refuse(repr(factor.code), "Only one center() or standardize() a term is. ")
            states[factor.code] = factor.states[0]
        if len(factor.levels or ()) > MAX_COLUMNS:
            raise refuse(f"{factor.code!r}, with over {MAX_COLUMNS:,} levels,")
        if factor.levels:
            codes = factor.evaluate(sample.columns, {}, len(sample))
            rows.update(np.unique(codes, return_index=True)[1].tolist())
    return sorted(rows), states


def survey(plan: FormulaPlan, frame: Any, read: Reader) -> tuple[Specification, dict[str, int]]:
    """The specification for the whole of ``frame``, and the counts of dropped rows."""
    factors = list(plan.factors.values())

    def work(part: pd.DataFrame) -> tuple[list[pd.DataFrame], list[Any], Counter[str]]:
        sample = read(part)
        if not len(sample):
            return [], [], Counter(sample.dropped)
        rows, states = _witnesses(factors, sample)
        return (
            [part.iloc[np.flatnonzero(sample.kept)[rows]]],
            list(states.items()),
            Counter(sample.dropped),
        )

    pieces, states, dropped = reduce_partitions(frame, work)
    if not pieces:
        raise DataError("No usable rows: every partition is empty or lacks a value in each row.")
    merged: dict[str, Moments] = {}
    for code, moments in states:
        merged[code] = merged[code] + moments if code in merged else moments
    plan.factors.update(
        {code: replace(plan.factors[code], states=(m,)) for code, m in merged.items()}
    )
    specification = plan.specify(read(pd.concat(pieces)))[0]
    if shared := [code for code, factor in specification.factors.items() if not factor.rowwise]:
        raise refuse(f"{listing(shared)}, which depends on other rows,", "Make it a column. ")
    return specification, dict(dropped)
