"""A partition as numbers, and passes over those that notice when the frame has changed."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.data.clusters import require_identifiers
from kmdstats.data.columns import read_column
from kmdstats.data.frames import find_column
from kmdstats.data.labels import doubts
from kmdstats.errors import DataError
from kmdstats.fitting.partitioned.allocator import reusing_memory
from kmdstats.fitting.partitioned.keys import cell_keys, label_hashes, row_hashes
from kmdstats.fitting.partitioned.partition import Partition
from kmdstats.fitting.partitioned.passes import reduce_partitions, shuffled
from kmdstats.fitting.partitioned.survey import Reader
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.specification import Specification

#: The name of the column of cluster keys, by which rows are shuffled.
CLUSTER = "cluster"
WEIGHT = "weight"
#: A shuffle leaves partitions of about this many rows, unless they were smaller.
SHUFFLED_ROWS = 500_000


def effect_column(position: int) -> str:
    """The name of the column with the keys of an absorbed effect's cells."""
    return f"effect {position}"


def fingerprints(values: pd.DataFrame, *others: Array) -> Array:
    """A hash of each row, and of ``others``, without the clusters, which a model does not know."""
    return row_hashes([*(v.to_numpy() for name, v in values.items() if name != CLUSTER), *others])


def changed_frame() -> DataError:
    return DataError(
        "The Dask frame gave other rows than when the model was built: its files have changed, or "
        "it draws random numbers. Call data.persist() and start again."
    )


class _Reading:
    """Takes a partition to its `_values`."""

    def __init__(self, specification: Specification, read: Reader, groups: Sequence[str]) -> None:
        self._values = partial(_values, specification, read, groups=groups)
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise hash the formula's constants, which may be any objects."""
        return self._token

    def __call__(self, part: pd.DataFrame | None) -> pd.DataFrame:
        with reusing_memory():
            return self._values(part)


@dataclass(frozen=True)
class Partitions:
    """The lazy ``frame`` as `Partition`s, with the ``fingerprint`` of the ``n`` rows."""

    frame: Any
    specification: Specification
    read: Reader
    mean_weight: float = 1.0
    fingerprint: int | None = None
    n: int = 0
    #: Partitions that have absorbed effects are passed over as split rows.
    effects = None

    def _reading(self, groups: Sequence[str]) -> _Reading:
        return _Reading(self.specification, self.read, groups)

    def values(self, groups: Sequence[str] = (), key: str | None = None) -> Any:
        """The frame of `_values`, in which no two partitions share a value of a column ``key``."""
        reading = self._reading(groups)
        frame = self.read.narrow(self.frame, *groups).map_partitions(reading, meta=reading(None))
        return frame if key is None else shuffled(frame, key, self.n_shuffled)

    @property
    def n_shuffled(self) -> int:
        """How many partitions a shuffle leaves."""
        return max(self.frame.npartitions, self.n // SHUFFLED_ROWS)

    def reduce(
        self, work: Callable[[Partition], tuple[Any, ...]], groups: Sequence[str] = ()
    ) -> tuple[Any, ...]:
        """The fingerprint, then the sums of ``work``. No cluster of ``groups`` is split."""
        specification = self.specification
        mean_weight = self.mean_weight

        def on_values(values: pd.DataFrame) -> tuple[Any, ...] | None:
            if not len(values):
                return None
            part = _partition(specification, values, mean_weight)
            return int(fingerprints(values).sum()), *work(part)

        if groups:
            totals = reduce_partitions(self.values(groups, CLUSTER), on_values)
        else:
            reading = self._reading(())
            frame = self.read.narrow(self.frame)
            totals = reduce_partitions(frame, lambda part: on_values(reading(part)))
        if totals is None or self.fingerprint not in (None, totals[0] % 2**64):
            raise changed_frame()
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


def valued_factors(specification: Specification) -> dict[str, Factor]:
    """All but those that only name the cells of absorbed effects, whose levels are not known."""
    designs = [specification.controls, *(equation.design for equation in specification.equations)]
    used = {code for design in designs for code in design.codes}
    used |= {code for term in specification.conditioning for code in term}
    used |= {equation.outcome for equation in specification.equations if equation.outcome}
    cells = {code for effect in specification.absorb for code in effect.cells} - used
    return {code: factor for code, factor in specification.factors.items() if code not in cells}


def _values(
    specification: Specification, read: Reader, part: pd.DataFrame | None, groups: Sequence[str]
) -> pd.DataFrame:
    """Each factor's values, the weight and the keys: numbers that survive any shuffle."""
    factors = valued_factors(specification)
    count = sum(factor.width for factor in factors.values())
    values = np.empty((0, count + 1))
    names = [*map(effect_column, range(len(specification.absorb))), *([CLUSTER] if groups else [])]
    keys = [np.empty(0, dtype=np.uint64) for _ in names]
    if part is not None and len(sample := read(part)):
        evaluation = Evaluation(specification, sample.columns, sample.rows)
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        values = side_by_side([*map(evaluation.values, factors), weights])
        keys = [cell_keys(effect, specification.factors, sample) for effect in specification.absorb]
        labels = {name: read_column(find_column(part, name)[sample.used], name) for name in groups}  # type: ignore[index]
        for name, column in labels.items():
            require_identifiers(column, name)
        if groups:
            keys.append(row_hashes([*map(label_hashes, labels.values())]))
    frame = pd.DataFrame(values, columns=[*map(str, range(count)), WEIGHT], copy=False)
    return frame.assign(**dict(zip(names, keys)))


def evaluation_of(specification: Specification, values: pd.DataFrame) -> Evaluation:
    """For a frame that `_values` made."""
    factors = valued_factors(specification)
    ends = np.cumsum([factor.width for factor in factors.values()])
    parts = np.split(values.iloc[:, : ends[-1]].to_numpy(), ends[:-1], axis=1)
    given = {
        code: part if factor.levels is None else part[:, 0].astype(int)
        for (code, factor), part in zip(factors.items(), parts)
    }
    return Evaluation.of_values(specification, given)


def _partition(specification: Specification, values: pd.DataFrame, mean_weight: float) -> Partition:
    """Build the `Partition` from a frame that `_values` made, with weights of mean one overall."""
    evaluation = evaluation_of(specification, values)
    columns = evaluation.stacked()
    roots = np.sqrt(values[WEIGHT].to_numpy() / mean_weight)
    columns *= roots[:, None]
    clusters = pd.factorize(values[CLUSTER])[0] if CLUSTER in values else None
    return Partition(columns, roots, evaluation.conditioning(), clusters)
