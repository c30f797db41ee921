"""Shuffle rows through files that all workers see.

Dask's shuffle takes a task for each piece of each partition, and small workers move those to disk
one by one. Here each partition is written once, sorted by where its rows go.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd

from kmdstats.fitting.partitioned.allocator import reusing_memory
from kmdstats.fitting.partitioned.passes import reduce_tasks
from kmdstats.fitting.partitioned.shelves import Kept, Store


@reusing_memory()
def _dealt(values: pd.DataFrame, key: str, count: int, folder: Path) -> tuple[None, Kept]:
    """The columns sorted by the new partition of each row, and where each partition starts."""
    partitions = (values[key].to_numpy() >> np.uint64(32)) % np.uint64(count)
    order = partitions.astype(np.min_scalar_type(count)).argsort(kind="stable")
    starts = np.append(0, np.bincount(partitions.astype(int), minlength=count).cumsum())
    columns = {name: column.to_numpy().take(order) for name, column in values.items()}
    return None, Kept((columns, starts), folder)


def _piece(dealt: Kept, place: int) -> dict[str, Any]:
    columns, starts = dealt.load()
    rows = slice(starts[place], starts[place + 1])
    # A copy lets the file close, and there may be more files than a process can keep open.
    return {name: column[rows].copy() for name, column in columns.items()}


@reusing_memory()
def _collected(dealt: list[Kept], place: int) -> pd.DataFrame:
    pieces = [_piece(each, place) for each in dealt]
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    return pd.DataFrame(columns)


@contextmanager
def shuffled_in_files(frame: Any, key: str, count: int, store: Store) -> Iterator[list[Any]]:
    """The ``frame`` as ``count`` delayed partitions, no two of which share a hash in ``key``.

    They can be computed until the context ends.
    """
    tasks = [dask.delayed(_dealt)(part, key, count, store.folder) for part in frame.to_delayed()]
    shelf = store.shelf(reduce_tasks(tasks)[1])
    dealt = dask.delayed(shelf.parts, traverse=False)
    yield [dask.delayed(_collected)(dealt, place) for place in range(count)]
    shelf.free()
