"""Numerical derivatives that choose their own step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kmdstats._utils.arrays import Array

TARGET_ERROR = 2e-8
# Tried in turn: smaller steps get past a kink or sharp curvature, larger ones past rounding.
STEP_RATIOS = [30.0**power for power in (0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5, -6, 6, -7, 7)]


@dataclass(frozen=True)
class Derivative:
    """A derivative, the step that gave it, and its estimated relative error."""

    values: Array
    step: float
    error: float


def difference(function: Callable[[Array], Array], point: Array, index: int, step: float) -> Array:
    """The central difference in one coordinate; one-sided at the edge of the domain."""
    above, below = point.copy(), point.copy()
    above[index] += step
    below[index] -= step
    high, low = function(above), function(below)
    slope = (high - low) / (above[index] - below[index])
    if np.isfinite(slope).all():
        return slope
    side, values = (above, high) if np.isfinite(high).all() else (below, low)
    return (values - function(point)) / (side[index] - point[index])


def derivative(function: Callable[[Array], Array], point: Array, index: int) -> Derivative:
    """∂f/∂θ in one coordinate: Richardson's rule at a step where halving changes nothing.

    Complex steps would be cheaper, but they are wrong through ``abs`` and ``sign``.
    """
    base = 2e-5 * max(abs(point[index]), 0.1)
    attempts = []
    with np.errstate(all="ignore"):
        for ratio in STEP_RATIOS:
            wide = difference(function, point, index, base * ratio)
            narrow = difference(function, point, index, base * ratio / 2)
            gap = narrow - wide
            error = float(np.sqrt(np.sum(gap**2) / np.sum(narrow**2)))
            found = Derivative(narrow + gap / 3, base * ratio, np.inf if error != error else error)
            if found.error <= TARGET_ERROR:
                return found
            attempts.append(found)
            attempts[1:] = [min(attempts, key=lambda attempt: attempt.error)]
    first, best = attempts
    if best.error > 1e-3 and not first.values.any():
        return Derivative(first.values, base, 0.0)  # flat here, with jumps further away
    return best
