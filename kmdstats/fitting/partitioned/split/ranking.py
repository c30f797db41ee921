"""The rows of a tall vector in ascending order, of which only some are ever looked up."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats._utils.split import summed
from kmdstats.fitting.partitioned.sampling import at_ranks, bin_counts, candidates_in, wanted_bins
from kmdstats.fitting.partitioned.split.nodes import Block, Node
from kmdstats.fitting.partitioned.split.tall import Tall


def _own_rows(block: Block, keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Which of the ``wanted`` rows lie in this block, and where.

    A row is given by its key, the start of its block, and its place among the equal keys there.
    """
    own = np.flatnonzero(wanted[:, 1] == block.start)
    found = np.flatnonzero(pd.Index(keys).isin(wanted[own, 0]))
    order = found[keys[found].argsort(kind="stable")]
    return own, order[np.searchsorted(keys[order], wanted[own, 0]) + wanted[own, 2].astype(int)]


@dataclass(frozen=True)
class Picked:
    """Some rows, as the ``places`` that `_own_rows` finds on each block."""

    places: Node

    def of(self, columns: Tall) -> Array:
        """Those rows of ``columns``."""
        pieces = summed(lambda found, values: [(found[0], values[found[1]])], self.places, columns)
        own, values = map(np.concatenate, zip(*pieces))
        return values[own.argsort()]


@dataclass(frozen=True)
class Ranking:
    """What ``argsort`` gives for the tall vector ``keys``."""

    keys: Tall

    def __len__(self) -> int:
        return len(self.keys)

    def astype(self, dtype: Any) -> Ranking:
        return self

    @cached_property
    def _counts(self) -> Array:
        return summed(bin_counts, self.keys)

    def __getitem__(self, ranks: Array) -> Picked:
        rows = self.keys.rows
        bins = wanted_bins(self._counts, ranks)

        def candidates(block: Block, keys: Array) -> list[Array]:
            return [candidates_in(bins, keys, np.full((len(keys), 1), block.start))]

        found = at_ranks(self._counts, ranks, summed(candidates, rows.block, self.keys))
        return Picked(Node(rows, _own_rows, (rows.block, self.keys, found), is_costly=True))
