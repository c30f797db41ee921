"""The same even sample of conditioning rows that an in-memory fit takes, in two passes."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, evenly_spaced
from kmdstats._utils.summaries import ColumnSummary
from kmdstats.fitting.partitioned.partition import Partition
from kmdstats.fitting.partitioned.partitions import Partitions
from kmdstats.kernels.space import SAMPLE_ROWS, sort_keys

#: So many bins leave few rows in each, while their counts take only 16 MB a partition.
BINS = 2**21


def _bins(keys: Array) -> Array:
    """Map keys to bins in order, through x / (1 + |x|), which takes the real line to (−1, 1)."""
    return ((keys / (1 + np.abs(keys)) + 1) * ((BINS - 1) / 2)).astype(np.intp)


def even_sample(partitions: Partitions, summary: ColumnSummary) -> Array:
    """Rows at evenly spaced ranks of `sort_keys`: count bins, then read the ones needed."""

    def histogram(part: Partition) -> tuple[Array]:
        return (np.bincount(_bins(sort_keys(part.conditioning, summary)), minlength=BINS),)

    _, counts = partitions.reduce(histogram)
    ranks = evenly_spaced(summary.count, SAMPLE_ROWS)
    bin_of_rank = np.searchsorted(counts.cumsum(), ranks, side="right")
    wanted = np.unique(bin_of_rank)

    def gather(part: Partition) -> tuple[list[Array]]:
        values = part.conditioning
        keys = sort_keys(values, summary)
        inside = np.isin(_bins(keys), wanted)
        distinct, first, repeats = np.unique(keys[inside], return_index=True, return_counts=True)
        return ([np.column_stack([distinct, repeats, values[inside][first]])],)

    candidates = np.concatenate(partitions.reduce(gather)[1])
    candidates = candidates[candidates[:, 0].argsort()]
    counts[wanted] = 0  # what is left counts the rows that were passed over
    return candidates[
        np.searchsorted(
            candidates[:, 1].cumsum(), ranks - counts.cumsum()[bin_of_rank], side="right"
        ),
        2:,
    ]
