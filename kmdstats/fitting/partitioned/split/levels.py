"""Learn the levels of absorbed effects from all partitions, and drop the rows alone in one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kmdstats._utils.arrays import Array
from kmdstats._utils.split import per_block, summed
from kmdstats.errors import listing
from kmdstats.fitting.partitioned.partitions import CLUSTER, Partitions, effect_column
from kmdstats.fitting.partitioned.passes import reduce_partitions
from kmdstats.fitting.partitioned.split.cutting import cut_of, split_rows
from kmdstats.fitting.partitioned.split.effects import Levels, cells_on
from kmdstats.fitting.partitioned.split.nodes import Block
from kmdstats.fitting.partitioned.split.rows import SplitRows
from kmdstats.fitting.partitioned.survey import refuse
from kmdstats.formula.absorbed import continuous_effect, no_informative_rows
from kmdstats.formula.expressions.expression import parse
from kmdstats.partialling.cells import Cells
from kmdstats.partialling.effects import links_between

#: The effects beside the largest may have this many levels together, as their system is inverted.
MOST_OTHER_LEVELS = 6_000
#: The largest may have this many if it crosses the clusters. Each block then has sums for them all.
MOST_CROSSING_LEVELS = 100_000


@dataclass(frozen=True)
class _SomeKeys:
    """The smallest distinct keys, which add up to those of the union. One too many is kept."""

    values: Array

    @classmethod
    def of(cls, keys: Array) -> _SomeKeys:
        return cls(np.sort(pd.unique(keys))[: MOST_CROSSING_LEVELS + 1])

    def __add__(self, other: _SomeKeys) -> _SomeKeys:
        return self.of(np.concatenate([self.values, other.values]))


def _distinct_keys(count: int, values: pd.DataFrame) -> tuple[_SomeKeys, ...]:
    return tuple(_SomeKeys.of(values[effect_column(j)].to_numpy()) for j in range(count))


def _without_cells(values: pd.DataFrame, cells: list[Array]) -> pd.DataFrame:
    """Without the rows whose key in some effect is among its ``cells``."""
    for j, keys in enumerate(cells):
        if len(keys):
            values = values[~values[effect_column(j)].isin(keys)]
    return values


def _cell_sizes(
    keys: list[Array | None], alone: list[Array], largest: int, block: Block
) -> tuple[Any, ...]:
    """The keys of the largest effect that have one row, without the rows in the cells ``alone``.
    Then each effect's rows in each cell, without those too."""
    values = _without_cells(block.data, alone)
    own = values[effect_column(largest)]
    is_single = ~own.duplicated(keep=False)
    rest = values[~is_single]
    sizes = [
        np.bincount(np.searchsorted(known, rest[effect_column(j)]), minlength=len(known))
        for j, known in enumerate(keys)
        if known is not None
    ]
    return [own[is_single].to_numpy()], *sizes


def _singletons(rows: SplitRows, keys: list[Array | None], largest: int) -> list[Array]:
    """For each effect, the cells that are left with one row as such rows are dropped in turn."""
    alone = [np.empty(0, np.uint64) for _ in keys]
    others = [(j, known) for j, known in enumerate(keys) if known is not None]
    while True:
        of_largest, *sizes = summed(partial(_cell_sizes, keys, alone, largest), rows.block)
        if not any((each == 1).any() for each in sizes):
            alone[largest] = np.concatenate(of_largest)
            return alone
        for (j, known), each in zip(others, sizes):
            alone[j] = np.append(alone[j], known[each == 1])


def _graph(first: Cells, second: Cells, largest: Cells) -> sparse.csr_array:
    """Links between levels, whose connected groups are those of the two effects.

    The cells of the ``largest`` are numbered only within a block. Each of them therefore links the
    other effect's levels to one another.
    """
    if first is not largest and second is not largest:
        return links_between(first.codes, second.codes + first.count, first.count + second.count)
    other = first if second is largest else second
    some_level = np.zeros(largest.count, dtype=int)
    some_level[largest.codes] = other.codes
    return links_between(some_level[largest.codes], other.codes, other.count)


