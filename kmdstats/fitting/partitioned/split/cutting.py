"""Cut the partitions of a frame into blocks that split no cluster, or no cell of an effect."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array, spans
from kmdstats._utils.split import BLOCK_ROWS
from kmdstats.fitting.partitioned.allocator import reusing_memory
from kmdstats.fitting.partitioned.partitions import Partitions, changed_frame, fingerprints
from kmdstats.fitting.partitioned.shelves import Store
from kmdstats.fitting.partitioned.split.rows import Cut, SplitRows
from kmdstats.fitting.partitioned.split.shuffling import shuffled_in_files


def cut_of(blocks: list[pd.DataFrame]) -> Cut:
    blocks = [block for block in blocks if len(block)]
    hashes = np.concatenate([np.empty(0, np.uint64), *map(fingerprints, blocks)])
    places = 2 * np.arange(len(hashes), dtype=np.uint64) + 1
    return Cut(blocks, int(hashes.sum()), int((hashes * places).sum()))


def _rows_by_block(keys: Array, hashes: Array) -> list[Array]:
    """Rows with the same key stay together, in an order that does not depend on the given one."""
    codes = pd.factorize(keys, sort=True)[0]
    sizes = np.bincount(codes)
    # The code goes in the leading bits, and the hash in the others.
    bits = np.uint64(len(sizes).bit_length())
    order = (codes.astype(np.uint64) << (np.uint64(64) - bits) | hashes >> bits).argsort()
    starts = np.cumsum(sizes) - sizes
    firsts = np.unique(starts // BLOCK_ROWS, return_index=True)[1]
    return np.split(order, starts[firsts[1:]])


@reusing_memory()
def _cut(key: str | None, values: pd.DataFrame) -> Cut:
    if key is None or not len(values):
        return cut_of([values.iloc[rows] for rows in spans(len(values), BLOCK_ROWS)])
    keys = values[key].to_numpy()
    pieces = _rows_by_block(keys, fingerprints(values, keys))
    return cut_of([values.take(rows).reset_index(drop=True) for rows in pieces])


def _whole_in(
    partitions: Partitions, groups: Sequence[str], key: str | None, store: Store
) -> AbstractContextManager[list[Any]]:
    """Delayed partitions, no two of which share a value of the column ``key``."""
    if key is None or store.folder is None:
        return nullcontext(partitions.values(groups, key).to_delayed())
    return shuffled_in_files(partitions.values(groups), key, partitions.n_shuffled, store)


def split_rows(partitions: Partitions, groups: Sequence[str], key: str | None) -> SplitRows:
    """The rows with the clusters of ``groups``. No block splits a value of the column ``key``."""
    store = Store()
    with ExitStack() as on_error:
        on_error.callback(store.close)
        with _whole_in(partitions, groups, key, store) as parts:
            rows = SplitRows([dask.delayed(partial(_cut, key))(part) for part in parts], store)
        if partitions.fingerprint not in (None, rows.fingerprint):
            raise changed_frame()
        on_error.pop_all()
    return rows
