"""The tF critical value of Lee, McCrary, Moreira and Porter (2022), from its defining equations.

The t ratio of 2SLS rejects most often when the errors are perfectly correlated. It is then
f(f − f₀) / f₀, for a first-stage t ratio f ~ N(f₀, 1), and is accepted for f between a negative and
a positive end. So one point of the curve fixes an f₀ as its negative end, and the positive end that
completes the probability of 95% is another point. The curve starts from its known pole at 1.96.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from kmdstats._utils.arrays import Array

LEVEL = 0.05
NORMAL = float(ndtri(1 - LEVEL / 2))
#: The expansion at the pole serves up to this far beyond it, in F.
NEAR_THE_POLE = 0.1
STARTS = 200


def _near_the_pole(f: Array) -> Array:
    """c(F) ≈ q³ / (F − q) − (3q − q²/2 + q³/6), for q = 1.96², as √c."""
    q = NORMAL**2
    return np.sqrt(q**3 / (f**2 - q) - (3 * q - q**2 / 2 + q**3 / 6))


def _next_points(f: Array, critical: Array) -> tuple[Array, Array]:
    f0 = f**2 / (critical - f)
    beyond = ndtri(1 - LEVEL + ndtr(-f - f0))
    return f0 + beyond, (f0 + beyond) * beyond / f0


@cache
def _curve() -> tuple[Array, Array]:
    """First-stage t ratios in order, with their critical values."""
    first = np.sqrt([NORMAL**2 + NEAR_THE_POLE])
    second = _next_points(first, _near_the_pole(first))[0]
    f = np.linspace(first.item(), second.item(), STARTS, endpoint=False)
    points = [(f, _near_the_pole(f))]
    while (can_go_on := points[-1][1] > points[-1][0]).any():
        points.append(_next_points(*(values[can_go_on] for values in points[-1])))
    ratios, criticals = np.hstack(points)
    return np.sort(ratios), criticals[ratios.argsort()]


def tf_critical_value(first_stage_f: float) -> float:
    """What replaces 1.96: infinite for an F up to 3.84, and 1.96 itself from 104.7."""
    if not first_stage_f > NORMAL**2:
        return np.inf
    f = np.sqrt(first_stage_f)
    ratios, criticals = _curve()
    if f < ratios[0]:
        return float(_near_the_pole(f))
    return max(float(np.interp(f, ratios, criticals)), NORMAL)
