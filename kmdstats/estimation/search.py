"""The global search: descend from the start values and from each local minimum of a scan."""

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

#: A descent is costly, so only this many of the scan's lowest local minima start one.
MAX_STARTS = 6
#: Values within this relative distance differ by rounding alone.
TIED_VALUES = 1e-9

# The following are in units of `_noise`, the sampling noise of the objective.

#: Points closer than this by the quadratic model are one minimum found twice.
SAME_POINT = 1e-3
#: A minimum within this of the lowest cannot be ranked against it, and is reported as a rival.
RIVAL_MARGIN = 1.0
#: A subsample ranks minima less reliably, so more of them go on to the whole sample.
SUBSAMPLE_MARGIN = 10.0
#: A point that is no regular minimum is a rival only if it is lower by more than this.
CLEARLY_LOWER = 1e-6


@dataclass(frozen=True)
class Search:
    """The minimum that is reported, and the other points that compete with it."""

    best: Minimum
    rivals: tuple[Point, ...] = ()


@cache
def _unit_points(dimension: int) -> Array:
    """From 16 to 256 Sobol points in the unit cube, shifted by half a cell off its faces."""
    power = min(3 + dimension, 8)
    return qmc.Sobol(dimension, scramble=False).random_base2(power) + 0.5 ** (power + 1)


def _noise(profile: Searchable, point: Point) -> float:
    """About the mean of ρ′Kρ at the truth: smaller differences cannot rank two minima."""
    return point.noise * profile.gram.mean_diagonal()


def _starting_points(profile: Searchable, first: Minimum | None) -> list[Array]:
    """Scanned values of θ at which the objective is lower than at their neighbours, lowest
    first.

    A parameter with two bounds is scanned evenly. Any other is scanned at Cauchy quantiles,
    centre + scale × tan(angle), around the ``first`` minimum if that is regular and else around
    the start values.
    """
    lower = profile.lower
    upper = profile.upper
    centre = profile.start
    scale = np.maximum(np.abs(centre), 1.0)
    if first is not None and first.converged and first.regular:
        centre = first.point.theta
        scale = np.maximum(np.abs(centre), first.point.reach)
    bounded = np.isfinite(upper - lower)
    low = np.arctan((lower - centre) / scale)
    high = np.arctan((upper - centre) / scale)
    unit = _unit_points(len(centre))
    spread = centre + scale * np.tan(low + unit * (high - low))
    thetas = np.where(bounded, lower + unit * (upper - lower), spread)
    values = np.array([profile.value(theta) for theta in track(thetas, len(thetas))])
    if first is not None:
        # The first minimum joins the scan as a neighbour, so that its basin is not searched again.
        angle = np.arctan((first.point.theta - centre) / scale)
        place = np.where(
            bounded, (first.point.theta - lower) / (upper - lower), (angle - low) / (high - low)
        )
        unit = np.vstack([unit, place])
        values = np.append(values, first.point.value)
    neighbours = cdist(unit, unit).argsort(axis=1)[:, 1 : 2 * len(centre) + 1]
    is_local_minimum = values < values[neighbours].min(axis=1)
    lowest_first = values[: len(thetas)].argsort()
    starts = [thetas[i] for i in lowest_first if is_local_minimum[i]]
    return starts[:MAX_STARTS]


def _scan(profile: Searchable, maxiter: int, margin: float) -> list[Minimum]:
    """Descend from the start values, and then from each of the `_starting_points`."""
    first = descend(profile, profile.start, maxiter)
    minima = [] if first is None else [first]
    for theta in _starting_points(profile, first):
        converged = [minimum.point for minimum in minima if minimum.converged]
        cutoffs = [point.value + margin * _noise(profile, point) for point in converged]
        minimum = descend(profile, theta, maxiter, min(cutoffs, default=np.inf))
        if minimum is not None:
            minima.append(minimum)
    return minima


def _squared_distance(first: Point, second: Point) -> float:
    """(θ₁ − θ₂)′H(θ₁ − θ₂), with whichever point's curvature H makes it larger."""
    gap = first.theta - second.theta
    return max(float(gap @ point.curvature @ gap) for point in (first, second))


def _choose(profile: Searchable, minima: list[Minimum], margin: float) -> Search:
    """The lowest regular minimum, and distinct points within ``margin`` × `_noise` or lower."""
    if not minima:
        raise DataError(
            "The residuals or their derivatives overflow at the start values and wherever the "
            "search looked. Rescale the variables, or give start values nearer the estimate."
        )
    regular = [m for m in minima if m.converged and m.regular]
    if not regular and minima[0].converged:
        return Search(minima[0])  # flat from the start: the expansion will name the parameter
    candidates = regular or minima
    lowest = min(m.point.value for m in candidates)
    # An exact tie goes to the minimum that the user's start values lead to.
    best = next(m for m in candidates if m.point.value <= lowest + TIED_VALUES * abs(lowest))
    if not regular:
        return Search(best)
    noise = _noise(profile, best.point)
    rivals: list[Point] = []
    for other in minima:
        allowed = margin * noise if other.converged and other.regular else -CLEARLY_LOWER * noise
        distances = (_squared_distance(other.point, point) for point in (best.point, *rivals))
        distinct = all(distance > SAME_POINT * noise for distance in distances)
        if distinct and other.point.value <= best.point.value + allowed:
            rivals.append(other.point)
    return Search(best, tuple(rivals))


def minimise(profile: Searchable, maxiter: int, subsample: Searchable | None = None) -> Search:
    """Search for the global minimum of ``profile``.

    Given the same objective on a ``subsample`` of rows, the scan runs on that, and only its
    best minima are refined on all rows.
    """
    with np.errstate(all="ignore"):
        if subsample is None:
            return _choose(profile, _scan(profile, maxiter, RIVAL_MARGIN), RIVAL_MARGIN)
        minima: list[Minimum | None] = []
        if rough_minima := _scan(subsample, maxiter, SUBSAMPLE_MARGIN):
            rough = _choose(subsample, rough_minima, SUBSAMPLE_MARGIN)
            for point in (rough.best.point, *rough.rivals):
                minima.append(descend(profile, point.theta, maxiter))
        if not any(m is not None and m.converged and m.regular for m in minima):
            minima.insert(0, descend(profile, profile.start, maxiter))
        return _choose(profile, [m for m in minima if m is not None], RIVAL_MARGIN)


def minimise_locally(profile: Searchable, start: Array, maxiter: int) -> Search:
    """The minimum that ``start`` leads to."""
    with np.errstate(all="ignore"):
        minimum = descend(profile, start, maxiter)
        return _choose(profile, [] if minimum is None else [minimum], RIVAL_MARGIN)
