"""``bends``: the columns that a quadratic spline adds to a straight line."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import patsy

from kmdstats._utils.arrays import Array, side_by_side
from kmdstats.errors import FormulaError

KNOTS = 7
MOST_KNOTS = 63


def knots_of(values: Array, count: int) -> Array:
    """At most ``count`` distinct inner knots, at the quantiles (1 − cos(πj / (count + 1))) / 2.

    Those reach far into the tails, and the knots for 1, 3, 7 and 15 each contain the ones before.
    A variable with no inner quantile gets one knot at its mean.
    """
    levels = (1 - np.cos(np.pi * np.arange(1, count + 1) / (count + 1))) / 2
    knots = np.unique(np.quantile(values, levels))
    inner = knots[(values.min() < knots) & (knots < values.max())]
    return inner if len(inner) else np.array([values.mean()])


def bend_columns(values: Array, knots: Array, scale: float) -> Array:
    """(k − x)₊² for the lower half of the knots, and (x − k)₊² for the upper half, over scale².

    The middle knot has both. Pointing away from it keeps the columns far from collinear.
    """
    middle = len(knots) // 2
    below = [np.maximum(knot - values, 0) for knot in knots[: middle + 1]]
    above = [np.maximum(values - knot, 0) for knot in knots[middle:]]
    return (side_by_side(below + above) / scale) ** 2


class _Bends:
    """``bends(x, knots=7)`` in patsy's protocol. Beside 1 and x, it spans the quadratic splines."""

    knots: Array
    scale: float

    def memorize_chunk(self, x: Any, knots: int = KNOTS) -> None:
        if np.ndim(x) != 1 or not (isinstance(knots, Integral) and 1 <= knots <= MOST_KNOTS):
            raise FormulaError(f"bends(x, knots) takes one column, and 1 to {MOST_KNOTS} knots.")
        self.knots = knots_of(np.asarray(x), knots)
        self.scale = float(np.std(x)) or 1.0

    def memorize_finish(self) -> None:
        """The one chunk holds all rows."""

    def transform(self, x: Any, knots: int = KNOTS) -> Array:
        return bend_columns(np.asarray(x), self.knots, self.scale)


bends = patsy.stateful_transform(_Bends)
