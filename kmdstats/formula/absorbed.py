"""Absorbed effects as the data define them: their cells, and rows that are alone in one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from kmdstats.arrays import Array
from kmdstats.errors import DataError
from kmdstats.formula.design import Term
from kmdstats.formula.factors import Factor
from kmdstats.formula.sample import Sample


def cell_keys(term: Term, factors: Mapping[str, Factor], values: Callable[[str], Array]) -> Array:
    """One integer for each combination of the levels of ``term``'s factors."""
    sizes = [len(factors[code].levels or ()) for code in term]
    return np.asarray(np.ravel_multi_index([values(code) for code in term], sizes))


def drop_singletons(
    sample: Sample, absorb: Sequence[Term], factors: Mapping[str, Factor]
) -> Sample:
    """Drop rows that are alone in a cell, repeatedly, as reghdfe and pyfixest do."""
    if not absorb:
        return sample
    learned = {code: factors[code].learn(sample, {})[0] for term in absorb for code in term}
    for code, factor in learned.items():
        levels = np.asarray(factor.levels)
        if levels.dtype.kind == "f" and (levels % 1).any() and 2 * len(levels) > len(sample):
            raise DataError(f"{code[2:-1]!r} in absorb= is continuous. Put it in controls=.")

    def values(code: str) -> Array:
        return learned[code].evaluate(sample.columns, {}, len(sample))

    cells = [np.unique(cell_keys(t, learned, values), return_inverse=True)[1] for t in absorb]
    kept = np.ones(len(sample), dtype=bool)
    while (alone := kept & np.any([np.bincount(c, kept)[c] == 1 for c in cells], axis=0)).any():
        kept &= ~alone
    if not kept.any():
        raise DataError(
            "No usable rows: each is alone in a level of absorb=. Absorb coarser effects."
        )
    return sample.without(~kept, "singleton")
