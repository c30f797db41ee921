"""One pass over the partitions, on whichever Dask scheduler the user has set up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask
import pandas as pd
from dask.callbacks import Callback
from distributed import as_completed, get_client

from kmdstats._utils.progress import track
from kmdstats.fitting.partitioned.partition import add_items


def _merge(combine: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return combine(first, second)


def reduce_partitions(
    frame: Any, work: Callable[[pd.DataFrame], Any], combine: Callable[[Any, Any], Any] = add_items
) -> Any:
    """Combine ``work(partition)`` over partitions, skipping None.

    The tree of merges is fixed, so the result does not depend on which worker does what.
    """
    leaves = [dask.delayed(work)(part) for part in frame.to_delayed()]
    level = leaves
    while len(level) > 1:
        merged = [dask.delayed(_merge)(combine, a, b) for a, b in zip(level[::2], level[1::2])]
        level = merged + level[2 * len(merged) :]
    try:
        client = get_client()
    except ValueError:
        # There is no cluster. A local scheduler reports progress through a callback.
        keys = {leaf.key for leaf in leaves}
        ticks = track(leaves, len(leaves))
        with Callback(posttask=lambda key, *_: key in keys and next(ticks, None)):
            result = level[0].compute(optimize_graph=False)
        list(ticks)
        return result
    # The markers are tiny tasks that finish with each partition, and so drive the progress bar.
    total, *markers = client.compute([level[0], *(dask.delayed(id)(leaf) for leaf in leaves)])
    for _ in track(as_completed(markers), len(markers)):
        pass
    return total.result()
