"""A partition as numbers, and passes over those that notice when the frame has changed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.data.clusters import require_identifiers
from kmdstats.data.columns import read_column
from kmdstats.data.frames import find_column
from kmdstats.data.labels import doubts, levels_of, spelling
from kmdstats.errors import DataError
from kmdstats.fitting.partitioned.partition import Partition
from kmdstats.fitting.partitioned.passes import reduce_partitions
from kmdstats.fitting.partitioned.survey import Reader
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.specification import Specification

#: The name of the column of cluster keys, by which rows are shuffled.
CLUSTER = "cluster"
#: 2⁶⁴ over the golden ratio. It is odd, so multiplying by it modulo 2⁶⁴ loses no bits.
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def _row_hashes(columns: Sequence[Array]) -> Array:
    """Return a 64-bit hash of each row. Their sum does not depend on the order of the rows."""
    hashes = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        hashes = (hashes ^ np.ascontiguousarray(column).view(np.uint64)) * HASH_MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _label_hashes(column: Any) -> Array:
    """Equal for equal labels in any partition, whatever type they have there."""
    if column.dtype.kind in "mM":
        return column.as_unit("ns").asi8.view(np.uint64)
    codes, levels = levels_of(column)
    return pd.util.hash_array(np.array([*map(spelling, levels)], dtype=object))[codes]


@dataclass(frozen=True)
class Partitions:
    """The lazy ``frame`` as `Partition`s, with the ``fingerprint`` of the first pass's rows."""

    frame: Any
    specification: Specification
    read: Reader
    mean_weight: float = 1.0
    fingerprint: int | None = None

    def reduce(
        self, work: Callable[[Partition], tuple[Any, ...]], groups: Sequence[str] = ()
    ) -> tuple[Any, ...]:
        """The fingerprint, then the sums of ``work``. No cluster of ``groups`` is split."""
        specification = self.specification
        read = self.read
        mean_weight = self.mean_weight

        def on_values(values: pd.DataFrame) -> tuple[Any, ...] | None:
            if not len(values):
                return None
            hashes = _row_hashes([v.to_numpy() for name, v in values.items() if name != CLUSTER])
            return int(hashes.sum()), *work(_partition(specification, values, mean_weight))

        def values(part: pd.DataFrame) -> pd.DataFrame:
            return _values(specification, read, part, groups)

        frame = read.narrow(self.frame, *groups)
        if groups:
            frame = frame.map_partitions(values, meta=_values(specification, read, None, groups))
            totals = reduce_partitions(frame.shuffle(on=CLUSTER, ignore_index=True), on_values)
        else:
            totals = reduce_partitions(frame, lambda part: on_values(values(part)))
        if totals is None or self.fingerprint not in (None, totals[0] % 2**64):
            raise DataError(
                "The Dask frame gave other rows than when the model was built: its files have "
                "changed, or it draws random numbers. Call data.persist() and start again."
            )
        return totals[0] % 2**64, *totals[1:]

    def sums(
        self, work: Callable[[Partition], tuple[Any, ...]], groups: Sequence[str] = ()
    ) -> tuple[Any, ...]:
        return self.reduce(work, groups)[1:]

    def cluster_doubts(self, groups: Sequence[str]) -> list[str]:
        """`doubts` about the labels of all partitions together; numbers need no pass for it."""
        read = self.read
        meta = self.read.narrow(self.frame, *groups)._meta
        names = [name for name in groups if find_column(meta, name).dtype.kind not in "biumM"]  # type: ignore[union-attr]

        def distinct(part: pd.DataFrame) -> tuple[list[Any], ...]:
            used = read(part).used
            return tuple([find_column(part, name)[used].drop_duplicates()] for name in names)  # type: ignore[index]

        if not names:
            return []
        pieces = reduce_partitions(read.narrow(self.frame, *groups), distinct)
        joined = (pd.concat([p for p in labels if len(p)], ignore_index=True) for labels in pieces)
        return [
            doubt for name, v in zip(names, joined) for doubt in doubts(read_column(v, name), name)
        ]


def _values(
    specification: Specification, read: Reader, part: pd.DataFrame | None, groups: Sequence[str]
) -> pd.DataFrame:
    """Each factor's values, the weight and a cluster key: numbers that survive any shuffle."""
    count = sum(factor.width for factor in specification.factors.values()) + 1
    values = np.empty((0, count))
    keys = np.empty(0, dtype=np.uint64)
    if part is not None and len(sample := read(part)):
        evaluation = Evaluation(specification, sample.columns, sample.rows)
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        values = side_by_side([*map(evaluation.values, specification.factors), weights])
        labels = {name: read_column(find_column(part, name)[sample.used], name) for name in groups}  # type: ignore[index]
        for name, column in labels.items():
            require_identifiers(column, name)
        keys = _row_hashes([*map(_label_hashes, labels.values())]) if groups else keys
    frame = pd.DataFrame(values, columns=[*map(str, range(count))], copy=False)
    return frame.assign(**{CLUSTER: keys}) if groups else frame


def _partition(specification: Specification, values: pd.DataFrame, mean_weight: float) -> Partition:
    """Build the `Partition` from a frame that `_values` made, with weights of mean one overall."""
    factors = specification.factors
    numbers = values.drop(columns=CLUSTER, errors="ignore").to_numpy()
    *parts, weights = np.split(numbers, np.cumsum([f.width for f in factors.values()]), axis=1)
    given = {
        code: part if factor.levels is None else part[:, 0].astype(int)
        for (code, factor), part in zip(factors.items(), parts)
    }
    evaluation = Evaluation.of_values(specification, given)
    columns = evaluation.stacked()
    roots = np.sqrt(weights[:, 0] / mean_weight)
    columns *= roots[:, None]
    clusters = pd.factorize(values[CLUSTER])[0] if CLUSTER in values else None
    return Partition(columns, roots, evaluation.conditioning(), clusters, evaluation.values)
