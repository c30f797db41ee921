"""Keys of 64 bits for rows, clusters and cells, on which all partitions agree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.labels import levels_of, spelling
from kmdstats.data.sample import Sample
from kmdstats.formula.absorbed import Effect
from kmdstats.formula.expressions.factors import Factor

#: 2⁶⁴ over the golden ratio. It is odd, so multiplying by it modulo 2⁶⁴ loses no bits.
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def row_hashes(columns: Sequence[Array]) -> Array:
    """Return a 64-bit hash of each row. Their sum does not depend on the order of the rows."""
    hashes = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        hashes = (hashes ^ np.ascontiguousarray(column).view(np.uint64)) * HASH_MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def label_hashes(column: Any) -> Array:
    """Equal for equal labels in any partition, whatever type they have there."""
    if column.dtype.kind in "mM":
        return column.as_unit("ns").asi8.view(np.uint64)
    codes, levels = levels_of(column)
    return pd.util.hash_array(np.array([*map(spelling, levels)], dtype=object))[codes]


def _cell_hashes(column: Any) -> Array:
    """`label_hashes`, without spelling out the millions of whole numbers that name cells."""
    if not (isinstance(column, np.ndarray) and column.dtype.kind in "iuf"):
        return label_hashes(column)
    if column.dtype.kind != "f":
        return column.astype(np.int64, copy=False)
    whole = np.clip(column, -(2**62), 2**62).astype(np.int64)
    return np.where(whole == column, whole, column.astype(float).view(np.int64))


def cell_keys(effect: Effect, factors: Mapping[str, Factor], sample: Sample) -> Array:
    """The key of each used row's cell in an absorbed ``effect``."""
    values = (factors[code].on_rows(sample.columns, sample.rows, {}) for code in effect.cells)
    return row_hashes([_cell_hashes(value.column) for value in values])
