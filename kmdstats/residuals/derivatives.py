"""Numerical derivatives that choose their own step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array

#: A step is accepted if halving it changes the derivative by no more than this share.
TARGET_ERROR = 2e-8
#: The first step over the parameter's size. Near the cube root of the machine precision, a
#: central difference's truncation and rounding errors balance.
RELATIVE_STEP = 2e-5
#: A parameter counts as at least this large, so that one at zero still gets a step.
MIN_PARAMETER_SIZE = 0.1
#: If no step gets the relative error under this, the function is not smooth at any scale tried.
UNRELIABLE_ERROR = 1e-3
#: Tried in turn: smaller steps get past a kink or sharp curvature, larger ones past rounding.
STEP_RATIOS = [30.0**power for power in (0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5, -6, 6, -7, 7)]


@dataclass(frozen=True)
class Derivative:
    """A derivative, the step that gave it, and its estimated relative error."""

    values: Array
    step: float
    error: float


def difference(function: Callable[[Array], Array], point: Array, index: int, step: float) -> Array:
    """The central difference (f(θ + h) − f(θ − h)) / 2h in the coordinate ``index``.

    It is one-sided at the edge of the domain. The divisor is the step as it was rounded.
    """
    above = point.copy()
    below = point.copy()
    above[index] += step
    below[index] -= step
    high = function(above)
    low = function(below)
    slope = (high - low) / (above[index] - below[index])
    if np.isfinite(slope).all():
        return slope
    side, values = (above, high) if np.isfinite(high).all() else (below, low)
    return (values - function(point)) / (side[index] - point[index])


def derivative(function: Callable[[Array], Array], point: Array, index: int) -> Derivative:
    """∂f/∂θ in one coordinate, by Richardson's rule at a step where halving changes nothing.

    With the central difference D(h), the rule is D(h/2) + (D(h/2) − D(h)) / 3, which cancels the
    error of order h². Complex steps would be cheaper, but they are wrong through ``abs`` and
    ``sign``.
    """
    base = RELATIVE_STEP * max(abs(point[index]), MIN_PARAMETER_SIZE)
    attempts = []
    with np.errstate(all="ignore"):
        for ratio in STEP_RATIOS:
            wide = difference(function, point, index, base * ratio)
            narrow = difference(function, point, index, base * ratio / 2)
            gap = narrow - wide
            error = float(np.sqrt(np.sum(gap**2) / np.sum(narrow**2)))
            if np.isnan(error):
                error = np.inf
            candidate = Derivative(narrow + gap / 3, base * ratio, error)
            if candidate.error <= TARGET_ERROR:
                return candidate
            attempts.append(candidate)
            # Keep only the first attempt and the best, since each holds an array of n rows.
            attempts[1:] = [min(attempts, key=lambda attempt: attempt.error)]
    first, best = attempts
    if best.error > UNRELIABLE_ERROR and not first.values.any():
        return Derivative(first.values, base, 0.0)  # flat here, with jumps further away
    return best
