"""The distribution of a weighted sum of squared normals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from kmdstats._utils.arrays import Array, spans
from kmdstats._utils.tolerances import TINY

#: X is as good as sure to exceed a value this small beside its largest weight.
NEGLIGIBLE = 1e-30
#: With a largest weight of one, the moment generating function exists only for t < 1/2.
LARGEST_SADDLE = 0.5 - 1e-9
#: Brackets log(−t) for a saddle in the lower tail, down to `NEGLIGIBLE` values.
LOG_SADDLE_RANGE = -60, 200
#: The integral is the same along any nearby path, so the saddle need not be exact.
SADDLE_TOLERANCE = 1e-6
#: The trapezoid rule's step in the path's parameter u.
PATH_STEP = 0.05
#: At this u the path is over 500 widths from the saddle, and the integrand has died out.
PATH_END = 7
#: The error allowed in a quantile, as a share of the law's mean.
QUANTILE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class SquaredNormals:
    """The law of ``shift`` + Σₖ (√λₖ Zₖ + μₖ)², with λ the ``weights`` and μ the ``means``."""

    weights: Array
    shift: float = 0.0
    means: Array | float = 0.0

    def sf(self, value: float) -> float:
        """P(X > value), by inverting the moment generating function through its saddle point.

        Unlike Imhof's integral, this keeps its relative accuracy far into the tail.

        With M(t) = Πₖ (1 − 2λₖt)^(−1/2) exp(μₖ²t / (1 − 2λₖt)) and x = value − shift, it is the
        integral of M(t) exp(−tx) / (2πi t) along a hyperbola to the right of zero. A path to the
        left of zero gives the probability less one.
        """
        top = self.weights.max()
        weights = self.weights / top
        x = (value - self.shift) / top
        squares = np.broadcast_to(np.square(self.means) / top, weights.shape)
        if x <= NEGLIGIBLE:
            return 1.0

        def slope(t: float) -> float:
            gaps = 1 - 2 * weights * t
            return float(np.sum(weights / gaps + squares / gaps**2)) - x - 1 / t

        # The integrand M(t)exp(−tx)/t has a saddle on each side of its pole at zero.
        upper = x > np.sum(weights + squares)
        if upper and slope(LARGEST_SADDLE) < 0:
            return 0.0
        if upper:
            saddle = brentq(slope, TINY, LARGEST_SADDLE, rtol=SADDLE_TOLERANCE)
        else:
            saddle = -np.exp(
                brentq(lambda s: slope(-np.exp(s)), *LOG_SADDLE_RANGE, xtol=SADDLE_TOLERANCE)
            )
        gaps = 1 - 2 * weights * saddle
        curvature = np.sum(2 * weights**2 / gaps**2 + 4 * weights * squares / gaps**3)
        width = 1 / np.sqrt(curvature + saddle**-2)
        u = np.arange(0, PATH_END, PATH_STEP)
        path = saddle + width * (0.5 * (np.cosh(u) - 1) + 1j * np.sinh(u))
        tangent = width * (0.5 * np.sinh(u) + 1j * np.cosh(u))
        # The logarithm of each 1 − 2λt is several times quicker in real arithmetic.
        real = 1 - 2 * weights * path.real[:, None]
        imaginary = -2 * weights * path.imag[:, None]
        exponent = -0.25 * np.log(real**2 + imaginary**2).sum(axis=1)
        exponent = exponent - 0.5j * np.arctan2(imaginary, real).sum(axis=1)
        if squares.any():
            exponent += path * np.sum(squares / (real + 1j * imaginary), axis=1)
        with np.errstate(under="ignore"):
            terms = (np.exp(exponent - path * x) / path * tangent).imag
        integral = PATH_STEP * (terms.sum() - terms[0] / 2) / np.pi
        return float(np.clip(integral if upper else 1 + integral, 0.0, 1.0))

    def isf(self, level: float) -> float:
        """The value that X exceeds with probability ``level``."""
        mean = float(np.sum(self.weights + np.square(self.means)))

        def gap(ratio: float) -> float:
            # The tail is nearly linear in logs, so few steps are needed.
            return float(np.log(max(self.sf(self.shift + ratio * mean), TINY) / level))

        return self.shift + mean * brentq(gap, 0.0, 4 - 4 * np.log(level), xtol=QUANTILE_TOLERANCE)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """``count`` random values."""
        roots = np.sqrt(self.weights)
        out = np.empty(count)
        for batch in spans(count, 1_000):
            normals = rng.standard_normal((batch.stop - batch.start, len(roots)))
            out[batch] = self.shift + np.sum((roots * normals + self.means) ** 2, axis=1)
        return out
