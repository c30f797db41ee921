"""The rows that a HAC covariance takes for neighbours, and whether it finds any."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array
from kmdstats.data.sample import Sample
from kmdstats.data.spacing import gaps_within
from kmdstats.data.time import Clock


def in_common_steps(units: Array, periods: Array) -> Array:
    """Count ``periods`` in the greatest common divisor of the gaps within units."""
    return periods // (np.gcd.reduce(gaps_within(units, periods)) or 1)


def neighbour_cautions(
    clock: Clock, sample: Sample, times: tuple[Array, Array], maxlags: int | None
) -> list[str]:
    """Return a caution if the rows of a unit lie too far apart for HAC to connect them.

    ``times`` are the (n,) units and periods that the covariance goes by. ``maxlags`` is None
    where the bandwidth is chosen from the data.
    """
    if maxlags == 0:
        return []
    series, periods = times
    longest_lag = maxlags or 1
    gaps = gaps_within(series, periods)
    is_pooled = bool((gaps == 0).any())
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return [
            f"No unit of {clock.unit_label} has two rows, so HAC finds no neighbours and gives "
            "HC0's errors. Check unit=, or leave it out for a single series."
        ]
    if clock.unit is not None and not series.any() and np.median(gaps) <= longest_lag:
        # Pooled periods can follow each other closely while each unit's own rows do not.
        units = clock.unit_codes(sample.columns.values, len(sample.columns))[sample.used]
        gaps = gaps_within(units, periods)
        is_pooled = True
    if not len(gaps) or np.median(gaps) <= longest_lag:
        return []
    if maxlags is None or gaps.min() <= maxlags:
        consequence = "few neighbours"
    elif is_pooled:
        consequence = "no neighbours within a unit"
    else:
        consequence = "no neighbours and gives HC0's errors"
    length = "periods" if clock.scale == "number" else clock.period_label
    name = "the rows used" if clock.time is None else repr(clock.time)
    return [
        f"The usual gap in {name} is {int(np.median(gaps)):,} {length}, so HAC finds "
        f"{consequence}. "
        "Number the periods consecutively and alike for all units, or give a larger maxlags."
    ]
