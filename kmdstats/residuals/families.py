"""Residuals ρ = r(y, η) of an outcome y and a linear index η.

Each r falls with η, so it is minus the derivative of a convex loss.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from kmdstats.arrays import Array


class Family(ABC):
    """Methods take (n,) arrays y and η, and return one."""

    #: Whether an outcome of zero is fitted only by an index of minus infinity.
    has_zeros = True

    @abstractmethod
    def evaluate(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        """The loss, ρ, and the slope d = −∂ρ/∂η."""

    @abstractmethod
    def curvature(self, y: Array, index: Array) -> Array | float:
        """∂ log d / ∂η."""

    def slopes(self, y: Array, index: Array) -> Array:
        """d as standard errors should use it."""
        return self.evaluate(y, index)[2]

    def variances(self, slopes: Array) -> Array | float:
        """Var ρ up to a factor, in the family's simplest case."""
        return 1.0


class Poisson(Family):
    """ρ = y − exp(η)."""

    def evaluate(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(index)
        return mean - y * index, y - mean, mean

    def curvature(self, y: Array, index: Array) -> float:
        return 1.0

    def variances(self, slopes: Array) -> Array:
        return slopes


class Multiplicative(Family):
    """ρ = y exp(−η) − 1."""

    def evaluate(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        ratio = y * np.exp(-index)
        return ratio + index, ratio - 1, ratio

    def curvature(self, y: Array, index: Array) -> float:
        return -1.0


def _density(t: Array) -> Array:
    return np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Quantile(Family):
    """ρ = τ − Φ((η − y) / h) for the ``level`` τ and the ``width`` h.

    Standard errors need the residuals' density, which takes the larger ``density_width``.
    """

    level: float
    width: float
    density_width: float
    has_zeros = False

    def evaluate(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        t = (index - y) / self.width
        residuals, density = self.level - ndtr(t), _density(t)
        return self.width * (density - t * residuals), residuals, density / self.width

    def curvature(self, y: Array, index: Array) -> Array:
        return (y - index) / self.density_width**2

    def slopes(self, y: Array, index: Array) -> Array:
        return _density((index - y) / self.density_width) / self.density_width


EXPONENTIAL: dict[str, Family] = {"poisson": Poisson(), "multiplicative": Multiplicative()}