def _counted(rows: SplitRows, keys: list[Array | None], largest: int) -> Levels:
    pairs = list(combinations(range(len(keys)), 2))

    def work(cells: list[Cells]) -> tuple[Any, ...]:
        graphs = (_graph(cells[a], cells[b], cells[largest]) for a, b in pairs)
        return cells[largest].count, *graphs

    count, *graphs = summed(work, per_block(partial(cells_on, keys=keys), rows.block))
    n_groups = [connected_components(graph, directed=False)[0] for graph in graphs]
    counts = [count if known is None else len(known) for known in keys]
    return Levels(counts, dict(zip(pairs, n_groups)), keys, largest)


def _keys_of(rows: SplitRows, count: int) -> list[Array]:
    found = summed(lambda block: _distinct_keys(count, block.data), rows.block)
    return [each.values for each in found]


def _continuous_column(partitions: Partitions, rows: SplitRows, largest: int) -> str | None:
    """A column among the effects that holds mostly distinct fractions, if there is one."""
    frame = partitions.frame
    effects = partitions.specification.absorb
    names = (parse(code).column for effect in effects for code in effect.cells)
    floats = [
        name for name in names if name and name in frame.columns and frame[name].dtype.kind == "f"
    ]
    # Counting the cells of the largest effect is cheap, and bounds each column's distinct values.
    key = effect_column(largest)
    if not floats or 2 * summed(lambda block: block.data[key].nunique(), rows.block) <= rows.n:
        return None
    for name in floats:
        column = frame[name]
        has_fractions = (column % 1 > 0).any().compute()
        if has_fractions and 2 * column.nunique().compute() > rows.n:
            return name
    return None


def learn_levels(partitions: Partitions) -> tuple[Partitions, SplitRows, Levels, int]:
    """The partitions without singletons, their rows, the levels, and how many rows were dropped."""
    effects = partitions.specification.absorb
    found = reduce_partitions(partitions.values(), partial(_distinct_keys, len(effects)))
    sizes = [len(each.values) for each in found]
    largest = int(np.argmax(sizes))
    if sum(sizes) - sizes[largest] > MOST_OTHER_LEVELS:
        others = [effect.label for j, effect in enumerate(effects) if j != largest]
        raise refuse(
            f"absorb= with over {MOST_OTHER_LEVELS:,} levels in {listing(others)}, beside its "
            "largest effect,"
        )

    def but_largest(keys: list[Array]) -> list[Array | None]:
        return [None if j == largest else known for j, known in enumerate(keys)]

    rows = split_rows(partitions, (), effect_column(largest))
    if continuous := _continuous_column(partitions, rows, largest):
        rows.close()
        raise continuous_effect(continuous)
    n = rows.n
    keys = but_largest([each.values for each in found])
    alone = _singletons(rows, keys, largest)
    if any(map(len, alone)):
        rows = rows.changed(
            lambda cut: cut_of([_without_cells(each, alone) for each in cut.blocks])
        )
        if not rows.n:
            rows.close()
            raise no_informative_rows()
        keys = but_largest(_keys_of(rows, len(effects)))
    read = (
        replace(partitions.read, singletons=dict(zip(effects, alone)))
        if rows.n < n
        else partitions.read
    )
    partitions = replace(partitions, read=read, fingerprint=rows.fingerprint, n=rows.n)
    return partitions, rows, _counted(rows, keys, largest), n - rows.n


def keys_under_clusters(rows: SplitRows, levels: Levels, label: str) -> list[Array | None]:
    """`Levels.keys` for rows in blocks of whole clusters. ``label`` names the largest effect."""
    columns = [effect_column(levels.largest), CLUSTER]
    pairs = summed(lambda block: int((~block.data.duplicated(columns)).sum()), rows.block)
    count = levels.counts[levels.largest]
    if pairs == count:
        return levels.keys
    if count > MOST_CROSSING_LEVELS:
        raise refuse(
            f"Absorbing {label!r}, whose {count:,} levels cross the clusters,",
            "Cluster by something that contains its levels. ",
        )
    return list(_keys_of(rows, len(levels.keys)))
