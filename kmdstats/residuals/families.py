"""Residuals ρ = r(y, η) of an outcome y and a linear index η.

Each r falls with η, so it is minus the derivative of a convex loss. A family also owns the mean
that an index predicts, the outcomes that it allows, and where a search starts.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from kmdstats._utils.arrays import Array


class Family(ABC):
    """A kind of index model. Its methods take (n,) arrays y and η.

    Attributes
    ----------
    label : the name of the regression that takes every regressor as exogenous
    description : the model, in a few words for the summary and the manual
    domain : the least and the largest outcome. An outcome at a finite end of it is fitted only by
        an infinite index.
    endogeneity_note : what a summary adds if a regressor is endogenous
    smallest_group : the rows that an absorbed effect needs on average, if its bias in smaller
        groups is worse than a first-order formula shows
    """

    label: str
    description: str
    domain: tuple[float, float] = (-np.inf, np.inf)
    endogeneity_note: str = ""
    smallest_group: float = 0

    @abstractmethod
    def evaluate(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        """The loss, the residual ρ = −∂loss/∂η, and the slope d = −∂ρ/∂η."""

    @abstractmethod
    def curvature(self, y: Array, index: Array) -> Array | float:
        """∂ log d / ∂η."""

    def mean(self, index: Array) -> tuple[Array, Array, Array]:
        """What the index predicts for the outcome, and its first two derivatives in the index."""
        return identity_mean(index)

    def start(self, y: Array) -> Array:
        """A finite index for each row that roughly fits its outcome."""
        return y

    def pilot(self) -> Family | None:
        """A family with the same mean that is easier to fit, from which a search starts."""
        return None

    def slopes(self, y: Array, index: Array) -> Array:
        """d as standard errors should use it."""
        return self.evaluate(y, index)[2]

    def variances(self, slopes: Array) -> Array | float:
        """Var ρ up to a factor, in the family's simplest case."""
        return 1.0

    def moved(self, y: Array, fitted: Array, other: Array) -> Array:
        """The outcomes as they would be if their means were ``other`` and not ``fitted``."""
        return y + other - fitted


def identity_mean(index: Array) -> tuple[Array, Array, Array]:
    """`Family.mean` where the index is itself the prediction."""
    return index, np.ones_like(index), np.zeros_like(index)


class Exponential(Family):
    """The mean is exp(η)."""

    domain = (0.0, np.inf)

    def mean(self, index: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(index)
        return mean, mean, mean

    def start(self, y: Array) -> Array:
        return np.log((y + y.mean()) / 2)  # halfway to the mean, so that zeros have a log

    def moved(self, y: Array, fitted: Array, other: Array) -> Array:
        return y * other / fitted


class Poisson(Exponential):
    """ρ = y − exp(η), as in Poisson pseudo-likelihood."""

    label = "Poisson"
    description = "exponential mean, additive error"
    endogeneity_note = (
        "This family needs the error that makes a regressor endogenous to be added to the mean. If "
        "it is an omitted variable in the exponent, as is usual, use family='multiplicative'."
    )

    def evaluate(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(index)
        return mean - y * index, y - mean, mean

    def curvature(self, y: Array, index: Array) -> float:
        return 1.0

    def variances(self, slopes: Array) -> Array:
        return slopes


class Multiplicative(Exponential):
    """ρ = y exp(−η) − 1, as in Mullahy (1997) and in gamma regression."""

    label = "Gamma"
    description = "exponential mean, multiplicative error"
    smallest_group = 8  # in simulation, the bias is often over a standard error below this

    def evaluate(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        ratio = y * np.exp(-index)
        return ratio + index, ratio - 1, ratio

    def curvature(self, y: Array, index: Array) -> float:
        return -1.0

    def pilot(self) -> Family:
        return Poisson()


def _normal_density(t: Array) -> Array:
    return np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Quantile(Family):
    """ρ = τ − Φ((η − y) / h) for the ``level`` τ and the ``width`` h (Kaplan and Sun 2017).

    Standard errors need the residuals' density, which takes the larger ``density_width``.
    """

    level: float
    width: float
    density_width: float
    label = "Quantile reg."

    def evaluate(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        t = (index - y) / self.width
        residuals = self.level - ndtr(t)
        density = _normal_density(t)
        return self.width * (density - t * residuals), residuals, density / self.width

    def curvature(self, y: Array, index: Array) -> Array:
        return (y - index) / self.density_width**2

    def slopes(self, y: Array, index: Array) -> Array:
        return _normal_density((index - y) / self.density_width) / self.density_width


#: The values of ``family=``. A quantile has a level and a width, and so an option of its own.
FAMILIES: dict[str, Family] = {"poisson": Poisson(), "multiplicative": Multiplicative()}
