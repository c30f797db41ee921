"""The same even sample of conditioning rows that an in-memory fit takes, in two passes."""

from __future__ import annotations

import numpy as np

from kmdstats.arrays import Array, evenly_spaced
from kmdstats.kernels.space import SAMPLE_ROWS, sort_keys
from kmdstats.moments import Moments
from kmdstats.partitioned.blocks import Block, Blocks

BINS = 2**21


def _bins(keys: Array) -> Array:
    return ((keys / (1 + np.abs(keys)) + 1) * ((BINS - 1) / 2)).astype(np.intp)


def even_sample(blocks: Blocks, moments: Moments) -> Array:
    """Rows at evenly spaced ranks of `sort_keys`: count bins, then read the ones needed."""

    def histogram(block: Block) -> tuple[Array]:
        return (np.bincount(_bins(sort_keys(block.conditioning, moments)), minlength=BINS),)

    _, counts = blocks.reduce(histogram)
    ranks = evenly_spaced(moments.count, SAMPLE_ROWS)
    homes = np.searchsorted(counts.cumsum(), ranks, side="right")
    wanted = np.unique(homes)

    def gather(block: Block) -> tuple[list[Array]]:
        values = block.conditioning
        keys = sort_keys(values, moments)
        inside = np.isin(_bins(keys), wanted)
        distinct, first, repeats = np.unique(keys[inside], return_index=True, return_counts=True)
        return ([np.column_stack([distinct, repeats, values[inside][first]])],)

    found = np.concatenate(blocks.reduce(gather)[1])
    found = found[found[:, 0].argsort()]
    counts[wanted] = 0  # what is left counts the rows that were passed over
    return found[
        np.searchsorted(found[:, 1].cumsum(), ranks - counts.cumsum()[homes], side="right"), 2:
    ]
