"""Look up each row's cluster and time, for a kind of dependence that asks."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.clusters import cluster_codes, cluster_parts, require_clusters
from kmdstats.data.neighbours import in_common_steps, neighbour_cautions
from kmdstats.data.time import dated_levels
from kmdstats.errors import DataError, OptionError, listing
from kmdstats.fitting.dataset import Dataset
from kmdstats.options import split_groupings

OUT_OF_ORDER = (
    "HAC takes the rows to be in time order, but the dates in their index are not sorted. Give "
    "the model time=, and in a panel unit=."
)


@dataclass(frozen=True)
class FrameLookup:
    """The `RowLookup` of a ``dataset`` and the user's ``frame``, for the errors of ``cov_type``.

    It collects the ``columns`` that were read, and ``cautions`` about their values.
    """

    dataset: Dataset
    frame: pd.DataFrame
    cov_type: str
    columns: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    @property
    def n(self) -> int:
        return len(self.dataset.sample)

    def clusterings(self, groups: Any) -> list[Array]:
        sample = self.dataset.sample
        known = {*self.frame.columns, *self.frame.index.names, *sample.columns.values}
        clusterings = []
        for grouping in split_groupings(groups):
            parts = cluster_parts(grouping, known)
            labels = [(name, sample.aligned(v, self.frame, "groups")) for name, v in parts.items()]
            codes, cautions = cluster_codes(labels)
            require_clusters(int(codes.max()) + 1)
            clusterings.append(codes)
            self.columns.extend(given for given in parts.values() if isinstance(given, str))
            self.cautions.extend(cautions)
        return clusterings

    def _check_row_order(self) -> None:
        """Without a time, the rows' order stands for it, which an index of dates can contradict."""
        for dates in dated_levels(self.dataset.sample.index):
            if not (dates.is_monotonic_increasing or dates.is_monotonic_decreasing):
                self.cautions.append(OUT_OF_ORDER)

    def times(self, pooled: bool, maxlags: int | None) -> tuple[Array, Array] | None:
        specification = self.dataset.specification
        clock = specification.clock
        sample = self.dataset.sample
        if pooled and clock.time is None:
            raise OptionError(
                f"cov_type={self.cov_type!r} adds up the rows of each period. Build the model "
                "from a formula with time=, as in kmd(formula, data, time='year', unit='firm')."
            )
        if not clock.names:
            if maxlags != 0:
                self._check_row_order()
            return None

        places = clock.places(sample.columns.values, len(sample.columns), repeats=pooled)
        units, periods = (each[sample.used] for each in places)
        if unplaced := np.count_nonzero(units < 0):
            raise DataError(
                f"{listing(clock.names)} is missing in {unplaced:,} of the rows used, so they have "
                "no place in time. Drop those rows."
            )
        periods -= periods.min()
        if not periods.any():
            raise DataError(f"cov_type={self.cov_type!r} needs several periods; there is one.")
        series = np.zeros_like(units) if pooled else units
        times = series, in_common_steps(series, periods)
        about_periods = clock.period_doubts(sample.columns.values)
        self.cautions.extend(each for each in about_periods if each not in specification.cautions)
        self.cautions.extend(neighbour_cautions(clock, sample, times, maxlags))
        return times
