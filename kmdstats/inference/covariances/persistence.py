"""How much of a long memory Bartlett's weights leave out, judged by an AR(1) in the scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kmdstats.arrays import Array, column_dots, nonzero_or_one
from kmdstats.estimation.dependence import Dependence
from kmdstats.estimation.estimate import Estimate
from kmdstats.estimation.serial import Serial
from kmdstats.inference.covariances.sandwich import Influence, plain_influence

LARGEST_CORRELATION = 0.97


def _correlations(influence: Influence, serial: Serial) -> Array:
    """Each estimate's first autocorrelation of influence, less its small-sample bias."""
    line, occupied = serial.on_line(influence.scores @ influence.to_estimates.T), serial.occupied
    pairs = max(np.count_nonzero(occupied[1:] & occupied[:-1]), 1)
    found = column_dots(line[1:], line[:-1]) / nonzero_or_one(column_dots(line, line))
    found *= occupied.sum() / pairs
    return np.clip(found + (1 + 3 * found) / occupied.sum(), 0, LARGEST_CORRELATION)


def shortfall(influence: Influence, serial: Serial) -> Array:
    """Each estimate's true variance over the mean of its Bartlett estimate.

    That estimate tapers the autocovariances, and loses more to the fitted mean.
    """
    lags = np.arange(min(int(np.ceil(serial.periods_a_unit)), 2_000 + serial.maxlags))
    pairs = np.where(lags, 2.0, 1.0) * (1 - lags / serial.periods_a_unit)
    tapered = pairs * np.maximum(1 - lags / (serial.maxlags + 1), 0)
    powers = _correlations(influence, serial)[:, None] ** lags
    share = powers @ tapered / (powers @ pairs) - tapered.sum() / serial.occupied.sum()
    return 1 / np.maximum(share, 0.2)


def chosen_lags(estimate: Estimate, serial: Serial) -> int:
    """Andrews' (1991) rule for the most persistent parameter, or more where lags are cheap."""
    influence, points = plain_influence(estimate, serial), int(serial.occupied.sum())
    rho = _correlations(influence, serial)[: len(estimate.bread)].max()
    andrews = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * points) ** (1 / 3)
    wanted = max(andrews, min(points / 50, np.sqrt(points)))
    return int(min(wanted, points / 5, 4 * serial.periods_a_unit))


@dataclass(frozen=True)
class Persistence:
    """The ``lags`` used, and each estimate's `shortfall` with them.

    A t law with ``df`` degrees of freedom stands in for the fixed-bandwidth limit.
    """

    lags: int
    shortfall: Array
    df: int

    @classmethod
    def of(cls, influence: Influence, serial: Serial) -> Persistence:
        df = serial.occupied.sum() / min(serial.maxlags + 1, serial.periods_a_unit)
        return cls(serial.maxlags, shortfall(influence, serial), max(int(df), 1))


def serial_influence(estimate: Estimate, dependence: Dependence) -> Influence:
    """With lags that the data chose, each estimate is scaled up for its `shortfall`."""
    influence = plain_influence(estimate, dependence)
    if not (isinstance(dependence, Serial) and dependence.is_chosen):
        return influence
    scale = np.sqrt(shortfall(influence, dependence))[:, None]
    return replace(influence, to_estimates=scale * influence.to_estimates)
