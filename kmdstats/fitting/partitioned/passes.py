"""One pass over the partitions, on whichever Dask scheduler the user has set up."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import dask
import pandas as pd
from dask.callbacks import Callback
from distributed import Client, as_completed, get_client

from kmdstats._utils.progress import track
from kmdstats.fitting.partitioned.allocator import reusing_memory
from kmdstats.fitting.partitioned.partition import add_items

#: A pass may send a table of features with its tasks, and the user can do nothing about that.
LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "1 GB"}
#: A shuffle cuts a partition into at most this many pieces at a time.
MOST_PIECES = 64


def merged(combine: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    """``combine`` the two, unless one is None."""
    if first is None or second is None:
        return second if first is None else first
    return combine(first, second)


def _total(leaves: list[Any]) -> Any:
    """The tree of merges is fixed, so the result does not depend on which worker does what."""
    level = leaves
    while len(level) > 1:
        pairs = [dask.delayed(merged)(add_items, a, b) for a, b in zip(level[::2], level[1::2])]
        level = pairs + level[2 * len(pairs) :]
    return level[0]


def _locally(total: Any, parts: list[Any]) -> tuple[Any, list[Any]]:
    # A local scheduler reports progress through a callback.
    keys = {part.key for part in parts}
    ticks = track(parts, len(parts))
    with Callback(posttask=lambda key, *_: key in keys and next(ticks, None)):
        total, *parts = dask.compute(total, *parts, optimize_graph=False)
    list(ticks)
    return total, parts


def _on_cluster(client: Client, total: Any, parts: list[Any]) -> tuple[Any, list[Any]]:
    with dask.config.set(LARGE_GRAPHS):
        total, *futures = client.compute([total, *parts])
    try:
        for _ in track(as_completed(futures), len(futures)):
            pass
        return total.result(), futures
    except BaseException:
        # The scheduler would keep the tasks that failed, and give their error to the next fit.
        client.cancel([total, *futures])
        raise


def current_client() -> Client | None:
    try:
        return get_client()
    except ValueError:
        return None


def shuffled(frame: Any, key: str, count: int) -> Any:
    """``frame`` in ``count`` partitions, no two of which share a value of the column ``key``.

    On a cluster, Dask's default method holds buffers that a worker cannot move to disk, and small
    workers die of them. Plain tasks do not.
    """
    method = (
        {} if current_client() is None else {"shuffle_method": "tasks", "max_branch": MOST_PIECES}
    )
    return frame.shuffle(on=key, npartitions=count, ignore_index=True, **method)


def reduce_tasks(tasks: list[Any]) -> tuple[Any, list[Any]]:
    """Run delayed ``tasks`` that each give some sums, or None, and something to keep.

    It returns the total, and what was kept in a form that later tasks take as arguments. A cluster
    holds that on its workers, and computes it again if one is lost.
    """
    total = _total([dask.delayed(itemgetter(0))(task) for task in tasks])
    parts = [dask.delayed(itemgetter(1))(task) for task in tasks]
    client = current_client()
    return _locally(total, parts) if client is None else _on_cluster(client, total, parts)


@reusing_memory()
def _keeping_nothing(work: Callable[[pd.DataFrame], Any], part: pd.DataFrame) -> tuple[Any, None]:
    return work(part), None


def reduce_partitions(frame: Any, work: Callable[[pd.DataFrame], Any]) -> Any:
    """Add up the tuples ``work(partition)`` over the partitions, skipping None."""
    task = dask.delayed(partial(_keeping_nothing, work))
    return reduce_tasks([task(part) for part in frame.to_delayed()])[0]
