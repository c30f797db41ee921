"""The distribution of a weighted sum of squared normals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from kmdstats._utils.arrays import Array, spans


@dataclass(frozen=True)
class SquaredNormals:
    """The law of ``shift`` + Σₖ (√λₖ Zₖ + μₖ)², with λ the ``weights`` and μ the ``means``."""

    weights: Array
    shift: float = 0.0
    means: Array | float = 0.0

    def sf(self, value: float) -> float:
        """P(X > value), by inverting the moment generating function through its saddle point.

        Unlike Imhof's integral, this keeps its relative accuracy far into the tail.
        """
        top = self.weights.max()
        weights, x = self.weights / top, (value - self.shift) / top
        squares = np.broadcast_to(np.square(self.means) / top, weights.shape)
        if x <= 1e-30:
            return 1.0

        def slope(t: float) -> float:
            gaps = 1 - 2 * weights * t
            return float(np.sum(weights / gaps + squares / gaps**2)) - x - 1 / t

        # The integrand M(t)exp(−tx)/t has a saddle on each side of its pole at zero.
        upper = x > np.sum(weights + squares)
        if upper and slope(0.5 - 1e-9) < 0:
            return 0.0
        if upper:
            saddle = brentq(slope, 1e-300, 0.5 - 1e-9, rtol=1e-6)
        else:
            saddle = -np.exp(brentq(lambda s: slope(-np.exp(s)), -60, 200, xtol=1e-6))
        gaps = 1 - 2 * weights * saddle
        curvature = np.sum(2 * weights**2 / gaps**2 + 4 * weights * squares / gaps**3)
        width, u = 1 / np.sqrt(curvature + saddle**-2), np.arange(0, 7, 0.05)
        path = saddle + width * (0.5 * (np.cosh(u) - 1) + 1j * np.sinh(u))
        tangent = width * (0.5 * np.sinh(u) + 1j * np.cosh(u))
        factors = 1 - 2 * weights * path[:, None]
        exponent = np.sum(squares * path[:, None] / factors - 0.5 * np.log(factors), axis=1)
        with np.errstate(under="ignore"):
            terms = (np.exp(exponent - path * x) / path * tangent).imag
        integral = 0.05 * (terms.sum() - terms[0] / 2) / np.pi
        return float(np.clip(integral if upper else 1 + integral, 0.0, 1.0))

    def isf(self, level: float) -> float:
        """The value that X exceeds with probability ``level``."""
        mean = float(np.sum(self.weights + np.square(self.means)))

        def gap(ratio: float) -> float:
            # The tail is nearly linear in logs, so few steps are needed.
            return float(np.log(max(self.sf(self.shift + ratio * mean), 1e-300) / level))

        return self.shift + mean * brentq(gap, 0.0, 4 - 4 * np.log(level), xtol=1e-7)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """``count`` random values."""
        roots, out = np.sqrt(self.weights), np.empty(count)
        for batch in spans(count, 1_000):
            normals = rng.standard_normal((batch.stop - batch.start, len(roots)))
            out[batch] = self.shift + np.sum((roots * normals + self.means) ** 2, axis=1)
        return out
