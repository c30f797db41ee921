"""Look up each row's cluster, time and place, for a kind of dependence that asks."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.clusters import cluster_codes, cluster_parts, require_clusters
from kmdstats.data.columns import is_numeric, missing_rows, refuse_misread
from kmdstats.data.coordinates import coordinate_pair, require_degrees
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

    @property
    def has_time(self) -> bool:
        return self.dataset.specification.clock.time is not None

    def caution(self, message: str) -> None:
        self.cautions.append(message)

    def numbers(self, given: Any, what: str) -> Array:
        column = self.dataset.sample.aligned(given, self.frame, what)
        name = given if isinstance(given, str) else what
        if count := np.count_nonzero(missing_rows(column)):
            raise DataError(
                f"{name!r} is missing in {count:,} of the rows used, and the covariance "
                "needs it in all. Fill it in, or drop those rows."
            )
        if not is_numeric(column):
            refuse_misread(column, name)
        if not is_numeric(column) or np.ndim(column) > 1 or not np.isfinite(column).all():
            raise DataError(f"{name!r} must be one column of finite numbers. Convert it.")
        self.columns.extend([given] if isinstance(given, str) else [])
        return np.asarray(column, dtype=float)

    def coordinates(self, given: Any, are_degrees: bool) -> Array:
        pair = coordinate_pair(given)
        coordinates = np.column_stack([self.numbers(each, "coordinates") for each in pair])
        if np.array_equal(*coordinates.T) and np.ptp(coordinates):
            raise DataError("The two coordinates are the same column. Give both of them.")
        if are_degrees:
            names = [
                each if isinstance(each, str) else getattr(each, "name", None) for each in pair
            ]
            places = ["the first", "the second"]
            require_degrees(coordinates, [str(name or place) for name, place in zip(names, places)])
        return coordinates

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
