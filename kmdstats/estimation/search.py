"""The global search: descend from the start values and from each dip in a scan."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from kmdstats._utils.arrays import Array
from kmdstats._utils.progress import track
from kmdstats.errors import DataError
from kmdstats.estimation.descent import Minimum, descend
from kmdstats.estimation.profile import Point, Searchable

MAX_DIPS = 6
#: Points closer than this, in noises of the quadratic model, are one minimum found twice.
SAME_POINT = 1e-3


@dataclass(frozen=True)
class Search:
    """The minimum that is reported, and the other points that compete with it."""

    best: Minimum
    rivals: tuple[Point, ...] = ()


@cache
def _unit_points(dimension: int) -> Array:
    power = min(3 + dimension, 8)
    return qmc.Sobol(dimension, scramble=False).random_base2(power) + 0.5 ** (power + 1)


def _noise(profile: Searchable, point: Point) -> float:
    """About the mean of ρ′Kρ at the truth: smaller differences cannot rank two minima."""
    return point.noise * profile.gram.mean_diagonal()


def _dips(profile: Searchable, known: Minimum | None) -> list[Array]:
    """Scanned points that are lower than their neighbours, lowest first.

    The scan is even within bounds. Without them it is heavy-tailed, around the
    first minimum and on its scale.
    """
    lower, upper, centre = profile.lower, profile.upper, profile.start
    scale = np.maximum(np.abs(centre), 1.0)
    if known is not None and known.converged and known.regular:
        centre = known.point.theta
        scale = np.maximum(np.abs(centre), known.point.reach)
    bounded = np.isfinite(upper - lower)
    low, high = np.arctan((lower - centre) / scale), np.arctan((upper - centre) / scale)
    unit = _unit_points(len(centre))
    spread = centre + scale * np.tan(low + unit * (high - low))
    thetas = np.where(bounded, lower + unit * (upper - lower), spread)
    values = np.array([profile.value(theta) for theta in track(thetas, len(thetas))])
    if known is not None:
        angle = np.arctan((known.point.theta - centre) / scale)
        place = np.where(
            bounded, (known.point.theta - lower) / (upper - lower), (angle - low) / (high - low)
        )
        unit, values = np.vstack([unit, place]), np.append(values, known.point.value)
    neighbours = cdist(unit, unit).argsort(axis=1)[:, 1 : 2 * len(centre) + 1]
    is_dip = (values < values[neighbours].min(axis=1))[: len(thetas)]
    return [thetas[i] for i in values[: len(thetas)].argsort() if is_dip[i]][:MAX_DIPS]


def _scan(profile: Searchable, maxiter: int, margin: float) -> list[Minimum]:
    first = descend(profile, profile.start, maxiter)
    minima = [] if first is None else [first]
    for theta in _dips(profile, first):
        bars = (m.point.value + margin * _noise(profile, m.point) for m in minima if m.converged)
        if (found := descend(profile, theta, maxiter, min(bars, default=np.inf))) is not None:
            minima.append(found)
    return minima


def _apart(first: Point, second: Point) -> float:
    gap = first.theta - second.theta
    return max(float(gap @ point.curvature @ gap) for point in (first, second))


def _choose(profile: Searchable, minima: list[Minimum], margin: float) -> Search:
    """The lowest regular minimum, and distinct points within ``margin`` noises or lower."""
    if not minima:
        raise DataError(
            "The residuals or their derivatives overflow at the start values and wherever the "
            "search looked. Rescale the variables, or give start values nearer the estimate."
        )
    regular = [m for m in minima if m.converged and m.regular]
    if not regular and minima[0].converged:
        return Search(minima[0])  # flat from the start: the expansion will name the parameter
    lowest = min(m.point.value for m in regular or minima)
    # An exact tie goes to the minimum that the user's start values lead to.
    best = next(m for m in regular or minima if m.point.value <= lowest + 1e-9 * abs(lowest))
    noise, rivals = _noise(profile, best.point), list[Point]()
    for other in minima if regular else []:
        allowed = margin * noise if other.converged and other.regular else -1e-6 * noise
        distinct = all(_apart(other.point, p) > SAME_POINT * noise for p in (best.point, *rivals))
        if distinct and other.point.value <= best.point.value + allowed:
            rivals.append(other.point)
    return Search(best, tuple(rivals))


def minimise(profile: Searchable, maxiter: int, scout: Searchable | None = None) -> Search:
    """Search globally. A cheap ``scout`` does the scan, and ``profile`` finishes its finds."""
    with np.errstate(all="ignore"):
        if scout is None:
            return _choose(profile, _scan(profile, maxiter, 1.0), 1.0)
        minima: list[Minimum | None] = []
        if scouted := _scan(scout, maxiter, 10.0):
            found = _choose(scout, scouted, 10.0)
            minima = [descend(profile, p.theta, maxiter) for p in (found.best.point, *found.rivals)]
        if not any(m is not None and m.converged and m.regular for m in minima):
            minima.insert(0, descend(profile, profile.start, maxiter))
        return _choose(profile, [m for m in minima if m is not None], 1.0)


def minimise_locally(profile: Searchable, start: Array, maxiter: int) -> Search:
    """The minimum that ``start`` leads to."""
    with np.errstate(all="ignore"):
        found = descend(profile, start, maxiter)
        return _choose(profile, [] if found is None else [found], 1.0)
